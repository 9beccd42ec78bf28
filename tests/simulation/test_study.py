import json
import re

import numpy as np
import pytest
from support import nmsgarment, rms, table

from nmsgarment import Model, Study


def test_a_seed_gives_one_subject_whose_muscles_make_the_torque(simulated, tmp_path):
    nmsgarment("simulate", "--out", tmp_path, "--seed", 6, "--tasks", "run", "--seconds", 2, "--days", 1)
    folders = [simulated[0].parent, simulated[1].parent, tmp_path / "subject01"]
    first, second, again = (json.loads((folder / "truth/truth.json").read_text())["person"] for folder in folders)
    assert first != second == again
    arms_m = np.array([[-belly["ankle_arm_m"], belly["knee_arm_m"]] for belly in again["bellies"].values()])
    forces, joints = (table(folders[2] / f"truth/day1-run_true_{kind}.csv") for kind in ("forces", "joints"))
    assert (rms(forces.data @ arms_m - joints.data[:, :2], axis=0) < 0.03 * np.ptp(joints.data[:, :2], axis=0)).all()
    assert "Did you mean 'run'" in nmsgarment("simulate", "--out", tmp_path, "--tasks", "rnu").err
    (folders[2] / "truth/truth.json").unlink()
    assert "were not simulated" in nmsgarment("simulate", "--out", tmp_path).err


@pytest.mark.slow
def test_a_study_without_pairs_runs_auto_over_two_days_and_a_seat(simulated, tmp_path):
    path = simulated[0].with_name("unpaired.toml")
    path.write_text(re.sub(r"pairs = .*\n", "", simulated[0].read_text("utf-8")), "utf-8")
    study = Study.from_file(path, settings={"methods": {"hill": {"iterations": 60}}})
    results = {result.name: result for result in study.run(tmp_path)}
    assert len(results["day2-walk"].envelopes.channels) == 12
    assert results["day2-walk"].score()["stance_r2"][0] > 0.9
    assert sum("That is corrected" in note for note in results["day2-walk"].notes) == 2
    seated, truth = results["day1-knee-extension"], table(path.parent / "truth/day1-knee-extension_true_joints.csv")
    assert rms(seated.reference.data - truth.at(seated.reference.time_s)[:, :2]) < 0.7
    again = Model.load(tmp_path / "model").predict(study.trial("day2-walk"))
    np.testing.assert_array_equal(again.torque.data, results["day2-walk"].torque.data)


@pytest.mark.slow
def test_a_load_and_the_papers_other_tasks_give_the_true_torque_by_inverse_dynamics(tmp_path):
    tasks = "walk,backward-walk,standing,resisted"
    ended = nmsgarment("simulate", "--out", tmp_path, "--tasks", tasks, "--load", 0.4, "--days", 1, "--seconds", 4)
    assert ended.status == 0
    study = Study.from_file(tmp_path / "subject01/study.toml")
    assert [trial.name for trial in study.trials if trial.use == "calibrate"] == ["day1-walk"]
    model, truths = study.fit(torque="hybrid", envelopes="pairs"), {}
    for trial in study.trials:
        result = model.predict(trial)
        truth = truths[trial.name[5:]] = table(tmp_path / f"subject01/truth/{trial.name}_true_joints.csv")
        errors_nm = result.reference.data - truth.at(result.reference.time_s)[:, :2]
        assert np.isfinite(errors_nm).mean() > 0.7, trial.name
        assert rms(errors_nm) < 0.07 * abs(truth.data[:, :2]).max(), trial.name
    plain, loaded = truths["walk"], truths["loaded-walk"]
    assert loaded["ankle_angle_r_moment"].min() / plain["ankle_angle_r_moment"].min() == pytest.approx(1.4, abs=0.1)
    assert loaded["knee_angle_r"].min() == pytest.approx(plain["knee_angle_r"].min(), abs=3)
    assert truths["standing"]["ankle_angle_r_moment"].max() < 0
    assert truths["resisted"]["knee_angle_r_moment"].max() > 40
