"""Notes as data, in a result, notes.csv and the report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nmsgarment import Note


def test_a_note_takes_its_codes_severity_and_a_code_of_ones_own_is_a_warning():
    assert Note("plates-lag", "Corrected.").severity == "info"
    assert Note("my-lab-check", "Odd.").severity == "warning"
    with pytest.raises(ValueError, match="severity"):
        Note("plates-lag", "Corrected.", severity="fatal")


@pytest.mark.slow
def test_a_dropout_is_a_warning_with_its_signal_and_time(real_walk, tmp_path):
    emg = real_walk.emg
    flat = np.outer((emg.time_s > 1.5) & (emg.time_s < 1.7), np.array(emg.channels) == "SOL")
    study = real_walk.study(
        tmp_path, {"emg_walk_raw.anc": "flat.sto"}, flat=replace(emg, data=np.where(flat, 0, emg.data))
    )
    result = study.run(tmp_path / "out")[-1]
    assert result.notes == list(dict.fromkeys(map(str, result.typed_notes)))

    row = pd.read_csv(tmp_path / "out/notes.csv").query("code == 'emg-dropout'").iloc[-1]
    assert (row.trial, row.severity, row.signal) == ("second", "warning", "SOL")
    assert (row.start_s, row.end_s) == pytest.approx((1.5, 1.7), abs=0.03)
    warnings, _, remarks = (
        (tmp_path / "out/report.html").read_text("utf-8").partition("Warnings")[2].partition("Remarks")
    )
    assert row.message[:30] in warnings
    assert row.message[:30] not in remarks
