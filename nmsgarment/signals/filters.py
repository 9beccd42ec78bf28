"""Zero-lag filters. An order is that of one pass, as the papers and MATLAB's filtfilt count it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from nmsgarment.errors import InputError
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.signals.series import TimeSeries


def lowpass(series: TimeSeries, cutoff_hz: float, *, order: int = 2, mirror: bool = False) -> TimeSeries:
    """`mirror` suits rectified noise, whose last sample says nothing about its level."""
    sections = _butterworth(series, cutoff_hz, order, "lowpass")
    return _forward_backward(series, sections, 2 / cutoff_hz, "even" if mirror else "odd")


def highpass(series: TimeSeries, cutoff_hz: float, *, order: int = 2) -> TimeSeries:
    return _forward_backward(series, _butterworth(series, cutoff_hz, order, "highpass"), 2 / cutoff_hz, "odd")


def notch(series: TimeSeries, frequencies_hz: Sequence[float], *, width_hz: float = 2.0) -> TimeSeries:
    sections = [
        np.concatenate(signal.iirnotch(frequency, frequency / width_hz, series.rate_hz))
        for frequency in frequencies_hz
        if frequency < series.rate_hz / 2
    ]
    return _forward_backward(series, np.array(sections), 1 / width_hz, "odd") if sections else series


def _butterworth(series: TimeSeries, cutoff_hz: float, order: int, kind: str) -> np.ndarray:
    if cutoff_hz >= series.rate_hz / 2:
        raise InputError(
            f"data sampled at {series.rate_hz:g} Hz cannot be filtered at {cutoff_hz:g} Hz",
            "Give the raw recording, or set a cut-off below half the sampling rate.",
        )
    return signal.butter(order, cutoff_hz, kind, fs=series.rate_hz, output="sos")


def _forward_backward(series: TimeSeries, sections: np.ndarray, pad_s: float, padding: str) -> TimeSeries:
    filtered = np.full(series.data.shape, np.nan)
    for run in runs(complete(series.data), shortest=2):  # never through a gap
        pad = min(round(pad_s * series.rate_hz), run.stop - run.start - 1)
        filtered[run] = signal.sosfiltfilt(sections, series.data[run], axis=0, padtype=padding, padlen=pad)
    return replace(series, data=filtered)
