"""From excitation to activation: delay, second-order dynamics and the shape factor."""

from collections.abc import Mapping

import torch
from torch import Tensor

from nmsgarment.muscle.recurrence import previous, recurrence


def activate(excitation: Tensor, values: Mapping[str, Tensor], step_s: float) -> Tensor:
    """Return the activation for an excitation (..., time, muscle), by Zondag (2021), equations IV.1 and IV.2.

    `values` are the muscles' parameters by name.

    Departure: the two poles are time constants, not the coefficients c1 and c2, which hold at one frame rate only. A
    pole at -c corresponds to a time constant of -step / ln(-c).
    """
    neural = _delay(excitation, values["delay_s"] / step_s)
    for time_constant in ("fast_time_constant_s", "slow_time_constant_s"):
        neural = _lag(neural, values[time_constant] / step_s)
    return _shape(neural, values["shape_factor"])


def _delay(signal: Tensor, steps: Tensor) -> Tensor:
    """Delay the signal by that many steps. Interpolation between samples makes the delay differentiable."""
    whole = steps.detach().floor()
    index = torch.arange(signal.shape[-2], device=signal.device)[:, None] - whole.long()
    newer = signal.gather(-2, index.clamp(min=0).expand_as(signal))
    older = signal.gather(-2, (index - 1).clamp(min=0).expand_as(signal))
    return torch.lerp(newer, older, steps - whole)


def _lag(signal: Tensor, steps: Tensor) -> Tensor:
    """Apply a first-order lag that starts in steady state. It is exact for a signal that is linear between samples."""
    carry = torch.exp(-1 / steps)
    mean_response = -steps * torch.expm1(-1 / steps)
    drive = (1 - mean_response) * signal + (mean_response - carry) * previous(signal)
    return recurrence(carry, torch.cat([signal[..., :1, :], drive[..., 1:, :]], dim=-2))


def _shape(neural: Tensor, factor: Tensor) -> Tensor:
    """Bend the neural drive into the activation, along an exponential from (0, 0) to (1, 1)."""
    linear = factor.abs() < 1e-5  # the formula is 0 / 0 there, so its series stands in
    safe = torch.where(linear, torch.ones_like(factor), factor)
    series = neural + 0.5 * factor * neural * (neural - 1)
    return torch.where(linear, series, torch.expm1(safe * neural) / torch.expm1(safe))
