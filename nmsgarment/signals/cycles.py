"""Gait cycles, from one foot strike to the next."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nmsgarment.signals.series import TimeSeries

PERCENT = np.linspace(0, 100, 101)


def time_normalise(series: TimeSeries, strikes_s: Sequence[float]) -> np.ndarray:
    """(cycle, percent, channel), NaN where the series has no value.

    An interval far from the median is a missed or a doubled strike, and is left out.
    """
    intervals = list(pairwise(strikes_s))
    typical_s = np.median(np.diff(strikes_s)) if intervals else 0.0
    cycles = [
        series.at(start + (end - start) * PERCENT / 100)
        for start, end in intervals
        if 0.6 < (end - start) / typical_s < 1.5
    ]
    return np.array(cycles).reshape(len(cycles), len(PERCENT), len(series.channels))


def merge_events(*sources_s: Sequence[float], within_s: float = 0.25) -> tuple[float, ...]:
    """Events from all sources. Where two name the same event, the earlier source gives its time."""
    merged: list[float] = []
    for time_s in (float(time_s) for source in sources_s for time_s in source):
        if all(abs(time_s - known) > within_s for known in merged):
            merged.append(time_s)
    return tuple(sorted(merged))
