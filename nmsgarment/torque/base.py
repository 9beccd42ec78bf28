"""The interface of torque methods."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nmsgarment.calibration.prior import Prior
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.envelopes.networks import Network
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import Note
from nmsgarment.runtime import settings as tables
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject.drive import Drive
from nmsgarment.torque import novelty

if TYPE_CHECKING:
    from nmsgarment.torque.population import Population


@dataclass(frozen=True)
class TorqueInputs:
    """What a `TorqueMethod` reads of one trial. Each series has its own rate, and is NaN where it is unknown.

    Attributes
    ----------
    envelopes : TimeSeries
        One channel per EMG signal, at 100 Hz: 0 at rest, and 1 at the calibration's peak.
    lengths : TimeSeries
        Of every muscle-tendon unit, in metres, at the motion's rate.
    moment_arms : TimeSeries
        (time, muscle, joint) in metres, for the estimated joints.
    angles : TimeSeries
        "hip", "knee" and "ankle" in radians, with flexion and dorsiflexion positive, on the clock of the lengths.
    reference : TimeSeries or None
        Inverse dynamics in N·m, only for a method that `tracks`.

    Examples
    --------
    >>> def soleus_per_frame(inputs: nmsgarment.TorqueInputs):
    ...     return inputs.envelopes.resample_like(inputs.lengths)["SOL"]
    """

    envelopes: TimeSeries
    lengths: TimeSeries
    moment_arms: TimeSeries  # (time, muscle, joint) for the estimated joints
    images: Mapping[str, TimeSeries] = field(default_factory=dict)  # by garment, where a network reads them
    reference: TimeSeries | None = None  # only for a method that `tracks`
    angles: TimeSeries | None = None  # as `movement.leg_angles` gives them, on the clock of the lengths
    readings: Mapping[str, TimeSeries] = field(default_factory=dict)  # by garment, as in `Extracted`

    @property
    def leg(self) -> TimeSeries:
        """The `angles`, for the steps that need them."""
        assert self.angles is not None
        return self.angles

    def delayed(self, seconds: float) -> "TorqueInputs":
        """With the EMG that much later on the clock."""

        def later(series: TimeSeries) -> TimeSeries:
            return replace(series, start_s=series.start_s + seconds)

        images, readings = ({name: later(s) for name, s in by.items()} for by in (self.images, self.readings))
        return replace(self, envelopes=later(self.envelopes), images=images, readings=readings)


Trials = Sequence[tuple[TorqueInputs, TimeSeries]]  # each with its reference torque


@dataclass(frozen=True)
class TorqueEstimate:
    """What a `TorqueMethod` gives for one trial.

    Attributes
    ----------
    torque : TimeSeries
        In N·m, on the trial's clock, and NaN where there is no estimate.
    torque_margin : TimeSeries, optional
        Half the width of a 90% band in N·m, like `torque`. It is widened away from the calibration.
    activations, forces : TimeSeries, optional
        One channel per muscle: from 0 to 1, and in N.
    notes : tuple of str or Note, optional
        Warnings for the report.

    Examples
    --------
    >>> nmsgarment.TorqueEstimate(result.torque, notes=("The knee is a guess.",)).torque.channels
    ('ankle_angle_r_moment', 'knee_angle_r_moment')
    """

    torque: TimeSeries
    activations: TimeSeries | None = None
    forces: TimeSeries | None = None
    passive_forces: TimeSeries | None = None
    fibre_lengths: TimeSeries | None = None  # in optimal lengths
    excitations: TimeSeries | None = None
    torque_margin: TimeSeries | None = None
    force_margins: TimeSeries | None = None
    envelopes: TimeSeries | None = None  # if the method changes them
    measured_excitations: TimeSeries | None = None  # if it tracks
    remainder: TimeSeries | None = None  # the torque that the forces do not account for
    distance: TimeSeries | None = None  # from the calibration; over 1 is outside it
    notes: tuple[Note | str, ...] = ()


@dataclass(frozen=True)
class Fitted:
    """One calibrated value."""

    parameter: str
    of: str
    start: float
    value: float
    low: float
    high: float
    interval: tuple[float, float] | None = None  # 90%
    determined: bool = True

    @property
    def bound(self) -> str:
        """`lower`, `upper`, or empty if the value is inside its range."""
        slack = 1e-3 * (self.high - self.low)
        return "lower" if self.value <= self.low + slack else "upper" if self.value >= self.high - slack else ""


@dataclass(frozen=True)
class Context:
    """What a method may need beside its own settings."""

    hill: Any = None  # the settings of the Hill model that it starts from
    networks: Mapping[str, Network] = field(default_factory=dict)  # by garment
    checkpoints: Path | None = None
    mass_kg: float = 75.0
    coordinates: Sequence[Coordinate] = ()  # the skeleton's, with their signs
    direct: Any = None  # the settings of the search for an architecture
    prior: Prior | None = None  # from the population, while it is calibrated


class TorqueMethod(ABC):
    """The base of every method from envelopes and muscle geometry to joint torque, and of your own.

    Write `fit` and `predict`. The package makes a new instance after `fit`, so keep all that is learned in `state`.
    The attributes below are public. The class's other members serve the built-in methods, and may change.

    Attributes
    ----------
    Settings : type
        Set this to a subclass of `nmsgarment.Settings` to give the method a table `[methods.NAME]`.
    tracks : bool
        Set this to True if `predict` needs the inverse dynamics. Its results are then never called held out.
    default_envelopes : str or None
        Set this to the envelope method that a garment should get where the study names none.
    settings : Settings
        The values of its table.
    state : dict of str to numpy.ndarray
        Arrays of numbers, under names without a /. This is all that a saved model keeps of the method.
    signals : list of str
        The names of the envelopes.
    columns : tuple of str
        The names of the torques to estimate, such as "ankle_angle_r_moment". They are
        in the study's order, by default with the ankle first.
    muscles : sequence of Muscle
        The scaled model's muscles that the envelopes drive, as `HillLayer` takes them.

    Examples
    --------
    >>> class MeanTorque(nmsgarment.TorqueMethod):
    ...     def fit(self, trials, *, seed):
    ...         self.state["mean_nm"] = np.nanmean(np.concatenate([torque.data for _, torque in trials]), axis=0)
    ...
    ...     def predict(self, inputs):
    ...         data = np.tile(self.state["mean_nm"], (len(inputs.lengths), 1))
    ...         return nmsgarment.TorqueEstimate(dataclasses.replace(inputs.lengths, data=data, channels=self.columns))
    >>> nmsgarment.register_torque_method("mean-torque", MeanTorque)
    """

    Settings: ClassVar[type[tables.Settings]] = tables.Settings
    # What a method declares of its needs
    default_envelopes: ClassVar[str | None] = None  # for a garment, where the study names no envelope method
    uses_population = False  # whether a part of its torque is other people's
    novelty_power = 0.9  # how fast its band widens away from the calibration; chosen on simulated subjects
    tracks = False  # whether `predict` reads the reference, so that its result is no prediction

    def __init__(
        self, muscles: Sequence[Muscle], drive: Drive, settings: Any, *, has_mvc: bool, context: Context | None = None
    ) -> None:
        self.context = context or Context()
        self.muscles, self.drive, self.settings, self.has_mvc = muscles, drive, settings, has_mvc
        self.state: dict[str, np.ndarray] = {}

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        """Whether muscles without EMG stay in its model."""
        return False

    @classmethod
    def second_reading(cls, settings: Any) -> Sequence[str] | None:
        """None, unless its envelope networks should draw on the source model. Then the muscles that this may add."""
        return None

    @abstractmethod
    def fit(self, trials: Trials, *, seed: int) -> None:
        """Learn from the calibration, and keep the outcome in `state`.

        Parameters
        ----------
        trials : sequence of (TorqueInputs, TimeSeries)
            Each calibrate trial, with its inverse dynamics in N·m. That has the `columns`, and is NaN where it is not
            valid. Validation trials never come here.
        seed : int
            For anything random, so that the same seed gives the same result.

        Examples
        --------
        >>> def fit(self, trials, *, seed):
        ...     self.state["peak_nm"] = np.nanmax(np.concatenate([torque.data for _, torque in trials]), axis=0)
        """

    @abstractmethod
    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Estimate one trial's torque.

        Parameters
        ----------
        inputs : TorqueInputs
            The trial's envelopes, muscle geometry and joint angles.

        Returns
        -------
        TorqueEstimate
            Its `torque` is in N·m, with the `columns` as channels.

        Examples
        --------
        >>> def predict(self, inputs):
        ...     data = inputs.envelopes.data @ self.state["weights_nm"]
        ...     torque = dataclasses.replace(inputs.envelopes, data=data, channels=self.columns)
        ...     return nmsgarment.TorqueEstimate(torque)
        """

    def learn_from(self, population: "Population", trials: Trials) -> None:
        """After `fit`: keep what `completed` needs. Without errors on other people, that is `novelty`."""
        self.state |= {f"familiar.{name}": array for name, array in novelty.learn(trials, self.drive.signals).items()}

    def completed(self, estimate: TorqueEstimate, inputs: TorqueInputs, distance: TimeSeries | None) -> TorqueEstimate:
        """What `predict` gave, with the band for a trial this far from the calibration."""
        if not (estimate.torque_margin and (familiar := self.stored("familiar."))):
            return estimate
        margin = novelty.widened(estimate.torque_margin, inputs, self.drive.signals, familiar, self.novelty_power)
        return replace(estimate, torque_margin=margin)

    @property
    def uses_prior(self) -> bool:
        """Whether its muscles start from the population's."""
        return False

    @property
    def removes_noise_floor(self) -> bool:
        return False

    def tuned_networks(self) -> dict[str, Network]:
        """After `fit`, by garment: what takes the place of the envelope network."""
        return {}

    def described(self) -> dict[str, str]:
        """For the report's list of settings."""
        return {}

    def fitted(self) -> list[Fitted]:
        return []

    def calibrated_muscles(self) -> tuple[Muscle, ...]:
        return ()

    def undetermined_muscles(self) -> list[str]:
        """Name the muscles whose force the calibration has not determined."""
        return []

    def calibration_notes(self) -> list[Note]:
        """After `fit`: what the user should know of it."""
        return []

    def stored(self, prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): value for name, value in self.state.items() if name.startswith(prefix)}

    @property
    def signals(self) -> list[str]:
        return self.drive.signals

    @property
    def coordinates(self) -> list[Coordinate]:
        """The coordinates to estimate, in the order of the `columns`."""
        by_name = {coordinate.name: coordinate for coordinate in self.context.coordinates}
        return [by_name[joint] for joint in self.drive.joints]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"{joint}_moment" for joint in self.drive.joints)
