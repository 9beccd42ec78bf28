import re
from dataclasses import replace

import numpy as np
import pytest
from skeletons import analysed, scaled
from support import cached, rms, series, table
from walks import STRIKE_S, Gait, simulated_standing

from nmsgarment import InputError
from nmsgarment.io import read
from nmsgarment.runtime.worker import call
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation.tasks import TASKS
from nmsgarment.skeleton import contact, dynamics, lab, motion, static, subject
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.solvers import Solvers


def unscaled(xml, side="right"):
    return subject.as_it_is(xml, side=side, mass_kg=None, call=call)


@pytest.fixture(scope="module")
def stored_gait(data):
    stored = table(data / "gait2392/reference/subject01_walk1_ik.mot")
    return stored.select(stored.channels[:23])


def test_inverse_dynamics_matches_opensims_stored_torques(data, stored_gait):
    skeleton = unscaled((data / "gait2392/reference/subject01_simbody.osim").read_text("utf-8"))
    coordinates = lowpass(stored_gait, 6).crop(0.5, 2.4)
    # As in OpenSim's set-up file, the forces are not filtered.
    wrench = read(data / "gait2392/subject01_walk1_grf.mot").forces.at(coordinates.time_s)[:, 0]
    torque = dynamics.inverse_dynamics(skeleton, coordinates, wrench, call)
    # The stored torques start 0.1 s before the stored motion does.
    stored = table(data / "gait2392/reference/InverseDynamicsOutput.sto").select(torque.channels).crop(0.5, 1.6)
    errors = rms(torque.at(stored.time_s) - stored.data, axis=0) / np.abs(stored.data).max(axis=0)
    print(f"RMS difference over peak: ankle {errors[0]:.2%}, knee {errors[1]:.2%}")
    assert errors[:2].max() < 0.02
    assert errors[2:].max() < 0.05  # the hip


@pytest.mark.parametrize("side", ["right", "left"])
def test_the_built_in_model_has_the_geometry_of_gait2392(data, stored_gait, side):
    built_in = call("opensim_probe:built_in", {})
    assert built_in["mass_kg"] == pytest.approx(75.1646)
    ours, theirs = (
        Solvers(unscaled(xml, side), call, compiled=False).muscle_geometry(stored_gait.crop(0.6, 1.9))[:2]
        for xml in (built_in["xml"], (data / "gait2392/gait2392_thelen2003muscle.osim").read_text("utf-8"))
    )
    assert ours[0].channels == theirs[0].channels
    length_mm, arm_mm = (1000 * rms(a.data - b.data, axis=0).max() for a, b in zip(ours, theirs, strict=True))
    print(f"{side}: worst of {len(ours[0].channels)} muscles, RMS: length {length_mm:.2f} mm, arm {arm_mm:.2f} mm")
    assert max(length_mm, arm_mm) < 3


@pytest.mark.parametrize("model", [None, "rajagopal/Rajagopal2016.osim"])
def test_moment_arms_are_minus_the_slope_of_length(request, model):
    if model:
        skeleton = unscaled((request.getfixturevalue("data") / model).read_text("utf-8"))
    else:
        skeleton = unscaled(call("opensim_probe:built_in", {})["xml"])
    flexion, names = (1, ["knee_angle_r", "knee_angle_r_beta"]) if model else (-1, ["knee_angle_r"])
    for joint, (moved, at_rad) in enumerate([(["ankle_angle_r"], 0.1), (names, flexion * 0.9)]):
        angles = np.outer(at_rad + np.array([-1e-3, 0, 1e-3]), np.ones(len(moved)))
        poses = series(angles, channels=moved, unit="rad")
        lengths, arms, _ = Solvers(skeleton, call, compiled=False).muscle_geometry(poses)
        np.testing.assert_allclose(arms.data[1, :, joint], (lengths.data[0] - lengths.data[2]) / 2e-3, atol=2e-4)
    assert flexion * arms["vaslat_r" if model else "vas_lat_r"][1, 1] < -0.02


def test_synthetic_angles_and_ankle_torque_are_recovered(synthetic_walk, synthetic):
    *_, moved, reference = synthetic_walk
    joints = table(synthetic.parent / "truth/walk1_true_joints.csv")
    truth = joints.resample_like(moved.coordinates)
    for name, limit_deg in (("knee_angle_r", 2.5), ("ankle_angle_r", 1.5)):  # the simulated knee is a plain hinge
        assert rms(np.degrees(moved.coordinates[name]) - truth[name]) < limit_deg
    for name in ("ankle_angle_r_moment", "knee_angle_r_moment"):
        assert rms(reference.torque[name] - truth[name]) < 0.05 * np.ptp(truth[name])
    assert np.abs(np.sin(np.pi * joints.at(np.array(reference.strikes_s) + 0.005)[:, -1])).max() < 0.07


def test_the_mirror_image_in_a_turned_lab_gives_the_same_torque_on_the_left(synthetic_walk):
    standing, file, _, reference = synthetic_walk
    turn = np.array([[0.6, -0.8, 0], [0, 0, -1], [0.8, 0.6, 0]]) @ np.diag([-1, 1, 1])  # -y is up

    def mirrored(markers):
        names = tuple({"R": "L", "L": "R"}[name[0]] + name[1:] for name in markers.channels)
        return replace(lab.rotate(markers, turn), channels=names)

    forces = lab.rotate(file.forces, turn)
    forces = replace(forces, data=forces.data * [1, 1, 1, -1, -1, -1])  # a moment is an axial vector
    image = replace(file, markers=mirrored(file.markers), forces=forces, plate_corners_m=file.plate_corners_m @ turn.T)
    left = analysed(mirrored(standing), image, "left")[1].torque
    assert left.channels[:3] == ("ankle_angle_l_moment", "knee_angle_l_moment", "hip_flexion_l_moment")
    np.testing.assert_allclose(left.data, reference.torque.data, atol=0.2)


def test_a_long_gap_is_left_out_and_a_stray_marker_ignored(synthetic_walk):
    standing, file, _, reference = synthetic_walk
    markers = replace(file.markers, data=file.markers.data.copy())
    markers["RTOE"][54:74] = markers["RMT5"][54:74] = np.nan
    markers["RTIB"][80:110] += 0.2
    moved, found = analysed(standing, replace(file, markers=markers))
    stray, gap = moved.notes
    assert (stray.code, stray.signals, gap.code) == ("marker-off", ("RTIB",), "leg-not-tracked")
    np.testing.assert_allclose(stray.spans_s, [markers.time_s[[80, 109]]])
    np.testing.assert_allclose(gap.spans_s, [markers.time_s[[54, 73]]])
    assert np.isnan(found.torque.crop(0.85, 1.27).data).all()
    assert rms((found.torque.data - reference.torque.data)[54:], axis=0).max() < 1


def test_the_mislabelled_padova_marker_is_the_only_one_dropped(data):
    standing = static.analyse(read(data / "padova-walk/Static1.c3d").markers, "right", roles={}, up=None)
    assert [(note.code, note.signals) for note in standing.notes] == [("static-marker-dropped", ("RIMH",))]
    assert (standing.up, standing.segment_of["RTT"], standing.segment_of["LHF"]) == ("+y", "right_shank", "left_shank")


@pytest.fixture(scope="module")
def overground(walk):
    """Two plates in a row take a right and then a left step. The other steps are on the floor.

    Gives a function for the right foot's contact, and the plates' forces and corners in the model's axes.
    """
    time_s, feet = walk.forces.time_s[:, None], walk.motion.feet
    on_plates = (time_s > [0.1, 0.6]) & (time_s < [1.1, 1.6])
    forces = lab.rotate(replace(walk.forces, data=walk.forces.data * on_plates[..., None]), walk.motion.rotation)
    middles_m = np.array([feet["right"].data[55], feet["left"].data[110]]).mean(axis=1, keepdims=True) * [1, 0, 0]
    corners_m = middles_m + np.array([[1, 0, 1], [-1, 0, 1], [-1, 0, -1], [1, 0, -1]]) * 0.25

    def assign(forces, corners_m, plates=None):
        return contact.assign(forces, corners_m, walk.motion, "right", mass_kg=walk.mass_kg, plates=plates)

    return assign, forces, corners_m


def why_not_scored(found):
    assert found.notes[0].code == "frames-not-scored"
    return found.notes[0].message


def test_steps_beside_the_plates_are_not_valid(walk, overground):
    assign, forces, corners_m = overground
    found, time_s = assign(forces, corners_m), walk.markers.time_s
    assert found.notes == []
    assert time_s[found.stance][[0, -1]] == pytest.approx([STRIKE_S, 0.92], abs=0.02)
    assert found.valid[time_s < 1.2].all()
    assert not found.valid[time_s > 1.32].any()  # the next step is on the floor


def test_a_named_plate_that_is_loaded_in_swing_gives_no_contact(overground):
    assign, forces, corners_m = overground
    found = assign(replace(forces, data=forces.data + np.array([0, 25, 0, 0, 0, 0])), corners_m, plates=[1])
    assert "reads a load while the foot swings" in why_not_scored(found)
    assert not found.valid.any()


def test_a_straddled_or_shared_plate_is_not_valid(walk, overground):
    assign, forces, corners_m = overground
    time_s, shifted_m = walk.markers.time_s, corners_m + np.array([0.25, 0, 0])
    straddled = assign(forces, shifted_m)
    assert "partly off the plate" in why_not_scored(straddled)
    assert not straddled.valid[(time_s > STRIKE_S) & (time_s < STRIKE_S + 0.4)].any()
    shared = assign(replace(forces, data=forces.data.sum(axis=1, keepdims=True), channels=("one",)), None)
    assert "another load" in why_not_scored(shared)
    right_n, left_n = forces.at(time_s)[..., 1].T
    assert not shared.valid[(right_n > 20) & (left_n > 20)].any()
    assert shared.valid[right_n > 20].mean() > 0.5
    assert assign(forces, shifted_m, plates=[1]).valid[right_n > 20].all()


def test_static_faults_and_their_remedy():
    one = simulated_standing()
    renamed = replace(one, channels=tuple(name.replace("RKNE", "genou") for name in one.channels))
    assert static.analyse(renamed, "right", roles={"genou": "right_knee_lateral"}, up=None).notes == []
    for markers, message in [
        (renamed, "no marker was found for right_knee_lateral"),
        (replace(one, data=1000 * one.data), "length unit"),
        (replace(one, data=one.data * [-1, 1, 1]), "right ASIS is on the subject's left"),
    ]:
        with pytest.raises(InputError, match=message):
            static.analyse(markers, "right", roles={}, up=None)


def without_the_knees_third_turn(xml):
    axis = r'(<CustomJoint name="walker_knee_r".*?<TransformAxis name="rotation3">.*?</axis>).*?(</TransformAxis>)'
    still = '<LinearFunction name="function"><coefficients>0 0</coefficients></LinearFunction>'
    return re.sub(axis, rf"\1{still}\2", xml, flags=re.DOTALL)


def largest_difference_nm(skeleton, coordinates):
    """Between the compiled inverse dynamics and OpenSim's at the ankle and the knee, under a random load."""
    wrench = np.random.default_rng(0).normal(0, 100, (len(coordinates), 6))
    ours, theirs = (
        dynamics.inverse_dynamics(skeleton, coordinates, wrench, cached, chain).data[10:-10, :2]
        for chain in (Chain.of(skeleton.xml, cached), None)
    )
    print(f"Largest difference: {abs(ours - theirs).max(axis=0).round(3)} N·m")
    return abs(ours - theirs).max()


def test_the_compiled_inverse_dynamics_is_opensims_in_running(walk):
    markers = Gait.simulate(TASKS["run"], speed_m_s=2.5, seconds=1.5).markers
    planar = motion.track(walk.solvers, markers, forward=None, cutoff_hz=None).coordinates
    # The simulated run keeps to one plane, so the pelvis and the hip are made to turn out of it.
    turning = ("pelvis_tilt", "pelvis_list", "pelvis_rotation", "hip_adduction_r", "hip_rotation_r")
    coordinates = replace(planar, data=planar.data.copy())
    for phase, name in enumerate(turning):
        coordinates[name][:] += 0.15 * np.sin(2 * np.pi * 2.7 * planar.time_s + phase)
    assert largest_difference_nm(walk.solvers.skeleton, coordinates) < 0.1


@pytest.mark.slow
def test_the_compiled_inverse_dynamics_is_opensims_with_rajagopals_knee(data):
    folder = data / "rajagopal"
    skeleton = scaled(read(folder / "static_run.trc").markers, 72.84, folder / "Rajagopal2016.osim")
    markers = read(folder / "motion_capture_run.trc").markers.crop(0.36, 2.92)
    coordinates = motion.track(Solvers(skeleton, cached), markers, forward=None, cutoff_hz=None).coordinates
    # Where one coordinate turns three axes, OpenSim's acceleration is not the slope of its own velocity.
    free = dynamics.inverse_dynamics(skeleton, coordinates, np.zeros((len(coordinates), 6)), cached).data[10:-10]
    assert largest_difference_nm(skeleton, coordinates) < 0.01 * abs(free[:, 1]).max()  # from inertia and weight
    simpler = skeleton.model_copy(update={"xml": without_the_knees_third_turn(skeleton.xml)})
    assert largest_difference_nm(simpler, coordinates) < 0.3
