"""CEINMS's objective, minimised by Levenberg-Marquardt in place of annealing.

A force depends on its own muscle's parameters alone. So one batch with a copy of the muscles per kind of
parameter gives the whole Jacobian.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.ceinms.files import InputData
from nmsgarment.ceinms.model import MuscleModel, Values

_NUDGE = 1e-5  # of a range
# CEINMS's penalty jumps when a fibre is 0.5 from its optimum. A spring from just inside keeps it out, and has a slope.
_EDGE, _INSIDE = 0.5, 0.499
_SPRINGS = (1.0, 10.0, 100.0)
_HOPS = 36  # to other basins
_MUSCLES_PER_HOP = 3
_STEPS = 40  # the most in one descent
_ROUGH, _FINE = 2e-3, 1e-4  # the gain in one step under which a descent ends


@dataclass(frozen=True)
class Free:
    """One kind of parameter that is calibrated. Muscles of a group sit at the same share of their ranges."""

    name: str
    groups: np.ndarray  # (group, muscle), 0 or 1
    low: np.ndarray  # by muscle
    high: np.ndarray


@dataclass(frozen=True)
class Penalty:
    """The later release's <penalty>: the weight times the sum of each excess over the range, to the exponent."""

    muscles: np.ndarray  # whether each counts
    low: float  # in optimal fibre lengths
    high: float
    weight: float
    exponent: float

    def roots(self, fibre: np.ndarray) -> np.ndarray:
        """Return the square root of each term without the weight, for fibre lengths (..., muscle)."""
        return self.muscles * np.maximum(self.low - fibre, fibre - self.high).clip(0) ** (self.exponent / 2)


@dataclass(frozen=True)
class Step:
    """One <step> of a calibration.

    Its unknowns `x` are shares of the ranges, from 0 to 1: one for each group of each free parameter.
    """

    model: MuscleModel
    trials: Sequence[InputData]
    joints: Sequence[str]
    free: Sequence[Free]
    penalties: Sequence[Penalty] = ()  # in place of release 0.9's own

    def objective(self, values: Values) -> float:
        """Return the objective for those parameters, as CEINMS reports it."""
        total = 0.0
        for trial in self.trials:
            states = self.model.run(values, trial.excitation, trial.lengths)
            off = np.abs(states.fibre - 1)
            penalty = 100 * (np.sum(off[off > _EDGE] ** 2) + states.failed.sum()) * len(self.joints) / len(off)
            if self.penalties:
                penalty = 100 * states.failed.mean() + np.sum(self._springs(states.fibre, np.inf) ** 2)
            total += penalty + np.sum(self._errors(trial, states.force_n) ** 2)
        return float(total)

    def solve(self, values: Values, seed: int) -> dict[str, np.ndarray]:
        """Return the parameters with the least objective. The search starts at `values`, and hops to other basins."""
        rng = np.random.default_rng(seed)
        shares = [(values[f.name] - f.low) / (f.high - f.low) for f in self.free]
        initial = np.concatenate(
            [f.groups @ share / f.groups.sum(axis=1) for f, share in zip(self.free, shares, strict=True)]
        )
        # The start is moved a little, since c1 = c2 is a saddle.
        start = (initial + rng.normal(0, 0.02, len(initial))).clip(0, 1)
        best, least = self._descend(values, start, _SPRINGS[0], _ROUGH)
        owners = np.vstack([free.groups for free in self.free])
        order = np.resize(rng.permutation(np.flatnonzero(owners.any(axis=0))), (_HOPS, _MUSCLES_PER_HOP))
        for muscles in order:  # local minima are a matter of single muscles, so a few are drawn anew at a time
            start = np.where(owners[:, muscles].any(axis=1), rng.uniform(0.05, 0.95, len(best)), best)
            tried, cost = self._descend(values, start, _SPRINGS[0], _ROUGH, least)
            if cost < least:
                best, least = tried, cost
        springs = (*_SPRINGS, np.inf) if self.penalties else _SPRINGS
        for spring in springs:
            best, _ = self._descend(values, best, spring, _FINE)
        return min((self._at(values, x) for x in (best, initial.clip(0, 1))), key=self.objective)

    def _descend(
        self, values: Values, x: np.ndarray, spring: float, enough: float, rival: float = np.inf
    ) -> tuple[np.ndarray, float]:
        """Descend from `x` by Levenberg-Marquardt, and return the end and its cost.

        It ends when a step gains less than the share `enough` of the cost, or when it will not beat the cost `rival`.
        """
        damping = 0.01
        cost = np.inf
        for step in range(_STEPS):
            residuals, jacobian = self._linearised(values, x, spring)
            cost = residuals @ residuals
            normal = jacobian.T @ jacobian
            descent = -residuals @ jacobian
            for _ in range(10):
                tried = _bounded_step(normal + damping * np.eye(len(x)), descent, x)
                after = np.sum(self._residuals(self._at(values, tried), spring) ** 2)
                if after < cost:
                    damping *= 0.3
                    break
                damping *= 5
            else:  # no damping gave a lower cost
                break
            gain = 1 - after / cost
            x, cost = tried, after
            falls_behind = step > 3 and cost * (1 - 8 * gain) > rival  # at this pace it will not catch up
            if gain < enough or falls_behind:
                break
        return x, cost

    def _at(self, values: Values, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return `values` with the free parameters at the shares `x` of their ranges."""
        found = dict(values)
        ends = np.cumsum([len(free.groups) for free in self.free])
        for free, shares in zip(self.free, np.split(x, ends[:-1]), strict=True):
            placed = free.low + shares @ free.groups * (free.high - free.low)
            found[free.name] = np.where(free.groups.any(axis=0), placed, found[free.name])
        return found

    def _errors(self, trial: InputData, force_n: np.ndarray) -> np.ndarray:
        """Return the weighted errors of the torque, (joint, frame)."""
        wanted_nm = np.array([trial.torque_nm[joint] for joint in self.joints])
        return (self._arms(trial) * force_n).sum(axis=-1) - wanted_nm * self._weights(trial)

    def _weights(self, trial: InputData) -> np.ndarray:
        """Return the weights (joint, 1) that turn a sum of squared errors into their mean over the variance."""
        return np.array([[(trial.torque_nm[joint].var(ddof=1) * len(trial.lengths)) ** -0.5] for joint in self.joints])

    def _arms(self, trial: InputData) -> np.ndarray:
        """Return the weighted moment arms, (joint, frame, muscle)."""
        return np.array([trial.moment_arms_m[joint] for joint in self.joints]) * self._weights(trial)[..., None]

    def _springs(self, fibre: np.ndarray, spring: float) -> np.ndarray:
        """Return the residuals that keep the fibres in their range, (penalty, ..., muscle).

        `spring` limits their stiffness, so that a stiff penalty is approached through softer ones.
        """
        if not self.penalties:
            return spring * (np.abs(fibre - 1) - _INSIDE).clip(0)[None]
        return np.array([min(spring, penalty.weight**0.5) * penalty.roots(fibre) for penalty in self.penalties])

    def _residuals(self, values: Values, spring: float) -> np.ndarray:
        parts = []
        for trial in self.trials:
            states = self.model.run(values, trial.excitation, trial.lengths)
            parts += [self._errors(trial, states.force_n), self._springs(states.fibre, spring)]
        return np.concatenate([part.ravel() for part in parts])

    def _linearised(self, values: Values, x: np.ndarray, spring: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals at `x` and their Jacobian, from one nudged copy of the muscles per free parameter."""
        copies = {name: np.tile(array, (1 + len(self.free), 1)) for name, array in self._at(values, x).items()}
        for row, free in enumerate(self.free, 1):
            copies[free.name][row] += _NUDGE * (free.high - free.low)
        side_by_side = {name: array.ravel() for name, array in copies.items()}

        def by_copy(state: np.ndarray) -> np.ndarray:
            """Turn (frame, copy × muscle) into (copy, frame, muscle)."""
            return state.reshape(len(state), 1 + len(self.free), -1).swapaxes(0, 1)

        residuals, jacobians = [], []
        for trial in self.trials:
            states = self.model.run(side_by_side, trial.excitation, trial.lengths)
            force_n, fibre = by_copy(states.force_n), by_copy(states.fibre)
            kinds, frames, muscles = np.nonzero(self._springs(fibre[0], spring))  # only stretched springs get a row
            springs = self._springs(fibre, spring)[kinds, :, frames, muscles]
            residuals += [self._errors(trial, force_n[0]).ravel(), springs[:, 0]]
            arms = self._arms(trial)
            columns = []
            for row, free in enumerate(self.free, 1):
                of_torque = (arms * (force_n[row] - force_n[0])).reshape(-1, arms.shape[-1]) @ free.groups.T
                of_springs = (springs[:, row] - springs[:, 0])[:, None] * free.groups.T[muscles]
                columns.append(np.vstack([of_torque, of_springs]) / _NUDGE)
            jacobians.append(np.hstack(columns))
        return np.concatenate(residuals), np.vstack(jacobians)


def _bounded_step(normal: np.ndarray, descent: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return `x` after the step that solves the normal equations within the bounds 0 and 1.

    What would leave the range is put on its bound, and the rest is solved again.
    """
    fixed = ((x <= 0) & (descent < 0)) | ((x >= 1) & (descent > 0))
    step = np.zeros_like(x)
    for _ in range(4):
        step[~fixed] = np.linalg.solve(normal[~fixed][:, ~fixed], (descent - normal[:, fixed] @ step[fixed])[~fixed])
        leaving = (x + step < -1e-12) | (x + step > 1 + 1e-12)
        step = (x + step).clip(0, 1) - x
        fixed = fixed | leaving
        if not leaving.any():
            break
    return (x + step).clip(0, 1)
