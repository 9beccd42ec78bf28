"""Filters, zero-lag but for `forward`. An order is that of one pass, as the papers and MATLAB's filtfilt count it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from nmsgarment.errors import InputError
from nmsgarment.numerics.sections import run_sections
from nmsgarment.signals.gaps import complete, lasting, runs
from nmsgarment.signals.series import TimeSeries

_NOTCH_WIDTH_HZ = 2.0


def lowpass(series: TimeSeries, cutoff_hz: float, *, order: int = 2, mirror: bool = False) -> TimeSeries:
    """Apply a Butterworth low-pass with no lag.

    `mirror` pads the ends with the signal's mirror image. That suits rectified noise, whose last sample says nothing
    about its level.
    """
    sections = butterworth(series.rate_hz, cutoff_hz, order, "lowpass")
    return _forward_backward(series, sections, 2 / cutoff_hz, "even" if mirror else "odd")


def highpass(series: TimeSeries, cutoff_hz: float, *, order: int = 2) -> TimeSeries:
    """Apply a Butterworth high-pass with no lag."""
    sections = butterworth(series.rate_hz, cutoff_hz, order, "highpass")
    return _forward_backward(series, sections, 2 / cutoff_hz, "odd")


def notch(series: TimeSeries, frequencies_hz: Sequence[float]) -> TimeSeries:
    """Remove a narrow band round each frequency, with no lag."""
    sections = notches(series.rate_hz, frequencies_hz)
    return _forward_backward(series, sections, 1 / _NOTCH_WIDTH_HZ, "odd") if len(sections) else series


def forward(series: TimeSeries, sections: np.ndarray) -> TimeSeries:
    """Filter in one causal pass, from the steady state of the first sample."""
    state = signal.sosfilt_zi(sections)[..., None] * series.data[0]
    return replace(series, data=signal.sosfilt(sections, series.data, axis=0, zi=state)[0])


def apply(series: TimeSeries, sections: np.ndarray, *, causal: bool, pad_s: float, padding: str = "odd") -> TimeSeries:
    """Filter each interval between gaps, forwards only if `causal` and else both ways.

    Both ways, each end is first extended by `pad_s`, with an "odd" or "even" `padding` as in SciPy's sosfiltfilt.
    """
    if not causal:
        return _forward_backward(series, sections, pad_s, padding)
    filtered = np.full(series.data.shape, np.nan)
    for run in runs(complete(series.data)):
        filtered[run] = forward(replace(series, data=series.data[run]), sections).data
    return replace(series, data=filtered)


def notches(rate_hz: float, frequencies_hz: Sequence[float]) -> np.ndarray:
    """Return a second-order section (section, 6) that removes each frequency below half the sampling rate."""
    lines_hz = [frequency for frequency in frequencies_hz if frequency < rate_hz / 2]
    return np.reshape([signal.iirnotch(line, line / _NOTCH_WIDTH_HZ, rate_hz) for line in lines_hz], (-1, 6))


def butterworth(rate_hz: float, cutoff_hz: float, order: int, kind: str) -> np.ndarray:
    """Return the second-order sections of a Butterworth filter, whose `kind` is "lowpass" or "highpass"."""
    if cutoff_hz >= rate_hz / 2:
        raise InputError(
            f"data sampled at {rate_hz:g} Hz cannot be filtered at {cutoff_hz:g} Hz",
            "Give the raw recording, or set a cut-off below half the sampling rate.",
        )
    return signal.butter(order, cutoff_hz, kind, fs=rate_hz, output="sos")


def _forward_backward(series: TimeSeries, sections: np.ndarray, pad_s: float, padding: str) -> TimeSeries:
    """Filter both ways as SciPy's sosfiltfilt does, but never through a gap."""
    filtered = np.array(series.data, float, order="C")
    flat = filtered.reshape(len(filtered), math.prod(filtered.shape[1:]))  # a view, which is filtered in place
    at_rest = signal.sosfilt_zi(sections)[..., None]
    known = lasting(complete(flat), 2)
    flat[~known] = np.nan
    for run in runs(known):
        values = flat[run]
        pad = min(round(pad_s * series.rate_hz), len(values) - 1)
        before = values[pad:0:-1].copy()
        after = values[: -pad - 2 : -1][1:].copy()
        if padding == "odd":
            before = 2 * values[0] - before
            after = 2 * values[-1] - after
        state = at_rest * (before[0] if pad else values[0])
        for part in (before, values, after):  # forwards
            run_sections(sections, part, state, False)
        state = at_rest * (after[-1] if pad else values[-1])
        for part in (after, values):  # backwards
            run_sections(sections, part, state, True)
    return replace(series, data=filtered)
