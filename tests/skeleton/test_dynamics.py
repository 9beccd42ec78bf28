import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from skeletons import analysed
from support import cached, rms, table

from nmsgarment import InputError, Study
from nmsgarment.io import read
from nmsgarment.runtime.worker import call
from nmsgarment.signals.filters import lowpass
from nmsgarment.skeleton import contact, dynamics, lab, motion, static, subject
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.solvers import Solvers


def unscaled(xml, side="right"):
    joints = [f"ankle_angle_{side[0]}", f"knee_angle_{side[0]}"]
    muscles = call("nmsgarment.skeleton.osim.muscles:describe", {"xml": xml, "joints": joints, "knee": joints[1]})[
        "muscles"
    ]
    crossed = {muscle["name"]: muscle["joints"] for muscle in muscles}
    return SimpleNamespace(xml=xml, side=side, joints=joints, muscles=muscles, crossed=crossed)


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
    assert errors.max() < 0.02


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
def test_moment_arms_are_minus_the_slope_of_length(data, stored_gait, model):
    skeleton = unscaled(model and (data / model).read_text("utf-8"))
    flexion, names = (1, ["knee_angle_r", "knee_angle_r_beta"]) if model else (-1, ["knee_angle_r"])
    for joint, (moved, at_rad) in enumerate([(["ankle_angle_r"], 0.1), (names, flexion * 0.9)]):
        angles = np.outer(at_rad + np.array([-1e-3, 0, 1e-3]), np.ones(len(moved)))
        poses = replace(stored_gait, data=angles, channels=tuple(moved), unit="rad")
        lengths, arms, _ = Solvers(skeleton, call, compiled=False).muscle_geometry(poses)
        np.testing.assert_allclose(arms.data[1, :, joint], (lengths.data[0] - lengths.data[2]) / 2e-3, atol=2e-4)
    assert flexion * arms["vaslat_r" if model else "vas_lat_r"][1, 1] < -0.02


def test_synthetic_angles_and_ankle_torque_are_recovered(synthetic_walk, synthetic):
    *_, moved, reference = synthetic_walk
    joints = table(synthetic.parent / "truth/walk1_true_joints.csv")
    truth = joints.resample_like(moved.coordinates)
    for name, limit_deg in (("knee_angle_r", 2.5), ("ankle_angle_r", 1.5)):  # the simulated knee is a plain hinge
        assert rms(np.degrees(moved.coordinates[name]) - truth[name]) < limit_deg
    for name in reference.torque.channels:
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
    assert left.channels == ("ankle_angle_l_moment", "knee_angle_l_moment")
    np.testing.assert_allclose(left.data, reference.torque.data, atol=0.2)


def test_a_long_gap_is_left_out_and_a_stray_marker_ignored(synthetic_walk):
    standing, file, _, reference = synthetic_walk
    markers = replace(file.markers, data=file.markers.data.copy())
    markers["RTOE"][54:74] = markers["RMT5"][54:74] = np.nan
    markers["RTIB"][80:110] += 0.2
    moved, found = analysed(standing, replace(file, markers=markers))
    assert [note.message.split(",")[0] for note in moved.notes] == [
        "Marker RTIB is off its segment for 0.5 s",
        "The leg is not tracked from 0.90 to 1.22 s",
    ]
    assert np.isnan(found.torque.crop(0.85, 1.27).data).all()
    assert rms((found.torque.data - reference.torque.data)[54:], axis=0).max() < 1


@pytest.fixture(scope="module")
def overground(data):
    standing = static.analyse(read(data / "padova-walk/Static1.c3d").markers, "right", roles={}, up=None)
    skeleton = subject.scale(standing, side="right", mass_kg=84, xml=None, call=cached)
    file = read(data / "padova-walk/Walking2.c3d")
    moved = motion.track(Solvers(skeleton, cached), file.markers, forward=None, cutoff_hz=None)
    return standing, moved, lab.rotate(file.forces, moved.rotation), file.plate_corners_m @ moved.rotation.T


def test_the_mislabelled_padova_marker_is_the_only_one_dropped(overground):
    standing = overground[0]
    assert [note.signals for note in standing.notes] == [("RIMH",)]
    assert (standing.up, standing.segment_of["RTT"], standing.segment_of["LHF"]) == ("+y", "right_shank", "left_shank")


def test_steps_beside_the_plates_are_not_valid(overground):
    _, moved, forces, corners_m = overground
    found = contact.assign(forces, corners_m, moved, "right", mass_kg=84, plates=None)
    time_s = moved.coordinates.time_s
    assert time_s[found.stance][[0, -1]] == pytest.approx([2.3, 3.0], abs=0.02)  # the file's own events
    assert found.valid[(time_s > 1.95) & (time_s < 3.3)].all()
    assert not found.valid[time_s > 3.45].any()  # the next step is on the floor


def test_a_named_plate_that_is_loaded_in_swing_gives_no_contact(overground):
    _, moved, forces, corners_m = overground
    offset = replace(forces, data=forces.data + np.array([0, 25, 0, 0, 0, 0]))
    found = contact.assign(offset, corners_m, moved, "right", mass_kg=84, plates=[1])
    assert "reads a load while the foot swings" in found.notes[0].message
    assert not found.valid.any()


def test_a_straddled_or_shared_plate_is_not_valid(overground):
    _, moved, forces, corners_m = overground
    joined = replace(forces, data=forces.data.sum(axis=1, keepdims=True), channels=("one",))
    shifted_m = corners_m + np.array([0.4, 0, 0])
    straddled = contact.assign(forces, shifted_m, moved, "right", mass_kg=84, plates=None)
    assert "partly off the plate" in straddled.notes[0].message
    assert not straddled.valid[(moved.coordinates.time_s > 2.3) & (moved.coordinates.time_s < 2.7)].any()
    shared = contact.assign(joined, None, moved, "right", mass_kg=84, plates=None)
    assert "another load" in shared.notes[0].message
    right_n, left_n = np.nan_to_num(forces.at(moved.coordinates.time_s))[..., 1].T
    assert not shared.valid[(right_n > 20) & (left_n > 20)].any()
    assert shared.valid[right_n > 20].mean() > 0.5
    assert contact.assign(forces, shifted_m, moved, "right", mass_kg=84, plates=[1]).valid.sum() > 60


def test_static_faults_and_their_remedy(synthetic_walk):
    one = synthetic_walk[0]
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


@pytest.mark.parametrize("model", [None, "rajagopal/Rajagopal2016.osim"])
def test_the_compiled_inverse_dynamics_is_opensims_in_running(data, model):
    settings = {"subject": {"model": str(data / model)}} if model else {}
    session = Study.from_file(data / "rajagopal/run.toml", settings=settings)._session
    coordinates, skeleton = session.measured("calibrate")[0][1].motion.coordinates, session.skeleton
    wrench = np.random.default_rng(0).normal(0, 100, (len(coordinates), 6))

    def largest_difference_nm(skeleton):
        ours, theirs = (
            dynamics.inverse_dynamics(skeleton, coordinates, wrench, cached, chain).data[10:-10]
            for chain in (Chain.of(skeleton.xml, cached), None)
        )
        print(f"Largest difference: {abs(ours - theirs).max(axis=0).round(3)} N·m")
        return abs(ours - theirs).max()

    if model:  # where one coordinate turns three axes, OpenSim's acceleration is not the slope of its own velocity
        free = dynamics.inverse_dynamics(skeleton, coordinates, 0 * wrench, cached).data[10:-10]
        assert largest_difference_nm(skeleton) < 0.01 * abs(free[:, 1]).max()  # of the peak from inertia and weight
        skeleton = skeleton.model_copy(update={"xml": without_the_knees_third_turn(skeleton.xml)})
    assert largest_difference_nm(skeleton) < 0.3
