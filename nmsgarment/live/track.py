"""A stream's stamped samples on an even clock, with NaN where it dropped some."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

_LEAST_GAP_S = 0.004
_MOST_JITTER_S, _JITTER_MEMORY = 0.15, 0.9995  # the second is the share of it that is left after each run
_DRIFT_S, _DRIFT_SHARE = 0.003, 0.02
_FILL_ROWS = 10_000


class Track:
    """One stream's rows, from those that have not been taken yet on. Row 0 is at `origin_s`.

    Stamps may jitter, and a device's clock may run a little fast or slow.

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

    def add(self, samples: np.ndarray, stamps_s: np.ndarray) -> Iterator[np.ndarray]:
        """Put these samples on the clock, and yield the new rows, gaps included, in blocks."""
        if not self.end:
            wanted = stamps_s >= self._origin_s - 0.5 / self.rate_hz
            samples, stamps_s = samples[wanted], stamps_s[wanted]
        step_s, allowed_s = 1 / self.rate_hz, self._allowed_s
        stamps = stamps_s.tolist()
        breaks = [row for row in range(1, len(stamps)) if abs(stamps[row] - stamps[row - 1] - step_s) > allowed_s]
        for first, stop in pairwise([0, *breaks, len(stamps)]):
            if stop > first:
                late_s = stamps[first] - self._origin_s - self.end / self.rate_hz
                yield from self._add_run(samples[first:stop], late_s)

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

    def _add_run(self, samples: np.ndarray, late_s: float) -> Iterator[np.ndarray]:
        """Add evenly stamped samples, whose first stamp is `late_s` after the time of the next row.

        If they are much later than usual, samples were dropped, and rows of NaN come first.
        """
        jump_s = late_s - self._late_s
        starts_late = not self.end and late_s > 0
        if jump_s > self._allowed_s or starts_late:
            missing = round(jump_s * self.rate_hz)
            if not starts_late:
                self.dropped_s.append(missing / self.rate_hz)
            for row in range(0, missing, _FILL_ROWS):
                yield self._append(np.full((min(_FILL_ROWS, missing - row), samples.shape[1]), np.nan))
        else:
            # Samples that come early show how far the stamps jitter, since nothing else can make them so.
            self._jitter_s = min(max(_JITTER_MEMORY * self._jitter_s, -jump_s), _MOST_JITTER_S)
            self._late_s += _DRIFT_SHARE * jump_s
            if abs(self._late_s) > max(_DRIFT_S, 1 / self.rate_hz):  # one sample more or less makes up for drift
                samples = np.vstack([samples[:1], samples]) if self._late_s > 0 else samples[1:]
                self._late_s -= math.copysign(1 / self.rate_hz, self._late_s)
        yield self._append(samples)

    def _append(self, rows: np.ndarray) -> np.ndarray:
        if len(self._kept) >= _FILL_ROWS and np.isnan(self._kept).all():  # `take` gives NaN anyway
            self._kept, self._first = self._kept[:0], self.end
        self._kept = np.concatenate([self._kept, rows])
        self.end += len(rows)
        return rows
