"""The settings of EMG processing, and the filters that they describe."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy.signal import welch

from nmsgarment.runtime.settings import PresetSettings
from nmsgarment.signals import TimeSeries, filters

ENVELOPE_RATE_HZ = 100.0
_HUM_PROMINENCE = 4.0  # a line's power over that of the spectrum around it


class EmgSettings(PresetSettings):
    """The [emg] table. models/emg.toml and docs/study-file.md describe each key."""

    method = "emg"
    signal: Literal["auto", "raw", "envelope"]
    fraction_of_mvc: bool
    highpass_hz: PositiveFloat
    highpass_order: int = Field(ge=1, le=8)
    lowpass_hz: float = Field(gt=0, le=ENVELOPE_RATE_HZ / 4)
    lowpass_order: int = Field(ge=1, le=8)
    causal: bool
    mains_hz: Literal["auto", 0, 50, 60]
    latency_s: float
    estimate_latency: bool
    bad_electrodes: Literal["relative", "absolute"]
    largest_v: PositiveFloat | None = None
    largest_sd_mads: PositiveFloat | None = None
    largest_sd_medians: PositiveFloat | None = None
    smallest_sd_v: PositiveFloat | None = None
    most_bad_share: float = Field(ge=0, lt=1)
    reference_groups: PositiveInt
    reconstruct: Literal["available", "complete"]
    correct_donning: bool
    peak_median_s: NonNegativeFloat
    baseline_percentile: float = Field(ge=0, lt=50)

    def hum_lines_hz(self, recordings: Sequence[TimeSeries]) -> np.ndarray:
        """Find the mains frequency and those of its harmonics that stand out of the median channel's spectrum."""
        if self.mains_hz == 0:
            return np.empty(0)
        candidates_hz = [50, 60] if self.mains_hz == "auto" else [self.mains_hz]
        lines_hz = np.outer(candidates_hz, np.arange(1, 6))  # (candidate, harmonic)
        prominence = np.mean([_prominence(raw, lines_hz.ravel()) for raw in recordings], axis=0)
        prominence = prominence.reshape(lines_hz.shape)
        mains = prominence[:, :3].max(axis=1).argmax()
        wanted = prominence[mains] > _HUM_PROMINENCE
        if self.mains_hz != "auto":  # a stated frequency is removed even if it does not stand out
            wanted[0] = True
        return lines_hz[mains, wanted].astype(float)

    def sections(self, rate_hz: float, hum_lines_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the second-order sections of the filters before rectification, and of those after it."""
        highpass = filters.butterworth(rate_hz, self.highpass_hz, self.highpass_order, "highpass")
        return np.vstack([highpass, filters.notches(rate_hz, list(hum_lines_hz))]), self.sections_after(rate_hz)

    def sections_after(self, rate_hz: float) -> np.ndarray:
        """Return the second-order sections of the low-pass after rectification."""
        return filters.butterworth(rate_hz, self.lowpass_hz, self.lowpass_order, "lowpass")

    @property
    def live_lag_s(self) -> float:
        """How much later a slow envelope comes live than it did in calibration: a Butterworth filter's group delay."""
        if self.causal:
            return 0.0
        return 1 / (2 * np.pi * self.lowpass_hz * np.sin(np.pi / (2 * self.lowpass_order)))

    def clean(self, raw: TimeSeries, hum_lines_hz: np.ndarray) -> TimeSeries:
        """High-pass raw EMG, and remove the mains hum at those frequencies."""
        if self.causal:
            before_rectification, _ = self.sections(raw.rate_hz, hum_lines_hz)
            return filters.forward(raw, before_rectification)
        passed = filters.highpass(raw, self.highpass_hz, order=self.highpass_order)
        return filters.notch(passed, list(hum_lines_hz))

    def envelope(self, clean: TimeSeries) -> TimeSeries:
        """Rectify and low-pass clean EMG, and resample it at `ENVELOPE_RATE_HZ`."""
        rectified = replace(clean, data=np.abs(clean.data))
        if self.causal:
            return filters.forward(rectified, self.sections_after(clean.rate_hz)).resample(ENVELOPE_RATE_HZ)
        smooth = filters.lowpass(rectified, self.lowpass_hz, order=self.lowpass_order, mirror=True)
        return smooth.resample(ENVELOPE_RATE_HZ)


def _prominence(raw: TimeSeries, lines_hz: np.ndarray) -> np.ndarray:
    """Return the power at each frequency over that of the spectrum around it, as the median of the channels."""
    samples = np.nan_to_num(raw.data[: round(30 * raw.rate_hz)], posinf=0, neginf=0)
    frequency_hz, power = welch(samples, raw.rate_hz, nperseg=min(len(samples), round(raw.rate_hz)), axis=0)
    prominence = np.zeros(len(lines_hz))
    for index, line_hz in enumerate(lines_hz):
        apart_hz = np.abs(frequency_hz - line_hz)
        around = (apart_hz > 2.5) & (apart_hz < 9)
        if around.any() and line_hz < raw.rate_hz / 2:
            floor = np.maximum(np.median(power[around], axis=0), np.finfo(float).tiny ** 0.5)
            prominence[index] = np.median(power[apart_hz.argmin()] / floor)
    return prominence
