"""CEINMS's conventions as settings of the Hill layer's kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from nmsgarment.ceinms import spline
from nmsgarment.errors import InputError
from nmsgarment.muscle.curves import Tabulated
from nmsgarment.muscle.kernels import autograd, loops
from nmsgarment.signals import TimeSeries

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class States:
    """The muscles' states, each (frame, muscle). Lengths are in optimal fibre lengths."""

    neural: np.ndarray
    activation: np.ndarray
    reach: np.ndarray
    fibre: np.ndarray
    change: np.ndarray  # per frame
    force_n: np.ndarray
    failed: np.ndarray


@dataclass(frozen=True)
class MuscleModel:
    """CEINMS's muscle model with one choice of its options. `Values` are its parameters, by CEINMS's names."""

    curves: Tabulated
    elastic: bool
    piecewise: bool = False  # whether the activation's shape is <piecewise>, not <exponential>
    online: bool = False  # whether a fibre's velocity comes from its past alone
    pulls_only: bool = False  # as in the later release

    def constants(self, values: Values, rate_hz: float) -> np.ndarray:
        """Return the kernels' constants of contraction, (muscle, constant)."""
        optimal_m, slack_m = values["optimalFibreLength"], values["tendonSlackLength"]
        columns = [1 / optimal_m, slack_m, optimal_m / slack_m, np.sin(values["pennationAngle"])]
        columns += [rate_hz / values["maxContractionVelocity"], values["damping"], *self.curves.constants(values)]
        strength_n = values["maxIsometricForce"] * values["strengthCoefficient"]
        return np.column_stack([*columns, values["percentageChange"], strength_n])

    def run(self, values: Values, excitation: np.ndarray, lengths: TimeSeries) -> States:
        """Return the muscles' states in each frame of `lengths`.

        `excitation` may have further rows before the first frame. `values` may hold several copies of the muscles, one
        after the other.
        """
        copies = len(values["c1"]) // excitation.shape[1]
        neural, activation = _activate(values, np.tile(excitation, copies))[:, -len(lengths) :]
        if self.piecewise:
            activation = piecewise_activation(neural, values["shapeFactor"])
        given = np.ascontiguousarray(activation[None])
        constants = self.constants(values, lengths.rate_hz)
        lengths_m = np.ascontiguousarray(np.tile(lengths.data, copies)[None])
        reach, fibre, _, _, failed = autograd.solve(given, lengths_m, constants, self.curves, elastic=self.elastic)
        frames = np.arange(float(len(lengths)))
        change = online_velocity(len(frames)) @ fibre[0] if self.online else spline.slopes(frames, fibre[0])
        force_n = np.empty_like(given)
        curves = self.curves.tables, self.curves.rules
        autograd.run(loops.fibre_force, given, fibre, np.ascontiguousarray(change[None]), constants, *curves, force_n)
        force_n = force_n[0].clip(0) if self.pulls_only else force_n[0]
        return States(neural, activation, reach[0], fibre[0], change, force_n, failed[0])


@cache
def online_velocity(frames: int) -> Any:
    """Return the matrix that turns fibre lengths into their change per frame, as CEINMS's online mode does."""
    return growing_filter(spline.online_taps(), frames)


def growing_filter(taps: Any, frames: int) -> Any:
    """Return the sparse matrix of a causal filter whose taps depend on how many frames there are so far.

    `taps[n]` are those of frame n, newest first. The last entry serves all later frames.
    """
    rows, columns, weights = [], [], []
    for frame in range(frames):
        of_frame = taps[min(frame, len(taps) - 1)]
        for back, weight in enumerate(of_frame[: frame + 1]):
            rows.append(frame)
            columns.append(frame - back)
            weights.append(weight)
    return sparse.csr_array((weights, (rows, columns)), (frames, frames))


def _activate(values: Values, excitation: np.ndarray) -> np.ndarray:
    """Return the neural drive and the activation, stacked. The poles at -c1 and -c2 are the kernel's two lags."""
    c1, c2 = values["c1"], values["c2"]
    zero = np.zeros_like(c1)
    constants = np.column_stack([zero, -c1, 1 + c1, zero, -c2, 1 + c2, zero, values["shapeFactor"]])
    opening = np.empty((3, 1, 3, len(c1)))  # the first two frames, after one of no excitation
    autograd.run(loops.activate, np.vstack([zero, excitation[:2]])[None], constants, 0, opening)
    out = np.empty((3, 1, *excitation.shape))
    out[: loops.ACTIVATION, 0, 1] = excitation[:2].mean(axis=0)  # CEINMS restarts the filter from here
    autograd.run(loops.activate, np.ascontiguousarray(excitation[None]), constants, 2, out)
    out[:, :, :2] = opening[:, :, 1:]
    return out[loops.SLOW_LAG :, 0]


def piecewise_activation(neural: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the <piecewise> activation: a logarithm up to a knee, and from there a line to (1, 1)."""
    if abs(shape).max() >= 0.43:
        raise InputError("a <shapeFactor> puts the knee of <piecewise> off the curve", "Give it within ±0.43.")
    knee, height = 0.3085 - 0.7071 * shape, 0.3085 + 0.7071 * shape
    slope = (1 - height) / (1 - knee)
    low, high = np.full_like(shape, -30.0), np.full_like(shape, 600.0)
    for _ in range(60):  # bisection for the logarithm's value at the knee
        middle = (low + high) / 2 + 1e-12
        over = middle / -np.expm1(-middle) > height / (slope * knee)
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    bent = height / middle * np.log1p(np.expm1(middle) * neural.clip(0, knee) / knee)
    return np.where(neural < knee, bent, height + slope * (neural - knee))
