"""The power of a garment's signals through a fixed set of spatial filters, and its split among sources."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.ndimage import convolve1d, gaussian_filter1d
from torch import Tensor

from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.signals import TimeSeries

# Weights by offset in columns: an electrode itself, and its first and second differences.
# Differences sharpen the view round the leg, where the muscles lie side by side.
_STENCILS = ({0: 1.0}, {0: 0.5**0.5, 1: -(0.5**0.5)}, {-1: -(6**-0.5), 0: 2 * 6**-0.5, 1: -(6**-0.5)})
_SMOOTHING_S = 0.015
_HALF_BELL = np.exp(-((np.arange(5) / ENVELOPE_RATE_HZ / _SMOOTHING_S) ** 2) / 2)
CAUSAL_WEIGHTS = _HALF_BELL / _HALF_BELL.sum()  # of a frame and those before it
_CHUNK_FRAMES = 500
_BLOCK_FRAMES = 5


@cache
def filters(layout: Layout) -> np.ndarray:
    """Return the spatial filters' weights (filter, electrode). The electrodes themselves come first."""
    found = []
    for stencil in _STENCILS:
        for column, row in layout.places:
            columns = column + np.array(list(stencil))
            inside = layout.wraps or (columns.min() >= 0 and columns.max() < layout.columns)
            touched = columns % layout.columns * layout.rows + row
            if inside and len(set(touched)) == len(stencil):
                found.append(np.bincount(touched, list(stencil.values()), layout.size))
    return np.array(found)


def powers(electrodes: Electrodes, layout: Layout, *, causal: bool = False) -> TimeSeries:
    """Return each spatial filter's smoothed power at the envelopes' rate, or NaN if it touches a bad electrode."""
    signals = electrodes.signals
    weights = filters(layout)
    clock = signals.select(signals.channels[:1]).resample(ENVELOPE_RATE_HZ)
    if causal:  # a frame ends at its own time
        edges = np.append(0, np.searchsorted(signals.time_s, clock.time_s - 1e-9) + 1).clip(max=len(signals))
        power = _mean_squares(signals.data, weights, edges)
        power = convolve1d(power, np.pad(CAUSAL_WEIGHTS, (len(CAUSAL_WEIGHTS) - 1, 0)), axis=0, mode="nearest")
    else:
        edges = np.searchsorted(signals.time_s, np.append(clock.time_s, np.inf) - 0.5 / ENVELOPE_RATE_HZ)
        power = _mean_squares(signals.data, weights, edges)
        power = gaussian_filter1d(power, _SMOOTHING_S * ENVELOPE_RATE_HZ, axis=0)
    bad = [number - 1 for number in electrodes.bad]
    power[:, weights[:, bad].any(axis=1)] = np.nan
    return TimeSeries(data=power, channels=("",) * len(weights), rate_hz=clock.rate_hz, start_s=clock.start_s)


def _mean_squares(samples: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each filter's mean square (frame, filter). A frame's samples run from one of the `edges` to the next."""
    frames = len(edges) - 1
    power = np.empty((frames, len(weights)), np.float32)
    for first in range(0, frames, _CHUNK_FRAMES):  # the filtered signals are three times the recording
        bounds = edges[first : first + _CHUNK_FRAMES + 1]
        squares = np.square(samples[bounds[0] : bounds[-1]] @ weights.T)
        sums = np.add.reduceat(squares, bounds[:-1] - bounds[0])
        power[first : first + len(sums)] = sums / np.maximum(np.diff(bounds), 1)[:, None]
    return power


def blocks(recordings: Sequence[TimeSeries], most: int) -> np.ndarray:
    """Return up to `most` short averages of the powers (block, filter), spread evenly over the recordings."""
    frames = np.concatenate([recording.data for recording in recordings])
    starts = np.linspace(0, len(frames) - _BLOCK_FRAMES, min(most, len(frames) // _BLOCK_FRAMES)).astype(int)
    return frames[starts[:, None] + np.arange(_BLOCK_FRAMES)].mean(axis=1)


class Measured:
    """Measured powers (frame, filter) that sources are to explain. NaN gets no weight.

    Their misfit is the Itakura-Saito divergence, since the error of a measured power is proportional to it.
    """

    def __init__(self, power: np.ndarray) -> None:
        self._weight = torch.tensor(np.isfinite(power), dtype=torch.float32)
        self._power = torch.tensor(np.nan_to_num(power), dtype=torch.float32).clamp(min=1e-9) * self._weight

    @torch.no_grad()
    def split(self, maps: Tensor, noise: Tensor, iterations: int, start: Tensor | None = None) -> Tensor:
        """Find the sources' powers (..., frame, source) by multiplicative updates, from `start` if it is given.

        `maps` (..., source, filter) is each filter's power per unit of each source, and `noise` is added to that.
        """
        back = maps.transpose(-1, -2)
        level = start
        if level is None:
            level = (self._power @ back) / (maps.sum(dim=-2, keepdim=True) @ back)
        for _ in range(iterations):
            inverse = (level @ maps + noise).reciprocal_()
            factor = ((self._power * inverse * inverse) @ back) / ((self._weight * inverse) @ back).clamp_(min=1e-20)
            level = (level * factor).clamp_(min=1e-6)
        return level

    def misfit(self, expected: Tensor) -> Tensor:
        """Return the mean divergence of the measured powers from `expected` (..., frame, filter)."""
        each = self._power / expected + self._weight * (torch.log(expected / self._power.clamp(min=1e-9)) - 1)
        return each.sum(dim=(-1, -2)) / self._weight.sum()
