"""What the calibration leaves uncertain, from its problem linearised at the solution. See docs/torque.md."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from nmsgarment.calibration.design import Design
from nmsgarment.calibration.problem import Problem
from nmsgarment.calibration.residuals import nudged_states, slopes
from nmsgarment.subject.model import SubjectModel

UNDETERMINED_SD = 0.7  # of the prior's
COVERAGE, Z = 0.9, 1.645  # of every interval and band, and how many SDs that is to either side
_FOLDS = 6


@dataclass(frozen=True)
class Posterior:
    """The normal distribution of the unknowns about the solution, and the calibration's own errors.

    Attributes
    ----------
    covariance : numpy.ndarray
        Of the unknowns.
    left_out_nm, torque_sd_nm : numpy.ndarray
        (frame, joint) over the scored frames, and NaN where a joint is not scored: the error had that sixth of the
        frames been left out, and the SD that the unknowns give the torque.
    force_noise : float
        The relative error of each signal's active force that would explain the left-out errors.
    """

    covariance: np.ndarray
    left_out_nm: np.ndarray
    torque_sd_nm: np.ndarray
    force_noise: float

    @classmethod
    def at(cls, problem: Problem, vector: np.ndarray) -> "Posterior":
        """Linearise the problem at its solution. An unknown that was not freed is uncertain too."""
        residuals, jacobian = problem.data_residuals(vector, problem.unknowns.design)
        information = jacobian.T @ jacobian + problem.prior_whitening.T @ problem.prior_whitening
        covariance = np.linalg.inv(information)

        errors = residuals["torque"]
        of_torque = jacobian[: len(errors)]
        left_out = errors.copy()
        for rows in np.array_split(np.arange(len(errors)), _FOLDS):
            fold = of_torque[rows]
            left_out[rows] += fold @ np.linalg.solve(information - fold.T @ fold, fold.T @ errors[rows])
        sds = np.sqrt(((of_torque @ covariance) * of_torque).sum(axis=1))

        known = problem.batch.reference_nm[problem.batch.scored].isfinite().numpy()
        in_nm = np.full((2, *known.shape), np.nan)
        in_nm[:, known] = [left_out, sds] / (problem.misfit.torque.weights.numpy() * problem.data_weight**0.5)
        return cls(covariance, in_nm[0], in_nm[1], _force_noise(problem, vector, left_out))


@dataclass(frozen=True)
class ForceSlopes:
    """The slopes of each MTU's force in the unknowns, on some frames.

    Attributes
    ----------
    by_parameter : numpy.ndarray
        (frame, parameter, MTU): the slopes in the MTU's own offsets.
    design : Design
        From the unknowns to those offsets.
    """

    by_parameter: np.ndarray
    design: Design

    @classmethod
    def of(cls, model: SubjectModel, design: Design, envelopes: Tensor, lengths_m: Tensor) -> "ForceSlopes":
        """Run the model on inputs that are (..., time, channel). Their first axes are joined into one."""
        force_n = nudged_states(model, envelopes, lengths_m, {}, design.parameters).force_n.flatten(0, -3)
        return cls(slopes(force_n), design)

    def force_variance(self, covariance: np.ndarray) -> np.ndarray:
        """Return the variance (frame, MTU) of the forces, if the unknowns have that covariance."""
        matrix = self.design.matrix
        of_offsets = np.einsum("pku,pq,qlu->ukl", matrix, covariance, matrix, optimize=True)
        by_mtu = self.by_parameter.transpose(2, 0, 1)
        return ((by_mtu @ of_offsets) * by_mtu).sum(axis=-1).T.clip(0)

    def torque_variance(self, covariance: np.ndarray, arms_m: np.ndarray) -> np.ndarray:
        """Return the variance (frame, joint) of the torque, for moment arms (frame, MTU, joint)."""
        by_offset = self.by_parameter[:, None] * arms_m.swapaxes(1, 2)[:, :, None]
        by_unknown = np.tensordot(by_offset, self.design.matrix, axes=([2, 3], [1, 2]))
        return ((by_unknown @ covariance) * by_unknown).sum(axis=-1)


def left_to_the_prior(problem: Problem, vector: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Tell for each MTU whether the torque has left its force about as uncertain as the prior alone does."""
    design, batch = problem.unknowns.design, problem.batch
    found = ForceSlopes.of(problem.start.moved(design.offsets(vector)), design, batch.envelopes, batch.lengths_m)
    scored = batch.scored.flatten().numpy()
    after, before = (
        found.force_variance(c)[scored].sum(axis=0) for c in (covariance, problem.unknowns.prior_covariance)
    )
    return after > UNDETERMINED_SD**2 * before


def _force_noise(problem: Problem, vector: np.ndarray, errors: np.ndarray) -> float:
    """Estimate the relative error of each signal's force that would explain the torque's `errors`.

    Torque cannot tell which signal errs, so all are taken to err alike, and each by itself.
    """
    states = problem.states(vector)
    by_signal = problem.misfit.torque_by_signal(states)[:, 0].sum(dim=-1)
    active = float(by_signal.square().sum()) * problem.data_weight
    return float(np.sqrt(errors @ errors / max(active, 1e-12)))
