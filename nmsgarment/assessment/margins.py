"""The 90% intervals that one calibration gives its own forces and torques. docs/torque.md gives the equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from nmsgarment.assessment.band import Band
from nmsgarment.calibration.posterior import ForceSlopes, Posterior, Z
from nmsgarment.calibration.residuals import Batch
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.subject.model import SubjectModel

_USUAL_NOISE = 0.2  # of an active force, as `envelope_noise` in [methods.hill] expects


@dataclass(frozen=True)
class Margins:
    """What a calibration knows of its own errors.

    Attributes
    ----------
    covariance : numpy.ndarray
        Of the unknowns.
    force_noise : numpy.ndarray
        One number: the relative error of each active force.
    mean_active_n : numpy.ndarray
        Each muscle's mean active force in the calibration.
    band, usual_sd : numpy.ndarray
        The arrays of two `Band`s: for the torque's left-out errors, and for the SD that the unknowns give the torque.
    """

    covariance: np.ndarray
    force_noise: np.ndarray
    mean_active_n: np.ndarray
    band: np.ndarray
    usual_sd: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, posterior: Posterior, model: SubjectModel, batch: Batch) -> "Margins":
        """Sum up the posterior of a model that was calibrated on this batch."""
        excitation = torch.tensor(model.excitation(batch.envelopes.numpy()))
        states = model.states(excitation, batch.lengths_m)
        effort_nm = effort(states.force_n[batch.scored].numpy(), batch.arms_m[batch.scored].numpy())
        return cls(
            covariance=posterior.covariance,
            force_noise=np.array([posterior.force_noise]),
            mean_active_n=(states.force_n - states.passive_force_n)[batch.scored].numpy().mean(axis=0),
            band=Band.fit(posterior.left_out_nm, effort_nm).array(),
            usual_sd=Band.fit(posterior.torque_sd_nm, effort_nm).array(),
        )

    @classmethod
    @torch.no_grad()
    def of_prior(cls, covariance: np.ndarray, model: SubjectModel, parts: Sequence[Sequence[np.ndarray]]) -> "Margins":
        """Return those of a model that no torque has narrowed. `parts` are its trials, as from `intervals.arrays`."""
        active_n = []
        for envelopes, lengths_m, _ in parts:
            states = model.states(torch.tensor(model.excitation(envelopes)), torch.tensor(lengths_m))
            active_n.append((states.force_n - states.passive_force_n).numpy())
        no_band = np.zeros((2, parts[0][-1].shape[-1]))
        return cls(covariance, np.array([_USUAL_NOISE]), np.concatenate(active_n).mean(axis=0), no_band, no_band)

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> "Margins | None":
        """Pick them from a method's state. Return None if that does not have them all."""
        names = [field.name for field in fields(cls)]
        return cls(*(arrays[name] for name in names)) if arrays.keys() >= set(names) else None

    def of_forces_n(self, states: MuscleStates, slopes: ForceSlopes) -> np.ndarray:
        """Return half the interval (time, muscle) of each force."""
        # An envelope near its floor does not show that the muscle rests, so the noise never falls to nothing.
        active_n = (states.force_n - states.passive_force_n).numpy()
        noise_n = self.force_noise * np.hypot(active_n, self.mean_active_n)
        return Z * np.sqrt(slopes.force_variance(self.covariance) + noise_n**2)

    def of_torques_nm(self, states: MuscleStates, slopes: ForceSlopes, arms_m: np.ndarray) -> np.ndarray:
        """Return half the interval (time, joint) of each torque."""
        # The band was fitted with the parameters' usual effect in it, so only what exceeds that is added.
        effort_nm = effort(states.force_n.numpy(), arms_m)
        usual_nm = Band(*self.usual_sd).margin_nm(effort_nm)
        unusual_nm = np.sqrt((slopes.torque_variance(self.covariance, arms_m) - usual_nm**2).clip(0))
        return Band(*self.band).margin_nm(effort_nm, unusual_nm)


def effort(force_n: np.ndarray, arms_m: np.ndarray) -> np.ndarray:
    """Add up the muscles' torques whatever their sign. Errors grow with that, even where the torques cancel."""
    return np.einsum("tu,tuj->tj", force_n, np.abs(arms_m))
