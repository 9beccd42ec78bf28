"""Normalised force curves. Each returns its value and its slope."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import PPoly
from torch import Tensor
from torch.nn.functional import softplus

from nmsgarment.muscle.constants import (
    FORCE_VELOCITY,
    GAUSSIANS,
    NARROWEST_GAUSSIAN,
    PARABOLA_ROUNDING,
    PARABOLA_WIDTH,
    PASSIVE_SHAPE,
    PASSIVE_ZERO_LENGTH,
    PULL_ROUNDING,
    STOP_STIFFNESS,
    TENDON_ROUNDING,
    TENDON_SCALE,
    TENDON_SHAPE,
)
from nmsgarment.numerics.splines import tabulate

PIECES = 4096


class Curves(ABC):
    """A model's curves and `rules` in the form that the compiled kernels need. kernels/loops.py names the entries."""

    rules: np.ndarray

    @property
    @abstractmethod
    def tables(self) -> np.ndarray:
        """The spline tables of the active, velocity, passive and tendon curves, stacked."""

    @abstractmethod
    def constants(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return each muscle's factors on tendon and passive strain, and its passive force's scale and offset."""


class DeGroote2016(Curves):
    """The curves of De Groote et al. (2016), as OpenSim has them."""

    passive_share = 1.0
    rules = np.array([0, 0, STOP_STIFFNESS, np.inf, 1, 0, 0])

    @cached_property
    def tables(self) -> np.ndarray:
        """The four curves' tables. The passive and tendon curves take strain over the strain at maximal force."""

        def table(curve: Callable[[Tensor], tuple[Tensor, Tensor]], low: float, high: float) -> np.ndarray:
            return tabulate(lambda x: torch.stack(curve(torch.tensor(x))).numpy(), low, high, PIECES)

        def passive(strain: Tensor) -> tuple[Tensor, Tensor]:
            growth = torch.exp(PASSIVE_SHAPE * strain)
            return growth, PASSIVE_SHAPE * growth

        def tendon(strain: Tensor) -> tuple[Tensor, Tensor]:
            # The kernels round a slack tendon's corner themselves, so no subclass's curve belongs here.
            return DeGroote2016.tendon(self, strain, torch.ones_like(strain))

        return np.stack(
            [table(self.active, 0, 4.096), table(self.velocity, -8, 8), table(passive, -4, 3), table(tendon, -8, 4)]
        )

    def constants(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return the factors, scale and offset that fit the passive and tendon tables to each muscle."""
        per_strain = 1 / values["passive_strain"]
        offset = np.exp(PASSIVE_SHAPE * (PASSIVE_ZERO_LENGTH - 1) * per_strain)
        scale = self.passive_share / (math.exp(PASSIVE_SHAPE) - offset)
        return [1 / values["tendon_strain"], per_strain, scale, -offset * scale]

    def active(self, length: Tensor) -> tuple[Tensor, Tensor]:
        """Return the active force-length curve, a sum of three bells, and its slope."""
        value = slope = torch.zeros_like(length)
        for height, centre, base, growth in GAUSSIANS:
            width = (base + growth * length).clamp(min=NARROWEST_GAUSSIAN)
            distance = (length - centre) / width
            bump = height * torch.exp(-0.5 * distance.square().clamp(max=120))
            value = value + bump
            slope = slope - bump * distance * (base + growth * centre) / width.square()
        return value, slope

    def velocity(self, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Return the force-velocity curve and its slope, for a velocity in maximal velocities."""
        scale, gain, shift, offset = FORCE_VELOCITY
        argument = gain * velocity + shift
        return scale * torch.asinh(argument) + offset, scale * gain * torch.rsqrt(argument.square() + 1)

    def passive(self, length: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fibre's passive force and its slope in length."""
        rate = PASSIVE_SHAPE / strain_at_max_force
        offset = torch.exp(rate * (PASSIVE_ZERO_LENGTH - 1))
        growth = torch.exp(rate * (length - 1))
        scale = self.passive_share / (math.exp(PASSIVE_SHAPE) - offset)
        return (growth - offset) * scale, rate * growth * scale

    def tendon(self, strain: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tendon's force and its slope in strain."""
        rate = TENDON_SHAPE / strain_at_max_force
        growth = TENDON_SCALE * torch.exp(rate * strain)
        return growth - TENDON_SCALE, rate * growth

    def transmitted(self, force: Tensor) -> Tensor:
        """Return the part of a fibre's force that a stiff tendon passes on, which here is all of it."""
        return force


class PullOnly(DeGroote2016):
    """De Groote's curves with a tendon that cannot push.

    Departure: a slack tendon carries no force. In OpenSim's curves it pushes with up to 20% of the maximum.
    """

    rules = np.array([TENDON_ROUNDING, PULL_ROUNDING, *DeGroote2016.rules[2:]])

    def tendon(self, strain: Tensor, strain_at_max_force: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tendon's force and its slope in strain. Both fall smoothly to 0 as it goes slack."""
        value, slope = super().tendon(softplus(strain, TENDON_ROUNDING), strain_at_max_force)
        return value, slope * torch.sigmoid(TENDON_ROUNDING * strain)

    def transmitted(self, force: Tensor) -> Tensor:
        """Return the fibre's force where it pulls and 0 where it pushes, with a round corner between."""
        return softplus(force, PULL_ROUNDING)


class Tabulated(Curves):
    """CEINMS's curves: four splines that are held beyond their ends.

    Its rules are a third-order velocity up to the maximal one, and fibres from 0.2 to 2 optimal lengths.
    """

    rules = np.array([0, 0, 0, 1, 3, 0.2, 2])

    def __init__(self, splines: Sequence[PPoly]) -> None:
        self.splines = splines

    @cached_property
    def tables(self) -> np.ndarray:
        """The four splines' tables. The passive one takes the fibre's strain in place of its length."""

        def table(spline: PPoly, low: float, high: float, origin: float) -> np.ndarray:
            def held(x: np.ndarray) -> np.ndarray:
                inside = (x + origin).clip(spline.x[0], spline.x[-1])
                return np.array([spline(inside), spline(inside, 1) * (inside == x + origin)])

            low, high = max(low, spline.x[0]) - origin, min(high, spline.x[-1]) - origin
            margin = 48 * (high - low) / (PIECES - 96)  # whole pieces, so that the corners at the ends are on the grid
            return tabulate(held, low - margin, high + margin, PIECES)

        # The lowest and highest argument of each spline, and the one at which its table has its 0
        ranges = ((0, 4, 0), (-1, 1, 0), (0, 4, 1), (-1, 1, 0))
        return np.stack([table(spline, *ends) for spline, ends in zip(self.splines, ranges, strict=True)])

    def constants(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return factors of 1 and an offset of 0, since all muscles share the splines as they are."""
        one = np.ones_like(next(iter(values.values())))
        return [one, one, one, 0 * one]


class Zondag2021(PullOnly):
    """Zondag (2021), equations IV.11 and IV.13: a parabola, and no passive force. The other curves are De Groote's."""

    passive_share = 0.0

    def active(self, length: Tensor) -> tuple[Tensor, Tensor]:
        """Return the active force-length curve, a parabola that is rounded off at 0, and its slope."""
        distance = (length - 1) / PARABOLA_WIDTH
        parabola = 1 - distance.square()
        slope = torch.sigmoid(PARABOLA_ROUNDING * parabola) * (-2 * distance / PARABOLA_WIDTH)
        return softplus(parabola, PARABOLA_ROUNDING), slope


CURVES = {"pull-only": PullOnly(), "degroote2016": DeGroote2016(), "zondag2021": Zondag2021()}
