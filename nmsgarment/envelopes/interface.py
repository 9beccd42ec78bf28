"""The public interface of a user's own envelope method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.layout import Garment
from nmsgarment.runtime import settings as tables
from nmsgarment.signals import TimeSeries


@dataclass(frozen=True, eq=False)
class GarmentTrial:
    """One garment's signals in one trial, as an `EnvelopeMethod` gets them.

    Channels are the electrodes, named "1", "2" and so on, up each column from the distal row. A later donning is
    moved back to the first. The series run up to 0.5 s beyond the trial's window, to let filters settle.

    Attributes
    ----------
    signals : TimeSeries
        At the recording's rate, in volts: high-passed, without mains hum, and re-referenced. A bad electrode is zero.
    envelopes : TimeSeries
        Those rectified and low-passed, at 100 Hz, in volts. A bad electrode is rebuilt from its neighbours.
    bad_electrodes : dict of int to str
        The reason for each, by electrode number.
    foot_strikes_s : tuple of float
        Of this leg, in a calibrate trial that is given to `fit`. Otherwise empty.

    Examples
    --------
    >>> def difference_v(trial: nmsgarment.GarmentTrial):
    ...     return trial.signals["6"] - trial.signals["7"]
    """

    signals: TimeSeries
    envelopes: TimeSeries
    bad_electrodes: dict[int, str]
    foot_strikes_s: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class GarmentFrame:
    """One garment's signals in one frame of 10 ms, as the `stream` of an `EnvelopeMethod` gets them.

    They are those of a `GarmentTrial`, from filters that run forwards only.

    Attributes
    ----------
    signals : numpy.ndarray
        (sample, electrode) in volts: the samples since the frame before.
    envelopes : numpy.ndarray
        Each electrode's envelope in volts at the frame's end. A bad electrode is rebuilt from its neighbours.
    bad : numpy.ndarray of bool
        Whether each electrode is bad just now.

    Examples
    --------
    >>> def sixth_electrode_v(frame: nmsgarment.GarmentFrame):
    ...     return frame.envelopes[5]
    """

    signals: np.ndarray
    envelopes: np.ndarray
    bad: np.ndarray


class EnvelopeMethod(ABC):
    """The base of your own method from a garment's electrodes to muscle envelopes.

    Write `predict`, `fit` if the method learns, and `stream` if it is to run live. The package makes one instance for
    each garment, and a new one after `fit`, so keep all that is learned in `state`.

    Attributes
    ----------
    Settings : type
        Set this to a subclass of `nmsgarment.Settings` to give the method a table `[methods.NAME]`.
    settings : Settings
        That table's values.
    state : dict of str to numpy.ndarray
        Arrays of numbers, under names without a /. This is all that a saved model keeps of the method.
    pairs : dict of str to tuple of int
        The two electrodes of each muscle in the garment's `pairs`, from 1. It is empty if there are none.
    rows, columns : int
        Of the garment's grid.
    segment : str
        "shank", "thigh", or empty for another grid.

    Examples
    --------
    >>> class FirstElectrode(nmsgarment.EnvelopeMethod):
    ...     def predict(self, trial):
    ...         chosen = trial.envelopes.select([str(first) for first, _ in self.pairs.values()])
    ...         return dataclasses.replace(chosen, channels=tuple(self.pairs))
    >>> nmsgarment.register_envelope_method("first-electrode", FirstElectrode)
    """

    Settings: ClassVar[type[tables.Settings]] = tables.Settings

    def __init__(self, garment: Garment, settings: Any) -> None:
        self.settings = settings
        self.pairs = dict(garment.pairs)
        self.rows, self.columns = garment.layout.rows, garment.layout.columns
        self.segment = garment.layout.segment
        self.state: dict[str, np.ndarray] = {}

    def fit(self, trials: Sequence[GarmentTrial], *, seed: int) -> None:  # noqa: B027 (a method need not learn)
        """Learn from the calibration, and keep the outcome in `state`. By default nothing is learned.

        Parameters
        ----------
        trials : sequence of GarmentTrial
            The calibrate and MVC trials. Validation trials never come here.
        seed : int
            For anything random, so that the same seed gives the same result.

        Examples
        --------
        >>> def fit(self, trials, *, seed):
        ...     self.state["mean_v"] = np.concatenate([trial.envelopes.data for trial in trials]).mean(axis=0)
        """

    @abstractmethod
    def predict(self, trial: GarmentTrial) -> TimeSeries:
        """Give one trial's muscle envelopes.

        Parameters
        ----------
        trial : GarmentTrial
            Any trial of this garment.

        Returns
        -------
        TimeSeries
            Smooth envelopes on the trial's clock, at any rate and in any unit, with the same channels in every
            trial. Name those for muscles: TA, EHL, PL, PB, GM, GL, SOL, ST, BF, VL, VM, RF, or what the study's
            `[muscles]` connects. They are then resampled at 100 Hz, and scaled from 0 at rest to 1 at the
            calibration's peak.

        Examples
        --------
        >>> def predict(self, trial):
        ...     return dataclasses.replace(trial.envelopes.select(["6"]), channels=("TA",))
        """

    def stream(self) -> Callable[[GarmentFrame], np.ndarray]:
        """Make the method's causal form, for live use. By default a method has none.

        Returns
        -------
        callable
            It is called with each `GarmentFrame` in turn, and returns one value for each channel of `predict`, in the
            same order and unit. It may keep whatever it needs of earlier frames.

        Raises
        ------
        InputError
            If the method cannot run live.

        Examples
        --------
        >>> def stream(self):
        ...     return lambda frame: frame.envelopes[[5]]
        """
        cause = f"the plug-in {type(self).__name__} does not run live"
        raise InputError(cause, "Give it a `stream`, or calibrate with a built-in envelope method.")
