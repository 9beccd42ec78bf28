"""From the stamps of a stream's samples to their rows on an even clock.

A stamp may be late, and is never early. So a chunk that was only late is followed by stamps that are on time again,
while after a loss all stamps stay late.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import minimum_filter1d

SAME_RATE = 0.01  # the share by which a stated rate may differ from that of the stamps
_CATCHING_UP_S = 1.0  # within which a sender that was late is on time again
_MARK_S, _INTERVALS, _STRIDES = 0.08, 10, (1, 4, 16)  # of a `RateCheck`: so many intervals, of so many marks each
_SPAN = 2000  # samples, over which the rate is first measured


@dataclass(frozen=True)
class Placed:
    """Each sample's row on an even clock, and that clock."""

    rows: np.ndarray
    rate_hz: float
    start_s: float


def counter_among(labels: Sequence[str]) -> int | None:
    """Find the channel in which an amplifier counts its samples, as TMSi's do."""
    return next((column for column, label in enumerate(labels) if label.casefold() == "counter"), None)


def declared_latency_s(offset_mean: str) -> float:
    """Read a stream's `synchronization/offset_mean`: by how many seconds its stamps follow its samples."""
    try:
        return float(np.nan_to_num(float(offset_mean), posinf=0, neginf=0))
    except ValueError:
        return 0.0


def placed(stamps_s: np.ndarray, stated_hz: float, counts: np.ndarray | None = None) -> Placed:
    """Find the samples that were lost, and then the clock. The device's own `counts` overrule the stamps."""
    steps = None if counts is None else np.diff(counts.astype(float))
    if steps is not None and np.mean(steps == 1) > 0.9 and (steps >= 1).all():
        rows = np.append(0, np.cumsum(steps)).astype(int)
        step_s, start_s = _line(rows, stamps_s)
        return Placed(rows, 1 / step_s, start_s)
    rate_hz = _rough_rate_hz(stamps_s, stated_hz)
    for _ in range(2):  # the gaps give a better rate, and that shows them better
        parts = np.split(stamps_s, _after_gaps(stamps_s, rate_hz))
        lines = np.array([_line(np.arange(len(part)), part) for part in parts])
        lengths = np.array([len(part) for part in parts])
        if (lengths - 1) @ lines[:, 0] > 0:
            rate_hz = float((lengths - 1).sum() / ((lengths - 1) @ lines[:, 0]))
    start_s = lines[0, 1]
    lost = np.maximum.accumulate(np.round((lines[:, 1] - start_s) * rate_hz) - (np.cumsum(lengths) - lengths))
    return Placed(np.arange(len(stamps_s)) + np.repeat(lost, lengths).astype(int), rate_hz, float(start_s))


def _rough_rate_hz(stamps_s: np.ndarray, stated_hz: float) -> float:
    """Take the stated rate if most steps have it, and else that of the usual spans, which have no gap."""
    if abs(np.median(np.diff(stamps_s)) * stated_hz - 1) < SAME_RATE:
        return stated_hz
    span = int(np.clip(len(stamps_s) // 10, 1, _SPAN))
    spans_s = stamps_s[span:] - stamps_s[:-span]
    # Not their median, which is off if all samples of a chunk share one stamp
    shortest_s, longest_s = np.percentile(spans_s, [10, 75])
    return span / (spans_s[(spans_s >= shortest_s) & (spans_s <= longest_s)].mean() or spans_s.max())


def _after_gaps(stamps_s: np.ndarray, rate_hz: float) -> list[int]:
    """Find the samples before which some were lost."""
    late_s = stamps_s - stamps_s[0] - np.arange(len(stamps_s)) / rate_hz
    width = max(1, round(_CATCHING_UP_S * rate_hz))
    from_here_s = minimum_filter1d(late_s, width, origin=-(width // 2), mode="nearest")
    before_s = minimum_filter1d(np.append(late_s[0], late_s[:-1]), width, origin=(width - 1) // 2, mode="nearest")
    # No loss makes stamps earlier. So their steps back show their jitter, and their lasting gains how they wander.
    jumps_s, lasting_s = np.diff(late_s, prepend=0), from_here_s - before_s
    backwards_s = -jumps_s[jumps_s < -0.1 / rate_hz]
    jitter_s = np.percentile(backwards_s, 90) if len(backwards_s) > 10 else 0.0
    wander_s = max(-np.percentile(lasting_s, 1), 0) if jitter_s else 0.0
    least_s = 0.6 / rate_hz + jitter_s + 2 * wander_s

    found = [0]
    for row in np.flatnonzero((lasting_s > least_s) & (jumps_s > least_s)).tolist():
        if from_here_s[row] - late_s[max(found[-1], row - width) : row].min() > least_s:
            found.append(row)
    return found[1:]


def _line(rows: np.ndarray, stamps_s: np.ndarray) -> tuple[float, float]:
    """Fit a line to the stamps, and again without the late ones. Return its step and its start."""
    elapsed_s = stamps_s - stamps_s[0]
    if len(rows) < 3:
        return float(elapsed_s[-1]), float(stamps_s[0])
    step_s, start_s = np.polyfit(rows, elapsed_s, 1)
    late_s = elapsed_s - start_s - step_s * rows
    spread_s = np.subtract(*np.percentile(late_s, [90, 10]))
    usual = late_s <= np.median(late_s) + 3 * spread_s + 1e-9
    step_s, start_s = np.polyfit(rows[usual], elapsed_s[usual], 1)
    return float(step_s), float(stamps_s[0] + start_s)


class RateCheck:
    """Compares a live stream's stated rate with its stamps.

    Jitter, a gap or a backlog moves a few intervals. A wrong rate moves every one, and in one direction.
    """

    def __init__(self, stated_hz: float) -> None:
        self._stated_hz, self._count = stated_hz, 0
        self._marks: deque[tuple[int, float]] = deque(maxlen=_INTERVALS * _STRIDES[-1] + 1)  # counts and stamps

    def other_rate_hz(self, stamps_s: np.ndarray) -> float | None:
        """Take the next stamps. Return the stream's rate, once it is clear that this is not the stated one."""
        self._count += len(stamps_s)
        if not len(stamps_s) or (self._marks and stamps_s[-1] < self._marks[-1][1] + _MARK_S):
            return None
        self._marks.append((self._count, float(stamps_s[-1])))
        marks = list(self._marks)
        for stride in _STRIDES:  # a small difference needs long intervals to stand out of the jitter
            picked = marks[::-stride][: _INTERVALS + 1]
            rates_hz = [(new[0] - old[0]) / (new[1] - old[1]) for new, old in pairwise(picked)]
            if len(rates_hz) < _INTERVALS:
                break
            if min(rates_hz) > self._stated_hz * (1 + SAME_RATE) or max(rates_hz) < self._stated_hz * (1 - SAME_RATE):
                return float(np.median(rates_hz))
        return None
