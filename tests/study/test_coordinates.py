"""Coordinates beyond the ankle and the knee, from the study file to the report. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from support import table

from nmsgarment import InputError, Model, Study

FOUR = ["hip_adduction", "knee_angle", "hip_flexion", "ankle_angle"]


def study_of(path, coordinates):
    return Study.from_file(path, settings={"subject": {"coordinates": coordinates}})


@pytest.mark.slow
def test_two_coordinates_of_one_joint_stay_apart_from_the_skeleton_to_the_report(quick, tmp_path):
    study = study_of(quick, FOUR)
    result = study.run(tmp_path, torque="fused")[-1]
    columns = tuple(f"{name}_r_moment" for name in FOUR)
    assert table(tmp_path / "walk3/torques.sto").channels == columns
    assert table(tmp_path / "walk3/inverse_dynamics.sto").channels == (*columns, "hip_rotation_r_moment")

    # Rectus femoris flexes the hip, and the soleus does not cross it.
    arms_m = {name: table(tmp_path / f"walk3/moment_arms_{name}_r.sto") for name in FOUR}
    assert 0.03 < arms_m["hip_flexion"]["rect_fem_r"].mean() < 0.06
    assert abs(arms_m["hip_adduction"]["rect_fem_r"].mean()) < 0.02
    assert not arms_m["hip_flexion"]["soleus_r"].any()

    forces = result.muscle_forces
    from_muscles_nm = np.einsum("tm,tmj->tj", forces.data, result.moment_arms.select(forces.channels).at(forces.time_s))
    np.testing.assert_allclose(from_muscles_nm + result.remainder.data, result.torque.data, atol=0.1)  # resampling
    assert not np.nan_to_num(result.remainder["hip_flexion_r_moment"]).any()
    assert "joint-not-in-population" in [note.code for note in result.typed_notes]

    assert pd.read_csv(tmp_path / "metrics.csv")["joint"].nunique() == 4
    report = (tmp_path / "report.html").read_text("utf-8").lower()
    assert "hip flexion: " in report
    assert "hip adduction: " in report
    again = Model.load(tmp_path / "model").predict(study.trial("walk3"))
    np.testing.assert_array_equal(again.torque.data, result.torque.data)


@pytest.mark.slow
def test_the_order_of_the_coordinates_changes_no_torque(quick):
    usual, turned = Study.from_file(quick), study_of(quick, ["knee_angle", "ankle_angle"])
    expected, found = (study.fit(torque="fused").predict(study.trial("walk3")) for study in (usual, turned))
    assert found.torque.channels == expected.torque.channels[::-1]
    np.testing.assert_allclose(found.torque.data[:, ::-1], expected.torque.data, atol=0.01)
    np.testing.assert_allclose(found.torque_margin.data[:, ::-1], expected.torque_margin.data, atol=0.01)


def test_a_coordinate_that_the_model_lacks_is_named(quick):
    with pytest.raises(InputError, match="hip_flexon"):
        study_of(quick, ["ankle_angle", "hip_flexon"]).fit()
