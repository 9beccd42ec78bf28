"""Fitting the map from movement to torque, and the bands, to people whose Hill models are calibrated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nmsgarment.assessment import spread
from nmsgarment.assessment.frames import Frames
from nmsgarment.calibration.prior import Prior
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.population import storage
from nmsgarment.population.fusion import FusedSettings, Fusion
from nmsgarment.population.storage import Population
from nmsgarment.runtime import progress

FEWEST_PEOPLE = 3  # one is left out, and the band of the others needs one left out again
_CENTRES, _NOISE = 400, 0.1
_MAP_FRAMES, _BAND_FRAMES = 300, 100  # of a trial
_INFORMATIVE_S = 2.0
_FULL_WEIGHT_TRIALS = 3  # many trials of one person say less than as many people would


@dataclass(frozen=True)
class Calibration:
    """One study, with the estimates of the Hill model that was calibrated on it."""

    fitted: list[Frames]
    held_out: list[Frames]


@dataclass(frozen=True)
class Member:
    """One person: the hashes of their recordings, their studies, and the prior that was fitted without them."""

    sha256: list[str]
    calibrations: list[Calibration]
    prior: Prior


class _Predicted(NamedTuple):
    """Frames of a held-out trial, with the remainder and the learned share that `fused` gives them."""

    frames: Frames
    remainder: np.ndarray
    share: np.ndarray


def fit_and_write(folder: Path, people: Sequence[Member], prior: Prior, credit: str) -> None:
    """Write the fit to all, and one without each person, so that nobody is predicted from their own held-out trials."""
    options = FusedSettings.model_validate({})
    # The last index leaves nobody out.
    included = [[n for n in range(len(people)) if n != left_out] for left_out in range(len(people) + 1)]
    priors = [*(person.prior for person in people), prior]
    fits = []
    with progress.stage("Fitting the population", len(included)) as advance:
        maps = [_map([people[n] for n in numbers]) for numbers in included]
        predicted = [_held_out(person, maps[n], options) for n, person in enumerate(people)]
        for numbers, fitted_map, their_prior in zip(included, maps, priors, strict=True):
            hill_band, fused_band = _bands([trial for n in numbers for trial in predicted[n]])
            fits.append(Population(fitted_map.centres, fitted_map.weights, hill_band, fused_band, their_prior))
            advance()
    storage.write(folder, [person.sha256 for person in people], fits, credit)


def _sample(frames: Frames, most: int) -> np.ndarray:
    """Pick the indices of up to `most` scored frames, spread evenly."""
    scored = np.flatnonzero(frames.scored)
    return scored[np.unique(np.linspace(0, len(scored) - 1, min(most, len(scored))).astype(int))]


def _map(people: Sequence[Member]) -> KernelMap:
    """Fit the map from movement to the reference torque on all trials of these people."""
    samples, shares = [], []
    for person in people:
        trials = [trial for study in person.calibrations for trial in (*study.fitted, *study.held_out)]
        trials = [trial for trial in trials if trial.scored.any()]
        for trial in trials:
            sample = trial[_sample(trial, _MAP_FRAMES)]
            samples.append(sample)
            shares.append(trial.share_each(len(sample), _INFORMATIVE_S) * min(1, _FULL_WEIGHT_TRIALS / len(trials)))
    frames = Frames.joined(samples)
    return KernelMap.fit(frames.features, frames.reference, count=_CENTRES, noise=_NOISE, shares=np.concatenate(shares))


def _held_out(person: Member, others: KernelMap, options: FusedSettings) -> list[_Predicted]:
    """Predict a person's held-out trials as `fused` would, with the map of the other people."""
    predicted = []
    for calibration in person.calibrations:
        fusion = Fusion.fit(others, calibration.fitted, options)
        for trial in calibration.held_out:
            sample = _sample(trial, _BAND_FRAMES)
            if len(sample):
                blend = fusion.of_trial(trial, options)
                predicted.append(_Predicted(trial[sample], blend.remainder[sample], blend.share[sample]))
    return predicted


def _bands(trials: Sequence[_Predicted]) -> tuple[np.ndarray, np.ndarray]:
    """Fit the coefficients of `hill`'s band, and then of what `fused` needs beyond it. Each trial counts the same."""
    frames = Frames.joined([trial.frames for trial in trials])
    remainder = np.concatenate([trial.remainder for trial in trials])
    share = np.concatenate([trial.share for trial in trials])
    weights = np.concatenate([np.full(len(trial.frames), 1 / len(trial.frames)) for trial in trials])
    hill_band = spread.fit(spread.hill_terms(frames), np.abs(frames.hill - frames.reference), weights)
    covered = spread.hill_part(spread.hill_margin(frames, hill_band), share)
    errors = np.abs(frames.hill + remainder - frames.reference) - covered
    return hill_band, spread.fit(spread.fused_terms(frames, remainder, share), errors, weights)
