"""A stream's stamped samples on an even clock, with NaN where it dropped some."""

import math
from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

_LEAST_GAP_S = 0.004
_MOST_JITTER_S, _JITTER_MEMORY = 0.15, 0.9995  # the second is the share of it that is left after each run
_DRIFT_S, _DRIFT_SHARE = 0.003, 0.02
_CATCHING_UP_S = 0.15  # of samples that must stay as late as they are, before any count as lost
_RECENT_S = 2.0  # for which a gap may still turn out to be lateness
_EXACT_COUNTS = 2**24  # in a stream of 32-bit floats
_FILL_ROWS = 10_000


class _Stamped(NamedTuple):
    """Evenly stamped samples, and how long after its row's time the first is stamped if none were lost."""

    samples: np.ndarray
    late_s: float


class Track:
    """One stream's rows, from those that have not been taken yet on. Row 0 is at `origin_s`.

    Stamps may jitter, and a device's clock may run a little fast or slow. Samples with late stamps wait for those that
    follow: if these are on time again, nothing was lost. A device's counter tells that at once.

    Attributes
    ----------
    end : int
        How many rows there have been so far.
    dropped_s : list of float
        The length of each gap that nobody has reported yet.
    """

    def __init__(self, rate_hz: float, channels: int, origin_s: float) -> None:
        self.rate_hz, self._origin_s = rate_hz, origin_s
        self.end = 0
        self.dropped_s: list[float] = []
        self._kept = np.empty((0, channels))
        self._first = 0  # the row that `_kept` starts with
        self._late_s = 0.0  # how late the stamps usually are for their rows
        self._jitter_s = 0.0
        self._waiting: list[_Stamped] = []
        self._last_count = math.nan
        self._last_gap = 0, 0  # the row at which it ended, and how many of its rows may yet be made up for

    def add(self, samples: np.ndarray, stamps_s: np.ndarray, counts: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Put these samples on the clock, and yield the new rows, gaps included, in blocks.

        `counts` is the device's own count of its samples, if it has one.
        """
        if not self.end:
            wanted = stamps_s >= self._origin_s - 0.5 / self.rate_hz
            samples, stamps_s, counts = samples[wanted], stamps_s[wanted], None if counts is None else counts[wanted]
        step_s, allowed_s = 1 / self.rate_hz, self._allowed_s
        stamps = stamps_s.tolist()
        breaks = {row for row in range(1, len(stamps)) if abs(stamps[row] - stamps[row - 1] - step_s) > allowed_s}
        skipped = self._skipped(counts)
        if skipped is not None:
            breaks.update(np.flatnonzero(skipped).tolist())
        for first, stop in pairwise([0, *sorted(breaks), len(stamps)]):
            if stop > first:
                row = self.end + sum(len(run.samples) for run in self._waiting)
                run = _Stamped(samples[first:stop], stamps[first] - self._origin_s - row / self.rate_hz)
                yield from self._add_run(run, math.nan if skipped is None else skipped[first])

    @property
    def waits_until(self) -> float:
        """The row of the first sample that waits, if its stamp is right. It is infinite if none waits."""
        return self.end + self._jump_s(self._waiting[0]) * self.rate_hz if self._waiting else math.inf

    def settle(self) -> Iterator[np.ndarray]:
        """Take the samples that wait to follow a gap, and yield the new rows."""
        waiting, self._waiting = self._waiting, []
        if waiting:
            missing = round(min(map(self._jump_s, waiting)) * self.rate_hz)
            yield from self._gap(missing)
            self._last_gap = self.end, missing
            for run in waiting:
                yield from self._add_run(_Stamped(run.samples, run.late_s - missing / self.rate_hz), math.nan)

    def take(self, first: int, stop: int) -> np.ndarray:
        """Return those rows, with NaN for any that has not come. They and all earlier ones are then forgotten."""
        low, high = max(first, self._first), min(stop, self.end)
        if (low, high) == (first, stop):
            found = self._kept[low - self._first : high - self._first]
        else:
            found = np.full((stop - first, self._kept.shape[1]), np.nan)
            if low < high:
                found[low - first : high - first] = self._kept[low - self._first : high - self._first]
        if high > self._first:
            self._kept, self._first = self._kept[high - self._first :], high
        return found

    @property
    def _allowed_s(self) -> float:
        """How far a stamp may be from its place before that counts as a gap."""
        return max(_LEAST_GAP_S, 0.6 / self.rate_hz) + 3 * self._jitter_s

    def _jump_s(self, run: _Stamped) -> float:
        return run.late_s - self._late_s

    def _skipped(self, counts: np.ndarray | None) -> np.ndarray | None:
        """Return how many samples the counter skips before each, or NaN where it does not go forwards."""
        if counts is None or not len(counts):
            return None
        skipped = np.diff(counts, prepend=self._last_count) - 1
        self._last_count = counts[-1]
        return np.where((skipped >= 0) & (counts < _EXACT_COUNTS), skipped, np.nan) if skipped.any() else skipped

    def _add_run(self, run: _Stamped, skipped: float) -> Iterator[np.ndarray]:
        """Add evenly stamped samples, or let them wait if they are late. `skipped` is NaN with no counter."""
        jump_s = self._jump_s(run)
        if not self.end and run.late_s > 0:  # the stream starts late
            yield from self._fill(round(jump_s * self.rate_hz))
            yield self._append(run.samples)
        elif skipped > 0 and jump_s > skipped / self.rate_hz - _MOST_JITTER_S:  # else the counter has started anew
            yield from self._gap(round(skipped))
            yield self._append(run.samples)
        elif jump_s > self._allowed_s and skipped == 0:
            yield self._append(run.samples)
        elif jump_s > self._allowed_s:
            self._waiting.append(run)
            if self._stays_late():
                yield from self.settle()
        else:
            waiting, self._waiting = self._waiting, []
            for late in waiting:
                yield self._append(late.samples)
            yield self._append(self._kept_in_time(run.samples, jump_s))

    def _stays_late(self) -> bool:
        """Tell whether the samples that wait have stopped catching up."""
        *earlier, newest = self._waiting
        as_late = takewhile(lambda run: run.late_s < newest.late_s + self._allowed_s, reversed(earlier))
        return sum(len(run.samples) for run in as_late) >= _CATCHING_UP_S * self.rate_hz

    def _kept_in_time(self, samples: np.ndarray, jump_s: float) -> np.ndarray:
        """Return samples that are not late, with as many more or fewer as keep the rows at their stamps."""
        ended, missing = self._last_gap
        if missing and jump_s < -self._allowed_s and self.end - ended < _RECENT_S * self.rate_hz:
            surplus = min(round(-jump_s * self.rate_hz), missing, len(samples))  # the gap was lateness after all
            self._last_gap = ended, missing - surplus
            return samples[surplus:]
        # Samples that come early show how far the stamps jitter, since nothing else can make them so.
        self._jitter_s = min(max(_JITTER_MEMORY * self._jitter_s, -jump_s), _MOST_JITTER_S)
        self._late_s += _DRIFT_SHARE * jump_s
        if abs(self._late_s) > max(_DRIFT_S, 1 / self.rate_hz):  # one sample more or less makes up for drift
            samples = np.vstack([samples[:1], samples]) if self._late_s > 0 else samples[1:]
            self._late_s -= math.copysign(1 / self.rate_hz, self._late_s)
        return samples

    def _gap(self, missing: int) -> Iterator[np.ndarray]:
        self.dropped_s.append(missing / self.rate_hz)
        yield from self._fill(missing)

    def _fill(self, rows: int) -> Iterator[np.ndarray]:
        for row in range(0, rows, _FILL_ROWS):
            yield self._append(np.full((min(_FILL_ROWS, rows - row), self._kept.shape[1]), np.nan))

    def _append(self, rows: np.ndarray) -> np.ndarray:
        if len(self._kept) >= _FILL_ROWS and np.isnan(self._kept).all():  # `take` gives NaN anyway
            self._kept, self._first = self._kept[:0], self.end
        self._kept = np.concatenate([self._kept, rows])
        self.end += len(rows)
        return rows
