"""Where the sensors' clock lies on the cameras', from the angular speed that both saw."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import correlate, find_peaks

from nmsgarment.errors import InputError
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.mounting import SWAP_BACK, SWAPPED, agreeing
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete

_RATE_HZ = 200
_LEAST_OVERLAP, _LEAST_CORRELATION = 0.7, 0.7
_CANDIDATES, _WORST_MISFIT = 40, 0.8
_CLEARLY_WORSE = 1.15  # times the best misfit


@dataclass(frozen=True)
class Offset:
    """How far the sensors' clock is from the cameras', and how sure that is."""

    seconds: float  # the cameras' time when the sensors' clock reads 0
    misfit: float  # the unexplained shares of both segments' angular velocity, summed
    rival_s: float | None  # how far off another one lies that fits nearly as well


def find(sensors: TimeSeries, segments: TimeSeries, cutoff_hz: float) -> Offset | None:
    """Find the offset between the sensors' clock and the cameras'. Return None if no offset fits.

    `sensors` are as recorded, and `segments` is the markers' `turning`, which was low-passed at `cutoff_hz`.
    """
    sensors = lowpass(sensors.select(NEEDED), cutoff_hz)
    segments = segments.select(NEEDED)
    found = _best(sensors, segments)
    swapped = _best(sensors.select(NEEDED[::-1]), segments)
    misfit = found.misfit if found else np.inf
    if swapped and swapped.misfit < min(_WORST_MISFIT, 0.5 * misfit):
        raise InputError(SWAPPED, SWAP_BACK)
    return found if found and found.misfit < _WORST_MISFIT else None


def _best(sensors: TimeSeries, segments: TimeSeries) -> Offset | None:
    """Find the offset that fits best, even if it fits badly.

    The shank's speed gives candidates, a stride apart. The angular velocities of both segments choose among them.
    """
    ours = _shank_speed(sensors)
    theirs = _shank_speed(segments)
    correlation = _sliding_correlation(ours, theirs)
    peaks, _ = find_peaks(correlation, height=_LEAST_CORRELATION, distance=0.2 * _RATE_HZ)
    if not len(peaks):
        return None
    peaks = peaks[np.argsort(-correlation[peaks])[:_CANDIDATES]]

    def misfit(peak: int) -> float:
        given = sensors.at(segments.time_s - offset_s(peak))
        known = complete(given) & complete(segments.data)
        return sum(1 - agreeing(given[known, index, 3:], segments.data[known, index, 3:]) ** 2 for index in (0, 1))

    def offset_s(peak: int) -> float:
        # The vertex of a parabola through the peak and its neighbours lies between the samples.
        before, at, after = correlation[peak - 1 : peak + 2]
        vertex = peak + np.clip((before - after) / (2 * (before - 2 * at + after) - 1e-15), -0.5, 0.5)
        return float(segments.start_s - sensors.start_s - (vertex - len(theirs) + 1) / _RATE_HZ)

    (least, best), *others = sorted((misfit(peak), peak) for peak in peaks)
    rival_s = None
    if others:
        next_least, next_best = others[0]
        if next_least < _CLEARLY_WORSE * least:
            rival_s = offset_s(next_best) - offset_s(best)
    return Offset(offset_s(best), least, rival_s)


def _shank_speed(series: TimeSeries) -> np.ndarray:
    """Return the shank's angular speed from the start of the series, at `_RATE_HZ`."""
    time_s = np.arange(0, series.end_s - series.start_s, 1 / _RATE_HZ) + series.start_s
    return np.linalg.norm(series.at(time_s)[:, 1, 3:], axis=1)


def _sliding_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Pearson's correlation at every shift, over the samples that both have, or -1 where those are too few."""
    has_a, has_b = np.isfinite(first).astype(float), np.isfinite(second).astype(float)
    a, b = np.nan_to_num(first), np.nan_to_num(second)
    count = correlate(has_a, has_b, method="fft")
    sum_a = correlate(a, has_b, method="fft")
    sum_b = correlate(has_a, b, method="fft")
    square_a = correlate(a**2, has_b, method="fft")
    square_b = correlate(has_a, b**2, method="fft")
    both = correlate(a, b, method="fft")
    enough = count > max(_LEAST_OVERLAP * min(has_a.sum(), has_b.sum()), 0.5 * _RATE_HZ)
    spread = np.sqrt(((count * square_a - sum_a**2) * (count * square_b - sum_b**2)).clip(1e-6))
    return np.where(enough, (count * both - sum_a * sum_b) / spread, -1)
