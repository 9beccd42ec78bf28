"""Fitting the map from movement to torque, and the bands, to people whose Hill models are calibrated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nmsgarment.assessment import spread
from nmsgarment.assessment.frames import Frames
from nmsgarment.calibration.prior import Prior
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.population import storage
from nmsgarment.population.fusion import FusedSettings, Fusion
from nmsgarment.population.shared import SharedNetwork
from nmsgarment.population.storage import Bands, Population
from nmsgarment.runtime import progress

FEWEST_PEOPLE = 3  # one is left out, and the band of the others needs one left out again
ONE_STRIDE_SHARES = (1.0, 0.85, 0.7, 0.55)
_CENTRES, _NOISE = 400, 0.1
_MAP_FRAMES, _BAND_FRAMES = 300, 100  # of a trial
_INFORMATIVE_S = 2.0
_FULL_WEIGHT_TRIALS = 3  # many trials of one person say less than as many people would


class Predicted(NamedTuple):
    """Frames of a held-out trial, with the change that a learned part makes to their torque, and that part's share."""

    frames: Frames
    change: np.ndarray
    share: np.ndarray


@dataclass(frozen=True)
class Calibration:
    """One study, with the estimates of the Hill model that was calibrated on it.

    `hybrid` has that method's estimates of the held-out trials, by the share of its adaptation that is kept. A study
    that calibrates on a single stride has each of the `ONE_STRIDE_SHARES`, and any other has 1 alone.
    """

    fitted: list[Frames]
    held_out: list[Frames]
    hybrid: dict[float, list[Predicted]] = field(default_factory=dict)


@dataclass(frozen=True)
class Typical:
    """The parts of a `Population` that each take a whole training. Some people may have too little for the last two."""

    prior: Prior
    network: SharedNetwork | None = None
    sensors: Mapping[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Member:
    """One person.

    Attributes
    ----------
    sha256 : list of str
        The hashes of their recordings.
    calibrations : list of Calibration
        Their studies.
    without_plates : list of Calibration
        The same studies, had the calibration had no reference.
    typical : Typical
        What was fitted without them.
    """

    sha256: list[str]
    calibrations: list[Calibration]
    without_plates: list[Calibration]
    typical: Typical


def fit_and_write(folder: Path, people: Sequence[Member], typical: Typical, credit: str) -> None:
    """Write the fit to all, and one without each person, so that nobody is predicted from their own held-out trials."""
    # The last index leaves nobody out.
    included = [[n for n in range(len(people)) if n != left_out] for left_out in range(len(people) + 1)]
    typicals = [*(person.typical for person in people), typical]
    if not all(theirs.network for theirs in typicals):
        typicals = [replace(theirs, network=None) for theirs in typicals]
    fits = []
    with progress.stage("Fitting the population", len(included)) as advance:
        maps = [_map([people[n] for n in numbers]) for numbers in included]
        with_plates = [_fused(person.calibrations, maps[n]) for n, person in enumerate(people)]
        without_plates = [_fused(person.without_plates, maps[n]) for n, person in enumerate(people)]
        for numbers, fitted, theirs in zip(included, maps, typicals, strict=True):
            studies = [study for n in numbers for study in people[n].calibrations]
            share = _best_share(studies)
            bands = _bands([trial for n in numbers for trial in with_plates[n]], _hybrid(studies, share))
            studies = [study for n in numbers for study in people[n].without_plates]
            unfitted = _bands([trial for n in numbers for trial in without_plates[n]], _hybrid(studies, 1.0))
            network = theirs.network and replace(theirs.network, one_stride_share=share)
            parts = bands, theirs.prior, unfitted, network, theirs.sensors
            fits.append(Population(fitted.centres, fitted.weights, *parts))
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


def _fused(calibrations: Sequence[Calibration], others: KernelMap) -> list[Predicted]:
    """Sample a person's held-out trials as `fused` predicts them with the map of the other people."""
    options = FusedSettings.model_validate({})
    predicted = []
    for calibration in calibrations:
        fusion = Fusion.fit(others, calibration.fitted, options)
        for trial in calibration.held_out:
            blend = fusion.of_trial(trial, options)
            predicted.append(Predicted(trial, blend.remainder, blend.share))
    return _sampled(predicted)


def _hybrid(studies: Sequence[Calibration], share: float) -> list[Predicted]:
    """Sample the held-out trials as `hybrid` predicts them, if it keeps that share of what one stride teaches."""
    return _sampled([trial for study in studies for trial in study.hybrid.get(share, study.hybrid.get(1.0, []))])


def _best_share(studies: Sequence[Calibration]) -> float:
    """Choose the share of what one stride teaches that predicts these studies' held-out trials best."""

    def summed_rms(share: float) -> float:
        errors = [trial.frames.hill + trial.change - trial.frames.reference for trial in _hybrid(studies, share)]
        return float(sum(np.sqrt(np.mean(error**2, axis=0)).sum() for error in errors))

    return min(ONE_STRIDE_SHARES, key=summed_rms)


def _sampled(trials: Sequence[Predicted]) -> list[Predicted]:
    """Keep a few scored frames of each trial that has any."""
    sampled = []
    for frames, change, share in trials:
        sample = _sample(frames, _BAND_FRAMES)
        if len(sample):
            sampled.append(Predicted(frames[sample], change[sample], share[sample]))
    return sampled


def _bands(fused: Sequence[Predicted], hybrid: Sequence[Predicted]) -> Bands:
    """Fit the coefficients of `hill`'s band, and then what each of the other methods needs beyond it."""
    frames = Frames.joined([trial.frames for trial in fused])
    hill = spread.fit(spread.hill_terms(frames), np.abs(frames.hill - frames.reference), _weights(fused))
    return Bands(hill, _learned_band(fused, hill), _learned_band(hybrid, hill) if hybrid else None)


def _learned_band(trials: Sequence[Predicted], hill_band: np.ndarray) -> np.ndarray:
    """Fit the coefficients for the errors that are left when the Hill model's part of the band is taken off."""
    frames = Frames.joined([trial.frames for trial in trials])
    change = np.concatenate([trial.change for trial in trials])
    share = np.concatenate([trial.share for trial in trials])
    covered = spread.hill_part(spread.hill_margin(frames, hill_band), share)
    errors = np.abs(frames.hill + change - frames.reference) - covered
    return spread.fit(spread.learned_terms(frames, change, share), errors, _weights(trials))


def _weights(trials: Sequence[Predicted]) -> np.ndarray:
    """Weigh the frames so that each trial counts the same."""
    return np.concatenate([np.full(len(trial.frames), 1 / len(trial.frames)) for trial in trials])
