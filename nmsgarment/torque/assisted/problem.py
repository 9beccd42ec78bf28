"""The excitations nearest to the measured ones that give a known torque. This runs in a worker, with CasADi and IPOPT.

The muscles are written out again here, in CasADi's symbols. Arrays are (time, muscle), and flat vectors run through
time for one muscle after another. muscle/kernels/loops.py names the columns of `constants` and the rules.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from nmsgarment.errors import SolverError
from nmsgarment.muscle import constants as hill

_Curves = tuple[Callable[[Any], Any], ...]  # active, velocity, passive and tendon, as the kernels' tables
# Columns of `constants`. They are repeated here, since importing the kernels would load numba in the worker.
_PER_OPTIMAL, _SLACK, _THICKNESS = 0, 1, 3


class _Unknowns(NamedTuple):
    """A vector of unknowns, with its first guess and its bounds."""

    symbol: Any
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray


def track(
    *,
    model: dict[str, Any],
    constants: np.ndarray,
    shape_factors: np.ndarray,
    lengths_m: np.ndarray,
    moment_arms_m: np.ndarray,
    torque_nm: np.ndarray,
    torque_weights: np.ndarray,
    measured: np.ndarray,
    change_weights: np.ndarray,
    effort_weights: np.ndarray,
    free: np.ndarray,
    smoothness: float,
    iterations: int,
    start_neural: np.ndarray,
    start_reach: np.ndarray,
    **operators: np.ndarray,
) -> dict[str, Any]:
    """Find the excitations with the least cost, and return them with their torque.

    The weights, `free` and `smoothness` are those of `newton.Tracking`. Torque that is NaN is not tracked. `model`
    holds the curves, the rules and whether the tendon is elastic.

    `operators` are sparse matrices, as rows of row, column and value. Neural drive u follows from excitation e by `lag`
    u = `feed` e + `rest`. `velocity` turns fibre lengths into their change per frame. If there is a `reported`
    velocity, the force is the fibre's at that one, not the tendon's.
    """
    frames, muscles = measured.shape
    size = frames * muscles
    elastic = model["elastic"]
    excitation = ca.MX.sym("e", size)
    neural = ca.MX.sym("u", size)
    reach = ca.MX.sym("r", size) if elastic else ca.DM(start_reach.T.ravel())

    def matrix(name: str) -> Any:
        rows, columns, values = operators[name]
        return ca.DM(sparse.csc_matrix((values, (rows.astype(int), columns.astype(int))), (size, size)))

    each = np.repeat(np.column_stack([constants, shape_factors]), frames, axis=0)
    stiff = (lengths_m.T.ravel() - each[:, _SLACK]) * each[:, _PER_OPTIMAL]
    fibre = ca.sqrt(reach**2 + each[:, _THICKNESS] ** 2)
    change = matrix("velocity") @ fibre
    reported_change = matrix("reported" if "reported" in operators else "velocity") @ fibre
    given = ca.horzcat(neural, reach, change, reported_change, stiff)
    force_n, excess = _muscle(model, "reported" in operators).map(size)(given.T, each.T)

    force_n = ca.reshape(force_n, frames, muscles)
    torque = ca.horzcat(*(ca.sum2(force_n * arms_m) for arms_m in moment_arms_m.transpose(2, 0, 1)))
    moved = ca.reshape(excitation, frames, muscles) - measured
    # With the errors as unknowns of their own, the Hessian does not couple the muscles, and is far quicker.
    error = ca.MX.sym("error", torque_nm.size)
    weighted = ca.vec((torque - np.nan_to_num(torque_nm)) * (np.isfinite(torque_nm) * np.sqrt(torque_weights)))
    cost = ca.sumsqr(error)
    cost += ca.sum1(moved**2) @ change_weights + ca.sum1((moved + measured) ** 2) @ effort_weights
    cost += smoothness * ca.sumsqr(ca.diff(moved, 1, 0))
    dynamics = matrix("lag") @ neural - matrix("feed") @ excitation - operators["rest"].T.ravel()

    def block(symbol: Any, start: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> _Unknowns:
        flat = [np.broadcast_to(values, measured.shape).T.ravel() for values in (start, low, high)]
        return _Unknowns(symbol, *flat)

    unknowns = [block(excitation, measured, np.where(free, 0, measured), np.where(free, 1, measured))]
    unknowns.append(block(neural, start_neural, -0.5, 1.5))
    if elastic:
        unknowns.append(block(reach, start_reach, hill.LEAST_REACH, 2.5))
    unbounded = np.full(torque_nm.size, np.inf)
    unknowns.append(_Unknowns(error, np.zeros(torque_nm.size), -unbounded, unbounded))
    symbols = ca.vertcat(*(part.symbol for part in unknowns))
    constraints = ca.vertcat(dynamics, weighted - error, excess.T if elastic else [])
    found = _minimise({"x": symbols, "f": cost, "g": constraints}, unknowns, iterations)
    return {
        "excitation": np.array(found[:size]).reshape(muscles, frames).T.clip(0, 1),
        "torque_nm": np.array(ca.Function("torque", [symbols], [torque])(found)),
    }


def _minimise(problem: dict[str, Any], unknowns: list[_Unknowns], iterations: int) -> Any:
    """Return the values of the unknowns that IPOPT finds, with every constraint held at 0."""
    options: dict[str, Any] = {"print_level": 0, "sb": "yes", "max_iter": iterations, "tol": 1e-4, "mu_init": 1e-3}
    solver = ca.nlpsol("tracking", "ipopt", problem, {"ipopt": options, "print_time": False, "ad_weight": 1})
    start = np.concatenate([part.start for part in unknowns])
    low = np.concatenate([part.low for part in unknowns])
    high = np.concatenate([part.high for part in unknowns])
    found = solver(x0=start, lbx=low, ubx=high, lbg=0, ubg=0)["x"]
    stats = solver.stats()
    if not stats["success"]:
        raise SolverError(
            f"IPOPT failed to track the torque ({stats['return_status']}, after {stats['iter_count']} steps)",
            "Allow more `iterations`, shorten the trial, or lower the weight on torque.",
        )
    return found


def _muscle(model: dict[str, Any], reported: bool) -> Any:
    """Return a CasADi function for one muscle in one frame: its force, and how far the fibre outpulls the tendon."""
    given, k = ca.SX.sym("given", 5), ca.SX.sym("k", 13)
    neural, reach, change, reported_change, stiff = ca.vertsplit(given)
    _, _, strain_per_reach, thickness, speed, damping, per_tendon, per_passive, scale, offset, shift, force_n, shape = (
        ca.vertsplit(k)
    )
    tendon_sharpness, pull_sharpness, stop, top_speed = model["rules"][:4]
    active, velocity, passive, tendon = (
        _splines(model["curves"]) if isinstance(model["curves"], list) else _formulae(model["curves"])
    )
    shape = ca.if_else(ca.fabs(shape) < 1e-6, 1e-6, shape)
    activation = ca.expm1(shape * neural) / ca.expm1(shape)
    length = ca.sqrt(reach**2 + thickness**2)

    def along(change: Any) -> Any:
        """Return the fibre's force along the tendon, if it lengthens by `change` per frame."""
        v = change * speed
        if math.isfinite(top_speed):
            v = ca.fmin(ca.fmax(v, -top_speed), top_speed)
        force = activation * active(length / (1 + shift * (1 - activation))) * velocity(v) + damping * v
        return (force + scale * passive((length - 1) * per_passive) + offset) * reach / length

    pull = tendon(_rounded((stiff - reach) * strain_per_reach, tendon_sharpness) * per_tendon)
    if reported:
        force = along(reported_change)
    elif model["elastic"]:
        force = pull
    else:
        force = _rounded(along(change), pull_sharpness)
    excess = along(change) - stop * ca.fmax(hill.STOP_REACH - reach, 0) ** 2 - pull
    return ca.Function("muscle", [given, k], [force_n * force, excess], {"cse": True})


def _formulae(name: str) -> _Curves:
    """Return the curves of that name in muscle/curves.py, as functions of CasADi's symbols."""

    def bell(length: Any, height: float, centre: float, base: float, growth: float) -> Any:
        width = ca.fmax(base + growth * length, hill.NARROWEST_GAUSSIAN)
        return height * ca.exp(-0.5 * ((length - centre) / width) ** 2)

    def active(length: Any) -> Any:
        if name == "zondag2021":
            return _rounded(1 - ((length - 1) / hill.PARABOLA_WIDTH) ** 2, hill.PARABOLA_ROUNDING)
        return sum(bell(length, *shape) for shape in hill.GAUSSIANS)

    scale, gain, shift, offset = hill.FORCE_VELOCITY
    return (
        active,
        lambda velocity: scale * ca.asinh(gain * velocity + shift) + offset,
        lambda strain: ca.exp(hill.PASSIVE_SHAPE * strain),
        lambda strain: hill.TENDON_SCALE * ca.expm1(hill.TENDON_SHAPE * strain),
    )


def _splines(curves: list[dict[str, Any]]) -> _Curves:
    """Return functions for splines that are held at their ends. Each cubic piece has its highest power first."""

    def spline(knots: list[float], pieces: list[list[float]]) -> Callable[[Any], Any]:
        def value(x: Any) -> Any:
            x = ca.fmin(ca.fmax(x, knots[0]), knots[-1])
            rows = np.column_stack([knots[:-1], pieces])
            chosen = ca.DM(rows[0]) + ca.DM(np.diff(rows, axis=0).T) @ (x >= ca.DM(knots[1:-1]))
            along = x - chosen[0]
            return ((chosen[1] * along + chosen[2]) * along + chosen[3]) * along + chosen[4]

        return value

    return tuple(spline(**curve) for curve in curves)


def _rounded(x: Any, sharpness: float) -> Any:
    """Return softplus, which is max(x, 0) with a round corner. A sharpness of 0 leaves `x` as it is."""
    if not sharpness:
        return x
    return ca.if_else(x * sharpness > 30, x, ca.log1p(ca.exp(ca.fmin(x * sharpness, 30))) / sharpness)
