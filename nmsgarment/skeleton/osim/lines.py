"""The muscles' lines of action across the knee."""

from typing import Any

import numpy as np

from nmsgarment.skeleton.osim.model import load, path_of_points, poses
from nmsgarment.skeleton.osim.sampling import Coordinates, Unsupported

_SAMPLES = 300
_STEMS = ("knee_angle", "ankle_angle", "subtalar_angle", "hip_flexion", "hip_adduction", "hip_rotation")


def across_the_knee(xml: str, side: str, muscles: list[str]) -> dict[str, Any]:
    """Sample what one newton of each muscle puts on the shank and the foot together.

    The reply has the leg's free `coordinates`, with the knee first, and their `values` (pose, coordinate). `lines` is
    (pose, muscle, 2): the force along the tibia's y axis, and the moment about its x axis through its origin.
    """
    model = load(xml)
    try:
        coordinates = Coordinates(model, model.initSystem())
    except Unsupported as reason:
        return {"unsupported": str(reason)}
    free = [name for name, is_free in zip(coordinates.names, coordinates.free, strict=True) if is_free]
    moved = [name for name in (f"{stem}_{side}" for stem in _STEMS) if name in free]
    if f"knee_angle_{side}" not in moved:
        return {"unsupported": "its knee is not free"}
    columns = [coordinates.names.index(name) for name in moved]
    ranges = coordinates.usual_ranges()
    values = np.tile(coordinates.defaults, (_SAMPLES, 1))
    values[:, columns] = coordinates.draw(_SAMPLES, ranges)[:, columns]
    lowest_rad, highest_rad = ranges[columns[0]]
    values[:, columns[0]] = np.linspace(lowest_rad, highest_rad, _SAMPLES)

    tibia = model.getBodySet().get(f"tibia_{side}")
    below = _bodies_from(model, tibia.getName())
    paths = [path_of_points(model.getMuscles().get(name)) for name in muscles]
    if not all(paths):
        return {"unsupported": "a muscle's path has no points"}
    crossings, tibia_points_m = [], []
    for pose, state in enumerate(poses(model, coordinates.names, coordinates.coupled(values))):
        transform = tibia.getTransformInGround(state)
        axes = [[transform.R().get(row, column) for row in range(3)] for column in range(2)]
        tibia_points_m.append([_numbers(transform.p()), *axes])
        for muscle, path in enumerate(paths):
            crossings += [[pose, muscle, *ends_m] for ends_m in _crossings(path, state, below)]

    table = np.reshape(crossings, (-1, 8))
    of_pose, of_muscle = table[:, :2].astype(int).T
    origin_m, forwards, upwards = np.array(tibia_points_m)[of_pose].swapaxes(0, 1)
    pull = table[:, 5:] - table[:, 2:5]
    pull /= np.linalg.norm(pull, axis=1, keepdims=True)
    moment_m = np.cross(table[:, 2:5] - origin_m, pull)
    lines = np.zeros((_SAMPLES, len(muscles), 2))
    np.add.at(lines, (of_pose, of_muscle), np.column_stack([(pull * upwards).sum(1), (moment_m * forwards).sum(1)]))
    return {"coordinates": moved, "values": values[:, columns], "lines": lines}


def _bodies_from(model: Any, first: str) -> set[str]:
    """Name a body and all that hang from it."""
    bodies = {first}
    joints = [
        (joint.getParentFrame().findBaseFrame(), joint.getChildFrame().findBaseFrame()) for joint in model.getJointSet()
    ]
    for _ in joints:  # enough rounds for the longest chain, in whatever order the joints are listed
        bodies |= {child.getName() for parent, child in joints if parent.getName() in bodies}
    return bodies


def _crossings(path: Any, state: Any, below: set[str]) -> list[list[float]]:
    """List each straight part of a path that leaves the bodies `below`: its end there, then its other end."""
    current = path.getCurrentPath(state)
    points = [current.get(index) for index in range(current.getSize())]
    is_below = [point.getParentFrame().findBaseFrame().getName() in below for point in points]
    found = []
    for index in range(len(points) - 1):
        if is_below[index] != is_below[index + 1]:
            ends = points[index : index + 2] if is_below[index] else [points[index + 1], points[index]]
            found.append([number for point in ends for number in _numbers(point.getLocationInGround(state))])
    return found


def _numbers(vector: Any) -> list[float]:
    return [vector.get(0), vector.get(1), vector.get(2)]
