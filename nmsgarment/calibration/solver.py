"""Minimising the calibration's cost within its bounds."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from nmsgarment.calibration.problem import Problem
from nmsgarment.learning import search

_CONVERGED, _ROUGH = 1e-6, 2e-3  # the share by which a step must lower the cost for the solver to go on
_AS_LIKELY = 4.0  # a cost that is higher by less than this is within two SDs of the solution's
_ANOTHER_FORCE = 0.2  # of a muscle's peak
_SMALL_FORCE = 0.1  # of the strongest muscle's peak


def from_fixed_starts(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Solve the problem from the prior's centre, and check that two other starts agree.

    The answer is always that from the centre. Taking the lowest of several would let rounding choose between them.

    Returns
    -------
    vector : numpy.ndarray
        The unknowns.
    disputed : numpy.ndarray of bool
        For each MTU, whether another start fits about as well with another force.
    """
    short, vector = problem.abridged(), problem.first_guess()
    if not problem.settings.iterations:
        return vector, np.zeros(len(problem.start.muscles), bool)
    # The unknowns that one stride frees have a single minimum. From there the others need not go far.
    first = problem.unknowns.after_s == 0
    if (first != problem.free).any():
        vector = solve(short, vector, free=first)
    vector = solve(problem, vector)
    return vector, _disputed(short, vector if short is problem else solve(short, vector, _ROUGH))


def solve(
    problem: Problem, guess: np.ndarray, tolerance: float = _CONVERGED, free: np.ndarray | None = None
) -> np.ndarray:
    """Descend from `guess` by SciPy's trust-region Gauss-Newton method, in the problem's `free` unknowns or these."""
    free = problem.free if free is None else free
    vector = guess.clip(*problem.unknowns.bounds)
    if not (problem.settings.iterations and free.any()):
        return vector

    def whole(step: np.ndarray) -> np.ndarray:
        moved = vector.copy()
        moved[free] += step
        return moved

    # The unknown is the step from the guess, so the first trust region has a radius of one SD wherever that lies.
    found = least_squares(
        lambda step: np.concatenate(list(problem.residuals(whole(step)).values())),
        np.zeros(free.sum()),
        jac=lambda step: problem.jacobian(whole(step), free),
        bounds=(problem.unknowns.bounds - vector)[:, free] + [[-1e-9], [1e-9]],
        ftol=tolerance,
        max_nfev=problem.settings.iterations,
    )
    return whole(found.x).clip(*problem.unknowns.bounds)


def search_bayesian(problem: Problem, seed: int) -> np.ndarray:
    """Search as Zondag (2021) does in section IV-D, with `iterations` random runs."""
    free, vector = np.flatnonzero(problem.free), problem.first_guess()
    if not (problem.settings.iterations and len(free)):
        return vector

    def tried(trial: Any) -> float:
        vector[free] = [trial.suggest_float(str(index), *problem.unknowns.bounds[:, index]) for index in free]
        return problem.cost(vector)

    first = {str(index): vector[index] for index in free}
    best = search.minimise(tried, problem.settings.iterations, seed, "Calibrating the muscles", first)
    vector[free] = [best[name] for name in first]
    return vector


def _disputed(problem: Problem, vector: np.ndarray) -> np.ndarray:
    """Tell for each MTU whether a solution from another start is `_apart` from this one.

    The other starts lie on opposite sides of the prior's centre, one SD away in every free unknown.
    """
    disputed = np.zeros(len(problem.start.muscles), bool)
    one_sd = problem.free * (-1.0) ** np.arange(len(vector))
    for start in (problem.first_guess() + one_sd, problem.first_guess() - one_sd):
        other = solve(problem, start, _ROUGH)
        if _apart(problem, vector, other).any():  # which may only mean that one of them has stopped early
            vector = solve(problem, vector)
            disputed |= _apart(problem, vector, solve(problem, other))
    return disputed


def _apart(problem: Problem, vector: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Tell for each MTU whether `other` gives it another force, although it fits about as well or better."""
    force_n = _forces(problem, vector)
    peak_n = force_n.max(axis=0)
    tolerance_n = _ANOTHER_FORCE * peak_n.clip(_SMALL_FORCE * peak_n.max())
    fits = problem.cost(other) < problem.cost(vector) + _AS_LIKELY
    return fits & (np.abs(_forces(problem, other) - force_n).max(axis=0) > tolerance_n)


def _forces(problem: Problem, vector: np.ndarray) -> np.ndarray:
    """Return the forces (frame, MTU) in the scored frames."""
    return problem.states(vector).force_n[problem.batch.scored][:, 0].numpy()
