import re

import numpy as np
import pandas as pd
import pytest
from support import FUSED, edited, nmsgarment, table

from nmsgarment import Study


def test_it_beats_its_own_muscles_and_the_baselines_in_a_faster_walk(fused_run):
    out, ended = fused_run
    scores = pd.read_csv(out / "metrics.csv").query("held_out").set_index("joint")
    assert (scores["stance_r2"] > [0.93, 0.8]).all()
    assert (
        scores["stance_r2"]["knee"] > scores[["mean_curve_stance_r2", "angle_regression_stance_r2"]].max(axis=1)["knee"]
    )
    torque, remainder, reference = (
        table(out / f"fast/{name}.sto") for name in ("torques", "torque_remainder", "inverse_dynamics")
    )
    errors = torque.data - reference.select(torque.channels).at(torque.time_s)
    assert (np.nanmean(errors**2, axis=0) < 0.6 * np.nanmean((errors - remainder.data) ** 2, axis=0)).all()
    assert "its fit without them is used" in ended.out
    assert "disagrees" not in ended.out


def test_the_muscles_and_the_remainder_add_up(fused_run):
    folder = fused_run[0] / "fast"
    torque, forces = table(folder / "torques.sto"), table(folder / "muscle_forces.sto")
    for column in torque.channels:
        arms_m = table(folder / f"moment_arms_{column.removesuffix('_moment')}.sto").select(forces.channels)
        summed = (forces.data * arms_m.at(forces.time_s)).sum(axis=1) + table(folder / "torque_remainder.sto")[column]
        np.testing.assert_allclose(summed, torque[column], atol=0.01)


def test_its_muscles_are_exported(fused_run, tmp_path):
    assert "without the remainder" in nmsgarment("export", fused_run[0] / "model", "--out", tmp_path).out
    assert "tib_post_r" in (tmp_path / "subject.xml").read_text("utf-8")


def test_an_argument_overrides_the_study_file(fused_run):
    study = Study.from_file(fused_run[0] / "study.toml", settings={"methods": {"hill": {"iterations": 1}}})
    assert study.fit(torque="hill").predict(study.trial("fast")).remainder is None


@pytest.mark.slow
def test_emg_that_is_half_a_stride_off_gets_a_warning(data, tmp_path):
    study = edited(data / "rajagopal/run.toml", tmp_path / "s.toml", extra="[emg]\nlatency_s = 0.34\n" + FUSED)
    assert re.search("Warning: late: The EMG disagrees with the", nmsgarment("run", study, "--out", tmp_path).out)


@pytest.mark.slow
def test_predict_flags_running_after_a_walk(data, tmp_path):
    study = data / "perth/walk.toml"
    Study.from_file(study).fit().save(tmp_path / "model")
    ended = nmsgarment("predict", tmp_path / "model", study, "--out", tmp_path)
    scores = pd.read_csv(tmp_path / "metrics.csv").query("joint == 'knee'").set_index("trial")
    assert scores["flagged"].to_dict() == {"walk": False, "run1": True, "run2": True}
    assert (scores["stance_r2"] > 0).all()
    assert "Outside the calibration, so expect larger errors: run1, run2" in ended.out
    assert "the knee goes from" in ended.out
    assert table(tmp_path / "run1/calibration_distance.sto")["movement"].max() > 2
