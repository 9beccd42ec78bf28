from dataclasses import replace

import numpy as np
import pytest
from lab_recordings import standing
from support import series
from walks import simulated_standing

from nmsgarment import InputError
from nmsgarment.skeleton.markers import of_one_person, role_of


@pytest.mark.parametrize(
    ("label", "role"),
    [("right_lateral_malleolus", "right_ankle_lateral"), ("MedialEpicondyle_L", "left_knee_medial"),
     ("R anterior superior iliac spine", "right_asis"), ("left_5th_metatarsal_head", "left_metatarsal_5"),
     ("r_mknee_study", "right_knee_medial"), ("r.PSIS_study", "right_psis"), ("right_thigh_cluster_2", "right_thigh"),
     ("right_lateral_humeral_epicondyle", None)],
)  # fmt: skip
def test_markers_named_in_words(label, role):
    assert role_of(label, {}) == role


def test_helen_hayes_names():
    plug_in_gait = simulated_standing()
    stems = {"ASI": "ASIS", "THI": "Thigh", "KNE": "Knee", "TIB": "Shank", "ANK": "Ankle", "HEE": "Heel", "TOE": "Toe"}
    stems |= {"KNM": "Knee.Medial", "MED": "Ankle.Medial"}
    at = {f"{side}.{new}": plug_in_gait[side + old] for side in "LR" for old, new in stems.items()}
    at["V.Sacral"] = (plug_in_gait["LPSI"] + plug_in_gait["RPSI"]) / 2
    at["V_R.Knee_JC"] = (plug_in_gait["RKNE"] + plug_in_gait["RKNM"]) / 2
    found = standing(series(np.stack(list(at.values()), axis=1), channels=at))
    assert found.lengths_m == pytest.approx(standing(plug_in_gait).lengths_m, abs=0.001)
    assert (found.segment_of["R.Shank"], at.keys() - found.segment_of.keys()) == ("right_shank", {"V_R.Knee_JC"})


@pytest.mark.parametrize(
    ("label", "role"),
    [("R.Knee.Lat", "right_knee_lateral"), ("L_FAL", "left_ankle_lateral"), ("asis_r", "right_asis"),
     ("V.Sacral", "sacrum"), ("R.Wrist", "ignore"), ("LFE_MO", "ignore"), ("RTH2", None)],
)  # fmt: skip
def test_marker_names(label, role):
    assert role_of(label, {}) == role


def test_two_people_need_a_choice():
    one = simulated_standing()
    names = tuple(f"{person}:{name}" for person in "AB" for name in one.channels)
    both = replace(one, data=np.concatenate([one.data, one.data + 1], axis=1), channels=names)
    with pytest.raises(InputError, match=r"markers of 2 people.*: A, B"):
        of_one_person(both, None)
    np.testing.assert_equal(of_one_person(both, "B")["RASI"], one["RASI"] + 1)
