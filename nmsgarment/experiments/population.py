"""From studies to what is learned across people."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, cycle
from pathlib import Path
from typing import TypeVar

import numpy as np

from nmsgarment.calibration import intervals
from nmsgarment.calibration.prior import Prior
from nmsgarment.errors import InputError, concerning
from nmsgarment.inertial import typical_leg
from nmsgarment.population import across_people, examples, network_training
from nmsgarment.population.examples import ScoredTrial
from nmsgarment.population.fitting import (
    FEWEST_PEOPLE,
    ONE_STRIDE_SHARES,
    Calibration,
    Member,
    Predicted,
    Typical,
    fit_and_write,
)
from nmsgarment.population.network_windows import TaughtStudy
from nmsgarment.population.shared import ONE_STRIDE_S
from nmsgarment.population.storage import STEMS
from nmsgarment.runtime import progress
from nmsgarment.runtime.files import staged
from nmsgarment.runtime.threads import one_blas_thread, one_thread
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import is_walking
from nmsgarment.study import fitting
from nmsgarment.study.session import Session
from nmsgarment.study.stages import inertial
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.torque import estimation
from nmsgarment.torque.hill import LONGEST_PIECE_S, Hill
from nmsgarment.torque.hybrid import Hybrid, HybridSettings, scored_s

Item = TypeVar("Item")
Done = TypeVar("Done")
_MOST_FOLDS = 10  # each takes a whole fit of the prior and the network


@dataclass(frozen=True)
class ScoredStudy:
    """One study's trials as the Hill model reads them, each with its distance from the calibration."""

    hill: Hill
    trials: list[tuple[ScoredTrial, TimeSeries | None]]
    legs: list[typical_leg.Stride]  # how the segments turn in each trial


@dataclass(frozen=True)
class Recorded:
    """One person: the hashes of their recordings, and their studies."""

    sha256: list[str]
    studies: list[ScoredStudy]


def fit(sessions: Sequence[Session], out: Path, seed: int, credit: str) -> None:
    """Fit all that is learned across the people of these studies, and write it into that folder."""
    groups = _by_person(sessions)
    validated = [
        group for group in groups if any(t.use == "validate" for session in group for t in session.config.trial)
    ]
    if len(validated) < FEWEST_PEOPLE:
        cause = f"these studies hold {len(validated)} of the {FEWEST_PEOPLE} people with validate trials that it takes"
        raise InputError(cause, "Add studies. Those that share a recording count as one person.")
    everyone = _each("Reading the subjects", lambda group: recorded(group, seed), groups)
    typicals = _each("Training across people", lambda people: typical_of(people, seed), training_sets(everyone))
    pairs = list(zip(everyone, cycle(typicals[:-1])))
    people = _each("Calibrating the subjects", lambda pair: calibrated(pair[0], pair[1], seed), pairs)
    with staged(out) as staging:
        fit_and_write(staging, people, typicals[-1], credit)


def recorded(sessions: Sequence[Session], seed: int) -> Recorded:
    """Work out the envelopes, motion and references of one person's studies."""
    hashes = set().union(*(_recorded(session) for session in sessions))
    return Recorded(sorted(hashes), [_measured(session, seed) for session in sessions])


def training_sets(everyone: Sequence[Recorded]) -> list[list[Recorded]]:
    """List the people without each fold in turn, and then all. Member n is in fold n modulo the number of folds."""
    folds = min(len(everyone), _MOST_FOLDS)
    return [[person for n, person in enumerate(everyone) if n % folds != fold] for fold in range(folds + 1)]


def typical_of(people: Sequence[Recorded], seed: int) -> Typical:
    """Fit the muscles' prior, the shared network and the sensors' map to these people."""
    prior = _prior_of(people)
    taught = [[_taught(study) for study in person.studies if study.hill.uses_prior] for person in people]
    network = network_training.fit([studies for studies in taught if studies], prior, seed)
    sensors = typical_leg.fit([leg for person in people for study in person.studies for leg in study.legs])
    return Typical(prior, network, sensors)


def _taught(study: ScoredStudy) -> TaughtStudy:
    hill = study.hill
    to_common = np.equal.outer(hill.stems, STEMS) * hill.per_kg[:, None]
    return TaughtStudy(hill.subject, [trial for trial, _ in study.trials], to_common)


def _prior_of(people: Sequence[Recorded]) -> Prior:
    """Fit the muscles' prior to these people. Studies that do not use a population's prior have no say in it."""
    found = []
    for person in people:
        studies = [study for study in person.studies if study.hill.uses_prior]
        for study in studies:
            example = examples.example(study.hill.subject, [trial for trial, _ in study.trials])
            found.append(replace(example, weight=1 / len(studies)))
    with one_thread(), one_blas_thread():
        return across_people.fit(found)


def calibrated(person: Recorded, typical: Typical, seed: int) -> Member:
    """Predict a person's trials from a fit that has not seen them, calibrated with force plates and without."""
    with_plates = [_calibration(study, typical, seed, plates=True) for study in person.studies]
    without_plates = [_calibration(study, typical, seed, plates=False) for study in person.studies]
    return Member(person.sha256, with_plates, without_plates, typical)


def _each(stage: str, work: Callable[[Item], Done], items: Sequence[Item]) -> list[Done]:
    """Do the work on each item under one progress bar, with the work's own bars hidden."""
    done = []
    with progress.stage(stage, len(items)) as advance:
        for item in items:
            with progress.hidden():
                done.append(work(item))
            advance()
    return done


def _by_person(sessions: Sequence[Session]) -> list[list[Session]]:
    """Group the studies by person. Studies that share a recording are of one person."""
    recorded = {session: _recorded(session) for session in sessions}
    groups: list[list[Session]] = []
    for session in sessions:
        same = [group for group in groups if any(recorded[session] & recorded[other] for other in group)]
        groups = [group for group in groups if group not in same]
        groups.append([*chain(*same), session])
    return groups


def _recorded(session: Session) -> set[str]:
    """Return the hashes of the files of all of a study's trials."""
    return session.recordings.sha256_of(("calibrate", "validate", "mvc"))


def _measured(session: Session, seed: int) -> ScoredStudy:
    """Calibrate `hill` on one study, and gather the inputs and the reference of each of its trials."""
    model = fitting.fit(session, Choice(torque="hill", seed=seed), ("calibrate", "validate"))
    with concerning(session.recordings.study_path):
        hill = model.torque
        if not isinstance(hill, Hill) or model.envelopes is None or not set(STEMS) <= set(hill.stems):
            raise InputError("it lacks the EMG for both the ankle and the knee", "Leave this study out.")
        trials, legs = [], []
        for use in ("calibrate", "validate"):
            measured = session.measured(model.envelopes, use)
            pairs = torque_stage.examples(model.manifest, measured)
            for (inputs, reference), trial in zip(pairs, measured, strict=True):
                inputs, _ = estimation.without_noise_floor(hill, inputs)
                distance = hill.distance(inputs)
                inputs = replace(inputs, images={}, readings={})  # which are large, and only networks read
                stance = trial.reference.stance
                trials.append((ScoredTrial(inputs, reference, stance, held_out=use == "validate"), distance))
                leg = inertial.ideal_sensors(session.solvers(session.skeleton), trial.motion)
                legs.append(typical_leg.Stride.of(leg, walking=is_walking(reference, stance)))
        validation = [(trial.inputs, trial.reference) for trial, _ in trials if trial.held_out]
        if validation and not intervals.rows(validation, hill.signals, hill.mtus, LONGEST_PIECE_S):
            raise InputError("its validate trials have no EMG during valid inverse dynamics", "Leave this study out.")
    session.recordings.kept_emg.clear()  # or all subjects' raw signals would add up
    return ScoredStudy(hill, trials, legs)


def _calibration(study: ScoredStudy, typical: Typical, seed: int, *, plates: bool) -> Calibration:
    """Calibrate a study anew from this fit, and gather the frames of its trials.

    Without `plates`, the calibration sees no reference.
    """
    old = study.hill
    context = replace(old.context, networks={}, prior=typical.prior, network=typical.network)
    settings = HybridSettings.model_validate({})
    hybrid = Hybrid(old.muscles, old.drive, settings, has_mvc=old.has_mvc, context=context)
    trials = [(trial.inputs, _seen(trial, plates=plates)) for trial, _ in study.trials if not trial.held_out]
    Hill.fit(hybrid, trials, seed=seed)
    calibration = Calibration([], [])
    for trial, distance in study.trials:
        estimate = replace(hybrid.muscle_estimate(trial.inputs), distance=distance)
        if estimate.forces:
            frames = hybrid.frames(trial.inputs, estimate, _seen(trial, plates=plates)).of_joints(_columns(hybrid))
            (calibration.held_out if trial.held_out else calibration.fitted).append(frames)
    if typical.network:
        hybrid.adapt(trials, [], seed)
        for share in ONE_STRIDE_SHARES if plates and scored_s(trials) < ONE_STRIDE_S else [1.0]:
            hybrid.keep_share(share)
            calibration.hybrid[share] = _by_hybrid(hybrid, study)
    return calibration


def _by_hybrid(hybrid: Hybrid, study: ScoredStudy) -> list[Predicted]:
    """Predict a study's held-out trials."""
    columns, predicted = _columns(hybrid), []
    for trial, distance in study.trials:
        if not trial.held_out:
            continue
        plain, blended, share = hybrid.blended(trial.inputs)
        if plain.forces:
            frames = hybrid.frames(trial.inputs, replace(plain, distance=distance), trial.reference)
            change = blended.torque.data * hybrid.per_kg - frames.hill
            predicted.append(Predicted(frames.of_joints(columns), change[:, columns], share[:, columns]))
    return predicted


def _columns(hill: Hill) -> list[int]:
    """Find the population's joints among a study's."""
    return [hill.stems.index(stem) for stem in STEMS]


def _seen(trial: ScoredTrial, *, plates: bool) -> TimeSeries:
    """Return a trial's reference, or NaN if it calibrates in a study without `plates`."""
    if plates or trial.held_out:
        return trial.reference
    return replace(trial.reference, data=np.full_like(trial.reference.data, np.nan))
