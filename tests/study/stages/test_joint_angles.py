import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, edited, nmsgarment, table

from nmsgarment import InputError, Model, Study


@pytest.mark.slow
def test_torque_from_the_garment_alone(data, tmp_path):
    study = data / "padova-walk/garment.toml"
    assert nmsgarment("run", study, "--out", tmp_path / "out", "--angles", "3dcnn-bm").status == 0
    cost = pd.read_csv(tmp_path / "out/without_motion.csv").query("held_out and joint == 'ankle'")
    assert len(cost) == 2
    assert cost[["r2", "stance_r2"]].min().min() > 0.8
    assert "Torque from the EMG alone" in (tmp_path / "out/report.html").read_text("utf-8")

    blind = Study.from_file(
        edited(study, tmp_path / "s.toml", {'motion = "Walking5.c3d"': "", 'static = "Static1.c3d"': ""})
    )
    result = Model.load(tmp_path / "out/model").predict(blind.trial("walk5"))
    written = table(tmp_path / "out/walk5/torques_without_motion.sto")
    np.testing.assert_allclose(result.torque.data, written.data, atol=1e-4)
    assert result.reference is None
    assert json.loads((tmp_path / "out/model/model.json").read_text())["angles"]["network"] == "3dcnn-bm"


def test_a_trial_without_motion_needs_an_angle_network():
    saved = ROOT / "tests/saved"
    with pytest.raises(InputError, match="calibrate again with --angles"):
        Model.load(saved / "format2/model").predict(Study.from_file(saved / "format3/study.toml").trial("walk"))
