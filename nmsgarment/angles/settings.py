"""The settings of the angle networks, and the filters that they describe."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from nmsgarment.errors import InputError
from nmsgarment.learning.training import Training
from nmsgarment.signals import TimeSeries, filters

_SLOWEST_RAW_HZ = 250.0


class AngleSettings(Training):
    """The settings of an angle network and its filters. models/angles.toml describes each key."""

    method = "angles"
    signal: Literal["envelope", "raw"]
    band_hz: tuple[PositiveFloat, PositiveFloat]
    filter_order: int = Field(ge=1, le=8)
    notch_hz: list[PositiveFloat]
    envelope_hz: PositiveFloat
    causal: bool
    target_lowpass_hz: NonNegativeFloat
    sample_rate_hz: NonNegativeFloat
    window_s: float = Field(ge=0.05, le=5)
    hop_s: PositiveFloat
    width: int = Field(ge=4, le=256, multiple_of=2)
    dropout: float = Field(ge=0, lt=1)
    weight_decay: NonNegativeFloat
    gain_sd: NonNegativeFloat
    validation_share: float = Field(ge=0, le=0.5)
    reconstruction_weight: NonNegativeFloat = 0.5
    pair: Literal["random", "middle"] | tuple[PositiveInt, PositiveInt] = "random"
    virtual_electrodes: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1]:
            raise ValueError("`band_hz` is empty. Give [low, high].")
        if self.patience and not self.validation_share:
            raise ValueError("`patience` has nothing to watch. Set a `validation_share` too.")
        if 0 < self.sample_rate_hz * self.window_s < 4:
            raise ValueError("a window holds under four samples. Raise `window_s` or `sample_rate_hz`.")
        return self

    def cleaned(self, emg: TimeSeries) -> TimeSeries:
        """Return raw EMG after the band-pass and the notches."""
        low_hz, high_hz = self.band_hz
        sections = [filters.butterworth(emg.rate_hz, low_hz, self.filter_order, "highpass")]
        if high_hz < emg.rate_hz / 2:
            sections.append(filters.butterworth(emg.rate_hz, high_hz, self.filter_order, "lowpass"))
        sections.append(filters.notches(emg.rate_hz, self.notch_hz))
        return filters.apply(emg, np.vstack(sections), causal=self.causal, pad_s=0.5)

    def prepared(self, emg: TimeSeries, *, rectified: bool) -> TimeSeries:
        """Return what the network reads: envelopes or raw EMG, at no more than `sample_rate_hz`.

        `emg` has been `cleaned`, unless it came `rectified`.
        """
        if self.signal == "envelope":
            sections = filters.butterworth(emg.rate_hz, self.envelope_hz, self.filter_order, "lowpass")
            emg = replace(emg, data=emg.data if rectified else np.abs(emg.data))
            emg = filters.apply(emg, sections, causal=self.causal, pad_s=2 / self.envelope_hz, padding="even")
        return emg.resample(self.sample_rate_hz) if 0 < self.sample_rate_hz < emg.rate_hz else emg

    def smoothed(self, target: TimeSeries) -> TimeSeries:
        """Return the target after its low-pass filter, if it has one."""
        if not self.target_lowpass_hz:
            return target
        return filters.lowpass(target, self.target_lowpass_hz, order=self.filter_order)


class TcnSettings(AngleSettings):
    """The same settings with the presets of the TCN."""

    method = "tcn"


def is_rectified(emg: TimeSeries) -> bool:
    """Tell whether the EMG is envelopes already, as from Ninapro DB1's electrodes. Raw EMG is never this slow."""
    if not np.isfinite(emg.data).any():
        raise InputError("its EMG channels hold no numbers", "Name others with --channels.")
    return emg.rate_hz < _SLOWEST_RAW_HZ
