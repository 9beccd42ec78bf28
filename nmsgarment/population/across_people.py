"""Fitting the prior to many people, through each one's own calibration. docs/torque.md gives the method.

The prior is judged by what it is for: each person is calibrated under it, and their trials are predicted. The slopes
of that in the prior come from differentiating the calibration's optimum.
"""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.calibration import solver
from nmsgarment.calibration.design import Design
from nmsgarment.calibration.prior import Prior, Subject
from nmsgarment.calibration.problem import Problem
from nmsgarment.calibration.residuals import Batch, linearised
from nmsgarment.calibration.settings import is_added
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.population.trial_scores import TrialScores
from nmsgarment.runtime import assets
from nmsgarment.subject import anatomy

_WIDTH_SD = 0.12  # of the logarithm of the factor on each SD in [methods.hill]
_MOST_STEPS = 15
_TRIES_PER_STEP = 3  # each with more damping
_LEAST_GAIN = 3e-3  # the share by which a step must lower the cost for the fit to go on
_INNER_TOLERANCE = 1e-4  # of each person's calibration


@dataclass(frozen=True)
class Example:
    """One study, as the fit across people needs it.

    Attributes
    ----------
    subject : Subject
    envelopes : numpy.ndarray
        (time, signal) of the calibration, which give the EMG its scale.
    calibration : Batch
    scores : TrialScores
        On its calibrate and validate trials.
    weight : float
        1 over the number of this person's studies.
    """

    subject: Subject
    envelopes: np.ndarray
    calibration: Batch
    scores: TrialScores
    weight: float = 1.0


class _Expectation:
    """What models/prior.toml expects, as a map from a vector with unit SDs to a `Prior`.

    The vector's first elements move the offsets, each along one row of `spread`. The logarithms of the widths of the
    parameters that are `widened` come last.
    """

    def __init__(self, widened: Sequence[str]) -> None:
        table = tomllib.loads((assets.folder("models") / "prior.toml").read_text("utf-8"))
        groups = anatomy.groups()
        self.parameters = list(table)
        self.widened = list(widened)
        centres, columns = [], []
        for row, (name, entry) in enumerate(table.items()):
            stated = [entry["centre"].get(group, entry["centre"]["all"]) for group in groups]
            centres.append(stated if is_added(name) else np.log(stated))
            of_each_group = entry.get("sd", 0) * np.eye(len(groups))
            of_all_groups = np.full(len(groups), entry.get("common_sd", 0))
            for direction in (*of_each_group, of_all_groups):
                if direction.any():
                    columns.append(np.outer(np.arange(len(table)) == row, direction).ravel())
        self._centres = np.array(centres)  # (parameter, group)
        self.spread = np.array(columns)  # (element, parameter × group)
        self.size = len(self.spread) + len(widened)

    def prior(self, vector: np.ndarray) -> Prior:
        """Return the prior that this vector stands for."""
        of_offsets, of_widths = np.split(vector, [len(self.spread)])
        offsets = self._centres + (of_offsets @ self.spread).reshape(self._centres.shape)
        widths = np.exp(_WIDTH_SD * of_widths).tolist()
        return Prior(dict(zip(self.parameters, offsets, strict=True)), dict(zip(self.widened, widths, strict=True)))


class _Calibrated:
    """One study, calibrated under one prior."""

    def __init__(self, example: Example, prior: Prior, guess: np.ndarray | None) -> None:
        subject = example.subject
        start = subject.starting_model(example.envelopes, prior)
        self.example = example
        self.problem = Problem(start, Unknowns(subject, start, prior.widths), example.calibration, subject.settings)
        if guess is None:
            guess = self.problem.first_guess()
        self.vector = solver.solve(self.problem, guess, _INNER_TOLERANCE)
        self._offsets = self.problem.unknowns.design.offsets(self.vector)
        residuals, _ = linearised(example.scores, start, example.scores.batch, self._offsets)
        self.cost = example.weight * example.scores.cost(residuals)

    def linearised(self, expectation: _Expectation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the scores' residuals, their slopes in the prior's vector, and the slopes of the unknowns in it."""
        problem = self.problem
        scores = self.example.scores
        of_groups = self.example.subject.population_design(expectation.parameters)
        of_prior = Design(of_groups.parameters, np.tensordot(expectation.spread, of_groups.matrix, axes=1))
        both = Design.stacked([of_prior.blocks(), problem.unknowns.design.blocks()], len(problem.start.muscles))
        first_unknown = len(expectation.spread)
        follows = self._slopes_of_unknowns(expectation, both)

        residuals, slopes = linearised(scores, problem.start, scores.batch, self._offsets, both)
        total = slopes[:, first_unknown:] @ follows
        total[:, :first_unknown] += slopes[:, :first_unknown]
        weights = self.example.weight**0.5 * scores.weights(residuals)
        return weights * np.concatenate(list(residuals.values())), weights[:, None] * total, follows

    def _slopes_of_unknowns(self, expectation: _Expectation, both: Design) -> np.ndarray:
        """Return how the calibration's optimum follows the prior's vector, as (unknown, element).

        At the optimum the cost's gradient is 0, and it stays 0 as the prior moves. An unknown on a bound stays there.
        `both` is the design of the prior's offsets, followed by that of the unknowns.
        """
        problem = self.problem
        unknowns = problem.unknowns
        _, slopes = problem.data_residuals(self.vector, both)
        by_prior, by_unknown = np.hsplit(slopes, [len(expectation.spread)])
        precision = problem.prior_whitening.T @ problem.prior_whitening
        pull = precision @ (self.vector - unknowns.centres)
        by_width = 2 * _WIDTH_SD * pull[:, None] * np.equal.outer(unknowns.names, expectation.widened)
        pushed = np.hstack([-by_unknown.T @ by_prior, by_width])
        inside = problem.free & (np.abs(self.vector - unknowns.bounds).min(axis=0) > 1e-2)
        curvature = (by_unknown.T @ by_unknown + precision)[np.ix_(inside, inside)]
        follows = np.zeros_like(pushed)
        follows[inside] = np.linalg.solve(curvature, pushed[inside])
        return follows


def fit(examples: Sequence[Example]) -> Prior:
    """Fit the prior by the Levenberg-Marquardt method, from what models/prior.toml expects.

    The steps are taken here, since each one also moves every person's calibration to where it should end.
    """
    expectation = _Expectation(list(assets.preset("hill", "default")["parameters"]))
    vector = np.zeros(expectation.size)
    damping = 1.0
    people = [_Calibrated(example, expectation.prior(vector), None) for example in examples]
    for _ in range(_MOST_STEPS):
        cost = vector @ vector + sum(person.cost for person in people)
        curvature = np.eye(len(vector))
        gradient = vector.copy()
        follows = []
        for person in people:
            residuals, slopes, of_unknowns = person.linearised(expectation)
            curvature += slopes.T @ slopes
            gradient += slopes.T @ residuals
            follows.append(of_unknowns)
        for _ in range(_TRIES_PER_STEP):
            step = -np.linalg.solve(curvature + damping * np.eye(len(vector)), gradient)
            prior = expectation.prior(vector + step)
            moved = [
                _Calibrated(person.example, prior, person.vector + of_unknowns @ step)
                for person, of_unknowns in zip(people, follows, strict=True)
            ]
            gain = cost - (vector + step) @ (vector + step) - sum(person.cost for person in moved)
            if gain > 0:
                vector = vector + step
                people = moved
                damping /= 3
                break
            damping = 5 * damping + 1
        if gain < _LEAST_GAIN * cost:
            break
    return expectation.prior(vector)
