"""The interface of torque methods."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmsgarment.muscle import Muscle
from nmsgarment.signals import TimeSeries
from nmsgarment.torque.drive import Drive


@dataclass(frozen=True)
class Inputs:
    """Each series is on its own clock, and NaN where it is unknown."""

    envelopes: TimeSeries
    lengths: TimeSeries
    moment_arms: TimeSeries  # (time, muscle, joint) for the estimated joints


@dataclass(frozen=True)
class Estimate:
    """On the clock of the lengths."""

    torque: TimeSeries
    activations: TimeSeries
    forces: TimeSeries
    passive_forces: TimeSeries
    fibre_lengths: TimeSeries  # in optimal lengths


@dataclass(frozen=True)
class Fitted:
    """One calibrated value."""

    parameter: str
    of: str
    start: float
    value: float
    low: float
    high: float

    @property
    def bound(self) -> str:
        """`lower`, `upper`, or empty if the value is inside its range."""
        slack = 1e-3 * (self.high - self.low)
        return "lower" if self.value <= self.low + slack else "upper" if self.value >= self.high - slack else ""


class Estimator(ABC):
    """`muscles` are the driven units of the scaled model. All that the method learns is in `state`."""

    def __init__(self, muscles: Sequence[Muscle], drive: Drive, options: Any, *, has_mvc: bool) -> None:
        self.muscles, self.drive, self.options, self.has_mvc = muscles, drive, options, has_mvc
        self.state: dict[str, np.ndarray] = {}

    @abstractmethod
    def fit(self, trials: Sequence[tuple[Inputs, TimeSeries]], *, seed: int) -> None:
        """Each trial comes with its reference torque."""

    @abstractmethod
    def predict(self, inputs: Inputs) -> Estimate: ...

    @abstractmethod
    def fitted(self) -> list[Fitted]: ...

    @abstractmethod
    def calibrated_muscles(self) -> tuple[Muscle, ...]: ...
