"""The Hill model as a torque method: it hands trials to the calibration, and predicts with the subject's model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nmsgarment.assessment import spread
from nmsgarment.assessment.frames import Frames
from nmsgarment.assessment.margins import Margins, effort
from nmsgarment.calibration import intervals, parameter_table, posterior, solver
from nmsgarment.calibration.parameter_table import Fitted
from nmsgarment.calibration.posterior import ForceSlopes, Posterior
from nmsgarment.calibration.prior import Subject
from nmsgarment.calibration.problem import Problem
from nmsgarment.calibration.residuals import Batch
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.errors import InputError
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.muscle.layer import HillLayer, joint_torque
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.muscle.tissue import tissue_in
from nmsgarment.notes import Note
from nmsgarment.population.storage import STEMS, Bands
from nmsgarment.runtime import progress
from nmsgarment.runtime.threads import one_blas_thread, one_thread
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs, Trials
from nmsgarment.subject.model import SubjectModel
from nmsgarment.subject.stream import MuscleStream
from nmsgarment.torque.base import FrameEstimate, TorqueEstimate, TorqueMethod

LONGEST_PIECE_S = 4.0
_BY_JOINT = ("torque", "torque_margin")  # the other fields of an estimate are by muscle
_UNITS = dict.fromkeys(_BY_JOINT, "N·m") | dict.fromkeys(("forces", "passive_forces", "force_margins"), "N")
_UNITS |= {"fibre_lengths_m": "m", "muscle_stiffness": "N/m"}

Fields = dict[str, Any]  # arrays (time, channel), by their field in a `TorqueEstimate`
HillStream = Callable[[TorqueFrame], FrameEstimate]


class Hill(TorqueMethod):
    """The method `hill`, and the base of all methods with muscles.

    Its `state` holds the starting model, the unknowns' offsets from that, their posterior, and the band.
    """

    settings: Any
    has_muscles = True
    runs_without_plates = True

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        """Keep the muscles without EMG if synergies are to drive them."""
        return hill.synergies > 0

    @property
    def hill_settings(self) -> HillSettings:
        """The table [methods.hill], also in a subclass that has a table of its own."""
        return self.settings if isinstance(self.settings, HillSettings) else self.context.hill

    @property
    def uses_prior(self) -> bool:
        """Whether the muscles start from the population's."""
        return self.hill_settings.use_population

    @property
    def removes_noise_floor(self) -> bool:
        """Whether a risen noise floor is taken out of the envelopes."""
        return self.hill_settings.remove_noise_floor

    @property
    def stems(self) -> list[str]:
        """The names of the estimated coordinates, without the side."""
        return [coordinate.stem for coordinate in self.coordinates]

    @property
    def per_kg(self) -> np.ndarray:
        """For each joint, the factor from the model's N·m to the N·m/kg that compare between people."""
        return np.array([coordinate.sign for coordinate in self.coordinates]) / self.context.mass_kg

    @property
    def subject(self) -> Subject:
        """What is known of the person before calibration."""
        return Subject(tuple(self.muscles), self.drive, self.hill_settings, self.context.mass_kg, self.has_mvc)

    @cached_property
    def start(self) -> SubjectModel:
        """The model at the centre of the prior."""
        settings = self.hill_settings
        return SubjectModel.from_arrays(self.stored("start."), self.mtus, settings.tendon, settings.curves)

    @cached_property
    def unknowns(self) -> Unknowns:
        """The parameters that are calibrated, with their bounds and prior."""
        widths = {name: width.item() for name, width in self.stored("width.").items()}
        return Unknowns(self.subject, self.start, widths)

    @cached_property
    def model(self) -> SubjectModel:
        """The calibrated model."""
        return self.start.moved(self.unknowns.design.offsets(self.unknowns.join(self.state)))

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate, or with no reference take the typical muscles. Only the papers' search uses the seed."""
        if intervals.have_reference(trials):
            self.calibrate(trials, seed)
            return
        self.keep_typical(trials)
        parts = [part for inputs, _ in trials for part in intervals.intervals(inputs)]
        arrays = [intervals.arrays(part, self.signals, self.mtus) for part in parts]
        self.state |= vars(Margins.of_prior(self.unknowns.prior_covariance, self.model, arrays))

    def keep_typical(self, trials: Trials) -> None:
        """Begin the `state` with the centre of the prior as the calibrated model."""
        self._keep_start(trials)
        self.keep(self.unknowns.centres.clip(*self.unknowns.bounds))

    def calibrate(self, trials: Trials, seed: int) -> Problem:
        """Fill in `state`, and return the problem that was solved."""
        settings = self.hill_settings
        trials = intervals.with_smooth_reference(trials, settings.reference_lowpass_hz)
        has_fascicles = any(inputs.fascicles for inputs, _ in trials)
        arrays = intervals.batch(trials, self.signals, self.mtus, LONGEST_PIECE_S, with_fascicles=has_fascicles)
        batch = Batch(*map(torch.tensor, arrays))
        self._keep_start(trials)
        self.state["variance"] = batch.variance_nm2().numpy()
        problem = Problem(self.start, self.unknowns, batch, settings)
        with one_thread(), one_blas_thread(), progress.stage("Calibrating the muscles", 1):
            if settings.optimiser == "bayesian":
                vector = solver.search_bayesian(problem, seed)
            else:
                vector, disputed = solver.from_fixed_starts(problem)
                self.state["disputed"] = disputed.astype(np.uint8)
            self.keep(vector)
            self._keep_posterior(problem, vector)
        return problem

    def bands(self, trials: Trials) -> Bands:
        """Return the bands of the people who were left out, and had force plates or none, as these trials do."""
        assert self.context.population is not None
        population = self.context.population.of_joints(self.stems)
        bands = population.bands if intervals.have_reference(trials) else population.bands_without_plates
        assert bands is not None
        return bands

    def keep(self, vector: np.ndarray) -> None:
        """Make this vector of unknowns the calibrated one."""
        self.state |= self.unknowns.split(vector)
        vars(self).pop("model", None)

    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Estimate a trial, with the band that errors on other people give at its distance from the calibration."""
        estimate = replace(self.muscle_estimate(inputs), distance=self.distance(inputs))
        if not (estimate.torque_margin and "hill_band" in self.state):
            return estimate
        frames = self.frames(inputs, estimate)
        return self.with_band(estimate, frames, spread.hill_margin(frames, self.state["hill_band"]))

    def with_band(self, estimate: TorqueEstimate, frames: Frames, margin: np.ndarray) -> TorqueEstimate:
        """Give an estimate the population's half band `margin`, in N·m/kg, or its own if it was not fitted on gait."""
        if "own_band" in self.state:
            margin = spread.own_where_calibrated(frames, margin)
        return replace(estimate, torque_margin=replace(estimate.torque, data=margin / abs(self.per_kg)))

    @torch.no_grad()
    def muscle_estimate(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Run the muscles on a trial. The margins are those of the calibration's own errors."""
        found = [(interval.lengths, self._simulate(interval, inputs)) for interval in intervals.intervals(inputs)]
        return self.gathered(inputs.lengths, found, self.hill_settings.output_lowpass_hz)

    def stream(self, *, lag_s: float) -> HillStream:
        """Make the causal form, which gives the muscles' forces too."""
        if self.hill_settings.output_lowpass_hz:
            remedy = "Calibrate without `output_lowpass_hz`."
            raise InputError("this model filters its torque, which looks ahead", remedy)
        muscles = MuscleStream(self.model, lag_s)

        def step(frame: TorqueFrame) -> FrameEstimate:
            force_n, balanced = muscles.step(frame.envelopes, frame.lengths_m)
            return FrameEstimate(force_n @ frame.moment_arms_m, force_n, balanced)

        return step

    def frames(self, inputs: TorqueInputs, estimate: TorqueEstimate, reference: TimeSeries | None = None) -> Frames:
        """Put a `muscle_estimate`, and any reference, in the terms that compare between people."""
        assert estimate.forces and estimate.torque_margin
        torque, per_kg = estimate.torque, self.per_kg
        effort_nm = effort(estimate.forces.data, inputs.moment_arms.select(self.mtus).data)
        reference_nm = reference.at(torque.time_s) if reference else np.full_like(torque.data, np.nan)
        return Frames(
            features=movement.features(inputs.leg),
            hill=torque.data * per_kg,
            margin=estimate.torque_margin.data * abs(per_kg),
            effort=effort_nm * abs(per_kg),
            beyond=estimate.distance.data if estimate.distance else np.zeros((len(torque), 2)),
            reference=reference_nm * per_kg,
            rate_hz=np.full(len(torque), torque.rate_hz),
        )

    def gathered(self, clock: TimeSeries, found: list[tuple[TimeSeries, Fields]], cutoff_hz: float) -> TorqueEstimate:
        """Join the fields of a trial's intervals, each on its own clock, and low-pass the torque unless that is 0."""
        names = list(found[0][1]) if found else ["torque"]
        series: dict[str, Any] = {}
        for name in names:
            channels = self.columns if name in _BY_JOINT else tuple(self.mtus)
            parts = [replace(interval, data=np.asarray(fields[name]), channels=channels) for interval, fields in found]
            if name == "torque" and cutoff_hz:
                parts = [lowpass(part, cutoff_hz) for part in parts]
            series[name] = intervals.gathered(clock, parts, channels, _UNITS.get(name, ""))
        return TorqueEstimate(**series)

    def fitted(self) -> list[Fitted]:
        """List the calibrated values with their intervals."""
        vector = self.unknowns.join(self.state)
        return parameter_table.rows(self.unknowns, self.start, vector, self.state.get("covariance"))

    def calibrated_muscles(self) -> tuple[Muscle, ...]:
        """Return the calibrated model's muscles."""
        return self.model.muscles

    def undetermined_muscles(self) -> list[str]:
        """Name the muscles whose force the torque has not narrowed, or that other starts give another force."""
        return self._marked("left_to_prior") + self._marked("disputed")

    def calibration_notes(self) -> list[Note]:
        """Name the muscles on which other starts disagree, and the coordinates that the population lacks."""
        notes = []
        disputed = self._marked("disputed")
        if disputed:
            message = (
                f"Calibrations from other starting values fit as well, with other forces in {', '.join(disputed)}. "
                "Those forces are not determined."
            )
            remedy = "Calibrate on more strides, or on other speeds and tasks."
            notes.append(Note("forces-undetermined", message, remedy, signals=tuple(disputed)))
        for joint in self.coordinates:
            if joint.stem not in STEMS:
                message = (
                    f"The population has no {joint.words}. Its torque is the muscles' alone, and its band is borrowed "
                    "from the ankle and the knee, so it may not cover 90%."
                )
                notes.append(Note("joint-not-in-population", message, signals=(joint.name,)))
        return notes

    @staticmethod
    def fields(layer: HillLayer, states: MuscleStates, lengths_m: Tensor, arms_m: Tensor) -> Fields:
        """Name the states of the layer's muscles, and their torque, as the fields of an estimate."""
        tissue = tissue_in(states, lengths_m, layer)
        return {
            "torque": joint_torque(states.force_n, arms_m),
            "activations": states.activation,
            "forces": states.force_n,
            "passive_forces": states.passive_force_n,
            "fibre_lengths": states.normalised_fibre_length,
            "fibre_lengths_m": tissue.fibre_length_m,
            "tendon_strains": tissue.tendon_strain,
            "muscle_stiffness": tissue.stiffness_n_m,
        }

    def _keep_start(self, trials: Trials) -> None:
        """Begin the `state` with the centre of the prior, at the EMG's scale in these trials, and with the band."""
        prior = self.context.prior if self.uses_prior else None
        start = self.subject.starting_model(intervals.tracked_envelopes(trials, self.signals), prior)
        self.state = {}
        self.store("start.", start.arrays())
        if prior:
            self.store("width.", {name: np.array([width]) for name, width in prior.widths.items()})
        if self.context.population:
            self.state["hill_band"] = self.bands(trials).hill
        if not self.context.bears_weight:
            self.state["own_band"] = np.ones(1)

    def _marked(self, mask: str) -> list[str]:
        """Name the muscles that this mask in `state` marks, if there is one."""
        return [mtu for mtu, marked in zip(self.mtus, self.state.get(mask, ()), strict=False) if marked]

    def _simulate(self, interval: TorqueInputs, whole: TorqueInputs) -> Fields:
        """Run the muscles over one unbroken interval of the `whole` trial."""
        envelopes, lengths_m, arms_m = intervals.arrays(interval, self.signals, self.mtus)
        excitation = self.model.excitation(envelopes)
        states = self.model.states(torch.tensor(excitation), torch.tensor(lengths_m))
        fields = self.fields(self.model.layer, states, torch.tensor(lengths_m), torch.tensor(arms_m))
        fields["excitations"] = excitation
        margins = Margins.among(self.state)
        if margins:
            slopes = ForceSlopes.of(self.model, self.unknowns.design, torch.tensor(envelopes), torch.tensor(lengths_m))
            unmeasured = np.isin(self.mtus, self.drive.unmeasured)
            fields["force_margins"] = np.where(unmeasured, np.nan, margins.of_forces_n(states, slopes))
            fields["torque_margin"] = margins.of_torques_nm(states, slopes, arms_m)
        return fields

    @torch.no_grad()
    def _keep_posterior(self, problem: Problem, vector: np.ndarray) -> None:
        """Store the band's margins at this solution, and which muscles the torque has left to the prior."""
        found = Posterior.at(problem, vector)
        self.state |= vars(Margins.of(found, self.model, problem.batch))
        self.state["left_to_prior"] = posterior.left_to_the_prior(problem, vector, found.covariance).astype(np.uint8)
