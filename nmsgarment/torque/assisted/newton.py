"""The excitations nearest to the measured ones that give a known torque, by Gauss-Newton steps inside their bounds.

A force depends on its own muscle's past alone, and there are far fewer joints than muscles. So one batch of the
compiled kernels gives every slope, and a step solves for one unknown per joint and frame. A trial is taken a window
at a time, which keeps the work in proportion to its length. Arrays are (time, muscle).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solveh_banded

from nmsgarment.runtime.threads import one_blas_thread

_KEPT = 70  # the frames of a window whose excitations are final
_AHEAD = 25  # the frames after those. An excitation has had its effect by their end
_NUDGE = 1e-5  # of an excitation, for its slopes
_INSIDE = 0.01  # how far from the bounds the search starts
_SETTLED = 2e-3  # the share of the cost that is left to gain

# From excitations (batch, time, muscle) that start at some frame of the trial, to their forces
Forces = Callable[[np.ndarray, int], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """A torque to track, and the weights of the cost.

    The cost is the sum over all frames of each weight times its term. Torque that is NaN is not tracked.
    """

    moment_arms_m: np.ndarray  # (time, muscle, joint)
    torque_nm: np.ndarray
    measured: np.ndarray
    free: np.ndarray  # by muscle
    torque_weights: np.ndarray  # by joint, on the squared error
    change_weights: np.ndarray  # by muscle, on the squared change
    effort_weights: np.ndarray  # by muscle, on the squared excitation
    smoothness: float  # on the change's squared step between frames
    iterations: int  # the most for one window


def track(
    problem: Tracking, forces: Forces, memory: int, absolute_weights: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """Find the excitations with the least cost, and tell whether the search settled.

    The muscles forget all that is over `memory` frames old. `absolute_weights` add the size of each muscle's change to
    the cost.
    """
    excitation = problem.measured.copy()
    if not problem.free.any():
        return excitation, True
    frames = len(excitation)
    settled = True
    absolute = np.zeros(len(problem.free)) if absolute_weights is None else absolute_weights
    with one_blas_thread():
        for first in range(0, frames, _KEPT):
            window = _Window(problem, forces, absolute, excitation, max(0, first - memory), first)
            excitation[first : window.stop, problem.free], done = window.solve()
            settled &= done
            if window.stop == frames:
                break
    return excitation, settled


class _Window:
    """The problem for the frames from `first` to `stop`, whose unknowns `x` are (frame, free muscle).

    The frames from `lead` to `first` are fixed, and only set the muscles' state.
    """

    def __init__(
        self, whole: Tracking, forces: Forces, absolute: np.ndarray, excitation: np.ndarray, lead: int, first: int
    ) -> None:
        self.stop = min(first + _KEPT + _AHEAD, len(excitation))
        span = slice(first, self.stop)
        free = whole.free
        self._forces = forces
        self._lead = lead
        self._given = excitation[lead : self.stop]
        self._free = free
        # With the weights' roots in the arms and the torque, the torque's term is a plain sum of squares.
        roots = np.sqrt(whole.torque_weights) * np.isfinite(whole.torque_nm[span])
        self._problem = replace(
            whole,
            moment_arms_m=whole.moment_arms_m[span] * roots[:, None],
            torque_nm=np.nan_to_num(whole.torque_nm[span]) * roots,
            measured=whole.measured[span, free],
            change_weights=whole.change_weights[free],
            effort_weights=whole.effort_weights[free],
        )
        self._absolute = absolute[free]
        # The change from the measured excitations in the frame before the window
        self._before = (excitation - whole.measured)[first - 1, free] if first else None

    def solve(self) -> tuple[np.ndarray, bool]:
        """Return the window's excitations, and whether they settled.

        This is a primal-dual interior-point method, with backtracking on the true cost.
        """
        x = self._given[-len(self._problem.measured) :, self._free].clip(_INSIDE, 1 - _INSIDE)
        errors = self._errors(x)
        barrier = 0.01 * max(self._cost(x, errors, 0), 1e-3) / x.size
        low, high = barrier / x, barrier / (1 - x)  # the bounds' multipliers
        for _ in range(self._problem.iterations):
            # The corner of an absolute value is rounded by less and less, as the barrier falls.
            rounding = max(barrier / max(self._absolute.max(), 1e-9), 1e-5)
            step, slope = self._step(x, errors, barrier, rounding, low / x + high / (1 - x))
            tried, tried_errors, gained = self._backtrack(x, errors, step, slope, barrier, rounding)
            if gained > 0:
                moved = tried - x
                x, errors = tried, tried_errors
                low = _next_multipliers(low, x, moved, barrier)
                high = _next_multipliers(high, 1 - x, -moved, barrier)
            wanted = _SETTLED * self._cost(x, errors, 0) + 1e-7
            if gained < max(barrier * x.size, wanted):
                if barrier * x.size < wanted:
                    return x, True
                barrier /= 6
        return x, False

    def _backtrack(
        self, x: np.ndarray, errors: np.ndarray, step: np.ndarray, slope: float, barrier: float, rounding: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Shorten the step until the merit falls enough. Return the new point, its errors and the merit's fall."""

        def merit(x: np.ndarray, errors: np.ndarray) -> float:
            return self._cost(x, errors, rounding) - barrier * np.log(x * (1 - x)).sum()

        before = merit(x, errors)
        share = 1.0
        while True:
            tried = (x + share * step).clip(0.02 * x, 1 - 0.02 * (1 - x))  # at most 98% of the way to a bound
            tried_errors = self._errors(tried)
            gained = before - merit(tried, tried_errors)
            if gained > -0.05 * share * slope or share < 1e-3:
                return tried, tried_errors, gained
            share /= 2.5

    def _force_n(self, batch: np.ndarray) -> np.ndarray:
        """Return all muscles' forces in the window for a batch of unknowns, (batch, frame, free muscle)."""
        whole = np.repeat(self._given[None], len(batch), axis=0)
        whole[:, -batch.shape[1] :, self._free] = batch
        return self._forces(whole, self._lead)[:, -batch.shape[1] :]

    def _errors(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted errors of the torque, (frame, joint)."""
        return np.einsum("tu,tuj->tj", self._force_n(x[None])[0], self._problem.moment_arms_m) - self._problem.torque_nm

    def _steps(self, x: np.ndarray) -> np.ndarray:
        """Return by how much the change from the measured excitations differs from that in the frame before."""
        change = x - self._problem.measured
        return np.diff(change, axis=0, prepend=change[:1] if self._before is None else self._before[None])

    def _cost(self, x: np.ndarray, errors: np.ndarray, rounding: float) -> float:
        """Return the cost of the excitations `x`, whose weighted errors of the torque are `errors`."""
        problem = self._problem
        change = x - problem.measured
        each = problem.change_weights * change**2 + problem.effort_weights * x**2
        each += self._absolute * np.hypot(change, rounding) + problem.smoothness * self._steps(x) ** 2
        return float(each.sum() + np.square(errors).sum())

    def _step(
        self, x: np.ndarray, errors: np.ndarray, barrier: float, rounding: float, of_bounds: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the Gauss-Newton step, and the merit's slope along it. `of_bounds` is the barrier's curvature.

        It uses Woodbury's identity, since all but the torque's term is tridiagonal.
        """
        problem = self._problem
        frames, muscles = x.shape
        slopes = self._force_slopes(x)
        arms = problem.moment_arms_m[:, self._free].transpose(1, 0, 2)

        change = x - problem.measured
        steps = self._steps(x)
        per_change = 2 * problem.change_weights + self._absolute / np.hypot(change, rounding)
        gradient = per_change * change + 2 * problem.effort_weights * x - barrier / x + barrier / (1 - x)
        gradient -= 2 * problem.smoothness * np.diff(steps, axis=0, append=0)
        gradient = gradient.T + 2 * (slopes @ (arms * errors).sum(axis=-1, keepdims=True))[..., 0]

        # Solve the tridiagonal part for the slopes and for the gradient.
        neighbours = np.full(frames, 2.0)
        neighbours[-1] -= 1
        if self._before is None:
            neighbours[0] -= 1
        diagonal = per_change + 2 * problem.effort_weights + of_bounds + 2 * problem.smoothness * neighbours[:, None]
        beside = np.tile(np.where(np.arange(frames) > 0, -2.0 * problem.smoothness, 0), muscles)
        given = np.concatenate([slopes, gradient[..., None]], axis=-1).reshape(muscles * frames, -1)
        solved = solveh_banded([beside, diagonal.T.ravel()], given, check_finite=False).reshape(muscles, frames, -1)
        both = slopes.swapaxes(1, 2) @ solved  # (muscle, effect, effect and gradient)

        # The torque's term couples the muscles through one unknown per joint and frame.
        joints = arms.shape[-1]
        coupled = np.empty((joints, frames, joints, frames))
        for row, column in zip(*np.triu_indices(joints), strict=True):
            coupled[row, :, column] = np.einsum("ut,uts,us->ts", arms[..., row], both[..., :-1], arms[..., column])
            coupled[column, :, row] = coupled[row, :, column].T
        factors = cho_factor(coupled.reshape(joints * frames, -1) + 0.5 * np.eye(joints * frames), check_finite=False)
        pulls = cho_solve(factors, np.einsum("utj,ut->jt", arms, both[..., -1]).ravel()).reshape(joints, frames)
        step = (solved[..., :-1] @ np.einsum("utj,jt->ut", arms, pulls)[..., None])[..., 0] - solved[..., -1]
        return step.T, float((step * gradient).sum())

    def _force_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return each force's slope in its muscle's excitation, (muscle, frame of the cause, frame of the effect)."""
        nudges = _NUDGE * np.eye(len(x) + 1, len(x))[..., None]  # one item per frame, and a last one with no nudge
        force_n = self._force_n(x + nudges)[..., self._free]
        return np.ascontiguousarray((force_n[:-1] - force_n[-1]).transpose(2, 0, 1)) / _NUDGE


def _next_multipliers(multipliers: np.ndarray, gap: np.ndarray, change: np.ndarray, barrier: float) -> np.ndarray:
    """Return a bound's multipliers after the distance to it has grown by `change` to `gap`."""
    stepped = (barrier - multipliers * change) / (gap - change)
    return stepped.clip(0.01 * barrier / gap, 100 * barrier / gap)
