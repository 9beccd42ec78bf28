"""Gait cycles, from one foot strike to the next."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nmsgarment.signals.gaps import any_known, runs
from nmsgarment.signals.series import TimeSeries

PERCENT = np.linspace(0, 100, 101)
_WALKING_STANCE_S = (0.38, 3.0)  # as scored, which may lack its first 80 ms


def time_normalise(series: TimeSeries, strikes_s: Sequence[float]) -> np.ndarray:
    """Resample each gait cycle at every percent, as (cycle, percent, channel). NaN is where the series has no value."""
    return over_cycles(series, regular_cycles_s(strikes_s))


def regular_cycles_s(strikes_s: Sequence[float]) -> list[tuple[float, float]]:
    """List the start and end of each gait cycle. An interval far from the median has a missed or a doubled strike."""
    intervals = list(pairwise(strikes_s))
    typical_s = np.median(np.diff(strikes_s)) if intervals else 0.0
    return [(start, end) for start, end in intervals if 0.6 * typical_s < end - start < 1.5 * typical_s]


def over_cycles(series: TimeSeries, cycles_s: Sequence[tuple[float, float]]) -> np.ndarray:
    """Resample the series at every percent between each start and end, as (cycle, percent, channel)."""
    time_s = np.array([start + (end - start) * PERCENT / 100 for start, end in cycles_s])
    return series.at(time_s.ravel()).reshape(len(cycles_s), len(PERCENT), len(series.channels))


def merge_events(*sources_s: Sequence[float], within_s: float = 0.25) -> tuple[float, ...]:
    """Merge the events of all sources into one sorted tuple.

    Times within `within_s` of each other are the same event, and the earlier source gives its time.
    """
    merged: list[float] = []
    for source_s in sources_s:
        for time_s in map(float, source_s):
            if all(abs(time_s - known) > within_s for known in merged):
                merged.append(time_s)
    return tuple(sorted(merged))


def is_walking(reference: TimeSeries, stance: np.ndarray) -> bool:
    """Tell whether a trial has swings, and stances as long as those of walking. Both inputs are on one clock."""
    longest_s = max((run.stop - run.start for run in runs(stance)), default=0) / reference.rate_hz
    has_swing = (any_known(reference.data) & ~stance).any()
    return bool(has_swing and _WALKING_STANCE_S[0] < longest_s < _WALKING_STANCE_S[1])
