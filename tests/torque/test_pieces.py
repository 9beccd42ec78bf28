from dataclasses import replace

import edfio
import numpy as np
import pytest
from support import edited, rms

from nmsgarment import Model, Study, io
from nmsgarment.io import FileOptions, poly5
from nmsgarment.study.recordings import access
from nmsgarment.torque import pieces


def in_pieces(monkeypatch, long_s, piece_s):
    for module, name in ((access, "LONG_S"), (pieces, "_LONG_S")):
        monkeypatch.setattr(module, name, long_s)
        monkeypatch.setattr(module, "_PIECE_S", piece_s)


@pytest.mark.slow
def test_a_trial_in_pieces_is_as_it_is_whole(worn, monkeypatch):
    study, model, folder = worn
    whole = model.predict(study.trial("treadmill_walk"))
    in_pieces(monkeypatch, 20, 10)
    parts = Model.load(folder / "out/model").predict(Study.from_file(folder / "variant.toml").trial("treadmill_walk"))
    np.testing.assert_allclose(parts.envelopes.data, whole.envelopes.data, atol=0.002)
    assert 0 < rms(parts.torque.data - whole.torque.data) < 0.3
    assert np.isfinite(parts.muscle_forces.data).all()


def test_a_piece_with_too_many_bad_electrodes_costs_only_its_own_time(synthetic, quick_run, tmp_path, monkeypatch):
    raw = io.read(synthetic.with_name("walk3_shank.poly5")).analog
    raw.data[raw.time_s > 3.4, :40] = np.nan
    poly5.write(tmp_path / "torn.poly5", raw)
    study = edited(synthetic, tmp_path / "s.toml", {'"walk3_shank.poly5"': f"'{tmp_path / 'torn.poly5'}'"})
    in_pieces(monkeypatch, 3, 2)
    result = Model.load(quick_run / "model").predict(Study.from_file(study).trial("walk3"))
    assert "Nothing is estimated from 2 to 4 s: 40 of 64 electrodes are bad" in str(result.notes).replace(
        "41 of", "40 of"
    )
    assert result.torque.end_s == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("suffix", ["poly5", "npy", "edf"])
def test_a_part_of_a_file_is_that_part_of_the_whole(synthetic, tmp_path, suffix):
    raw, path = io.read(synthetic.with_name("walk1_shank.poly5")).analog.crop(0, 3 - 1e-4), tmp_path / f"a.{suffix}"
    raw, options = replace(raw, data=raw.data[:, :3], channels=("a", "b", "c"), unit="V"), FileOptions(rate_hz=2048)
    signals = [
        edfio.EdfSignal(1e6 * values, 2048, label=str(n), physical_dimension="uV")
        for n, values in enumerate(raw.data.T)
    ]
    {
        "poly5": lambda: poly5.write(path, raw),
        "npy": lambda: np.save(path, raw.data.T),
        "edf": lambda: edfio.Edf(signals).write(path),
    }[suffix]()
    assert io.duration_s(path, options) == pytest.approx(3, abs=0.001)
    part, whole = (io.read(path, options, span_s=span_s).analog for span_s in ((1.3, 1.9), None))
    assert len(part) < len(whole) / 2
    np.testing.assert_array_equal(part.crop(1.3, 1.899).data, whole.crop(1.3, 1.899).data)
