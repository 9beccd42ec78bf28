"""Putting two recorders on one clock, from trigger pulses that both have recorded."""

from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.signals.series import TimeSeries

_BOUNCE_S = 0.02
_LARGEST_DRIFT = 2e-3  # quartz clocks differ by a twentieth of this
_SHORTEST_SPAN_S = 1.0


@dataclass(frozen=True)
class Clock:
    """The map from this recorder's time to another's, which is `offset_s` + `pace` × this one's."""

    offset_s: float = 0.0
    pace: float = 1.0

    def move(self, series: TimeSeries) -> TimeSeries:
        """Put a series of this recorder on the other recorder's time."""
        return replace(series, start_s=self.offset_s + self.pace * series.start_s, rate_hz=series.rate_hz / self.pace)


def onsets_s(trigger: TimeSeries) -> np.ndarray:
    """Find when the first channel passes halfway from its opening level to its farthest, upwards or downwards."""
    known = np.isfinite(trigger.data[:, 0])
    time_s = trigger.time_s[known]
    level = _pulse_level(trigger.data[known, 0])
    if level is None:
        remedy = "Name the trigger's channel in [sync], or give the trial an `offset_s`."
        raise InputError(f"channel '{trigger.channels[0]}' shows no clean pulse", remedy)
    before = np.flatnonzero((level[:-1] < 0.5) & (level[1:] >= 0.5))
    share = (0.5 - level[before]) / (level[before + 1] - level[before])
    found_s = time_s[before] + share * (time_s[before + 1] - time_s[before])
    return found_s[np.diff(found_s, prepend=-np.inf) > _BOUNCE_S]


def _pulse_level(values: np.ndarray) -> np.ndarray | None:
    """Scale a trigger to 0 at its opening level and 1 at its farthest. Return None if it shows no clean pulse."""
    if not len(values):
        return None
    level = values - np.median(values[:5])
    peak = level[np.abs(level).argmax()]
    if not peak:
        return None
    level = level / peak
    # Noise, too, has a farthest level, but it spends its time between the two.
    share_between = np.mean(np.abs(level - 0.5) < 0.3)
    return None if share_between > 0.05 else level


def matched(first_s: np.ndarray, other_s: np.ndarray, sample_s: float) -> Clock:
    """Find the clock that takes the pulses at `first_s` to those at `other_s`, from the first and the last pulse.

    `sample_s` is how closely a pulse's time is known.
    """
    remedy = "Record the same pulses on both, or give the trial an `offset_s`."
    if len(first_s) != len(other_s) or not len(first_s):
        raise InputError(f"it has {len(first_s)} trigger pulses, and the motion has {len(other_s)}", remedy)
    first_span_s, other_span_s = np.ptp(first_s), np.ptp(other_s)
    pace = other_span_s / first_span_s if first_span_s > _SHORTEST_SPAN_S else 1.0
    clock = Clock(float(other_s[0] - pace * first_s[0]), float(pace))
    if abs(other_span_s - first_span_s) > _LARGEST_DRIFT * first_span_s + 2 * sample_s:
        raise InputError(f"its trigger pulses span {first_span_s:.3f} s, and the motion's {other_span_s:.3f} s", remedy)
    if np.abs(clock.offset_s + pace * first_s - other_s).max() > 3 * sample_s + 0.002:
        raise InputError("its trigger pulses are not spaced as the motion's are", remedy)
    return clock
