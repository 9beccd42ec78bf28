"""The named residuals that compare the muscles with the recordings. docs/torque.md gives their equations.

Every residual is a sum over MTUs of terms that each depend on one MTU alone. So one run of the Hill layer per kind of
parameter gives the slopes in all unknowns, however many there are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nmsgarment.calibration.design import Design
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.subject.model import Offsets, SubjectModel, VariantStates

# From the states of several variants of a model to each named residual's terms, (row, variant, MTU)
Residuals = Callable[[VariantStates], dict[str, Tensor]]
_LEAST_VARIANCE_NM2 = 0.01
_USUAL_ERROR = 0.2  # of the torque, in its SDs, as `prior_weight_s` expects
_STEP = 1e-5  # of an offset


@dataclass(frozen=True)
class Batch:
    """Pieces of trials. Each tensor is (piece, time, ...).

    Attributes
    ----------
    envelopes, lengths_m : torch.Tensor
        By signal, and by MTU.
    arms_m : torch.Tensor
        By MTU and joint.
    reference_nm : torch.Tensor
        By joint. It is NaN wherever that joint is not scored.
    fascicles_m : torch.Tensor, optional
        By MTU, and NaN wherever ultrasound has not measured it.
    """

    envelopes: Tensor
    lengths_m: Tensor
    arms_m: Tensor
    reference_nm: Tensor
    fascicles_m: Tensor | None = None

    @property
    def scored(self) -> Tensor:
        """(piece, time): the frames in which any joint's torque is known."""
        return self.reference_nm.isfinite().any(dim=-1)

    def variance_nm2(self) -> Tensor:
        """Return each joint's variance of the reference over all pieces."""
        return _variance(self.reference_nm.flatten(0, 1))[0]


class TorqueErrors:
    """The torque's error in each frame and joint that is scored, times a weight.

    Parameters
    ----------
    batch : Batch
    weights : torch.Tensor
        Per N·m. It broadcasts to (piece, time, joint).

    Attributes
    ----------
    pieces, frames, joints : torch.Tensor
        Where each row comes from.
    weights : torch.Tensor
        Of each row.
    levers : torch.Tensor
        (row, 1, MTU): the weighted moment arms.
    """

    def __init__(self, batch: Batch, weights: Tensor) -> None:
        known = batch.reference_nm.isfinite()
        self.pieces, self.frames, self.joints = known.nonzero().T
        self.weights = weights.expand_as(known)[known]
        self.levers = (self.weights[:, None] * batch.arms_m.transpose(-1, -2)[known]).unsqueeze(1)
        self._target_per_mtu = (self.weights * batch.reference_nm[known] / self.levers.shape[-1])[:, None, None]

    def torques(self, force_n: Tensor) -> Tensor:
        """Return each MTU's weighted torque, (row, variant, MTU)."""
        return force_n[self.pieces, self.frames] * self.levers

    def __call__(self, states: MuscleStates) -> Tensor:
        """Return the terms (row, variant, MTU) whose sum over the MTUs is the weighted error."""
        return self.torques(states.force_n) - self._target_per_mtu


class Misfit:
    """The residuals of a calibration, without its prior. Their squares add up to a mean over the scored frames.

    Parameters
    ----------
    batch : Batch
    settings : HillSettings
    start : SubjectModel
    variance_nm2 : torch.Tensor
        Of each joint's reference, over the whole calibration.
    """

    def __init__(self, batch: Batch, settings: HillSettings, start: SubjectModel, variance_nm2: Tensor) -> None:
        self._settings, self._scored, self._fascicles_m = settings, batch.scored, batch.fascicles_m
        self._frames = int(self._scored.sum())
        variance = error_scale_nm2(batch.reference_nm, settings, variance_nm2)
        self.torque = TorqueErrors(batch, (self._frames * variance) ** -0.5)
        own = torch.tensor(start.excitation.own).to(batch.arms_m)
        self._signal_shares = (own / own.sum(dim=0).clamp(min=1e-12)).unsqueeze(1)
        self._strength_n = torch.tensor(start.values("max_isometric_force_n")).to(own)

    def __call__(self, states: VariantStates) -> dict[str, Tensor]:
        """Return the terms of each residual whose weight is not 0."""
        settings = self._settings
        terms = {"torque": self.torque(states)}
        if settings.envelope_noise:
            terms["envelope_noise"] = settings.envelope_noise * self.torque_by_signal(states)
        if settings.fibre_length_weight:
            fibre = states.normalised_fibre_length
            outside = fibre - fibre.clamp(*settings.fibre_length_range)
            terms["fibre_length"] = self._each_mtu(outside, settings.fibre_length_weight)
        if self._fascicles_m is not None:
            terms["fascicles"] = self._fascicle_errors(states, self._fascicles_m)
        if settings.activation_weight:
            terms["activation"] = self._each_mtu(states.activation, settings.activation_weight)
        if settings.effort_weight:
            terms["effort"] = self._each_mtu(states.force_n / self._strength_n, settings.effort_weight)
        if settings.passive_weight:
            passive = _norm(self.torque.torques(states.passive_force_n))
            terms["passive"] = settings.passive_weight**0.5 * passive.diag_embed().transpose(0, 1)
        return terms

    def torque_by_signal(self, states: MuscleStates) -> Tensor:
        """Return a row per joint and signal: the RMS of the active torque that the signal drives.

        Noise of relative size s on each envelope adds s² times these squares to the expected squared error.
        """
        active = self.torque.torques(states.force_n - states.passive_force_n)
        by_joint = [_norm(active[self.torque.joints == joint]) for joint in self.torque.joints.unique()]
        return torch.cat([self._signal_shares * of_joint for of_joint in by_joint])

    def _fascicle_errors(self, states: VariantStates, measured_m: Tensor) -> Tensor:
        """Return a row per measured fascicle length. An error of `fascicle_sd_m` counts as a usual one in torque."""
        pieces, frames, mtus = measured_m.isfinite().nonzero().T
        fibre_m = states.normalised_fibre_length[pieces, frames] * states.optimal_fibre_length_m
        is_measured = torch.eye(measured_m.shape[-1])[mtus].unsqueeze(1)
        errors_m = is_measured * (fibre_m - measured_m[pieces, frames, mtus][:, None, None])
        return errors_m * _USUAL_ERROR / (self._settings.fascicle_sd_m * self._frames**0.5)

    def _each_mtu(self, values: Tensor, weight: float) -> Tensor:
        """Return a row per MTU, whose square is `weight` times the mean square of its values."""
        rms = _norm(values[self._scored]) * (weight / self._frames) ** 0.5
        return rms.diag_embed().transpose(0, 1)


def error_scale_nm2(reference_nm: Tensor, settings: HillSettings, variance_nm2: Tensor) -> Tensor:
    """Return what the squared errors of each piece and joint are divided by, as (piece, 1, joint)."""
    # Against the variance of all trials, a run would drown out a walk.
    variance = torch.lerp(variance_nm2, _variance(reference_nm), settings.balance)
    # An error in where the ground's force acts reaches every joint, however small that joint's own torque.
    variance = variance + settings.shared_error * variance.amax(dim=-1, keepdim=True)
    return variance.clamp(min=_LEAST_VARIANCE_NM2)


@torch.no_grad()
def linearised(
    residuals: Residuals, model: SubjectModel, batch: Batch, offsets: Offsets, design: Design | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each named residual at those offsets, and the slopes of all their rows in the elements of `design`."""
    moved = design.parameters if design else []
    terms = residuals(nudged_states(model, batch.envelopes, batch.lengths_m, offsets, moved))
    values = {name: of_name[:, 0].sum(dim=-1).numpy() for name, of_name in terms.items()}
    if design is None:
        return values, np.zeros((0, 0))
    by_mtu = slopes(torch.cat(list(terms.values())))
    return values, np.tensordot(by_mtu, design.matrix, axes=([1, 2], [1, 2]))


def nudged_states(
    model: SubjectModel, envelopes: Tensor, lengths_m: Tensor, offsets: Offsets, parameters: list[str]
) -> VariantStates:
    """Run the model at those offsets, and then with each of `parameters` a step higher in all MTUs."""
    steps = _STEP * torch.eye(len(parameters) + 1, dtype=torch.float64)[1:]
    nothing = torch.zeros(len(parameters) + 1, len(model.muscles), dtype=torch.float64)
    variants = {name: nothing + offset for name, offset in offsets.items()}
    for name, step in zip(parameters, steps, strict=True):
        variants[name] = variants.get(name, nothing) + step[:, None]
    return model.variants(envelopes, lengths_m, variants)


def slopes(nudged: Tensor) -> np.ndarray:
    """Turn a quantity (..., variant, MTU) of `nudged_states` into its slopes (..., parameter, MTU)."""
    return ((nudged[..., 1:, :] - nudged[..., :1, :]) / _STEP).numpy()


def _norm(values: Tensor) -> Tensor:
    """Return the norm over the first axis, rounded so that it has a slope at 0."""
    return (values.square().sum(dim=0) + 1e-18).sqrt()


def _variance(reference_nm: Tensor) -> Tensor:
    """Return the variance over time, which is kept as an axis. It is 0 for a joint that is never known."""
    centred = reference_nm - reference_nm.nanmean(dim=-2, keepdim=True)
    return centred.square().nanmean(dim=-2, keepdim=True).nan_to_num()
