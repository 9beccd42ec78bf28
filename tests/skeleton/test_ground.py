"""Faults of plates and clocks, put into a real walk in many sizes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import rms
from walks import RIGHT_NM, WEIGHT_N, changed

from nmsgarment import InputError, Study
from nmsgarment.skeleton import ground, lab


def either_way(low, high):
    return st.builds(lambda size, sign: size * sign, st.floats(low, high), st.sampled_from([-1, 1]))


def said(walk, forces):
    try:
        return " ".join(walk.load(forces)[1])
    except InputError as error:
        return str(error)


def test_the_sound_walk_gets_no_note(real_walk):
    assert real_walk.load(real_walk.forces)[1] == real_walk.motion.notes == []
    assert np.nanmin(real_walk.torque.data, axis=0) == pytest.approx([-129.0, -33.4], abs=0.5)


@settings(max_examples=15)
@given(either_way(0.03, 0.22))
def test_a_lag_is_measured_and_mended(real_walk, lag_s):
    found, (note, *_) = real_walk.load(replace(real_walk.forces, start_s=real_walk.forces.start_s + lag_s))
    size_ms, way = re.match(r"The ground forces are (\d+) ms (late|early)", note).groups()
    assert int(size_ms) * (1 if way == "late" else -1) == pytest.approx(1000 * lag_s, abs=6)
    assert found.strikes_s[0] == pytest.approx(real_walk.load(real_walk.forces)[0].strikes_s[0], abs=0.007)


def test_a_mended_lag_gives_the_right_reference(real_walk):
    assert real_walk.apart_nm(real_walk.reference(replace(real_walk.forces, start_s=-0.03)).torque) < RIGHT_NM


@settings(max_examples=8)
@given(either_way(0.3, 0.9))
def test_a_long_lag_is_refused_with_its_size(real_walk, lag_s):
    with pytest.raises(InputError, match="ground forces seem") as raised:
        real_walk.load(replace(real_walk.forces, start_s=lag_s))
    assert float(re.search(r"forces_offset_s = (\S+)\.", raised.value.remedy)[1]) == pytest.approx(-lag_s, abs=0.02)


@settings(max_examples=15)
@given(st.lists(st.floats(-60, 60), min_size=3, max_size=3), either_way(3, 25))
def test_a_baseline_is_removed_and_reported(real_walk, force_n, moment_nm):
    offset = np.concatenate([force_n, np.cross([1.0, 0, 0], force_n) + np.array([moment_nm, 0, 0])])
    found, notes = real_walk.load(replace(real_walk.forces, data=real_walk.forces.data + offset))
    assert [note[:13] for note in notes] == ["Plate 1 reads", "Plate 2 reads"]
    assert rms(found.wrench.data - real_walk.load(real_walk.forces)[0].wrench.data, axis=0).max() < 1


def test_the_files_empty_frames_serve_where_a_plate_is_never_unloaded_in_the_trial(real_walk):
    """The recording has a pause before the motion, too long ago to be looked at without the file's word."""
    forces = real_walk.forces.crop(0.5, 1.8)
    one = np.vstack([np.zeros((1000, 1, 6)), np.full((10000, 1, 6), np.nan), forces.data.sum(axis=1, keepdims=True)])
    offset = replace(forces, data=one + np.array([0, 30, 0, 0, 0, 0]), channels=("belt",), start_s=-5.0)
    assert "reads 30 N" in real_walk.load(offset, empty_s=(-5.0, -4.6))[1][0]
    assert "reads" not in said(real_walk, offset)


@settings(max_examples=15)
@given(st.one_of(st.floats(0.2, 0.85), st.floats(1.2, 10)))
def test_forces_of_another_size_are_named(real_walk, factor):
    text = said(real_walk, replace(real_walk.forces, data=factor * real_walk.forces.data))
    assert float(re.search(r"bear (\S+) body weights", text)[1]) == pytest.approx(factor, rel=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vertical": -1}, "the shear forces oppose the body's motion"),
        ({"forward": -1}, "the shear forces oppose the body's motion"),
        ({"forward": 0, "sideways": 0}, "swapped or missing"),
        ({"sideways": -1}, "The sideways ground force points away"),
        ({"vertical": 1e-3, "forward": 1e-3, "sideways": 1e-3}, "nothing like body weight"),
    ],
)
def test_a_wrong_direction_or_unit_is_named(real_walk, change, message):
    assert message in said(real_walk, changed(real_walk.forces, **change))


def test_forces_on_the_plate_are_turned_round_and_forces_in_other_axes_named(real_walk):
    assert said(real_walk, replace(real_walk.forces, data=-real_walk.forces.data)) == ""
    z_up = lab.rotate(real_walk.forces, Rotation.from_euler("x", 90, degrees=True).as_matrix())
    assert "point sideways, not up" in said(real_walk, z_up)


@settings(max_examples=12)
@given(st.floats(0.09, 1.5))
def test_a_centre_of_pressure_beside_the_foot_is_named(real_walk, beside_m):
    assert "centre of pressure" in said(real_walk, changed(real_walk.forces, moved_m=(0, 0, beside_m)))


def test_a_plate_that_fails_for_a_moment_is_not_scored_there(real_walk):
    time_s = real_walk.forces.time_s[:, None]
    found, notes = real_walk.load(changed(real_walk.forces, vertical=np.where(np.abs(time_s - 0.6) < 0.06, 1.8, 1)))
    assert "the vertical ground force is up to" in notes[0]
    assert not found.valid[57:64].any()
    assert found.valid[150:200].all()


@settings(max_examples=12)
@given(st.floats(0.2, 1.0), st.floats(0.12, 0.4))
def test_the_other_heel_on_the_plate_costs_only_those_frames(real_walk, share, duration_s):
    forces = real_walk.forces
    landed_s = forces.time_s[1:][np.diff((forces.data[:, 1, 1] > 20).astype(int)) == 1][0]
    stray = forces.data[:, 1] * share * ((forces.time_s > landed_s) & (forces.time_s < landed_s + duration_s))[:, None]
    found, notes = real_walk.load(replace(forces, data=forces.data + np.stack([stray, -stray], axis=1)))
    sound, time_s = real_walk.load(forces)[0], real_walk.markers.time_s
    assert "the other foot" in notes[0]
    assert np.abs(found.wrench.at(time_s) - sound.wrench.at(time_s))[found.valid, 0, 1].max() < 0.03 * WEIGHT_N
    assert found.valid[30:70].all()


@pytest.mark.parametrize("slope_deg", [-9, 5, 12])
def test_on_a_ramp_a_step_with_no_plate_is_not_taken_for_swing(real_walk, slope_deg):
    turn = Rotation.from_euler("z", slope_deg, degrees=True).as_matrix()
    forces = replace(real_walk.forces, data=real_walk.forces.data.copy())
    forces.data[forces.time_s > 1.2, 0] = 0
    torque = real_walk.analysed(markers=lab.rotate(real_walk.markers, turn), forces=lab.rotate(forces, turn)).torque
    assert np.isfinite(torque.crop(0.25, 1.1).data).all()
    assert np.isnan(torque.crop(1.3, 2.1).data).all()


def test_on_stairs_each_step_has_its_own_height(real_walk):
    """Everything rises by 17 cm for each metre, but only while the right foot swings."""
    markers, forces = real_walk.markers, real_walk.forces
    risen_m = 0.34 * (1 - np.cos(np.pi * np.clip((markers.time_s - 0.95) / 0.4, 0, 1))) / 2
    feet = {k: replace(v, data=v.data + risen_m[:, None, None] * [0, 1, 0]) for k, v in real_walk.motion.feet.items()}
    upstairs = replace(real_walk, motion=replace(real_walk.motion, feet={"right": feet["right"]}, body=None))
    right = forces.select(forces.channels[:1])
    lifted = changed(right, moved_m=np.outer(right.time_s > 1.2, [0, 0.34, 0])[:, None])
    both = upstairs.load(lifted)[0]
    assert (both.valid & both.stance)[[*range(30, 90), *range(145, 205)]].all()
    first = upstairs.load(replace(lifted, data=lifted.data * (right.time_s < 1.2)[:, None, None]))[0]
    assert first.valid[30:120].all()
    assert not first.valid[140:205].any()


def test_each_belt_of_a_treadmill_may_have_its_own_speed(data):
    session = Study.from_file(data / "gait2392/kinetics.toml")._session
    (sound,) = session.mechanics(session.skeleton, session.config.trial[:1])
    moved, forces = sound.motion, session.recordings.read(session.config.trial[0].forces).forces
    # The left foot and its centre of pressure go 1.8 times as far.
    left = moved.feet["left"]
    shift_m = 0.8 * (left["ball"] - np.nanmean(left["ball"], axis=0)) * [1, 0, 0]
    along_m = np.stack([0 * shift_m, shift_m], axis=1)
    along_m = np.nan_to_num(replace(left, data=along_m).at(forces.time_s)) @ moved.rotation
    split = replace(moved, feet=moved.feet | {"left": replace(left, data=left.data + shift_m[:, None])}, body=None)
    options = {"plates": None, "empty_s": None, "find_lag": True, "synthetic": False}
    found, doubts = ground.load(session.skeleton, split, changed(forces, moved_m=along_m), None, **options)
    assert doubts + found.notes == []
    assert (found.valid & found.stance)[sound.reference.stance].all()


def test_very_slow_gait_keeps_its_whole_stance(data):
    session = Study.from_file(data / "schreiber/2014001/speeds.toml")._session
    for found in session.mechanics(session.skeleton, session.config.trial[:5]):
        assert [note.message[:35] for note in found.notes] == ["The ground forces of this study are"]
        assert 1.3 < found.reference.stance.sum() / found.reference.torque.rate_hz < 2.7


@pytest.mark.parametrize(("person", "lag_ms"), [("2014001", 17), ("2014048", 19), ("2015032", 0), ("2015043", 0)])
def test_a_small_lag_that_a_study_shares_is_corrected_in_all_its_trials(data, person, lag_ms):
    """A centre of mass from all 52 markers, with no model, gives 17, 17, 6 and 3 ms in these walks."""
    session = Study.from_file(data / f"schreiber/{person}/study.toml")._session
    for found in session.mechanics(session.skeleton, session.config.trial):
        said_ms = [
            int(size) for note in found.notes for size in re.findall(r"this study are (\d+) ms late", note.message)
        ]
        assert sum(said_ms) == pytest.approx(lag_ms, abs=2)


@pytest.mark.parametrize("lag_s", [-0.014, 0.016])
def test_a_shared_lag_is_mended_unless_the_study_states_its_clock(real_walk, tmp_path, lag_s):
    forces = pd.read_csv(real_walk.folder / "grf_walk.mot", sep=r"\s+", skiprows=6)
    forces["time"] += lag_s
    (tmp_path / "late.mot").write_text("forces\nendheader\n" + forces.to_csv(sep="\t", index=False))
    errors_nm = []
    for stated in ("", "\nforces_offset_s = 0"):
        session = real_walk.study(tmp_path, {'"grf_walk.mot"': f'"late.mot"{stated}'})._session
        (found,) = session.mechanics(session.skeleton, session.config.trial[1:])
        errors_nm.append(real_walk.apart_nm(found.reference.torque))
    assert errors_nm[0] < 1 < RIGHT_NM < errors_nm[1]


def test_the_knee_with_earlier_forces_is_that_of_forces_on_an_earlier_clock(real_walk):
    probed = real_walk.reference(real_walk.forces).with_earlier_forces
    earlier = real_walk.reference(replace(real_walk.forces, start_s=real_walk.forces.start_s - 0.01)).torque
    assert rms(probed.data - earlier.data) < 0.1 * rms(real_walk.torque.data - earlier.data)
