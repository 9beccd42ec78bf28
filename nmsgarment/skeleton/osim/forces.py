"""A model's forces other than its muscles: springs, ligaments, dampers and contacts."""

from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.model import followed, load, poses

_STEP_RAD = 1e-4
_CONTACTS = ("HuntCrossley", "ElasticFoundation", "SmoothSphereHalfSpace", "Contact", "External", "Prescribed")


def every_force(model: Any) -> list[Any]:
    """List the model's forces, also those outside its force set, as objects that may be changed."""
    model.finalizeFromProperties()
    paths = [part.getAbsolutePathString() for part in model.getComponentsList() if osim.Force.safeDownCast(part)]
    return [osim.Force.safeDownCast(model.updComponent(path)) for path in paths]


def by_kind(model: Any) -> dict[str, list[str]]:
    """Name the forces that act with no control: `passive_forces`, and `contact_forces`, which the plates measure."""
    found: dict[str, list[str]] = {"passive_forces": [], "contact_forces": []}
    for force in every_force(model):
        if force.get_appliesForce() and not osim.Actuator.safeDownCast(force):
            is_contact = any(word in force.getConcreteClassName() for word in _CONTACTS)
            found["contact_forces" if is_contact else "passive_forces"].append(force.getName())
    return found


def passive_torque(
    xml: str, forces: list[str], coordinates: list[str], values: np.ndarray, speeds: np.ndarray, joints: list[str]
) -> dict[str, Any]:
    """Work out what these `forces` put on the `joints`, from `values` and `speeds` of (time, coordinate)."""
    needed = []  # by inverse dynamics, without those forces and with them
    for applied in ([], forces):
        model = load(xml)
        for force in every_force(model):
            force.set_appliesForce(force.getName() in applied)
        needed.append(_needed(model, coordinates, values, speeds))
    return {"torque_nm": on_joints(model, coordinates, values, needed[0] - needed[1], joints)}


def _needed(model: Any, coordinates: list[str], values: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """Return the generalised forces (time, coordinate) with which the model would not accelerate."""
    handles = [model.getCoordinateSet().get(name) for name in coordinates]
    found = []
    for state, row in zip(poses(model, coordinates, values), speeds.tolist(), strict=True):
        for handle, speed in zip(handles, row, strict=True):
            handle.setSpeedValue(state, speed)
        found.append(osim.InverseDynamicsSolver(model).solve(state, osim.Vector(state.getNU(), 0.0)).to_numpy())
    return np.array(found)[:, [_mobility(state, handle) for handle in handles]]


def _mobility(state: Any, coordinate: Any) -> int:
    """Find a coordinate's index among the generalised forces, which is that of its speed."""
    coordinate.setSpeedValue(state, np.inf)
    index = int(state.getU().to_numpy().argmax())
    coordinate.setSpeedValue(state, 0.0)
    return index


def on_joints(
    model: Any, coordinates: list[str], values: np.ndarray, generalised: np.ndarray, joints: list[str]
) -> np.ndarray:
    """Pick the `joints` from generalised forces (time, coordinate), each with those of the coordinates that follow it.

    OpenSim's inverse dynamics ignores constraints. By virtual work, a follower's force counts by its slope.
    """
    torque_nm = generalised[:, [coordinates.index(joint) for joint in joints]]
    for constraint in model.getConstraintSet():
        coupler = osim.CoordinateCouplerConstraint.safeDownCast(constraint)
        if not (coupler and coupler.get_isEnforced()) or coupler.getIndependentCoordinateNames().getSize() != 1:
            continue
        leader = coupler.getIndependentCoordinateNames().get(0)
        if leader in joints:
            angles_rad = values[:, coordinates.index(leader)]
            slopes = (followed(coupler, angles_rad + _STEP_RAD) - followed(coupler, angles_rad - _STEP_RAD)) / _STEP_RAD
            follower = coordinates.index(coupler.getDependentCoordinateName())
            torque_nm[:, joints.index(leader)] += generalised[:, follower] * slopes / 2
    return torque_nm
