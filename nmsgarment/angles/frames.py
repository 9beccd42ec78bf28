"""Where each channel lies in the frames of the 3D network: Wei et al., section III-D."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel, Field

from nmsgarment.errors import InputError, suggest
from nmsgarment.garment.layout import Layout
from nmsgarment.runtime.settings import Settings

_SMALL, _LARGE = (4, 6), (7, 7)  # the paper's, for five and for ten electrodes
_CENTRE_RING = 9  # each ring has half the radius of the one before
# Shares of the way round the right leg, from the front by the outside. Round figures, from the muscles' usual places.
_THIGH = {"RF": 0.0, "VL": 0.2, "BF": 0.42, "ST": 0.58, "VM": 0.85}
_SHANK = {"TA": 0.08, "EHL": 0.15, "PL": 0.25, "PB": 0.32, "GL": 0.42, "SOL": 0.5, "GM": 0.62}


class Positions(Settings):
    """Places in a cross-section of the limb: right and up, in any one unit."""

    frame: tuple[int, int] | None = None
    electrodes: dict[str, tuple[float, float]] = Field(min_length=1)
    muscles: dict[str, tuple[float, float]] = Field(default_factory=dict)


class Frame(BaseModel):
    """An image of `size` rows and columns, in which each channel has a cell."""

    size: tuple[int, int]
    cells: list[tuple[int, int]]  # each channel's row and column

    @classmethod
    def of_grid(cls, layout: Layout) -> Self:
        """Return the frame that has the grid's own rows and columns."""
        return cls(size=(layout.rows, layout.columns), cells=layout.places[:, ::-1].tolist())

    @classmethod
    def of_positions(cls, positions: Positions, channels: Sequence[str]) -> Self:
        """Place each channel at its electrode, or midway to the centre of its muscle if that is given."""
        absent = [name for name in channels if name not in positions.electrodes]
        if absent:
            raise InputError(f"[electrodes] has no place for '{absent[0]}'", "Add one for each EMG channel.")
        odd = [name for name in positions.muscles if name not in positions.electrodes]
        if odd:
            raise InputError(f"[muscles] has '{odd[0]}', which is no electrode", suggest(odd[0], positions.electrodes))
        skin = np.array([positions.electrodes[name] for name in channels])
        places = (skin + [positions.muscles.get(name, positions.electrodes[name]) for name in channels]) / 2
        size = positions.frame or _size_for(len(channels))
        if not all(1 <= side <= 64 for side in size):
            raise InputError(f"the frame cannot be {size[0]}×{size[1]}", "Give 1 to 64 rows and columns.")
        cells = [(round(row), round(column)) for row, column in _scaled(places, size)]
        for index, cell in enumerate(cells):
            first = cells.index(cell)
            if first < index:
                cause = f"'{channels[first]}' and '{channels[index]}' share a cell of the {size[0]}×{size[1]} frame"
                raise InputError(cause, "Give a larger `frame`, or correct their places.")
        return cls(size=size, cells=cells)

    @classmethod
    def of_muscles(cls, muscles: Sequence[str]) -> Self:
        """Place each channel where its muscle usually lies round the leg.

        If there are muscles of the thigh, the shank is an inner ring. A muscle that is not known lies at the centre.
        """
        shank_ring = 1 if any(name in _THIGH for name in muscles) else 0
        ring_of = dict.fromkeys(_THIGH, 0) | dict.fromkeys(_SHANK, shank_ring)
        rings = [ring_of.get(name, _CENTRE_RING) for name in muscles]
        turns = [(_THIGH | _SHANK).get(name, 0.0) for name in muscles]
        return cls.around(turns, rings)

    @classmethod
    def around(cls, turns: Sequence[float], rings: Sequence[int] | None = None) -> Self:
        """Place the channels at the shares `turns` of the way round a limb, each in the nearest free cell.

        `rings` gives each channel's ring. Ring 1 is inside ring 0.
        """
        angles = 2 * np.pi * np.array(turns)
        radii = 0.5 ** np.array(rings or [0] * len(turns))
        size = _size_for(len(turns))
        places = radii[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])
        corners = [[-1, -1], [1, 1]]  # with these, the limb fills the frame wherever the channels lie
        free = list(np.ndindex(size))
        cells = []
        for place in _scaled(np.vstack([places, corners]), size)[: len(places)]:
            nearest = int(np.linalg.norm(np.array(free) - place, axis=1).argmin())
            cells.append(free.pop(nearest))
        return cls(size=size, cells=cells)


def _size_for(channels: int) -> tuple[int, int]:
    side = math.ceil(math.sqrt(channels))
    return _SMALL if channels <= 8 else max(_LARGE, (side, side))


def _scaled(places: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Turn places, as right and up, into rows and columns that fill the frame."""
    down_right = places[:, ::-1] * [-1, 1]
    return (down_right - down_right.min(axis=0)) / np.ptp(down_right, axis=0).clip(1e-12) * (np.array(size) - 1)
