from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_recordings import standing
from scipy.spatial.transform import Rotation
from support import series

from nmsgarment import Study
from nmsgarment.io import read
from nmsgarment.skeleton import static


@given(st.floats(0.55, 1.1), st.floats(0.85, 1.9), st.floats(0.85, 1.4))
def test_the_static_check_accepts_children_and_obese_adults(real_walk, size, depth, width):
    standing = replace(real_walk.standing, data=real_walk.standing.data[:5].copy())
    pelvis = [standing.channels.index(name) for name in ("R.ASIS", "L.ASIS", "R.PSIS", "L.PSIS", "S2")]
    middle_m = standing.data[:, pelvis].mean(axis=(0, 1))
    standing.data[:, pelvis] = middle_m + (standing.data[:, pelvis] - middle_m) * [depth, 1, width]
    assert static.analyse(replace(standing, data=size * standing.data), "right", roles={}, up=None).notes == []


def test_a_short_stout_adult_keeps_her_markers(data):
    assert Study.from_file(data / "schreiber/2014015/study.toml")._session.skeleton.notes == []


def without(markers, *names):
    return markers.select([name for name in markers.channels if name not in names])


@given(st.integers(0, 999))
def test_a_knee_alignment_device_gives_the_knee_that_markers_give(plug_in_gait, seed):
    at = {name: np.nanmedian(plug_in_gait[name], axis=0) for name in plug_in_gait.channels[:25]}
    whole = standing(series(np.array([list(at.values())]), channels=at))
    for side in "LR":
        lateral = at.pop(f"{side}KNE")
        axes = Rotation.align_vectors(lateral - at.pop(f"{side}MKNE"), [1, 0, 0])[0] * Rotation.from_rotvec(
            [seed, 0, 0]
        )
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


def test_a_static_trial_that_moves_or_has_a_wand_for_an_ankle_is_pointed_out(plug_in_gait):
    drifting = plug_in_gait.data + np.linspace(0, 1, len(plug_in_gait))[:, None, None] * [1, 0, 0]
    assert "The subject moves" in standing(replace(plug_in_gait, data=drifting)).notes[0].message
    bare = without(plug_in_gait, "RMMAL", "RANK")
    assert (
        "Check the knee and ankle"
        in static.analyse(bare, "right", roles={"RTIB": "right_ankle_lateral"}, up=None).notes[-1].message
    )


@given(st.floats(0.6, 1.1), st.floats(0.2, 0.33))
def test_a_toe_marker_may_be_on_the_metatarsal_or_on_the_tip_of_a_shoe(real_walk, size, ahead_m):
    markers = without(replace(real_walk.standing, data=real_walk.standing.data[:5].copy()), "R.MT5")
    heel_m, toe_m = markers["R.Heel"], markers["R.Toe"]
    toe_m[:] = heel_m + ahead_m * (toe_m - heel_m) / np.linalg.norm(toe_m - heel_m, axis=1, keepdims=True)
    found = static.analyse(replace(markers, data=size * markers.data), "right", roles={}, up=None)
    assert found.notes == []
    assert found.landmark_of["R.Toe"] == ("right_toe_tip" if ahead_m > 0.26 else "right_toe") or 0.24 < ahead_m < 0.27


@pytest.mark.parametrize("session", ["a", "b1"])
def test_people_in_shoes_keep_their_push_off(data, session):
    study = Study.from_file(data / f"knee-implant/{session}/study.toml")._session
    assert study.skeleton.notes == []
    for _, found in study.measured("calibrate"):
        assert not any(note.code == "frames-not-scored" for note in found.notes)
        assert found.reference.stance.sum() / found.reference.torque.rate_hz > 0.55
