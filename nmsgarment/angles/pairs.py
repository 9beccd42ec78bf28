"""Bipolar pairs on a grid: Hodossy et al. (2023), sections II-D and II-E. Indices count from 0."""

from collections.abc import Collection

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.layout import Layout

Pair = tuple[int, int]
_RADIUS = 3


def valid_pairs(layout: Layout, unusable: Collection[int] = ()) -> list[Pair]:
    """Return the pairs of usable electrodes that are under three apart and within 45° of the long axis.

    The distal electrode comes first.
    """
    across, along = np.moveaxis(layout.apart(layout.places[None], layout.places[:, None]), -1, 0)
    valid = (along > 0) & (np.abs(across) <= along) & (np.hypot(across, along) < _RADIUS)
    pairs = [(int(a), int(b)) for a, b in np.argwhere(valid) if a not in unusable and b not in unusable]
    if not pairs:
        raise InputError("the grid has no valid pair of good electrodes", "Check the layout and the signals.")
    return pairs


def middle_pair(layout: Layout, pairs: list[Pair]) -> Pair:
    """Return the pair on either side of the centre electrode, as the paper's 31 and 33, or the nearest of `pairs`."""
    wanted = np.array([[layout.columns // 2, layout.rows // 2 + step] for step in (-1, 1)])
    offsets = layout.apart(layout.places[np.array(pairs)], wanted)
    return pairs[int(np.square(offsets).sum(axis=(1, 2)).argmin())]


def virtual_electrodes(layout: Layout, unusable: Collection[int]) -> tuple[Layout, np.ndarray]:
    """Return the grid of 2×2 averages, and the matrix (electrode, virtual electrode) that leads to it."""
    if layout.rows < 3 or layout.columns < 2:
        raise InputError("the grid is too small for virtual electrodes", "They need three rows and two columns.")
    columns = layout.columns if layout.wraps else layout.columns - 1
    smaller = layout.model_copy(update={"rows": layout.rows - 1, "columns": columns})
    steps = layout.places[:, None] - smaller.places[None]
    steps[..., 0] %= layout.columns
    usable = ~np.isin(np.arange(layout.size), list(unusable))
    inside = np.isin(steps, (0, 1)).all(axis=-1) & usable[:, None]
    return smaller, inside / inside.sum(axis=0).clip(1)
