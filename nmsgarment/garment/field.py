"""How each muscle's signal spreads over a garment. docs/envelopes.md describes the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.electrodes import reference
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.powers import Measured, filters
from nmsgarment.signals import TimeSeries

SPLIT_ITERATIONS = 30
_CHUNK_FRAMES = 2000


@dataclass(frozen=True)
class Field:
    """The source model: a map over the garment for each source of EMG, and the noise of each electrode.

    `values` are departures from the anatomy. They may have batch axes in front, for several fields at once.
    """

    layout: Layout
    reference_groups: int
    anatomy: Anatomy
    unit_power: float  # V², in which all other powers are given
    values: dict[str, Tensor] = field(repr=False)
    flip: str = ""  # of `layout.FLIPS`. The values are those of the electrodes once that is undone

    @classmethod
    def from_arrays(cls, layout: Layout, reference_groups: int, arrays: Mapping[str, np.ndarray]) -> "Field":
        """Rebuild the field from what `arrays` returned."""
        anatomy = Anatomy.from_arrays(arrays)
        values = {k: torch.tensor(v) for k, v in arrays.items() if k not in ("names", "shapes", "unit_power")}
        return cls(layout, reference_groups, anatomy, arrays["unit_power"].item(), values)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the anatomy, the unit of power and the values as arrays for saving."""
        fixed = self.anatomy.arrays() | {"unit_power": np.array([self.unit_power])}
        return fixed | {name: value.numpy() for name, value in self.values.items()}

    @property
    def shift(self) -> np.ndarray:
        """The garment's turn in columns and lift in rows since the field was fitted."""
        return self.values["shift"].double().numpy()

    @property
    def where(self) -> str:
        """The garment's shift in words, for a message."""
        shifted = "turned by {:+.1f} columns and lifted by {:+.1f} rows".format(*self.shift)
        return f"{self.flip}, {shifted}" if self.flip else shifted

    def centres(self) -> np.ndarray:
        """Return each source's column and row from 0 (source, 2), as the garment sat when the field was fitted."""
        size = np.array([self.layout.columns, self.layout.rows])
        centres = self._centres(self.values).numpy() * size
        columns, rows = centres.T
        if self.layout.wraps:
            columns = columns % size[0]
        return np.column_stack([columns, rows]) - 0.5

    def amplitudes(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return each source's amplitude at each electrode (..., source, row, column), under these `values`."""
        layout = self.layout
        shift = values["shift"]
        rows = torch.arange(layout.rows)[:, None] + _per_map(shift[..., 1:])
        columns = torch.arange(layout.columns) + _per_map(shift[..., :1])
        centres = self._centres(values)
        along = (rows + 0.5) / layout.rows - _per_map(centres[..., 1])
        around = (columns + 0.5) / layout.columns - _per_map(centres[..., 0]) - _per_map(values["slant"]) * along
        shapes = torch.tensor(self.anatomy.shapes, dtype=torch.float32)
        across = self._chord(around) / _per_map(shapes[:, 2] * values["width"].exp())
        lengthwise = along / _per_map(shapes[:, 3] * values["length"].exp())
        tails = _per_map(torch.tensor([3.0, 6.0]) * values["tail"].exp())
        logarithm = _bell(across, tails[..., :1, :, :]) + _bell(lengthwise, tails[..., 1:, :, :])
        detail = self._interpolated(values["detail"], rows, columns)
        return (logarithm + detail + values["gain"].unsqueeze(-3)).exp()

    def maps(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return each filter's power per unit of each source (..., source, filter), and its noise (..., 1, filter).

        Electrodes in a row record the same fibres at once. Other rows record them after a delay, and
        count as unrelated.
        """
        amplitude = self.amplitudes(values)
        columns = torch.arange(self.layout.columns)
        apart = self._chord((columns[:, None] - columns) / self.layout.columns).abs()
        coherence = torch.exp(-1.6 * apart * _per_map(values["incoherence"].exp())).unsqueeze(-3)
        covariance = amplitude[..., :, None] * amplitude[..., None, :] * coherence
        noise = (values["noise"] + values["floor"][..., None]).exp()
        by_covariance, by_noise = self._forms
        of_sources = covariance.flatten(-3) @ by_covariance + 1e-7
        of_noise = (noise.flatten(-2) @ by_noise).unsqueeze(-2)
        return of_sources, of_noise

    def levels(self, power: TimeSeries) -> np.ndarray:
        """Split the filters' measured `power` among the sources, and return each source's power (frame, source)."""
        maps, noise = self.maps(self.values)
        parts = np.array_split(power.data / self.unit_power, math.ceil(len(power) / _CHUNK_FRAMES))
        return torch.cat([Measured(part).split(maps, noise, SPLIT_ITERATIONS) for part in parts]).double().numpy()

    def electrode_power(self, levels: np.ndarray) -> np.ndarray:
        """Return the power in V² that sources at these levels give each electrode."""
        maps, noise = self.maps(self.values)
        return self.unit_power * (levels @ maps.numpy() + noise.numpy()[0])[..., : self.layout.size]

    @cached_property
    def _forms(self) -> tuple[Tensor, Tensor]:
        """The matrices that give the filters' powers: from the covariances within rows, and from the noise."""
        all_good = np.ones(self.layout.size, bool)
        referenced = filters(self.layout) @ reference(self.layout, self.reference_groups, all_good)
        weights = torch.tensor(self.layout.grid(referenced), dtype=torch.float32)
        by_covariance = (weights[..., :, None] * weights[..., None, :]).flatten(1).T
        by_noise = weights.square().flatten(1).T
        return by_covariance, by_noise

    def _centres(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return each source's place (..., source, 2) round and along the garment, as shares of it."""
        usual = torch.tensor(self.anatomy.shapes[:, :2], dtype=torch.float32)
        return usual + torch.stack([values["around"] + values["turn"], values["along"] + values["lift"]], dim=-1)

    def _chord(self, turns: Tensor) -> Tensor:
        """Convert turns round the leg to the straight distance through it, in circumferences."""
        return torch.sin(math.pi * turns) / math.pi if self.layout.wraps else turns

    def _interpolated(self, grid: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """Interpolate `grid` (..., row, column) bilinearly at fractional rows and columns."""
        height, width = self.layout.rows, self.layout.columns
        by_row = (1 - (rows.clamp(0, height - 1) - torch.arange(height)).abs()).clamp(min=0)
        apart = columns - torch.arange(width)[:, None]
        if self.layout.wraps:
            apart = (apart + width / 2) % width - width / 2
        return by_row @ grid @ (1 - apart.abs()).clamp(min=0)


def _per_map(values: Tensor) -> Tensor:
    """Add two axes, so that the values broadcast over a map's rows and columns."""
    return values[..., None, None]


def _bell(distance: Tensor, tail: Tensor) -> Tensor:
    """Return the logarithm of a bell that is Gaussian near its top and falls as distance to the power -`tail`."""
    return -tail / 2 * torch.log1p(distance.square() / tail)
