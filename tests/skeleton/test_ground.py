"""Faults of plates and clocks, put into a simulated walk in many sizes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from skeletons import codes, mechanics
from support import rms
from walks import RIGHT_NM, STRIKE_S, WEIGHT_N, Gait, as_table, changed

from nmsgarment import InputError, Study
from nmsgarment.simulation.tasks import TASKS
from nmsgarment.skeleton import lab


def either_way(low, high):
    return st.builds(lambda size, sign: size * sign, st.floats(low, high), st.sampled_from([-1, 1]))


def said(walk, forces):
    """Each note after its code, or the error. Several faults share a code, and only the wording tells which it is."""
    try:
        return " ".join(f"{note.code}: {note}" for note in walk.load(forces)[1])
    except InputError as error:
        return f"refused: {error}"


def test_a_sound_real_walk_gets_no_note(real_walk):
    assert real_walk.load(real_walk.forces)[1] == real_walk.motion.notes == []
    assert np.nanmin(real_walk.torque.data, axis=0) == pytest.approx([-129.0, -33.4], abs=0.5)


def test_the_sound_simulated_walk_gets_no_note_and_obeys_newton(walk):
    found, notes = walk.load(walk.forces)
    assert notes == walk.motion.notes == []
    assert found.valid.all()
    assert found.strikes_s[0] == pytest.approx(STRIKE_S, abs=0.005)
    assert found.timing.weight > 0
    assert found.timing.lag_s == pytest.approx(0, abs=0.003)


@pytest.mark.slow
@settings(max_examples=15)
@given(either_way(0.03, 0.22))
def test_a_lag_is_measured_and_mended(walk, lag_s):
    found, (note, *_) = walk.load(replace(walk.forces, start_s=walk.forces.start_s + lag_s))
    assert note.code == "plates-lag"
    size_ms, way = re.search(r"(\d+) ms (late|early)", note.message).groups()
    assert int(size_ms) * (1 if way == "late" else -1) == pytest.approx(1000 * lag_s, abs=6)
    assert found.strikes_s[0] == pytest.approx(STRIKE_S, abs=0.007)


def test_a_mended_lag_gives_the_right_reference(walk):
    assert walk.apart_nm(walk.reference(replace(walk.forces, start_s=-0.03)).torque) < RIGHT_NM


@settings(max_examples=8)
@given(either_way(0.3, 0.9))
def test_a_long_lag_is_refused_with_its_size(walk, lag_s):
    with pytest.raises(InputError, match="ground forces seem") as raised:
        walk.load(replace(walk.forces, start_s=lag_s))
    assert float(re.search(r"forces_offset_s = (\S+)\.", raised.value.remedy)[1]) == pytest.approx(-lag_s, abs=0.02)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.floats(-60, 60), min_size=3, max_size=3), either_way(3, 25))
def test_a_baseline_is_removed_and_reported(walk, force_n, moment_nm):
    offset = np.concatenate([force_n, np.cross([1.0, 0, 0], force_n) + np.array([moment_nm, 0, 0])])
    found, notes = walk.load(replace(walk.forces, data=walk.forces.data + offset))
    assert [(note.code, *note.signals) for note in notes] == [
        ("plate-corrected", name) for name in walk.forces.channels
    ]
    assert rms(found.wrench.data - walk.load(walk.forces)[0].wrench.data, axis=0).max() < 1


def test_the_files_empty_frames_serve_where_a_plate_is_never_unloaded_in_the_trial(walk):
    """The recording has a pause before the motion, too long ago to be looked at without the file's word."""
    forces = walk.forces.crop(0.5, 1.8)
    empty, pause = (np.full((round(s * forces.rate_hz), 1, 6), value) for s, value in ((0.5, 0.0), (5, np.nan)))
    one = np.vstack([empty, pause, forces.data.sum(axis=1, keepdims=True)])
    offset = replace(forces, data=one + np.array([0, 30, 0, 0, 0, 0]), channels=("belt",), start_s=-5.0)
    note = walk.load(offset, empty_s=(-5.0, -4.6))[1][0]
    assert note.code == "plate-corrected"
    assert "30 N" in note.message
    assert "plate-corrected" not in said(walk, offset)


@settings(max_examples=15)
@given(st.one_of(st.floats(0.2, 0.85), st.floats(1.2, 10)))
def test_forces_of_another_size_are_named(walk, factor):
    text = said(walk, replace(walk.forces, data=factor * walk.forces.data))
    assert float(re.search(r"bear (\S+) body weights", text)[1]) == pytest.approx(factor, rel=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vertical": -1}, "refused: the shear forces oppose the body's motion"),
        ({"forward": -1}, "refused: the shear forces oppose the body's motion"),
        ({"forward": 0, "sideways": 0}, "ground-force-doubtful: .*swapped or missing"),
        ({"sideways": -1}, "ground-force-doubtful: The sideways ground force points away"),
        ({"vertical": 1e-3, "forward": 1e-3, "sideways": 1e-3}, "no-contact: .*nothing like body weight"),
    ],
)
def test_a_wrong_direction_or_unit_is_named(walk, change, message):
    assert re.search(message, said(walk, changed(walk.forces, **change)))


def test_forces_on_the_plate_are_turned_round_and_forces_in_other_axes_named(walk):
    assert said(walk, replace(walk.forces, data=-walk.forces.data)) == ""
    z_up = lab.rotate(walk.forces, Rotation.from_euler("x", 90, degrees=True).as_matrix())
    assert "point sideways, not up" in said(walk, z_up)


@settings(max_examples=12)
@given(st.floats(0.09, 1.5))
def test_a_centre_of_pressure_beside_the_foot_is_named(walk, beside_m):
    assert "centre of pressure" in said(walk, changed(walk.forces, moved_m=(0, 0, beside_m)))


def test_a_plate_that_fails_for_a_moment_is_not_scored_there(walk):
    time_s = walk.forces.time_s[:, None]
    found, notes = walk.load(changed(walk.forces, vertical=np.where(np.abs(time_s - 0.6) < 0.06, 1.8, 1)))
    assert notes[0].code == "frames-not-scored"
    assert "the vertical ground force is up to" in notes[0].message
    assert not found.valid[57:64].any()
    assert found.valid[150:200].all()


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(0.2, 1.0), st.floats(0.12, 0.4))
def test_the_other_heel_on_the_plate_costs_only_those_frames(walk, share, duration_s):
    forces = walk.forces
    landed_s = forces.time_s[1:][np.diff((forces.data[:, 1, 1] > 20).astype(int)) == 1][0]
    stray = forces.data[:, 1] * share * ((forces.time_s > landed_s) & (forces.time_s < landed_s + duration_s))[:, None]
    found, notes = walk.load(replace(forces, data=forces.data + np.stack([stray, -stray], axis=1)))
    sound, time_s = walk.load(forces)[0], walk.markers.time_s
    assert notes[0].code == "frames-not-scored"
    assert "the other foot" in notes[0].message
    assert np.abs(found.wrench.at(time_s) - sound.wrench.at(time_s))[found.valid, 0, 1].max() < 0.03 * WEIGHT_N
    assert found.valid[30:70].all()


@pytest.mark.parametrize("slope_deg", [-9, 5, 12])
def test_on_a_ramp_a_step_with_no_plate_is_not_taken_for_swing(walk, slope_deg):
    turn = Rotation.from_euler("z", slope_deg, degrees=True).as_matrix()
    forces = replace(walk.forces, data=walk.forces.data.copy())
    forces.data[forces.time_s > 1.2, 0] = 0
    torque = walk.analysed(markers=lab.rotate(walk.markers, turn), forces=lab.rotate(forces, turn)).torque
    assert np.isfinite(torque.crop(0.25, 1.1).data).all()
    assert np.isnan(torque.crop(1.26, 2.03).data).all()


def test_on_stairs_each_step_has_its_own_height(walk):
    """Everything rises by 17 cm for each metre, but only while the right foot swings."""
    markers, forces = walk.markers, walk.forces
    risen_m = 0.34 * (1 - np.cos(np.pi * np.clip((markers.time_s - 0.92) / 0.4, 0, 1))) / 2
    feet = {k: replace(v, data=v.data + risen_m[:, None, None] * [0, 1, 0]) for k, v in walk.motion.feet.items()}
    upstairs = replace(walk, motion=replace(walk.motion, feet={"right": feet["right"]}, body=None))
    right = forces.select(forces.channels[:1])
    lifted = changed(right, moved_m=np.outer(right.time_s > 1.2, [0, 0.34, 0])[:, None])
    both = upstairs.load(lifted)[0]
    assert (both.valid & both.stance)[[*range(30, 90), *range(135, 197)]].all()
    first = upstairs.load(replace(lifted, data=lifted.data * (right.time_s < 1.2)[:, None, None]))[0]
    assert first.valid[30:120].all()
    assert not first.valid[133:198].any()


def test_each_belt_of_a_treadmill_may_have_its_own_speed(walk):
    gait = Gait.simulate(speed_m_s=0)
    sound = walk.analysed(markers=gait.markers, forces=gait.forces)
    moved, forces = sound.motion, sound.forces
    # The left foot and its centre of pressure go 1.8 times as far.
    left = moved.feet["left"]
    shift_m = 0.8 * (left["ball"] - np.nanmean(left["ball"], axis=0)) * [1, 0, 0]
    along_m = np.stack([0 * shift_m, shift_m], axis=1)
    along_m = np.nan_to_num(replace(left, data=along_m).at(forces.time_s)) @ moved.rotation
    split = replace(moved, feet=moved.feet | {"left": replace(left, data=left.data + shift_m[:, None])}, body=None)
    found, notes = replace(sound, motion=split).load(changed(forces, moved_m=along_m))
    assert notes == []
    assert (found.valid & found.stance)[forces.at(left.time_s)[:, 0, 1] > 20].all()


def test_very_slow_gait_keeps_its_whole_stance(walk):
    """A slow walk is played at half its speed, so that a stance lasts 2 s."""
    gait = Gait.simulate(TASKS["slow-walk"], speed_m_s=0.63)
    markers, forces = (replace(recorded, rate_hz=recorded.rate_hz / 2) for recorded in (gait.markers, gait.forces))
    found, notes = walk.analysed(markers=markers, forces=forces).load(forces)
    loaded = forces.at(markers.time_s)[:, 0, 1] > 20
    assert notes == []
    assert (found.valid & found.stance)[loaded].all()


@pytest.mark.slow
def test_a_real_labs_very_slow_gait_has_no_fault_but_the_plates_lag(data):
    study = Study.from_file(data / "schreiber/2014001/speeds.toml")
    for result in mechanics(study, [f"slow{number}" for number in range(1, 6)]):
        (note,) = (note for note in result.typed_notes if not note.code.startswith("emg-"))
        assert note.code == "plates-lag"
        assert "of this study" in note.message  # and not of this trial alone
        assert 1.3 < result.stance.sum() / result.reference.rate_hz < 2.7


@pytest.mark.slow
@pytest.mark.parametrize(("person", "lag_ms"), [("2014001", 17), ("2014048", 19), ("2015032", 0), ("2015043", 0)])
def test_a_small_lag_that_a_study_shares_is_corrected_in_all_its_trials(data, person, lag_ms):
    """A centre of mass from all 52 markers, with no model, gives 17, 17, 6 and 3 ms in these walks."""
    for result in mechanics(Study.from_file(data / f"schreiber/{person}/study.toml")):
        lags = " ".join(note.message for note in result.typed_notes if note.code == "plates-lag")
        assert sum(map(int, re.findall(r"this study are (\d+) ms late", lags))) == pytest.approx(lag_ms, abs=2)


@pytest.mark.parametrize("lag_s", [-0.014, 0.016])
def test_a_shared_lag_is_mended_unless_the_study_states_its_clock(walk, tmp_path, lag_s):
    late = as_table(replace(walk.forces, start_s=lag_s))
    (mended,), (kept,) = (
        mechanics(walk.study(tmp_path, {'"forces.sto"': f'"late.sto"{stated}'}, late=late), ["second"])
        for stated in ("", "\nforces_offset_s = 0")
    )
    assert walk.apart_nm(mended.reference) < 1 < RIGHT_NM < walk.apart_nm(kept.reference)
    assert "plates-lag" in codes(mended.typed_notes)
    assert "plates-lag" not in codes(kept.typed_notes)


def test_the_knee_with_earlier_forces_is_that_of_forces_on_an_earlier_clock(walk):
    probed = walk.reference(walk.forces).with_earlier_forces
    earlier = walk.reference(replace(walk.forces, start_s=walk.forces.start_s - 0.01)).torque
    probed, earlier = (torque.select(walk.torque.channels) for torque in (probed, earlier))
    assert rms(probed.data - earlier.data) < 0.1 * rms(walk.torque.data - earlier.data)
