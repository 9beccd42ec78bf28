"""Joint angles and references that look like a mistake of units, and are none."""

from dataclasses import replace

import numpy as np
import pytest
from support import edited, table

from nmsgarment import InputError, Study


def child(data, motion):
    """The left leg of the child's planar model, with no EMG."""
    subject = {"side": "left", "model": str(data / "cerebral-palsy/planar.osim")}
    load_nm = -20 - np.sin(motion.time_s)
    reference = replace(motion, data=load_nm[:, None], channels=("ankle_angle_l_moment",), unit="N·m")
    trial = {"name": "moved", "use": "calibrate", "motion": motion, "reference": reference}
    study = Study.from_data([trial], subject=subject)
    return study.fit().predict(study.trials[0])


@pytest.mark.parametrize("ankle_deg", [25, 1], ids=["heel raises", "standing"])
def test_a_straight_knee_is_not_taken_for_radians(data, ankle_deg):
    walk = table(data / "cerebral-palsy/gait_left_ik.mot")
    wave = (1 - np.cos(2 * np.pi * walk.time_s)) / 2
    moved = {"knee_angle_l": -np.radians(2) * wave, "ankle_angle_l": -np.radians(ankle_deg) * wave}
    moved["pelvis_ty"] = 0.8 + 0.002 * ankle_deg * wave
    straight = replace(walk, data=np.column_stack([moved.get(name, 0 * wave) for name in walk.channels]))
    assert np.degrees(np.nanmin(child(data, straight).kinematics["knee_angle_l"])) == pytest.approx(-2, abs=0.1)


def test_a_walk_in_radians_that_says_degrees_is_refused(data):
    walk = table(data / "cerebral-palsy/gait_left_ik.mot")
    misread = replace(walk, data=np.where(np.equal(walk.units, "rad"), np.radians(walk.data), walk.data))
    with pytest.raises(InputError, match="too small for degrees"):
        child(data, misread)


@pytest.mark.slow
def test_a_leg_that_hangs_free_is_told_to_say_so(data, tmp_path):
    edits = {"ground_contact = false": "", '"calibrate"': '"mvc"', '"validate"': '"calibrate"'}
    with pytest.raises(InputError, match="does not have `ground_contact = false`") as refused:
        Study.from_file(edited(data / "cerebral-palsy/right.toml", tmp_path / "study.toml", edits)).fit()
    assert "N·m" not in refused.value.remedy
