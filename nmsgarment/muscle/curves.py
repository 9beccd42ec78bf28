"""Normalised force curves. Each returns its value and its slope.

The forms are from De Groote et al. (2016), with the coefficients that OpenSim's
DeGrooteFregly2016Muscle uses.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

# height, centre, and width = a + b × length
_GAUSSIANS = (
    (0.8150671134243542, 1.055033428970575, 0.162384573599574, 0.063303448465465),
    (0.433004984392647, 0.716775413397760, -0.029947116970696, 0.200356847296188),
    (0.1, 1.0, math.sqrt(0.125), 0.0),
)
_VELOCITY = (-0.3211346127989808, -8.149, -0.374, 0.8825327733249912)
_PASSIVE_SHAPE = 4.0
_PASSIVE_ZERO_LENGTH = 0.2
_TENDON_SCALE = 0.2


class DeGroote2016:
    """The curves as OpenSim has them."""

    def active(self, length: Tensor) -> tuple[Tensor, Tensor]:
        value = slope = torch.zeros_like(length)
        for height, centre, base, growth in _GAUSSIANS:
            width = (base + growth * length).clamp(min=1e-3)  # the second width passes zero at 0.15
            distance = (length - centre) / width
            bump = height * torch.exp(-0.5 * distance.square().clamp(max=120))
            value = value + bump
            slope = slope - bump * distance * (base + growth * centre) / width.square()
        return value, slope

    def velocity(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        scale, gain, shift, offset = _VELOCITY
        argument = gain * velocity + shift
        return scale * torch.asinh(argument) + offset, scale * gain * torch.rsqrt(argument.square() + 1)

    def passive(self, length: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        rate = _PASSIVE_SHAPE / strain_at_max_force
        offset = torch.exp(rate * (_PASSIVE_ZERO_LENGTH - 1))
        growth = torch.exp(rate * (length - 1))
        span = math.exp(_PASSIVE_SHAPE) - offset
        return (growth - offset) / span, rate * growth / span

    def tendon(self, strain: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        rate = math.log(1 + 1 / _TENDON_SCALE) / strain_at_max_force
        growth = _TENDON_SCALE * torch.exp(rate * strain)
        return growth - _TENDON_SCALE, rate * growth

    def transmitted(self, force: Tensor) -> Tensor:
        """The part of a fibre's force that a stiff tendon passes on."""
        return force


class PullOnly(DeGroote2016):
    """Departure: a slack tendon carries no force. In OpenSim's curves it pushes with up to 20% of the maximum."""

    def tendon(self, strain: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        sharpness = 2000.0  # rounds the corner over 0.05% strain, so that gradients stay continuous
        value, slope = super().tendon(softplus(strain, sharpness), strain_at_max_force)
        return value, slope * torch.sigmoid(sharpness * strain)

    def transmitted(self, force: Tensor) -> Tensor:
        return softplus(force, 500.0)


CURVES = {"pull-only": PullOnly(), "degroote2016": DeGroote2016()}
