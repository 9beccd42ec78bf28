from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_recordings import standing
from scipy.spatial.transform import Rotation
from skeletons import codes, mechanics
from support import series
from walks import simulated_standing

from nmsgarment import Study
from nmsgarment.io import read
from nmsgarment.skeleton import static


@pytest.fixture(scope="module")
def still():
    """A few frames of a simulated static trial, with Plug-in Gait's labels."""
    markers = simulated_standing()
    return replace(markers, data=markers.data[:5])


@given(st.floats(0.55, 1.1), st.floats(0.85, 1.9), st.floats(0.85, 1.4))
def test_the_static_check_accepts_children_and_obese_adults(still, size, depth, width):
    sacrum_m = (still["RPSI"] + still["LPSI"]) / 2 - [0.01, 0.02, 0]
    markers = series(np.hstack([still.data, sacrum_m[:, None]]), channels=(*still.channels, "SACR"))
    pelvis = [markers.channels.index(name) for name in ("RASI", "LASI", "RPSI", "LPSI", "SACR")]
    middle_m = markers.data[:, pelvis].mean(axis=(0, 1))
    markers.data[:, pelvis] = middle_m + (markers.data[:, pelvis] - middle_m) * [depth, 1, width]
    assert standing(replace(markers, data=size * markers.data)).notes == []


def test_a_short_stout_adult_keeps_her_markers(data):
    assert standing(read(data / "schreiber/2014015/2014015_ST.c3d").markers).notes == []


def without(markers, *names):
    return markers.select([name for name in markers.channels if name not in names])


@pytest.mark.slow
@given(st.integers(0, 999))
def test_a_knee_alignment_device_gives_the_knee_that_markers_give(still, seed):
    at = dict(zip(still.channels, still.data[0], strict=True))
    whole = standing(series(np.array([list(at.values())]), channels=at))
    for side in "LR":
        lateral = at.pop(f"{side}KNE")
        axes = Rotation.align_vectors(lateral - at.pop(f"{side}KNM"), [1, 0, 0])[0] * Rotation.from_rotvec([seed, 0, 0])
        at |= {
            side + name: lateral + 0.1 * axis
            for name, axis in zip(("KAX", "KD1", "KD2"), axes.as_matrix().T, strict=True)
        }
    found = standing(series(np.array([list(at.values())]), channels=at))
    np.testing.assert_allclose(found.positions_m["RKNE"], whole.positions_m["RKNE"], atol=1e-6)
    assert found.lengths_m == pytest.approx(whole.lengths_m, abs=0.003)
    assert "RKAX" not in found.positions_m


def test_plug_in_gait_without_medial_markers(plug_in_gait):
    bare = standing(without(plug_in_gait, "LMKNE", "RMKNE", "LMMAL", "RMMAL"))
    assert bare.lengths_m == pytest.approx(standing(plug_in_gait).lengths_m, abs=0.015)


def test_a_real_cluster_set(data):
    found = standing(markers := read(data / "formats/c3d/FP_Type3.c3d").markers)
    for stem, segment in {"RT": "right_thigh", "RS": "right_shank", "LT": "left_thigh", "LS": "left_shank"}.items():
        assert {found.segment_of[f"{stem}{number}"] for number in range(1, 5)} == {segment}
    shank_m = (markers["RKL"] + markers["RKM"] - markers["RAL"] - markers["RAM"]).mean(axis=0) / 2
    assert found.lengths_m["shank_r"] == pytest.approx(np.linalg.norm(shank_m))
    assert not found.notes


def test_a_static_trial_that_moves_or_has_a_wand_for_an_ankle_is_pointed_out(still):
    drifting = still.data + np.linspace(0, 1, len(still))[:, None, None] * [1, 0, 0]
    moves = standing(replace(still, data=drifting)).notes[0]
    bare = without(still, "RMED", "RANK", "RMT5")  # with three markers on the foot, the wand would be outvoted
    wand = static.analyse(bare, "right", roles={"RTIB": "right_ankle_lateral"}, up=None).notes[-1]
    assert moves.code == wand.code == "static-trial-doubtful"
    assert "The subject moves" in moves.message
    assert "Check the knee and ankle" in wand.remedy


@given(st.floats(0.6, 1.1), st.floats(0.2, 0.33))
def test_a_toe_marker_may_be_on_the_metatarsal_or_on_the_tip_of_a_shoe(still, size, ahead_m):
    markers = without(replace(still, data=still.data.copy()), "RMT5")
    heel_m, toe_m = markers["RHEE"], markers["RTOE"]
    toe_m[:] = heel_m + ahead_m * (toe_m - heel_m) / np.linalg.norm(toe_m - heel_m, axis=1, keepdims=True)
    found = standing(replace(markers, data=size * markers.data))
    assert found.notes == []
    assert found.landmark_of["RTOE"] == ("right_toe_tip" if ahead_m > 0.26 else "right_toe") or 0.24 < ahead_m < 0.27


@pytest.mark.slow
@pytest.mark.parametrize("visit", ["a", "b1"])
def test_people_in_shoes_keep_their_push_off(data, visit):
    faults = {"static-marker-dropped", "static-trial-doubtful", "mass-differs", "frames-not-scored"}
    study = Study.from_file(data / f"knee-implant/{visit}/study.toml")
    for result in mechanics(study, ["walk1", "walk2", "walk3"]):
        assert not faults & set(codes(result.typed_notes))
        assert result.stance.sum() / result.reference.rate_hz > 0.55
