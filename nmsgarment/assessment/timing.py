"""When each envelope is active, against the calibration's strides: an offset, a drift, or swapped channels."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from scipy.stats import theilslopes

from nmsgarment.assessment.pattern import Expected
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.subject.movement import over_a_stride

LEAST_OFFSET_S = 0.055  # faultless walks seem up to 30 ms off, and the slowest up to 50 ms
_WINDOW, _FEWEST = 500, 80  # frames
_MOST_LAG = 75  # frames, which is half of a slow stride
_FAMILIAR = 0.6  # in `Expected.apart`. The bursts keep their timing further than their size
_FITS, _GAIN = 0.5, 0.03  # the mean correlation at an offset, and what that must add to the one at none
_COST_PER_S = 0.2  # in correlation, so that of two offsets a stride apart the smaller is taken
_OWN_BONUS = 0.35  # in correlation, so that synergists keep their names
_OPPOSED = -0.15
_ACTIVE = 0.25  # of its usual peak, which an envelope must span to have any timing
_DRIFT_WINDOWS = 5


@dataclass(frozen=True)
class Window:
    """What a few seconds of strides show.

    Attributes
    ----------
    frames : slice
    lag_s : float
        How late the EMG fits best.
    is_offset : bool
        Whether that is clearly better than no lag.
    looks_like : dict of int to int
        For each signal that is active at another's times, that other one. It is itself for one that fits none.
    """

    frames: slice
    lag_s: float
    is_offset: bool
    looks_like: dict[int, int]


def windows(envelopes: np.ndarray, expected: Expected) -> list[Window]:
    """Compare envelopes (time, signal) with those that are expected, in each window that has familiar strides."""
    familiar = over_a_stride(expected.apart, ENVELOPE_RATE_HZ) < _FAMILIAR
    # Roots keep one tall burst from deciding alone.
    measured = np.pad(np.sqrt(envelopes.clip(0)), ((_MOST_LAG, _MOST_LAG), (0, 0)), constant_values=np.nan)
    usual = np.where(familiar[:, None], np.sqrt(expected.envelopes.clip(0)), np.nan)
    found = []
    for start, stop in pairwise(np.linspace(0, len(usual), max(2, round(len(usual) / _WINDOW) + 1)).astype(int)):
        frames = slice(start, stop)
        used = familiar[frames] & np.isfinite(envelopes[frames]).any(axis=1)
        if used.sum() < min(max(_FEWEST, familiar.sum() / 2), _WINDOW / 2):
            continue
        spread = np.ma.masked_invalid(envelopes[frames][used]).ptp(axis=0).filled(0)
        active = np.flatnonzero(spread > _ACTIVE * expected.peaks[frames][used].mean(axis=0))
        if len(active) > 1:
            found.append(_window(frames, measured[start : stop + 2 * _MOST_LAG], usual[frames], active))
    return found


def drift(found: list[Window]) -> float | None:
    """Return by how many seconds a second the EMG falls behind, or None unless its lag grows steadily."""
    # From half a stride on, a lag cannot be told from one in the other direction.
    lags_s = np.array([window.lag_s for window in found])
    count = int(np.argmax(np.append(np.abs(np.diff(lags_s)) > _MOST_LAG / ENVELOPE_RATE_HZ / 2, True))) + 1
    if count < _DRIFT_WINDOWS:
        return None
    time_s = np.array([window.frames.start + window.frames.stop for window in found[:count]]) / 2 / ENVELOPE_RATE_HZ
    slope, start_s, *_ = theilslopes(lags_s[:count], time_s, method="joint")
    grown_s = abs(slope) * np.ptp(time_s)
    off_the_line_s = np.percentile(np.abs(lags_s[:count] - start_s - slope * time_s), 90)
    return float(slope) if grown_s > LEAST_OFFSET_S and off_the_line_s < grown_s / 5 else None


def _window(frames: slice, measured: np.ndarray, usual: np.ndarray, active: np.ndarray) -> Window:
    """Judge one window by its `active` signals. `measured` has `_MOST_LAG` more frames than `usual` at each end."""
    lags_s = np.arange(-_MOST_LAG, _MOST_LAG + 1) / ENVELOPE_RATE_HZ
    fits = _correlations(measured[:, active], usual[:, active]).mean(axis=1)
    best = int(np.argmax(fits - _COST_PER_S * np.abs(lags_s)))
    is_offset = abs(lags_s[best]) > LEAST_OFFSET_S and fits[best] > max(_FITS, fits[_MOST_LAG] + _GAIN)

    at_once = measured[_MOST_LAG:-_MOST_LAG]
    signals = np.arange(usual.shape[1])
    alike = np.zeros((len(signals), len(signals)))  # (measured, usual)
    alike[active] = _standardised(at_once[:, active], usual[:, :1]).T @ _standardised(usual, at_once[:, active[:1]])
    _, matched = linear_sum_assignment(alike + _OWN_BONUS * np.eye(len(signals)), maximize=True)
    if is_offset and fits[best] > alike[active, matched[active]].mean() - _GAIN:
        return Window(frames, float(lags_s[best]), True, {})
    looks_like = {int(signal): int(signal) for signal in active if alike[signal, signal] < _OPPOSED}
    looks_like |= {int(signal): int(matched[signal]) for signal in signals if matched[signal] != signal}
    return Window(frames, 0.0 if is_offset else float(lags_s[best]), False, looks_like)


def _standardised(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Give each column a mean of 0 and a length of 1 over the frames that `other` has too, and 0 in the rest."""
    known = np.isfinite(values) & np.isfinite(other)
    values = np.where(known, values, 0)
    centred = known * (values - values.sum(axis=0) / known.sum(axis=0).clip(1))
    return centred / np.linalg.norm(centred, axis=0).clip(1e-9)


def _correlations(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Correlate each column of `shorter` with that of `longer` at every shift, as (shift, column).

    Unknown frames do not count, and a shift that leaves too few gets 0.
    """
    in_longer, in_shorter = np.isfinite(longer).astype(float), np.isfinite(shorter).astype(float)
    x, y = np.nan_to_num(longer), np.nan_to_num(shorter)

    def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fftconvolve(first, second[::-1], "valid", axes=0)

    count = summed(in_longer, in_shorter).clip(1)
    sum_x, sum_y = summed(x, in_shorter), summed(in_longer, y)
    covariance = summed(x, y) - sum_x * sum_y / count
    variances = (summed(x**2, in_shorter) - sum_x**2 / count) * (summed(in_longer, y**2) - sum_y**2 / count)
    return np.where(count > in_shorter.sum(axis=0) / 2, covariance / np.sqrt(variances.clip(1e-9)), 0)
