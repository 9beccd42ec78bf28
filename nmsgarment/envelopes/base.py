"""The interface of envelope methods."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from nmsgarment.envelopes.streams import EnvelopeStream
from nmsgarment.errors import concerning
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries


@dataclass(frozen=True)
class TrialEmg:
    """One source's raw EMG in one trial. It may run past the window, to let filters settle."""

    raw: TimeSeries
    window_s: tuple[float, float]
    source: object = None  # for messages
    donning: int = 1
    strikes_s: tuple[float, ...] = ()
    is_mvc: bool = False
    labels: dict[str, str] = field(default_factory=dict)  # the channel of each muscle, as the study names it
    lost: np.ndarray | None = None  # the samples in which a whole garment dropped out; `raw` bridges them
    notes: tuple[Note, ...] = ()  # on its file and its clock
    trial: str = ""

    def blamed(self) -> AbstractContextManager[None]:
        """Make the errors inside this context faults of this trial's file."""
        return concerning(self.source, trial=self.trial)


@dataclass(frozen=True)
class Extracted:
    """One source's muscle envelopes in one trial, with what the method noticed on the way."""

    envelopes: TimeSeries  # one channel per muscle: 0 at rest, 1 at the calibration's peak
    bad_electrodes: dict[int, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    images: TimeSeries | None = None  # the electrodes' envelopes, from a method that reads them
    readings: TimeSeries | None = None  # (time, muscle, 2): the two that a network's envelopes are a blend of
    faults: np.ndarray | None = None  # each envelope's `monitor.emg.Fault`, frame by frame


class Extractor(ABC):
    """A method that turns one source, a garment or the bipolar channels, into envelopes.

    All that it learns is in `state`.
    """

    def __init__(self, emg_settings: EmgSettings) -> None:
        self.emg_settings = emg_settings
        self.state: dict[str, np.ndarray] = {}

    @abstractmethod
    def predict(self, emg: TrialEmg) -> Extracted:
        """Turn one trial's raw EMG into envelopes."""

    @abstractmethod
    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the method's causal form. `smoothing` is the envelopes' low-pass at the stream's rate, as sections."""

    def stored(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the arrays in `state` whose names start with `prefix`, by the rest of their names."""
        return {name.removeprefix(prefix): value for name, value in self.state.items() if name.startswith(prefix)}
