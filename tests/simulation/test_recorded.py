import json

import numpy as np
import pytest
from support import nmsgarment, table

from nmsgarment import Study
from nmsgarment.evaluation.metrics import score


@pytest.mark.slow
def test_a_real_studys_envelopes_come_back_from_its_garments_and_its_torque_is_kept(data, tmp_path):
    source = data / "stanford-walk/study.toml"  # a left leg, with joint angles, and a window that starts late
    ended = nmsgarment("simulate", "--from", source, "--out", tmp_path, "--misplaced", 0.34, "--redonned", "--seed", 9)
    assert "semi-synthetic" in ended.out
    folder = tmp_path / "subject01"
    assert len(json.loads((folder / "truth/truth.json").read_text("utf-8"))["columns_off"]) == 2
    real, derived = Study.from_file(source), Study.from_file(folder / "study.toml")
    theirs, ours = (
        study.fit(envelopes=method, torque=None).predict(study.trials[-1])
        for study, method in ((real, None), (derived, "auto"))
    )
    np.testing.assert_array_equal(ours.reference.data, theirs.reference.data)
    drive = table(folder / f"truth/{ours.name}_true_drive.csv").resample_like(theirs.envelopes)
    np.testing.assert_allclose(drive.select(theirs.envelopes.channels).data, theirs.envelopes.data, atol=1e-5)
    found = ours.envelopes.resample_like(theirs.envelopes)
    assert np.median([score(found[muscle], drive[muscle]).r_squared for muscle in theirs.envelopes.channels]) > 0.85
    assert all(any(words in note for note in ours.notes) for words in ("synthetic", "In donning 2"))


def test_options_that_do_not_go_together(tmp_path):
    assert "need --from" in nmsgarment("simulate", "--out", tmp_path, "--misplaced", 0.3).err
    assert "its own tasks" in nmsgarment("simulate", "--out", tmp_path, "--from", "a.toml", "--tasks", "run").err
