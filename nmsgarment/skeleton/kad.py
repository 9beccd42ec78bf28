"""Plug-in Gait's knee alignment device: a clamp on the knee's axis, worn in the static trial in place of KNE."""

import re
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.skeleton import lab


def knee(seen_m: Mapping[str, np.ndarray], side: str, outward: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where the lateral knee marker will be, and the axis's direction away from the knee. None with no device.

    The device's three markers are equally far from that point, on three axes at right angles. KAX is on the knee's.
    `seen_m` has the static trial's markers by label, and `outward` points roughly away from the other leg.
    """
    by_name = {re.sub(r"[\W_]", "", label).lower(): point for label, point in seen_m.items()}
    names = [f"{side[0]}{stem}" for stem in ("kax", "kd1", "kd2")]
    if not set(names) <= by_name.keys():
        return None
    points = np.array([by_name[name] for name in names])
    sides_m = [np.linalg.norm(a - b) for a, b in combinations(points, 2)]
    if np.ptp(sides_m) >= 0.2 * np.mean(sides_m):
        cause = f"the markers of the {side} knee alignment device are not equally far apart"
        raise InputError(cause, "Check the labels KAX, KD1 and KD2.")
    normal = lab.unit(np.cross(points[1] - points[0], points[2] - points[0]))
    corners = [points.mean(axis=0) + sign * np.mean(sides_m) / 6**0.5 * normal for sign in (1, -1)]
    corner = max(corners, key=lambda centre: lab.unit(points[0] - centre) @ outward)  # the other is its mirror image
    return corner, lab.unit(points[0] - corner)
