"""Compiled inverse kinematics and fitted muscle geometry, against OpenSim."""

import numpy as np
import pytest
from support import cached, rms

from nmsgarment import Study
from nmsgarment.skeleton import motion
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.unsupported import UnsupportedModelError


def session_of(data, study, model):
    return Study.from_file(data / study, settings={"subject": {"model": model and str(data / model)}})._session


@pytest.mark.parametrize(
    ("study", "model"),
    [
        ("rajagopal/run.toml", "rajagopal/Rajagopal2016.osim"),
        ("rajagopal/walk.toml", "gait2392/gait2392_thelen2003muscle.osim"),
    ],
)
def test_angles_marker_error_and_geometry_agree_with_opensim(data, study, model):
    session = session_of(data, study, model)
    entry, fast = session.config.trial[0], session.solvers(session.skeleton)
    markers = session.recordings.markers(entry.motion).crop(entry.window[0], entry.window[0] + 0.8)
    slow = Solvers(session.skeleton, cached, compiled=False)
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


@pytest.fixture(scope="module")
def solvers(quick):
    session = Study.from_file(quick)._session
    return session.solvers(session.skeleton)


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
    assert geometry.beyond(poses)[0].startswith("ankle_angle_r leaves the range")


def test_a_pose_is_recovered_from_its_markers_and_a_limit_holds(solvers):
    chain = solvers.chain
    names, everyone = chain._sampled["coordinates"], np.arange(len(chain._sampled["markers"]))
    poses = np.tile(chain._sampled["defaults"], (2, 1))
    for name, values in {"pelvis_tx": [7, 7], "hip_flexion_r": [0.5, 0.5], "knee_angle_r": [-1, 0.6]}.items():
        poses[:, names.index(name)] = values
    seen_m = chain.markers_m(poses)
    seen_m[0, 2] = np.nan
    found = chain.inverse_kinematics(chain._sampled["markers"], [1.0] * len(everyone), seen_m, [[0, 2]])["values"]
    np.testing.assert_allclose(found[0], poses[0], atol=1e-4)
    assert found[1, names.index("knee_angle_r")] == pytest.approx(np.radians(20))


def test_a_model_that_the_chain_cannot_represent_falls_back_to_opensim(quick, solvers):
    tied = """<ConstraintSet name="constraintset"><objects><CoordinateCouplerConstraint name="two">
        <coupled_coordinates_function><LinearFunction><coefficients>0.1 0.1 0</coefficients></LinearFunction>
        </coupled_coordinates_function><independent_coordinate_names>hip_flexion_l knee_angle_l
        </independent_coordinate_names><dependent_coordinate_name>hip_rotation_l</dependent_coordinate_name>
        </CoordinateCouplerConstraint></objects></ConstraintSet><MarkerSet"""
    skeleton = solvers.skeleton.model_copy(update={"xml": solvers.skeleton.xml.replace("<MarkerSet", tied, 1)})
    markers = Study.from_file(quick)._session.recordings.markers("walk1.c3d").crop(1, 1.4)
    ours, theirs = (
        motion.track(s, markers, forward=None, cutoff_hz=None) for s in (solvers, Solvers(skeleton, cached))
    )
    assert "OpenSim gives this model's inverse kinematics, which is slow: it has the constraint two." in map(
        str, theirs.notes
    )
    assert np.degrees(rms(ours.coordinates["knee_angle_r"] - theirs.coordinates["knee_angle_r"])) < 0.5

    def misread(function, arguments):
        sampled = cached(function, arguments)
        return sampled | {"curves": 1.01 * sampled["curves"]}

    with pytest.raises(UnsupportedModelError, match="its joints move otherwise"):
        Chain.of(solvers.skeleton.xml, misread)
