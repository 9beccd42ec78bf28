"""Zondag's network and the windows of envelopes that it reads: Zondag (2021), sections IV-B and IV-C."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from nmsgarment.learning.training import Training
from nmsgarment.runtime.settings import Settings
from nmsgarment.signals import TimeSeries

_BLOCKS = 10


class Architecture(Settings):
    """The sizes of the network's layers.

    `filters` has one number for each convolution, and `dense` one for each hidden dense layer. `lstm` is the number of
    the LSTM's units, or 0 for no LSTM.
    """

    filters: list[PositiveInt] = Field(min_length=1)
    kernel: PositiveInt
    lstm: NonNegativeInt
    dense: list[PositiveInt]

    @classmethod
    def suggested(cls, trial: Any) -> "Architecture":
        """Let an Optuna `trial` choose an architecture from the paper's search space.

        It has an LSTM or hidden dense layers, never both.
        """
        layers = range(trial.suggest_int("convolutions", 1, 3))
        filters = [trial.suggest_categorical(f"filters{n}", [16, 32, 64, 128]) for n in layers]
        lstm = 0
        dense = []
        if trial.suggest_int("lstm_layers", 0, 1):
            lstm = trial.suggest_int("lstm", 20, 60)
        else:
            hidden = range(trial.suggest_int("dense_layers", 1, 3) - 1)
            dense = [trial.suggest_int(f"dense{n}", 10, 501) for n in hidden]
        kernel = trial.suggest_categorical("kernel", [3, 5, 7])
        return cls(filters=filters, kernel=kernel, lstm=lstm, dense=dense)


PUBLISHED_TRIAL = {"convolutions": 2, "filters0": 16, "filters1": 32, "kernel": 5, "lstm_layers": 1, "lstm": 25}


class WindowSettings(Training):
    """The settings that `direct` and `hybrid-zondag` share, and the cutting of windows by them."""

    tables = ("architecture",)
    architecture: Architecture
    window_s: float = Field(gt=0, le=2)
    hop_s: float = Field(ge=0.001, le=0.1)
    sample_rate_hz: PositiveFloat
    target: Literal["mean", "end"]
    validation_share: float = Field(ge=0.1, le=0.5)
    split: Literal["blocks", "shuffled"]
    output_lowpass_hz: float = Field(ge=0, le=25)
    reference_lowpass_hz: float = Field(ge=0, le=25)

    @model_validator(mode="after")
    def _holds_samples(self) -> Self:
        if self.samples < 2:
            raise ValueError("a window holds under two samples. Raise `window_s` or `sample_rate_hz`.")
        return self

    @property
    def samples(self) -> int:
        """The number of samples in a window."""
        return round(self.window_s * self.sample_rate_hz)

    def clock(self, envelopes: TimeSeries) -> TimeSeries:
        """Return a series with one frame per window, at the time that the window's output stands for."""
        after_s = self.window_s / 2 if self.target == "mean" else 0
        inside = envelopes.crop(envelopes.start_s + self.window_s - after_s, envelopes.end_s - after_s)
        return inside.resample(1 / self.hop_s) if len(inside) else inside

    def cut(self, series: TimeSeries, clock: TimeSeries) -> np.ndarray:
        """Cut a window from the series for each frame of `clock`. The result is (window, sample, ...)."""
        offsets_s = (np.arange(self.samples) + 1 - self.samples) / self.sample_rate_hz
        if self.target == "mean":
            offsets_s -= offsets_s.mean()
        values = series.at((clock.time_s[:, None] + offsets_s).ravel())
        return values.reshape(len(clock), self.samples, *series.data.shape[1:])

    def per_window(self, series: TimeSeries, clock: TimeSeries) -> TimeSeries:
        """Return the series' mean over each window, or its value at the window's end, as `target` says."""
        values = self.cut(series, clock).mean(axis=1) if self.target == "mean" else series.at(clock.time_s)
        return replace(clock, data=values, channels=series.channels, unit=series.unit)

    def held_back(self, count: int, overlap: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Split `count` items in time order, and return the indices for training and those for early stopping.

        In `blocks`, no training item is within `overlap` of one that is held back. The paper's `shuffled` has no gaps.
        """
        parts = np.array_split(np.arange(count), _BLOCKS if self.split == "blocks" else count)
        held_parts = max(1, round(self.validation_share * len(parts)))
        chosen = np.random.default_rng(seed).permutation(len(parts))[:held_parts]
        held = np.sort(np.concatenate([parts[index] for index in chosen]))
        near = held[:, None] + np.arange(-overlap, overlap + 1) if self.split == "blocks" else held
        return np.setdiff1d(np.arange(count), near), held


class WindowNetwork(nn.Module):
    """The network: convolutions over time, then any LSTM, and then dense layers."""

    def __init__(self, signals: int, samples: int, outputs: int, design: Architecture) -> None:
        super().__init__()
        self.convolutions = _layers(
            lambda a, b: nn.Conv1d(a, b, design.kernel, padding=design.kernel // 2), [signals, *design.filters]
        )
        self.lstm = nn.LSTM(design.filters[-1], design.lstm, batch_first=True) if design.lstm else None
        samples += len(design.filters) * (1 - design.kernel % 2)  # the padding of an even kernel adds a sample
        dense_inputs = design.lstm or design.filters[-1] * samples
        widths = [dense_inputs, *design.dense]
        self.dense = nn.Sequential(*_layers(nn.Linear, widths), nn.Linear(widths[-1], outputs))

    def forward(self, windows: Tensor) -> Tensor:
        """Turn windows (batch, sample, signal) into (batch, output)."""
        features = self.convolutions(windows.transpose(1, 2)).transpose(1, 2)
        if self.lstm:
            by_sample, _ = self.lstm(features)
            return self.dense(by_sample[:, -1])
        return self.dense(features.flatten(1))


def _layers(make: Any, widths: Sequence[int]) -> nn.Sequential:
    """Chain a layer `make(inputs, outputs)` and a ReLU from each of the widths to the next."""
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [make(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers)
