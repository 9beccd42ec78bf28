"""Compiled inverse kinematics and fitted muscle geometry, against OpenSim."""

import numpy as np
import pytest
from skeletons import scaled
from support import cached, rms

from nmsgarment.io import read
from nmsgarment.skeleton import motion
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.unsupported import UnsupportedModelError


@pytest.fixture(scope="module")
def solvers(walk):
    return walk.solvers


@pytest.mark.slow
def test_the_built_in_models_angles_marker_error_and_geometry_agree_with_opensim(walk):
    assert_agreement(walk.solvers, walk.markers.crop(0.5, 1.3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("static", "trial", "start_s", "mass_kg", "model"),
    [
        ("static_run", "motion_capture_run", 0.86, 72.84, "rajagopal/Rajagopal2016.osim"),
        ("static_walk_1", "motion_capture_walk", 0.24, 85.07, "gait2392/gait2392_thelen2003muscle.osim"),
    ],
    ids=["rajagopal", "gait2392"],
)
def test_published_models_angles_marker_error_and_geometry_agree_with_opensim(
    data, static, trial, start_s, mass_kg, model
):
    standing, markers = (read(data / f"rajagopal/{name}.trc").markers for name in (static, trial))
    assert_agreement(Solvers(scaled(standing, mass_kg, data / model), cached), markers.crop(start_s, start_s + 0.8))


def assert_agreement(fast, markers):
    slow = Solvers(fast.skeleton, cached, compiled=False)
    ours, theirs = (motion.track(solvers, markers, forward=None, cutoff_hz=None) for solvers in (fast, slow))
    assert fast.notes == []
    assert (ours.coordinates.channels, ours.coordinates.units) == (
        theirs.coordinates.channels,
        theirs.coordinates.units,
    )
    for name in (name for name in ours.coordinates.channels if name.startswith(("knee_angle_r", "ankle_angle_r"))):
        assert np.degrees(rms(ours.coordinates[name] - theirs.coordinates[name])) < 0.5
    assert rms(ours.marker_errors.data) <= rms(theirs.marker_errors.data)
    lengths, arms, _ = fast.muscle_geometry(theirs.coordinates)
    assert rms(lengths.data - theirs.lengths.data, axis=0).max() < 5e-4
    assert rms(arms.data - theirs.moment_arms.data, axis=0).max() < 5e-4


def test_a_moment_arm_is_the_slope_of_length_in_and_beyond_the_range(solvers):
    geometry = solvers.geometry
    poses = np.random.default_rng(0).uniform(*geometry.ranges_rad.T, (20, 5))
    poses[0, -1] = 1.2
    for joint, name in enumerate(solvers.skeleton.joints):
        step = 1e-6 * np.equal(geometry.coordinates, name)
        slopes = (geometry(poses + step)[0] - geometry(poses - step)[0]) / 2e-6
        np.testing.assert_allclose(
            geometry(poses)[1][1 - (joint == 0) :, :, joint], -slopes[1 - (joint == 0) :], atol=1e-6
        )
    assert geometry.beyond(poses[1:]) == []
    assert [(note.code, note.signals) for note in geometry.beyond(poses)] == [("beyond-geometry", ("ankle_angle_r",))]


def test_a_pose_is_recovered_from_its_markers_and_a_limit_holds(solvers):
    chain = solvers.chain
    model = chain.description()
    names, markers = model["coordinates"], model["markers"]
    poses = np.tile(model["defaults"], (2, 1))
    for name, values in {"pelvis_tx": [7, 7], "hip_flexion_r": [0.5, 0.5], "knee_angle_r": [-1, 0.6]}.items():
        poses[:, names.index(name)] = values
    seen_m = chain.markers_m(poses)
    seen_m[0, 2] = np.nan
    found = chain.inverse_kinematics(markers, [1.0] * len(markers), seen_m, [[0, 2]])["values"]
    np.testing.assert_allclose(found[0], poses[0], atol=1e-4)
    assert found[1, names.index("knee_angle_r")] == pytest.approx(np.radians(20))


def test_a_model_that_the_chain_cannot_represent_falls_back_to_opensim(walk, solvers):
    tied = """<ConstraintSet name="constraintset"><objects><CoordinateCouplerConstraint name="two">
        <coupled_coordinates_function><LinearFunction><coefficients>0.1 0.1 0</coefficients></LinearFunction>
        </coupled_coordinates_function><independent_coordinate_names>hip_flexion_l knee_angle_l
        </independent_coordinate_names><dependent_coordinate_name>hip_rotation_l</dependent_coordinate_name>
        </CoordinateCouplerConstraint></objects></ConstraintSet><MarkerSet"""
    skeleton = solvers.skeleton.model_copy(update={"xml": solvers.skeleton.xml.replace("<MarkerSet", tied, 1)})
    markers = walk.markers.crop(1, 1.4)
    ours, theirs = (
        motion.track(s, markers, forward=None, cutoff_hz=None) for s in (solvers, Solvers(skeleton, cached))
    )
    note = theirs.notes[0]
    assert note.code == "slow-solver"
    assert "inverse kinematics" in note.message
    assert "the constraint two" in note.message
    assert np.degrees(rms(ours.coordinates["knee_angle_r"] - theirs.coordinates["knee_angle_r"])) < 0.5

    def misread(function, arguments):
        sampled = cached(function, arguments)
        return sampled | {"curves": 1.01 * sampled["curves"]}

    with pytest.raises(UnsupportedModelError, match="its joints move otherwise"):
        Chain.of(solvers.skeleton.xml, misread)
