"""Muscle parameters, lengths and moment arms."""

from typing import Any

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.skeleton.osim.forces import by_kind
from nmsgarment.skeleton.osim.model import load, names, path_of_points, poses


def describe(xml: str, joints: list[str], knee: str) -> dict[str, Any]:
    """Describe the muscles that cross any of `joints`, find the `knee`'s sign, and list the `locked` joints.

    Muscles that apply no force are listed apart, and so are those whose path is a function.
    """
    model = load(xml)
    known = names(model.getCoordinateSet())
    for joint in joints:
        if joint not in known:
            of_this_leg = [name[:-2] for name in known if name[-2:] == knee[-2:]]
            raise InputError(f"the model has no coordinate {joint}", suggest(joint[:-2], of_this_leg))
    locked = [joint for joint in joints if model.getCoordinateSet().get(joint).getDefaultLocked()]
    of_knee = model.getCoordinateSet().get(knee)
    flexion_sign = 1 if abs(of_knee.getRangeMax()) > abs(of_knee.getRangeMin()) else -1
    muscles = [model.getMuscles().get(index) for index in range(model.getMuscles().getSize())]
    bent = np.vstack([np.zeros(len(joints)), 0.3 * flexion_sign * np.eye(len(joints))])
    lengths_m = np.array([[muscle.getLength(state) for muscle in muscles] for state in poses(model, joints, bent)])
    crosses = np.abs(lengths_m[1:] - lengths_m[0]).T > 1e-5
    crossing = [(muscle, row) for muscle, row in zip(muscles, crosses, strict=True) if row.any()]
    described = [
        {
            "name": muscle.getName(),
            "max_isometric_force_n": muscle.getMaxIsometricForce(),
            "optimal_fibre_length_m": muscle.getOptimalFiberLength(),
            "tendon_slack_length_m": muscle.getTendonSlackLength(),
            "pennation_rad": muscle.getPennationAngleAtOptimalFiberLength(),
            "joints": [joint for joint, crossed in zip(joints, row, strict=True) if crossed],
        }
        for muscle, row in crossing
        if muscle.get_appliesForce()
    ]
    return {
        "muscles": described,
        "knee_flexion_sign": flexion_sign,
        "locked": locked,
        "disabled_muscles": [muscle.getName() for muscle, _ in crossing if not muscle.get_appliesForce()],
        "stiff_tendons": [muscle.getName() for muscle, _ in crossing if muscle.get_ignore_tendon_compliance()],
        "function_paths": [muscle.getName() for muscle, _ in crossing if not path_of_points(muscle)],
        **by_kind(model),
    }


def geometry(
    xml: str, coordinates: list[str], values: np.ndarray, joints: list[str], crossed: dict[str, list[str]]
) -> dict[str, Any]:
    """Return the muscles' lengths and moment arms in each pose. `crossed` gives the joints that each muscle crosses."""
    model = load(xml)
    muscles = [model.getMuscles().get(name) for name in crossed]
    lengths_m = np.array([[m.getLength(state) for m in muscles] for state in poses(model, coordinates, values)])
    return {"lengths_m": lengths_m, "moment_arms_m": moment_arms(model, coordinates, values, joints, crossed)}


def moment_arms(
    model: Any, coordinates: list[str], values: np.ndarray, joints: list[str], crossed: dict[str, list[str]]
) -> np.ndarray:
    """Return the moment arms, (pose, muscle, joint). They are 0 at the joints that a muscle does not cross."""
    muscles = [(model.getMuscles().get(name), joints_crossed) for name, joints_crossed in crossed.items()]
    handles = {joint: model.getCoordinateSet().get(joint) for joint in joints}
    arms_m = np.zeros((len(values), len(muscles), len(joints)))
    for frame, state in enumerate(poses(model, coordinates, values)):
        for index, (muscle, joints_crossed) in enumerate(muscles):
            for joint in joints_crossed:
                arms_m[frame, index, joints.index(joint)] = muscle.computeMomentArm(state, handles[joint])
    return arms_m
