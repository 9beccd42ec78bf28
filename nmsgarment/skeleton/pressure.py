"""Where a plate's load acts, against the feet. All is in the model's axes, with y up."""

from dataclasses import replace

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.markers import distance_to_line

CONTACT_N = 20.0
UNDER_FOOT_M = 0.13  # from the centre of pressure to the line from heel to toe
_TOE_BEYOND_BALL = 0.3  # of the distance from heel to ball
_LEVEL = np.array([1.0, 0.0, 1.0])


def on_the_subject(forces: TimeSeries) -> TimeSeries:
    """Return the forces that act on the subject. Some files hold the force on the plate, which points down."""
    low_n, high_n = np.percentile(np.nan_to_num(forces.data[..., 1]), [0.2, 99.8], axis=0)
    return replace(forces, data=forces.data * np.where(-low_n > high_n, -1, 1)[:, None])


def sole(foot_m: np.ndarray) -> np.ndarray:
    """Turn a foot's heel and ball, (time, 2, xyz), into its heel and toe."""
    heel, ball = foot_m[:, 0], foot_m[:, 1]
    return np.stack([heel, ball + _TOE_BEYOND_BALL * (ball - heel)], axis=1)


def heading(feet: dict[str, TimeSeries]) -> np.ndarray:
    """Return the level direction in which the feet point on average."""
    ahead_m = sum(np.nansum(foot["ball"] - foot["heel"], axis=0) for foot in feet.values()) * _LEVEL + [1e-9, 0, 0]
    return ahead_m / np.linalg.norm(ahead_m)


def centre_m(wrench: np.ndarray, height_m: np.ndarray) -> np.ndarray:
    """Return the centre of pressure: where the force's line of action is at that height. It is NaN with no load."""
    force_x, force_y, force_z, moment_x, _, moment_z = wrench.T
    load_n = np.where(np.abs(force_y) > 1, force_y, np.nan)
    return np.column_stack(
        [(moment_z + height_m * force_x) / load_n, height_m, (height_m * force_z - moment_x) / load_n]
    )


def distance_m(wrench: np.ndarray, sole_m: np.ndarray) -> np.ndarray:
    """Return the distance from the centre of pressure to the sole, at the sole's own height and not the floor's."""
    point_m = centre_m(wrench, np.minimum(sole_m[:, 0, 1], sole_m[:, 1, 1]))
    return distance_to_line(point_m * _LEVEL, sole_m[:, 0] * _LEVEL, sole_m[:, 1] * _LEVEL)


def gap_m(first_m: np.ndarray, second_m: np.ndarray) -> np.ndarray:
    """Return the distance between two soles, seen from above."""
    pairs = (first_m * _LEVEL, second_m * _LEVEL), (second_m * _LEVEL, first_m * _LEVEL)
    return np.min(
        [distance_to_line(one[:, end], other[:, 0], other[:, 1]) for one, other in pairs for end in (0, 1)], 0
    )


def inside_m(points_m: np.ndarray, corners_m: np.ndarray) -> np.ndarray:
    """Return the points' distance to a rectangular plate's nearest edge, which is negative outside."""
    edges = np.array([corners_m[0] - corners_m[1], corners_m[0] - corners_m[3]])
    sizes_m = np.linalg.norm(edges, axis=1)
    along_m2 = edges @ (points_m.reshape(-1, 3) - corners_m.mean(axis=0)).T  # one product, and not one per frame
    return (sizes_m[:, None] / 2 - np.abs(along_m2) / sizes_m[:, None]).min(axis=0).reshape(points_m.shape[:-1])
