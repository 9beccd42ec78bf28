"""The named residuals by which a prior is judged on one study's trials: its torque, and what physiology knows.

Torque alone cannot tell how muscles share a load, or where a fibre works. So the fit across people also takes a few
findings on healthy walking as observations. No subject's own calibration does: they reach it through the prior.
docs/torque.md has the sources.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import constants
from torch import Tensor

from nmsgarment.calibration.residuals import Batch, TorqueErrors
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.signals.gaps import START_UP_S
from nmsgarment.subject import anatomy

_TORQUE_WEIGHT = 70.0  # of 1 − R² at each joint, against the other residuals, which are in SDs
_TYPICAL_MISFIT = 0.5  # a trial whose 1 − R² is far above this has a fault of its EMG, and counts for less
_CALIBRATION_SHARE = 0.6  # how much the calibrate trials count, against the validate trials
_LEAST_SD_NM_KG = 0.03
EARLY_STANCE_S = 0.2
# Each is a mean and an SD.
_PEAK_ERROR = (0.0, 0.05)  # of the ankle's peak
SOLEUS_LONGEST = (0.97, 0.07)  # optimal lengths
_SOLEUS_LOADED = (0.8, 0.08)  # optimal lengths
_GASTROCNEMIUS_LONGEST = (1.0, 0.2)  # optimal lengths
SOLEUS_IN_SWING = (0.0, 0.08)  # body weights
RECTUS_IN_EARLY_STANCE = (0.0, 0.2)  # body weights


class TrialScores:
    """The residuals of one study, for a batch with one piece of each trial.

    Parameters
    ----------
    batch : Batch
    ankle : int
        Which of its joints is the ankle.
    stance : numpy.ndarray of bool
        (piece, time)
    held_out, walking : numpy.ndarray of bool
        By piece.
    mtus : sequence of str
    mass_kg : float
    """

    def __init__(
        self,
        batch: Batch,
        ankle: int,
        stance: np.ndarray,
        held_out: np.ndarray,
        walking: np.ndarray,
        mtus: Sequence[str],
        mass_kg: float,
    ) -> None:
        self.batch = batch
        self._ankle = ankle
        shares = np.where(held_out, 1 / max(held_out.sum(), 1), _CALIBRATION_SHARE / max((~held_out).sum(), 1))
        self._shares = shares / shares.sum()
        self._weight_n = mass_kg * constants.g
        self._groups = np.array([anatomy.group_of(mtu) for mtu in mtus])

        scored = batch.scored.numpy()
        has_stance = (scored & stance).any(axis=1)
        in_stance = np.where(has_stance[:, None], stance, True)
        stance_nm = np.ma.masked_invalid(np.where(in_stance[..., None], batch.reference_nm, np.nan))
        sd_nm = np.hypot(stance_nm.std(axis=1).filled(0), _LEAST_SD_NM_KG * mass_kg)
        per_frame = _TORQUE_WEIGHT * self._shares / scored.sum(axis=1)
        self._torque = TorqueErrors(batch, torch.tensor(per_frame[:, None] ** 0.5 / sd_nm)[:, None])

        # Each of these masks or weighs the frames (piece, time) that one finding is about.
        self._walks = np.flatnonzero(walking & has_stance)
        self._settled = scored & (np.arange(stance.shape[1]) >= START_UP_S * ENVELOPE_RATE_HZ)
        self._swing = self._settled & ~stance
        early_frames = round(EARLY_STANCE_S * ENVELOPE_RATE_HZ)
        stance_before = np.pad(stance, ((0, 0), (early_frames, 0)))[:, : stance.shape[1]]
        self._early_stance = scored & stance & ~stance_before
        self._plantar_flexion_nm = (-batch.reference_nm[..., ankle]).nan_to_num().clamp(min=0).numpy()

    def __call__(self, states: MuscleStates) -> dict[str, Tensor]:
        """Return the terms (row, variant, MTU) of each residual. The torque's come first."""
        force = states.force_n / self._weight_n
        fibre = states.normalised_fibre_length
        ankle_nm = -states.force_n * self.batch.arms_m[..., None, :, self._ankle]
        # The high power leaves weight only on the frames near the reference's peak.
        peak = (self._plantar_flexion_nm / self._plantar_flexion_nm.max(axis=1, keepdims=True).clip(1e-9)) ** 16
        peak_nm = (peak * self._plantar_flexion_nm).sum(axis=1) / peak.sum(axis=1).clip(1e-9)
        # Over all MTUs, this adds up to the relative error of the ankle's torque.
        of_peak = ankle_nm / torch.tensor(peak_nm.clip(1))[:, None, None, None] - 1 / len(self._groups)
        everyone = np.ones(len(self._groups))
        soleus = self._mean_of("soleus")
        gastrocnemius = self._mean_of("gastrocnemii")
        return {
            "torque": self._torque(states),
            "ankle_peak": self._finding(of_peak, peak, everyone, _PEAK_ERROR),
            "soleus_longest": self._finding(fibre, self._longest(fibre, soleus), soleus, SOLEUS_LONGEST),
            "soleus_loaded": self._finding(fibre, self._plantar_flexion_nm**3, soleus, _SOLEUS_LOADED),
            "gastrocnemius_longest": self._finding(
                fibre, self._longest(fibre, gastrocnemius), gastrocnemius, _GASTROCNEMIUS_LONGEST
            ),
            "soleus_in_swing": self._finding(force, self._swing, soleus, SOLEUS_IN_SWING),
            "rectus_in_early_stance": self._finding(
                force, self._early_stance, self._mean_of("rect_fem"), RECTUS_IN_EARLY_STANCE
            ),
        }

    def cost(self, residuals: dict[str, np.ndarray]) -> float:
        """Add up the squares, with the torque of each piece and joint under a soft L1 loss."""
        misfits = self._misfits(residuals)
        softened = 2 * _TYPICAL_MISFIT * (np.sqrt(1 + misfits / _TYPICAL_MISFIT) - 1)
        findings = sum(residual @ residual for name, residual in residuals.items() if name != "torque")
        return float(_TORQUE_WEIGHT * self._shares @ softened.sum(axis=1) + findings)

    def weights(self, residuals: dict[str, np.ndarray]) -> np.ndarray:
        """Return the weight of each row under which plain least squares has the gradient of `cost`."""
        of_torque = (1 + self._misfits(residuals) / _TYPICAL_MISFIT) ** -0.25
        weights = np.ones(sum(map(len, residuals.values())))
        weights[: len(residuals["torque"])] = of_torque[self._torque.pieces, self._torque.joints]
        return weights

    def _misfits(self, residuals: dict[str, np.ndarray]) -> np.ndarray:
        """Return about 1 − R² of the torque, as (piece, joint)."""
        summed = np.zeros((len(self._shares), self.batch.reference_nm.shape[-1]))
        np.add.at(summed, (self._torque.pieces.numpy(), self._torque.joints.numpy()), residuals["torque"] ** 2)
        return summed / (_TORQUE_WEIGHT * self._shares[:, None])

    def _mean_of(self, group: str) -> np.ndarray:
        """Return the weights, by MTU, that average this group's members."""
        members = self._groups == group
        return members / max(members.sum(), 1)

    def _longest(self, fibre: Tensor, mtus: np.ndarray) -> np.ndarray:
        """Return the mask (piece, time) of where the fibres, averaged with the weights `mtus`, are longest."""
        length = np.where(self._settled, fibre[:, :, 0].numpy() @ mtus, -np.inf)
        return self._settled & (length == length.max(axis=1, keepdims=True))

    def _finding(self, values: Tensor, frames: np.ndarray, mtus: np.ndarray, expected: tuple[float, float]) -> Tensor:
        """Return a row per walk: how many SDs the mean of `values` is from what is `expected`.

        `frames` (piece, time) and `mtus` are the weights of that mean.
        """
        mean, sd = expected
        pieces = self._walks[frames[self._walks].any(axis=1)]
        over_time = torch.tensor(frames[pieces] / frames[pieces].sum(axis=1, keepdims=True))
        found = torch.einsum("pt,ptvu->pvu", over_time, values[pieces])
        return (found - mean) * torch.tensor(np.outer(self._shares[pieces] ** 0.5 / sd, mtus))[:, None]
