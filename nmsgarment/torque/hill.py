"""The Hill model as a torque method: it hands trials to the calibration, and predicts with the subject's model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nmsgarment.calibration import posterior, solver
from nmsgarment.calibration.posterior import ForceSlopes, Posterior
from nmsgarment.calibration.prior import Subject
from nmsgarment.calibration.problem import Problem
from nmsgarment.calibration.residuals import Batch
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.muscle.layer import joint_torque
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import Note
from nmsgarment.runtime import progress
from nmsgarment.runtime.threads import one_blas_thread, one_thread
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.subject.model import SubjectModel
from nmsgarment.torque import intervals, parameter_table, spread
from nmsgarment.torque.base import Fitted, TorqueEstimate, TorqueInputs, TorqueMethod, Trials
from nmsgarment.torque.frames import Frames, effort, joint_columns, per_kg
from nmsgarment.torque.population import Population
from nmsgarment.torque.uncertainty import Band, Z

LONGEST_PIECE_S = 4.0


class Hill(TorqueMethod):
    """Its `state` holds the starting model, the unknowns' offsets from that, and their posterior."""

    settings: Any
    novelty_power = 0.22

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        return hill.synergies > 0

    @property
    def hill_settings(self) -> HillSettings:
        return self.settings if isinstance(self.settings, HillSettings) else self.context.hill

    @property
    def uses_prior(self) -> bool:
        return self.hill_settings.use_population

    @property
    def removes_noise_floor(self) -> bool:
        return self.hill_settings.remove_noise_floor

    @property
    def mtus(self) -> list[str]:
        return list(self.drive.weights)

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
        widths = {name: width.item() for name, width in self.stored("width.").items()}
        return Unknowns(self.subject, self.start, widths)

    @cached_property
    def model(self) -> SubjectModel:
        """The calibrated model."""
        return self.start.moved(self.unknowns.design.offsets(self.unknowns.join(self.state)))

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate. Only the papers' Bayesian search uses the seed."""
        self.calibrate(trials, seed)

    def calibrate(self, trials: Trials, seed: int) -> Problem:
        """Fill in `state`, and return the problem that was solved."""
        settings = self.hill_settings
        trials = intervals.with_smooth_reference(trials, settings.reference_lowpass_hz)
        batch = Batch(*map(torch.tensor, intervals.batch(trials, self.signals, self.mtus, LONGEST_PIECE_S)))
        prior = self.context.prior if self.uses_prior else None
        start = self.subject.starting_model(intervals.tracked_envelopes(trials, self.signals), prior)
        self.state = {f"start.{name}": array for name, array in start.arrays().items()}
        self.state |= {f"width.{name}": np.array([width]) for name, width in (prior.widths if prior else {}).items()}
        problem = Problem(self.start, self.unknowns, batch, settings)

        with one_thread(), one_blas_thread(), progress.stage("Calibrating the muscles", 1):
            if settings.optimiser == "bayesian":
                vector = solver.search_bayesian(problem, seed)
            else:
                vector, disputed = solver.from_fixed_starts(problem)
                self.state["disputed"] = disputed.astype(np.uint8)
            self.keep(vector)
            self._assess(problem, vector)
        return problem

    def keep(self, vector: np.ndarray) -> None:
        """Make this vector of unknowns the calibrated one."""
        self.state |= self.unknowns.split(vector)
        vars(self).pop("model", None)

    def learn_from(self, population: Population, trials: Trials) -> None:
        self.state["hill_band"] = population.of_joints(joint_columns(self)).hill_band

    def completed(self, estimate: TorqueEstimate, inputs: TorqueInputs, distance: TimeSeries | None) -> TorqueEstimate:
        if not (estimate.torque_margin and "hill_band" in self.state):
            return super().completed(estimate, inputs, distance)
        margin = spread.hill_margin(Frames.of(self, inputs, estimate, distance), self.state["hill_band"])
        return replace(estimate, torque_margin=replace(estimate.torque, data=margin / abs(per_kg(self))))

    @torch.no_grad()
    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        found = [(interval.lengths, self._simulate(interval, inputs)) for interval in intervals.intervals(inputs)]
        return self.estimate(inputs.lengths, found, self.hill_settings.output_lowpass_hz)

    def estimate(
        self, clock: TimeSeries, found: list[tuple[TimeSeries, dict[str, Any]]], cutoff_hz: float
    ) -> TorqueEstimate:
        """From the fields of each interval, on the interval's own clock."""
        fields: dict[str, Any] = {}
        for name in found[0][1] if found else ["torque"]:
            channels = self.columns if name.startswith("torque") else self.mtus
            parts = [
                replace(interval, data=np.asarray(values[name]), channels=tuple(channels)) for interval, values in found
            ]
            parts = [lowpass(part, cutoff_hz) if name == "torque" and cutoff_hz else part for part in parts]
            unit = "N·m" if name.startswith("torque") else "N" if "force" in name else ""
            fields[name] = intervals.gathered(clock, parts, channels, unit)
        return TorqueEstimate(**fields)

    def fitted(self) -> list[Fitted]:
        vector = self.unknowns.join(self.state)
        return parameter_table.rows(self.unknowns, self.start, vector, self.state.get("covariance"))

    def calibrated_muscles(self) -> tuple[Muscle, ...]:
        return self.model.muscles

    def undetermined_muscles(self) -> list[str]:
        return self._marked("left_to_prior") + self._marked("disputed")

    def calibration_notes(self) -> list[Note]:
        mtus = self._marked("disputed")
        if not mtus:
            return []
        message = (
            f"Calibrations from other starting values fit as well, with other forces in {', '.join(mtus)}. "
            "Those forces are not determined."
        )
        remedy = "Calibrate on more strides, or on other speeds and tasks."
        return [Note("forces-undetermined", message, remedy, signals=tuple(mtus))]

    @staticmethod
    def fields(states: MuscleStates, arms: Tensor) -> dict[str, Any]:
        return {
            "torque": joint_torque(states.force_n, arms),
            "activations": states.activation,
            "forces": states.force_n,
            "passive_forces": states.passive_force_n,
            "fibre_lengths": states.normalised_fibre_length,
        }

    def _marked(self, mask: str) -> list[str]:
        return [mtu for mtu, marked in zip(self.mtus, self.state.get(mask, ()), strict=False) if marked]

    def _simulate(self, interval: TorqueInputs, whole: TorqueInputs) -> dict[str, Any]:
        envelopes, lengths, arms = intervals.arrays(interval, self.signals, self.mtus)
        excitation = self.model.excitation(envelopes)
        states = self.model.states(torch.tensor(excitation), torch.tensor(lengths))
        fields = self.fields(states, torch.tensor(arms)) | {"excitations": excitation}
        if "covariance" not in self.state:  # which a model of format 1 lacks
            return fields
        covariance = self.state["covariance"]
        slopes = ForceSlopes.of(self.model, self.unknowns.design, torch.tensor(envelopes), torch.tensor(lengths))

        # An envelope near its floor does not show that the muscle rests, so the noise never falls to nothing.
        active_n = (states.force_n - states.passive_force_n).numpy()
        noise_n = self.state["force_noise"] * np.hypot(active_n, self.state["mean_active_n"])
        margins_n = Z * np.sqrt(slopes.force_variance(covariance) + noise_n**2)
        fields["force_margins"] = np.where(np.isin(self.mtus, self.drive.unmeasured), np.nan, margins_n)

        # The band was fitted with the parameters' usual effect in it, so only what exceeds that is added.
        effort_nm = effort(states.force_n.numpy(), arms)
        usual_nm = Band(*self.state["usual_sd"]).margin_nm(effort_nm)
        unusual_nm = np.sqrt((slopes.torque_variance(covariance, arms) - usual_nm**2).clip(0))
        fields["torque_margin"] = Band(*self.state["band"]).margin_nm(effort_nm, unusual_nm)
        return fields

    @torch.no_grad()
    def _assess(self, problem: Problem, vector: np.ndarray) -> None:
        found, batch = Posterior.at(problem, vector), problem.batch
        excitation = torch.tensor(self.model.excitation(batch.envelopes.numpy()))
        states = self.model.states(excitation, batch.lengths_m)
        effort_nm = effort(states.force_n[batch.scored].numpy(), batch.arms_m[batch.scored].numpy())
        active_n = (states.force_n - states.passive_force_n)[batch.scored].numpy()
        self.state |= {
            "variance": batch.variance_nm2().numpy(),
            "covariance": found.covariance,
            "force_noise": np.array([found.force_noise]),
            "mean_active_n": active_n.mean(axis=0),
            "band": Band.fit(found.left_out_nm, effort_nm).array(),
            "usual_sd": Band.fit(found.torque_sd_nm, effort_nm).array(),
            "left_to_prior": posterior.left_to_the_prior(problem, vector, found.covariance).astype(np.uint8),
        }
