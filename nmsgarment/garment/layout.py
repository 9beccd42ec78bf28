"""Where a garment's electrodes are. They count from 1, up each column from the distal row."""

import re
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from nmsgarment.errors import InputError, suggest
from nmsgarment.garment.names import with_known_muscles
from nmsgarment.garment.wiring import by_names
from nmsgarment.io.recording import match
from nmsgarment.runtime.settings import Settings, validated
from nmsgarment.signals import TimeSeries

_NAMED: dict[str, dict[str, Any]] = {
    f"{segment}-8x8": {"rows": 8, "columns": 8, "segment": segment} for segment in ("shank", "thigh")
}
_NAMED["GR08MM1305"] = {"rows": 13, "columns": 5, "wraps": False}
# OT Bioelettronica's grid snakes up and down its columns, and its first corner is empty.
_WIRING = {"GR08MM1305": [*range(13), *range(25, 12, -1), *range(26, 39), *range(51, 38, -1), *range(52, 65)]}
# The ways to wear a sleeve, with the direction in which its columns and its rows then run
FLIPS = {"": (1, 1), "inside out": (-1, 1), "upside down": (-1, -1), "inside out and upside down": (1, -1)}


class Layout(Settings):
    """A grid of electrodes, with rows along the limb and columns round it."""

    rows: int = Field(ge=2, le=64)
    columns: int = Field(ge=1, le=64)
    wraps: bool = True  # the last column lies beside the first
    segment: str = ""

    @property
    def size(self) -> int:
        """The number of electrodes."""
        return self.rows * self.columns

    def grid(self, values: np.ndarray) -> np.ndarray:
        """Reshape (..., electrode) to (..., row, column), with the distal row first."""
        return values.reshape(*values.shape[:-1], self.columns, self.rows).swapaxes(-1, -2)

    @property
    def places(self) -> np.ndarray:
        """Each electrode's column and row from 0, as (electrode, 2)."""
        return np.column_stack(np.divmod(np.arange(self.size), self.rows))

    def flipped(self, flip: str) -> np.ndarray:
        """Return the electrode, from 0, that lies in each one's place with the garment worn that way."""
        round_the_leg, along = FLIPS[flip]
        return np.arange(self.size).reshape(self.columns, self.rows)[::round_the_leg, ::along].ravel()

    def apart(self, places: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the columns and rows from `origin` to `places`, the short way round the leg."""
        steps = np.array(places - origin, float)
        if self.wraps:
            steps[..., 0] = (steps[..., 0] + self.columns / 2) % self.columns - self.columns / 2
        return steps

    def centre(self, weights: np.ndarray) -> np.ndarray:
        """Return the centre of gravity of weights on the electrodes, as column and row from 0."""
        heaviest = self.places[weights.argmax()]
        centre = heaviest + np.average(self.apart(self.places, heaviest), axis=0, weights=weights)
        return np.array([(centre[0] + 0.5) % self.columns - 0.5, centre[1]])

    def neighbours(self, index: int) -> list[int]:
        """Return the electrodes below, above and to either side of one. Indices count from 0."""
        column, row = divmod(index, self.rows)
        sides = {column - 1, column + 1}
        if self.wraps:
            sides = {side % self.columns for side in sides} - {column}
        places = [(column, row - 1), (column, row + 1)] + [(side, row) for side in sorted(sides)]
        return [c * self.rows + r for c, r in places if 0 <= c < self.columns and 0 <= r < self.rows]

    def shifted(self, indices: tuple[int, int], rows: int) -> tuple[int, int] | None:
        """Move a pair of electrodes along its column by that many rows. Return None if it leaves the garment."""
        inside = all(0 <= index % self.rows + rows < self.rows for index in indices)
        return (indices[0] + rows, indices[1] + rows) if inside else None


class Garment(Settings):
    """A study's [garment] table: the layout, each muscle's pair of electrodes, and the wiring."""

    layout: Layout
    pairs: dict[str, tuple[PositiveInt, PositiveInt]] = Field(default_factory=dict)
    channels: list[NonNegativeInt | str] | None = None  # each electrode's channel in the file; 0 is none

    _spell_muscles = field_validator("pairs")(with_known_muscles)

    @model_validator(mode="before")
    @classmethod
    def _look_up(cls, given: Any) -> Any:
        """Replace a layout's name with its table, and add that layout's wiring unless `channels` is given."""
        if not isinstance(given, dict):
            return given
        key = next((key for key in given if key.lower() == "layout"), None)
        if key is None or not isinstance(given[key], str):
            return given
        layout = given[key]
        name = next((name for name in _NAMED if name.lower() == layout.strip().lower()), None)
        if name is None:
            raise ValueError(f"there is no layout '{layout}'. {suggest(layout, _NAMED)}")
        table = given | {key: _NAMED[name]}
        if not any(other.lower() == "channels" for other in given):
            table["channels"] = _WIRING.get(name)
        return table

    @model_validator(mode="after")
    def _fits_the_layout(self) -> Self:
        size = self.layout.size
        for muscle, pair in self.pairs.items():
            if max(pair) > size or pair[0] == pair[1]:
                raise ValueError(f"{muscle} is {list(pair)}. Give two different electrodes from 1 to {size}.")
        if self.channels is not None and len(self.channels) != size:
            raise ValueError(f"`channels` has {len(self.channels)} entries. Give one for each of {size} electrodes.")
        return self

    @classmethod
    def named(cls, layout: str) -> "Garment":
        """Return the garment with a layout of that name, or a flat grid if the name is ROWSxCOLUMNS."""
        size = re.fullmatch(r"(\d{1,3})[x×](\d{1,3})", layout)
        if size:
            return validated(cls, {"layout": {"rows": size[1], "columns": size[2], "wraps": False}})
        return validated(cls, {"layout": layout})

    @classmethod
    def guessed(cls, analog: TimeSeries) -> "Garment":
        """Return the grid that the first channel's name tells of, or else the 8x8 garment of the shank.

        Raise an `InputError` if the channels do not fit it.
        """
        grid = next((name for name in _WIRING if name in analog.channels[0]), None)
        garment = cls.named(grid or "shank-8x8")
        garment.electrodes(analog.crop(analog.start_s, analog.start_s))  # one sample shows whether the channels fit
        return garment

    def electrodes(self, analog: TimeSeries) -> TimeSeries:
        """Return the file's channels in the order of the electrodes, without an amplifier's counters and status.

        An electrode that has no channel is zero, and one that was disabled is NaN.
        """
        size = self.layout.size
        held = analog.channels
        wiring = self.channels or by_names(analog, self.layout.rows, self.layout.columns)
        if len(wiring) != size or any(isinstance(entry, int) and entry > len(held) for entry in wiring):
            raise InputError(
                f"its {len(held)} channels do not fit a layout of {size} electrodes",
                "Correct `layout`, or list each electrode's channel in `channels`.",
            )
        names = []
        for entry in wiring:
            if isinstance(entry, str):
                names.append(match(entry, list(held), "channel"))
            elif entry:
                names.append(held[entry - 1])
            else:
                names.append(held[0])  # a stand-in, which its factor blanks
        wired = analog.select(names)
        factors = np.array([np.nan if entry is None else entry != 0 for entry in wiring], float)
        unit = wired.units[int(np.nanargmax(factors))]
        return replace(wired, data=wired.data * factors, channels=tuple(map(str, range(1, size + 1))), unit=unit)
