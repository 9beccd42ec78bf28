"""The interface of torque methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from nmsgarment.assessment.coverage import Coverage
from nmsgarment.calibration.parameter_table import Fitted
from nmsgarment.calibration.prior import Prior
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.envelopes.networks import Network
from nmsgarment.errors import InputError
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import Note
from nmsgarment.population.shared import SharedNetwork
from nmsgarment.population.storage import Population
from nmsgarment.runtime import settings as tables
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs, Trials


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
    learned_share: TimeSeries | None = None  # of the torque, that is taken from the joint angles
    fibre_lengths_m: TimeSeries | None = None
    tendon_strains: TimeSeries | None = None
    muscle_stiffness: TimeSeries | None = None  # of each muscle-tendon unit, in N/m


def outputs_of(estimate: TorqueEstimate) -> dict[str, TimeSeries]:
    """Return each series that an estimate has, under the name of its output in a `Result`."""
    renamed = {"forces": "muscle_forces", "force_margins": "muscle_force_margins", "distance": "calibration_distance"}
    return {renamed.get(name, name): value for name, value in vars(estimate).items() if isinstance(value, TimeSeries)}


@dataclass(frozen=True)
class FrameEstimate:
    """What a method with muscles gives for one live frame. `balanced` tells whether every fibre found equilibrium."""

    torque_nm: np.ndarray
    force_n: np.ndarray
    balanced: bool = True


TorqueStream = Callable[[TorqueFrame], np.ndarray | FrameEstimate]


@dataclass(frozen=True)
class Context:
    """What a method may need beside its own settings."""

    hill: Any = None  # the settings of the Hill model that it starts from
    direct: Any = None  # the settings of the search for an architecture
    networks: Mapping[str, Network] = field(default_factory=dict)  # by garment
    mass_kg: float = 75.0
    coordinates: Sequence[Coordinate] = ()  # the skeleton's, with their signs
    # Only while it is calibrated
    checkpoints: Path | None = None
    prior: Prior | None = None
    network: SharedNetwork | None = None
    population: Population | None = None
    bears_weight: bool = True  # whether the foot is on the ground in any of its trials


class TorqueMethod(ABC):
    """The base of every method from envelopes and muscle geometry to joint torque, and of your own.

    Write `fit` and `predict`, and `stream` if it is to run live. The package makes a new instance after `fit`, so keep
    all that is learned in `state`.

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
    uses_network = False  # whether it needs the network that is shared across people
    has_muscles = False  # whether it gives their forces, and so has a band of its own
    runs_without_plates = False  # whether `fit` takes trials whose reference is NaN throughout
    tracks = False  # whether `predict` reads the reference, so that its result is no prediction
    fills_in = False  # whether it finds the excitations of muscles without EMG, even if none has any

    def __init__(
        self, muscles: Sequence[Muscle], drive: Drive, settings: Any, *, has_mvc: bool, context: Context | None = None
    ) -> None:
        self.context = context or Context()
        self.muscles, self.drive, self.settings, self.has_mvc = muscles, drive, settings, has_mvc
        self.state: dict[str, np.ndarray] = {}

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

    def stream(self, *, lag_s: float) -> TorqueStream:
        """Make the method's causal form, for live use. By default a method has none.

        Parameters
        ----------
        lag_s : float
            How much later the live envelopes come than those of the calibration did, since their filters cannot look
            ahead. A method that delays its envelopes should delay them by that much less.

        Returns
        -------
        callable
            It is called with each `TorqueFrame` in turn, and returns the frame's torques in N·m, as an array in the
            order of `columns`. It may keep whatever it needs of earlier frames.

        Raises
        ------
        InputError
            If the method cannot run live.

        Examples
        --------
        >>> def stream(self, *, lag_s):
        ...     return lambda frame: frame.envelopes @ self.state["weights_nm"]
        """
        remedy = "Calibrate `hill`, `fused` or `hybrid`, or a plug-in that has a `stream`."
        raise InputError("this model does not run live", remedy)

    @property
    def signals(self) -> list[str]:
        """The names of the envelopes."""
        return self.drive.signals

    @property
    def mtus(self) -> list[str]:
        """The names of the `muscles`."""
        return list(self.drive.weights)

    @property
    def coordinates(self) -> list[Coordinate]:
        """The coordinates to estimate, in the order of the `columns`."""
        by_name = {coordinate.name: coordinate for coordinate in self.context.coordinates}
        return [by_name[joint] for joint in self.drive.joints]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the torques to estimate."""
        return tuple(coordinate.moment for coordinate in self.coordinates)

    # The hooks below let a built-in method tell the stages what it needs, so that no stage names a method.

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        """Tell whether muscles without EMG stay in the method's model.

        Parameters
        ----------
        hill : HillSettings
            The study's table [methods.hill].

        Returns
        -------
        bool
            By default they do not.
        """
        return False

    @classmethod
    def second_reading(cls, settings: Any) -> Sequence[str] | None:
        """Tell whether the method's envelope networks should draw on the source model too.

        Parameters
        ----------
        settings : Settings
            The method's own table.

        Returns
        -------
        sequence of str or None
            The muscles without a pair that the source model may add. None, the default, leaves the networks alone.
        """
        return None

    @property
    def uses_prior(self) -> bool:
        """Whether its muscles start from the population's."""
        return False

    @property
    def removes_noise_floor(self) -> bool:
        """Whether a noise floor that has risen since the calibration is taken out of its envelopes."""
        return False

    def tuned_networks(self) -> dict[str, Network]:
        """Return the envelope networks that `fit` has trained further.

        Returns
        -------
        dict of str to Network
            By garment, what takes the place of its network. By default there are none.
        """
        return {}

    def described(self) -> dict[str, str]:
        """Describe what `fit` has chosen, for the report's list of settings.

        Returns
        -------
        dict of str to str
            Each line's heading and text.
        """
        return {}

    def fitted(self) -> list[Fitted]:
        """List the calibrated values, for parameters.csv.

        Returns
        -------
        list of Fitted
            It is empty for a method without muscles.
        """
        return []

    def calibrated_muscles(self) -> tuple[Muscle, ...]:
        """Return the muscles with their calibrated parameters.

        Returns
        -------
        tuple of Muscle
            It is empty for a method without muscles.
        """
        return ()

    def undetermined_muscles(self) -> list[str]:
        """Name the muscles whose force the calibration has not determined.

        Returns
        -------
        list of str
            Some of `mtus`.
        """
        return []

    def calibration_notes(self) -> list[Note]:
        """Say what the user should know of the calibration.

        Returns
        -------
        list of Note
            They are saved with the model, and given with every result.
        """
        return []

    def stored(self, prefix: str) -> dict[str, np.ndarray]:
        """Return one group of the arrays in `state`.

        Parameters
        ----------
        prefix : str
            What their names begin with, such as "coverage.".

        Returns
        -------
        dict of str to numpy.ndarray
            By their names without the prefix.
        """
        return {name.removeprefix(prefix): value for name, value in self.state.items() if name.startswith(prefix)}

    def store(self, prefix: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep a group of arrays in `state`, for `stored` to return.

        Parameters
        ----------
        prefix : str
            What their names are to begin with.
        arrays : dict of str to numpy.ndarray
            By the rest of their names.
        """
        self.state |= {prefix + name: array for name, array in arrays.items()}

    def coverage(self) -> Coverage | None:
        """Return the movements and efforts that the calibration covered.

        Returns
        -------
        Coverage or None
            None if the model does not record them.
        """
        stored = self.stored("coverage.")
        return Coverage(**stored) if stored else None

    def distance(self, inputs: TorqueInputs) -> TimeSeries | None:
        """Measure how far a trial is from the calibration.

        Parameters
        ----------
        inputs : TorqueInputs
            The trial.

        Returns
        -------
        TimeSeries or None
            As `Coverage.distance` gives it, or None without a `coverage`.
        """
        coverage = self.coverage()
        return coverage.distance(inputs, self.signals) if coverage else None
