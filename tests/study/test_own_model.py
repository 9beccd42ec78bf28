"""Rajagopal's real walk, with a model that says something of its own, or with forces that cannot be true."""

import re
from dataclasses import replace

import numpy as np
import pytest
from emg_cases import held_out
from support import cached, table
from walks import as_table

from nmsgarment import InputError

pytestmark = pytest.mark.slow
ANKLE, KNEE = "ankle_angle_r_moment", "knee_angle_r_moment"


def study_with(walk, folder, change, more="", xml=None):
    (folder / "own.osim").write_text(cached("opensim_probe:own_model", {"change": change, "xml": xml})["xml"], "utf-8")
    return walk.study(folder, {"[subject]": f'[subject]\nmodel = "own.osim"\n{more}'})


def noted(result, code):
    return [note.signals for note in result.typed_notes if note.code == code]


def test_a_prescribed_knee_is_freed(real_walk, faultless, tmp_path):
    result = held_out(study_with(real_walk, tmp_path, "prescribed"), torque=None)
    np.testing.assert_allclose(result.reference.data, faultless.reference.data, atol=0.1)
    assert noted(result, "model-setting") == [("knee_angle_r",)]


def test_a_disabled_muscle_does_not_pull_and_a_stiff_tendon_does_not_stretch(real_walk, tmp_path):
    xml = (real_walk.folder / "Rajagopal2016.osim").read_text("utf-8")  # Thelen's muscles cannot have stiff tendons
    result = study_with(real_walk, tmp_path, "muscles", xml=xml).run(tmp_path / "out")[1]
    forces = table(tmp_path / "out/second/muscle_forces.sto")
    assert not forces["gasmed_r"].any()
    assert forces["soleus_r"].max() > 500
    assert result.tendon_strains["soleus_r"].max() < 0.001 < 0.01 < result.tendon_strains["gaslat_r"].max()
    disabled, stiff = noted(result, "model-setting")
    assert disabled == ("gasmed_r",)
    assert "soleus_r" in stiff


def test_the_muscles_carry_the_net_torque_less_a_spring_and_dampers(real_walk, faultless, tmp_path):
    result = held_out(study_with(real_walk, tmp_path, "spring"), torque=None)
    angle_rad = result.kinematics.resample_like(result.reference)["ankle_angle_r"]
    spring_nm = -57.3 * angle_rad - 2 * np.gradient(angle_rad, 1 / result.reference.rate_hz)
    np.testing.assert_allclose(result.reference[ANKLE][1:-1], (faultless.reference[ANKLE] - spring_nm)[1:-1], atol=0.1)
    np.testing.assert_allclose(result.reference[KNEE], faultless.reference[KNEE], atol=0.1)
    assert noted(result, "passive-forces")


def test_a_path_may_be_a_function(real_walk, tmp_path):
    result = study_with(real_walk, tmp_path, "function").run(tmp_path / "out")[1]
    np.testing.assert_allclose(result.moment_arms["soleus_r"][:, 0], -0.045, atol=1e-4)
    assert result.score()["stance_r2"].min() > 0.6


def test_both_solvers_count_the_work_of_a_translation_that_follows_the_knee(real_walk, tmp_path):
    compiled, by_opensim = (
        held_out(study_with(real_walk, tmp_path, "coupled", f'solver = "{solver}"'), torque=None).reference[KNEE]
        for solver in ("compiled", "opensim")
    )
    assert np.nanmax(np.abs(by_opensim - compiled)) < 0.015 * np.nanmax(np.abs(compiled))


@pytest.mark.parametrize(("points", "torques"), [(1, 1000), (1000, 1)])
def test_a_free_torque_may_be_in_another_unit_than_its_point(real_walk, faultless, tmp_path, points, torques):
    forces = as_table(real_walk.forces)
    forces = replace(forces, data=forces.data * np.tile(np.repeat([1, points, torques], 3), 2))
    result = held_out(real_walk.study(tmp_path, {'"grf_walk.mot"': '"own.sto"'}, own=forces), torque=None)
    np.testing.assert_allclose(result.reference.data, faultless.reference.data, atol=0.1)
    assert noted(result, "plate-corrected")


def test_a_reference_that_no_person_can_make_is_refused(real_walk, tmp_path):
    study = study_with(real_walk, tmp_path, "spring")
    model = tmp_path / "own.osim"
    model.write_text(re.sub("<stiffness>[^<]*", "<stiffness>57300", model.read_text("utf-8")), "utf-8")
    with pytest.raises(InputError, match="no person can"):
        study.fit()
