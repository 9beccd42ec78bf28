"""Where a plate's load acts, against the feet. All is in the model's axes, with y up."""

from collections.abc import Sequence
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


def aside_m(forces: TimeSeries, soles_m: Sequence[np.ndarray]) -> float:
    """Return how far the loads act to the right of the soles, on average. A planar model does not know that.

    Each load is taken to be that of the sole on the ground which is nearest in the forward direction.
    """
    middles_m = np.mean(soles_m, axis=2)  # (foot, time, xyz), and NaN in the air
    apart_m, loads_n = [], []
    for wrench in forces.data.swapaxes(0, 1):
        from_soles_m = centre_m(wrench, np.zeros(len(wrench))) - middles_m
        nearest = np.nan_to_num(np.abs(from_soles_m[..., 0]), nan=np.inf).argmin(axis=0)
        sideways_m = from_soles_m[nearest, np.arange(len(wrench)), 2]
        loaded = np.isfinite(sideways_m) & (wrench[:, 1] > CONTACT_N)
        apart_m += sideways_m[loaded].tolist()
        loads_n += wrench[loaded, 1].tolist()
    return float(np.average(apart_m, weights=loads_n)) if loads_n else 0.0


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
