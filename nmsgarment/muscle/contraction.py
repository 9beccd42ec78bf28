"""Fibre length and force, with a stiff or an elastic tendon.

Lengths are in optimal fibre lengths and forces in maximal isometric forces. The unknown is `reach`, the fibre's
length along the tendon: unlike the fibre length itself, it has no singularity at 90° of pennation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from nmsgarment.errors import SolverError
from nmsgarment.muscle.constants import LEAST_REACH, MOST_REACH, STOP_REACH, STOP_ROUNDING, STOP_STIFFNESS
from nmsgarment.muscle.curves import DeGroote2016
from nmsgarment.muscle.recurrence import previous, recurrence

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class MuscleStates:
    """The muscles' states, each (batch, time, muscle). Forces act along the tendon."""

    activation: Tensor
    normalised_fibre_length: Tensor
    force_n: Tensor
    passive_force_n: Tensor


@dataclass(frozen=True)
class _Fibre:
    length: Tensor
    cosine: Tensor  # of the pennation angle
    velocity: Tensor  # in maximal velocities
    force: Tensor  # along the fibre
    passive: Tensor
    by_length: Tensor  # the slopes of the force
    by_velocity: Tensor


def no_equilibrium() -> SolverError:
    """Return the error to raise when no fibre length balances the tendon's force."""
    remedy = "Check that lengths are in metres and suit the muscles' parameters, and that excitations are 0 to 1."
    return SolverError("the fibres and tendons reach no equilibrium", remedy)


class Contraction:
    """The muscles' response to given activations and muscle-tendon lengths."""

    def __init__(
        self,
        activation: Tensor,
        length_m: Tensor,
        values: Mapping[str, Tensor],
        curves: DeGroote2016,
        step_s: float,
    ) -> None:
        self.activation, self.values, self.curves = activation, values, curves
        optimal_m, slack_m = values["optimal_fibre_length_m"], values["tendon_slack_length_m"]
        self.stiff_reach = (length_m - slack_m) / optimal_m
        self.strain_per_reach = optimal_m / slack_m
        self.thickness = torch.sin(values["pennation_rad"])
        self.optimum = 1 + values["optimum_shift"] * (1 - activation)
        self.velocity_per_change = 1 / (step_s * values["max_velocity_per_s"])

    def stiff(self) -> MuscleStates:
        """Return the states with tendons that keep their slack length."""
        fibre = self._fibre(STOP_REACH + softplus(self.stiff_reach - STOP_REACH, STOP_ROUNDING))
        return self._states(fibre, self.curves.transmitted(fibre.force * fibre.cosine))

    def elastic(self) -> MuscleStates:
        """Return the states in which each fibre pulls as hard as its stretched tendon."""
        with torch.no_grad():
            reach = self._solve()
        if torch.is_grad_enabled():
            # By the implicit function theorem, one more Newton step carries the exact gradient.
            reach = reach + self._newton_step(self._fibre(reach), reach, self._strain(reach))
        force, _ = self.curves.tendon(self._strain(reach), self.values["tendon_strain"])
        return self._states(self._fibre(reach), force)

    def slopes(self, fibre_length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the tendon's strain at these fibre lengths, and then the fibre's and the tendon's stiffness.

        Both are slopes of the force in the reach, at a fixed activation and velocity.
        """
        reach = (fibre_length.square() - self.thickness.square()).clamp(min=LEAST_REACH**2).sqrt()
        strain = self._strain(reach)
        _, tendon_slope = self.curves.tendon(strain, self.values["tendon_strain"])
        return strain, self._fibre_stiffness(self._fibre(reach), reach), tendon_slope * self.strain_per_reach

    def _fibre_stiffness(self, fibre: _Fibre, reach: Tensor) -> Tensor:
        """Return the slope in the reach of the fibre's force along the tendon, with the stop's."""
        by_turning = fibre.force * self.thickness.square() / fibre.length**3
        of_stop = 2 * STOP_STIFFNESS * (STOP_REACH - reach).clamp(min=0)
        return fibre.by_length * fibre.cosine.square() + by_turning + of_stop

    def _solve(self) -> Tensor:
        """Find the reach at equilibrium by backward Euler, with Newton's method on all frames at once.

        Plain Newton overshoots on the tendon's exponential and cycles around the force-velocity sigmoid. So the tendon
        is linearised at a strain that may only grow in bounded steps, and force-velocity at zero, where it is steep,
        whenever the velocity has just changed sign.
        """
        strain_step = 0.5 * self.values["tendon_strain"]
        about_strain = strain_step * 2 * self.activation.clamp(min=0.01).sqrt()
        about_velocity = torch.zeros_like(about_strain)
        reach = (self.stiff_reach - about_strain / self.strain_per_reach).clamp(STOP_REACH, MOST_REACH)
        tolerance = torch.finfo(reach.dtype).eps ** 0.55
        for _ in range(_MAX_ITERATIONS):
            fibre = self._fibre(reach, about_velocity)
            exact = (about_velocity - fibre.velocity).abs().max() < tolerance
            step = self._newton_step(fibre, reach, about_strain, guarded=True)
            reach = (reach + step).clamp(LEAST_REACH, MOST_REACH)
            if exact and step.abs().max() < tolerance:
                return reach
            velocity = self._velocity(torch.hypot(reach, self.thickness))
            about_velocity = torch.where(velocity * about_velocity < 0, 0.0, velocity)
            about_strain = torch.minimum(self._strain(reach), about_strain.clamp(min=0) + strain_step)
        raise no_equilibrium()

    def _newton_step(self, fibre: _Fibre, reach: Tensor, about_strain: Tensor, *, guarded: bool = False) -> Tensor:
        """Return Newton's step in the reach, with the tendon linearised at `about_strain`.

        Each frame depends on the one before alone, so the linear system is a recurrence.
        """
        tendon, tendon_slope = self.curves.tendon(about_strain, self.values["tendon_strain"])
        tendon = tendon + tendon_slope * (self._strain(reach) - about_strain)
        crushed = (STOP_REACH - reach).clamp(min=0)
        imbalance = fibre.force * fibre.cosine - STOP_STIFFNESS * crushed.square() - tendon
        with torch.no_grad():
            stiffness = self._fibre_stiffness(fibre, reach) + tendon_slope * self.strain_per_reach
            if guarded:  # on the descending limb a step must not run away
                stiffness = stiffness.clamp(min=1e-4)
            viscosity = fibre.by_velocity * fibre.cosine * self.velocity_per_change
            viscosity[..., 0, :] = 0  # the first frame is at rest
            diagonal = stiffness + viscosity * fibre.cosine
            carry = viscosity * previous(fibre.cosine) / diagonal
        return recurrence(carry, -imbalance / diagonal)

    def _strain(self, reach: Tensor) -> Tensor:
        return (self.stiff_reach - reach) * self.strain_per_reach

    def _velocity(self, length: Tensor) -> Tensor:
        return (length - previous(length)) * self.velocity_per_change

    def _fibre(self, reach: Tensor, about_velocity: Tensor | None = None) -> _Fibre:
        """Return the fibres at that reach. Force-velocity is linearised at `about_velocity`, if that is given."""
        length = torch.hypot(reach, self.thickness)
        velocity = self._velocity(length)
        about_velocity = velocity if about_velocity is None else about_velocity
        by_speed, speed_slope = self.curves.velocity(about_velocity)
        by_speed = by_speed + speed_slope * (velocity - about_velocity)
        active, active_slope = self.curves.active(length / self.optimum)
        passive, passive_slope = self.curves.passive(length, self.values["passive_strain"])
        damping = self.values["damping"]
        return _Fibre(
            length=length,
            cosine=reach / length,
            velocity=velocity,
            force=self.activation * active * by_speed + passive + damping * velocity,
            passive=passive,
            by_length=self.activation * active_slope / self.optimum * by_speed + passive_slope,
            by_velocity=self.activation * active * speed_slope + damping,
        )

    def _states(self, fibre: _Fibre, force: Tensor) -> MuscleStates:
        max_force_n = self.values["max_isometric_force_n"]
        passive_n = max_force_n * fibre.passive * fibre.cosine
        return MuscleStates(self.activation, fibre.length, max_force_n * force, passive_n)
