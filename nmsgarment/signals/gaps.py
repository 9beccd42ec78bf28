"""Intervals of present and missing samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import maximum_filter1d

from nmsgarment.signals.series import TimeSeries

_MOST_SPANS = 4

START_UP_S = 0.1


def runs(mask: np.ndarray, *, shortest: int = 1) -> list[slice]:
    """Find each unbroken interval of True with at least `shortest` samples."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0)).reshape(-1, 2)
    return [slice(int(start), int(stop)) for start, stop in edges if stop - start >= shortest]


def lasting(mask: np.ndarray, samples: float) -> np.ndarray:
    """Return the mask without its intervals of True that are shorter than that many samples."""
    found = np.zeros_like(mask)
    for run in runs(mask, shortest=round(samples)):
        found[run] = True
    return found


def widened(mask: np.ndarray, samples: float) -> np.ndarray:
    """Return the mask with each interval of True longer by that many samples at either end."""
    return maximum_filter1d(mask, 2 * round(samples) + 1) if len(mask) else mask


def closed(mask: np.ndarray, samples: float) -> np.ndarray:
    """Return the mask with its intervals of True joined, where fewer than that many samples lie between them."""
    found = mask.copy()
    for gap in runs(~mask):
        found[gap] = gap.start > 0 and gap.stop < len(mask) and gap.stop - gap.start < samples
    return found


def spans(clock: TimeSeries, mask: np.ndarray) -> str:
    """Name the times at which the mask is True for a message, such as '1.20 to 1.35 s and 2.00 to 2.10 s'."""
    return named_spans(spans_s(clock, mask))


def named_spans(times_s: Sequence[tuple[float, float]]) -> str:
    """Name these spans of time for a message, or the first few of many."""
    named = [f"{start_s:z.2f} to {end_s:z.2f} s" for start_s, end_s in times_s]
    if len(named) > _MOST_SPANS:
        named[_MOST_SPANS - 1 :] = [f"{len(named) - _MOST_SPANS + 1} more times"]
    if len(named) < 2:
        return "".join(named)
    return f"{', '.join(named[:-1])} and {named[-1]}"


def complete(values: np.ndarray) -> np.ndarray:
    """Tell for each frame whether it has all of its values."""
    return np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def trim(series: TimeSeries, known: np.ndarray | None = None) -> TimeSeries:
    """Drop the frames at either end that are not `known`. By default, those are the incomplete ones."""
    time_s = series.time_s[complete(series.data) if known is None else known]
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


def settled(series: TimeSeries) -> TimeSeries:
    """Blank the start of each unbroken interval, in which filters and muscles have no past. A short one keeps half."""
    data = series.data.copy()
    for run in runs(complete(data)):
        blank = min(round(START_UP_S * series.rate_hz), (run.stop - run.start) // 2)
        data[run.start : run.start + blank] = np.nan
    return replace(series, data=data)


def spans_s(clock: TimeSeries, mask: np.ndarray) -> tuple[tuple[float, float], ...]:
    """Return the first and last time of each unbroken run of `mask`, as a note holds them."""
    time_s = clock.time_s
    return tuple((time_s[run.start], time_s[run.stop - 1]) for run in runs(mask))


def any_known(values: np.ndarray) -> np.ndarray:
    """Tell for each frame of (time, channel) whether any channel is known in it."""
    return np.asarray(np.isfinite(values).any(axis=1))
