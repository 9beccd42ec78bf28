"""Stretches of present and missing samples."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from nmsgarment.signals.series import TimeSeries


def runs(mask: np.ndarray, *, shortest: int = 1) -> list[slice]:
    """Each unbroken stretch of True with at least `shortest` samples."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).reshape(-1, 2)
    return [slice(int(start), int(stop)) for start, stop in edges if stop - start >= shortest]


def complete(values: np.ndarray) -> np.ndarray:
    """Whether each frame has all of its values."""
    return np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def trim(series: TimeSeries) -> TimeSeries:
    """Without the incomplete frames at either end."""
    time_s = series.time_s[complete(series.data)]
    return series.crop(time_s[0], time_s[-1]) if len(time_s) else replace(series, data=series.data[:0])


def bridge(series: TimeSeries, longest_s: float) -> TimeSeries:
    """Interpolate each channel through gaps of at most `longest_s`. Longer ones stay missing."""
    data = series.data.copy()
    for channel in np.moveaxis(data, 1, 0):
        present = complete(channel)
        fill = np.zeros_like(present)
        for gap in runs(~present):
            inside = gap.start > 0 and gap.stop < len(present)
            fill[gap] = inside and gap.stop - gap.start <= longest_s * series.rate_hz
        if fill.any():
            channel[fill] = PchipInterpolator(np.flatnonzero(present), channel[present])(np.flatnonzero(fill))
    return replace(series, data=data)
