"""Inverse kinematics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.model import load, names, origin

_ACCURACY = 1e-5  # OpenSim's default; a looser one costs degrees


def solve(
    model: Any, markers: Sequence[str], weights: Sequence[float], positions_m: np.ndarray, accuracy: float = _ACCURACY
) -> Any:
    """Yield the state and the marker errors for each frame of an unbroken interval. A NaN marker gets no weight."""
    table = osim.TimeSeriesTableVec3()
    table.setColumnLabels(list(markers))
    for frame, row in enumerate(positions_m.tolist()):
        table.appendRow(float(frame), osim.RowVectorVec3([osim.Vec3(*position) for position in row]))
    weight_set = osim.SetMarkerWeights()
    for name, weight in zip(markers, weights, strict=True):
        weight_set.cloneAndAppend(osim.MarkerWeight(name, weight))
    state = model.initSystem()
    model.realizePosition(state)
    # Start where the subject is: from metres away, the solver can settle with a leg turned backwards.
    placed_m = [model.getMarkerSet().get(name).getLocationInGround(state).to_numpy() for name in markers]
    for axis, shift_m in zip("xyz", np.nanmean(positions_m[0] - placed_m, axis=0), strict=True):
        if model.getCoordinateSet().contains(f"pelvis_t{axis}"):  # a planar model has no z
            coordinate = model.getCoordinateSet().get(f"pelvis_t{axis}")
            coordinate.setValue(state, coordinate.getValue(state) + shift_m, False)

    reference = osim.MarkersReference(table, weight_set)
    solver = osim.InverseKinematicsSolver(model, reference, osim.SimTKArrayCoordinateReference())
    solver.setAccuracy(accuracy)
    state.setTime(0.0)
    solver.assemble(state)
    for frame, row in enumerate(positions_m):
        state.setTime(float(frame))
        solver.track(state)
        model.realizePosition(state)
        errors_m = np.array([solver.computeCurrentMarkerError(name) for name in markers])
        yield state, np.where(np.isfinite(row[:, 0]), errors_m, np.nan)


def lock_unobserved(model: Any, markers: Sequence[str]) -> None:
    """Lock each joint that has no marker beyond it."""
    model.initSystem()
    parent_of, joint_of = {}, {}
    for joint in model.getJointSet():
        child = joint.getChildFrame().findBaseFrame().getName()
        parent_of[child] = joint.getParentFrame().findBaseFrame().getName()
        joint_of[child] = joint.getName()
    for marker in markers:
        body = model.getMarkerSet().get(marker).getParentFrame().findBaseFrame().getName()
        while body in parent_of:
            joint_of.pop(body, None)
            body = parent_of[body]
    state = model.getWorkingState()
    for index in range(model.getCoordinateSet().getSize()):
        coordinate = model.updCoordinateSet().get(index)
        if coordinate.getJoint().getName() in joint_of.values() and not coordinate.isDependent(state):
            coordinate.setDefaultLocked(True)


def inverse_kinematics(
    xml: str, markers: list[str], weights: list[float], positions_m: np.ndarray, intervals: list[list[int]]
) -> dict[str, Any]:
    """Fit the model to `positions_m`, (time, marker, xyz), in each of the `intervals` of frames.

    The reply has the `coordinates` with their `units` and `values`, each marker's `errors_m`, and `feet_m` of
    (time, right and left, heel and ball, xyz). Outside the intervals they are NaN.
    """
    model = load(xml, muscles=False)
    lock_unobserved(model, markers)
    coordinates = names(model.getCoordinateSet())
    handles = [model.getCoordinateSet().get(name) for name in coordinates]
    values = np.full((len(positions_m), len(coordinates)), np.nan)
    errors_m = np.full(positions_m.shape[:2], np.nan)
    feet_m = np.full((len(positions_m), 2, 2, 3), np.nan)
    for start, stop in intervals:
        for frame, (state, error_m) in enumerate(solve(model, markers, weights, positions_m[start:stop]), start):
            values[frame] = [handle.getValue(state) for handle in handles]
            errors_m[frame] = error_m
            feet_m[frame] = [[origin(model, state, f"{body}_{side}") for body in ("calcn", "toes")] for side in "rl"]
    # A coupled coordinate has no unit, so that files hold it unconverted, as OpenSim expects.
    unit_of = {osim.Coordinate.Rotational: "rad", osim.Coordinate.Translational: "m"}
    units = [unit_of.get(handle.getMotionType(), "") for handle in handles]
    return {
        "coordinates": coordinates,
        "units": units,
        "values": values,
        "errors_m": errors_m,
        "feet_m": feet_m,
    }
