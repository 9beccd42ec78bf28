"""Calibration: the stages in order, with the quick checks before the slow steps."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nmsgarment import __version__
from nmsgarment.angles.estimator import AngleEstimator
from nmsgarment.envelopes.clusters import USUAL_CYCLES
from nmsgarment.errors import InputError, concerning
from nmsgarment.notes import Note
from nmsgarment.population import storage
from nmsgarment.population.storage import Population
from nmsgarment.runtime import assets
from nmsgarment.runtime.plugins import source_sha256
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.solvers import CompiledSkeleton
from nmsgarment.study.config.methods import plugins_with
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings import wearables
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.session import Session
from nmsgarment.study.stages import envelopes as envelope_stage
from nmsgarment.study.stages import inertial, joint_angles, mechanics, pretrained, references
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import FittedTrial, Manifest, fitted_trials
from nmsgarment.torque import estimation
from nmsgarment.torque.base import TorqueMethod
from nmsgarment.torque.methods import torque_method

Motions = Mapping[str, Motion]  # by trial
_CALIBRATE = ("calibrate",)


@dataclass(frozen=True)
class _OtherPeople:
    """The population that a calibration draws on, and how it was come by."""

    population: Population
    leaves_subject_out: bool
    borrows_prior: bool
    borrows_network: bool

    def notes_for(self, method: TorqueMethod) -> list[Note]:
        """Tell the user of whichever of these matters to this method."""
        notes = []
        if self.leaves_subject_out and method.uses_population:
            message = "This subject is one of the population, so its fit without them is used."
            notes.append(Note("left-out-of-population", message))
        if self.borrows_prior and method.uses_prior:
            message = "The study's population has no prior for the muscles, so the built-in one is used."
            remedy = "To get its own, run `nmsgarment population` on its studies again."
            notes.append(Note("population-lacks-prior", message, remedy))
        if self.borrows_network and method.uses_network:
            message = "The study's population has no network for `hybrid`, so the built-in one is used."
            remedy = "To get its own, run `nmsgarment population` on studies with a movement in common."
            notes.append(Note("population-lacks-network", message, remedy))
        return notes


def fit(session: Session, choice: Choice, screened: Sequence[str] = _CALIBRATE) -> FittedModel:
    """Calibrate a model on the study. A trial whose use is `screened` is left out early if it cannot be used."""
    recordings, config = session.recordings, session.config
    with concerning(recordings.study_path):
        calibrating = [entry for entry in config.trial if entry.use == "calibrate"]
        has_plates = not all(references.lacks_plates(recordings, entry) for entry in calibrating)
        choice = choice.settled_by(config, has_plates=has_plates)
        fills_in = choice.torque is not None and torque_method(choice.torque).fills_in
        envelopes = envelope_stage.unfitted(config, choice.envelopes, needs_no_emg=fills_in)
        others = _other_people(recordings)
        session.screening.left_out.clear()
        if envelopes is None:
            _screen_mechanics(session, screened, choice.torque)
            session.screening.check_any_left(screened)
            manifest = _manifest(session, choice, None, [], None, _motions(session))
            return FittedModel(manifest, compiled=_compiled(session, manifest))

        _screen_sensors(session, screened)
        _screen_emg(session, envelopes, screened)
        pretrained_on = pretrained.start(envelopes, recordings)
        if choice.torque and envelopes.knows_muscles:
            torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)  # only to fail early
        _screen_mechanics(session, screened, choice.torque)
        session.screening.check_any_left(_CALIBRATE)
        has_no_lab = choice.torque and config.calibrates_on_wearables
        sensors, worn = _place_sensors(session, others.population) if has_no_lab else (None, {})

        envelopes = _fit_envelopes(session, envelopes, choice.seed, worn)
        if choice.torque:
            envelopes = _with_second_readings(session, envelopes, choice.torque)
        angles = _fit_angles(session, envelopes, choice.angles, choice.seed) if choice.angles else None
        motions = worn or _motions(session)
        manifest = _manifest(session, choice, envelopes, pretrained_on, angles, motions)
        model = FittedModel(manifest, envelopes, angles=angles, compiled=_compiled(session, manifest))
        sensors = sensors or _fit_sensors(session)
        if choice.torque:
            model = _with_torque(session, model, others, worn)
        return _with_sensors(session, model, sensors, motions) if sensors else model


def _other_people(recordings: Recordings) -> _OtherPeople:
    """Read the study's population, or else the built-in one, without this subject."""
    built_in, named = assets.folder("models"), recordings.config.methods.population
    hashes = recordings.sha256_of(_CALIBRATE)
    population, leaves_subject_out = storage.read(recordings.path(named) if named else built_in, hashes)
    completed = population.completed_by(storage.read(built_in, hashes)[0]) if named else population
    return _OtherPeople(completed, leaves_subject_out, population.prior is None, population.network is None)


def _screen_sensors(session: Session, screened: Sequence[str]) -> None:
    """Put the wearables on the cameras' clock, and leave out each calibrate trial whose sensors are faulty."""
    entries = [entry for entry in session.screening.trials if entry.imu and entry.motion and entry.use in screened]
    if not entries:
        return
    session.analyse(session.skeleton, entries)
    session.align_wearables(session.skeleton)
    for entry in entries:
        if entry.use == "calibrate":
            session.screening.attempt(partial(session.sensors, session.skeleton), entry)
    session.screening.check_any_left(_CALIBRATE)


def _screen_emg(session: Session, envelopes: EnvelopeModel, screened: Sequence[str]) -> None:
    """Leave out each trial whose EMG cannot be read. An MVC trial need not have every source."""
    for source in envelopes.extractors:
        for entry in session.config.trial:
            if entry.use in screened or (entry.use == "mvc" and entry.files_of(source)):
                session.screening.attempt(partial(envelopes.emg, session.recordings, source=source), entry)
    session.screening.check_any_left(_CALIBRATE)


def _screen_mechanics(session: Session, screened: Sequence[str], torque: str | None) -> None:
    """Leave out each trial whose motion cannot be used, or that lacks a reference which that method needs."""
    if not session.config.has_motion:
        return
    entries = [entry for entry in session.screening.trials if entry.use in screened and entry.motion]
    session.analyse(session.skeleton, entries)
    for entry in entries:
        does_without = not torque or (
            torque_method(torque).runs_without_plates and references.lacks_plates(session.recordings, entry)
        )
        needed = session.mechanics if does_without else session.reference
        session.screening.attempt(partial(needed, session.skeleton), entry)


def _fit_envelopes(session: Session, envelopes: EnvelopeModel, seed: int, worn: Motions) -> EnvelopeModel:
    """Fit the envelope method, or reuse the same fit. `worn` is the motion of any trials that have only sensors.

    Some faults, such as too many bad electrodes, only show while fitting. It then starts again without that trial.
    """
    while True:
        strikes_s = _strikes_s(session, worn)
        trials = _with_other_walking(session, envelopes, strikes_s)
        key = envelopes.sources.method, seed, frozenset(entry.name for entry in trials if entry.use != "validate")
        if key in session.envelope_models:
            return session.envelope_models[key]
        try:
            envelopes.fit(session.recordings, trials, strikes_s, seed)
        except InputError as error:
            session.screening.leave_out(error)
            session.screening.check_any_left(_CALIBRATE)
            continue
        if plugins_with(envelopes.sources.method) is None:  # a plug-in's code may be registered anew
            session.envelope_models[key] = envelopes
        return envelopes


def _strikes_s(session: Session, worn: Motions) -> dict[str, tuple[float, ...]]:
    """Return the foot strikes of each calibrate trial."""
    found = {}
    for entry in session.screening.trials:
        if entry.use == "calibrate":
            found[entry.name] = mechanics.strikes_s(entry, worn[entry.name].strikes_s if entry.name in worn else ())
    for entry in session.moving("calibrate"):
        found[entry.name] = session.mechanics(session.skeleton, entry).strikes_s
    return found


def _with_other_walking(
    session: Session, envelopes: EnvelopeModel, strikes_s: dict[str, tuple[float, ...]]
) -> list[TrialEntry]:
    """List the trials to fit the envelopes on. The foot strikes of any that are added go into `strikes_s`.

    A method may ask for `other_walking` if the calibration has too few gait cycles. The slowest validate trials then
    count as calibrating it, until there are enough.
    """
    trials = {entry.name: entry for entry in session.screening.trials}
    if not envelopes.takes_other_walking:
        return list(trials.values())

    def cycles_s(name: str, times_s: tuple[float, ...]) -> np.ndarray:
        start_s, end_s = trials[name].window
        return np.diff([time_s for time_s in times_s if start_s <= time_s <= end_s])

    spare = {}
    for entry in trials.values():
        if entry.use == "validate":
            with suppress(InputError):  # which is raised again when that trial is predicted
                of_motion = session.mechanics(session.skeleton, entry).strikes_s if entry.motion else ()
                spare[entry.name] = mechanics.strikes_s(entry, of_motion)
    walks = [name for name, times_s in spare.items() if len(cycles_s(name, times_s))]
    for name in sorted(walks, key=lambda name: -np.median(cycles_s(name, spare[name]))):
        if sum(len(cycles_s(*of_trial)) for of_trial in strikes_s.items()) < USUAL_CYCLES:
            strikes_s[name] = spare[name]
            trials[name] = trials[name].model_copy(update={"use": "calibrate"})
    return list(trials.values())


def _with_second_readings(session: Session, envelopes: EnvelopeModel, method: str) -> EnvelopeModel:
    """Let the envelope networks draw on the source model too, if that torque method starts from there."""
    if not envelopes.networks:
        return envelopes
    unpaired = torque_stage.second_reading(session.config, session.skeleton, envelopes.muscles, method)
    if unpaired is None:
        return envelopes
    return envelopes.with_second_readings(session.recordings, session.screening.trials, unpaired)


def _motions(session: Session) -> dict[str, Motion]:
    """Return the markers' motion in each calibrate trial that has one."""
    return {entry.name: session.mechanics(session.skeleton, entry).motion for entry in session.moving("calibrate")}


def _fit_angles(session: Session, envelopes: EnvelopeModel, network: str, seed: int) -> AngleEstimator:
    """Train that network to give the joint angles from the envelopes."""
    motions = _motions(session)
    trials = [
        (session.envelopes(envelopes, entry).series, motions[entry.name].coordinates.crop(*entry.window))
        for entry in session.moving("calibrate")
    ]
    return joint_angles.fit(network, session.config.methods.angles, session.skeleton.side, trials, seed)


def _fit_sensors(session: Session) -> inertial.SensorFit | None:
    """Calibrate the inertial sensors on the trials that have markers too. Return None if there are no such trials."""
    worn = [entry for entry in session.moving("calibrate") if entry.imu]
    if not worn:
        return None
    skeleton, motions = session.skeleton, _motions(session)
    trials = [inertial.WornTrial(entry, motions[entry.name], session.sensors(skeleton, entry)) for entry in worn]
    return inertial.fit(trials, session.solvers(skeleton), wearables.standing(session.recordings, skeleton.side))


def _place_sensors(session: Session, population: Population) -> tuple[inertial.SensorFit, Motions]:
    """Calibrate the inertial sensors of a study with no lab. Return that, and each calibrate trial's motion."""
    assert population.sensors is not None
    skeleton, trials = session.skeleton, []
    for entry in session.screening.trials:
        if entry.use == "calibrate":
            sensors = session.screening.attempt(partial(session.sensors, skeleton), entry)
            trials += [(entry, sensors)] if sensors else []
    session.screening.check_any_left(_CALIBRATE)
    standing = wearables.standing(session.recordings, skeleton.side)
    return inertial.fit_without_markers(trials, session.solvers(skeleton), standing, population.sensors)


def _with_torque(session: Session, model: FittedModel, others: _OtherPeople, worn: Motions) -> FittedModel:
    """Calibrate the torque method, and add it to the model. `worn` is the motion of trials that have only sensors."""
    assert model.envelopes is not None
    # A study with no EMG needs no calibrate trial. Its method then only learns how large the torques are.
    use = "calibrate" if any(entry.use == "calibrate" for entry in session.config.trial) else "validate"
    measure = partial(session.measured, use=use, worn=worn)
    found = torque_stage.fit(model.manifest, model.envelopes, measure, others.population, session.checkpoints)
    notes = found.notes + others.notes_for(found.method)
    manifest = model.manifest.model_copy(update={"latency_s": found.latency_s, "notes": notes})
    return replace(model, manifest=manifest, envelopes=found.envelopes, torque=found.method)


def _with_sensors(session: Session, model: FittedModel, sensors: inertial.SensorFit, motions: Motions) -> FittedModel:
    """Add the calibrated sensors to the model, with what their errors add to the torque's band."""
    manifest, method, envelopes = model.manifest, model.torque, model.envelopes
    if method and envelopes and not method.tracks:
        entries = {entry.name: entry for entry in session.config.trial}

        def torque_of(trial: str, motion: Motion) -> TimeSeries:
            inputs = torque_stage.inputs(manifest, session.envelopes(envelopes, entries[trial]), motion)
            return estimation.predict(method, inputs).torque

        inertial.keep_bands(sensors, motions, torque_of)
    added = {"inertial_segments": list(sensors.model.segments), "notes": [*manifest.notes, sensors.note]}
    return replace(model, manifest=manifest.model_copy(update=added), inertial=sensors.model)


def _compiled(session: Session, manifest: Manifest) -> CompiledSkeleton:
    """Return the form of the model's skeleton that needs no OpenSim. It is empty if the model has none."""
    if manifest.skeleton is None:
        return CompiledSkeleton()
    solvers = session.solvers(session.skeleton)
    return CompiledSkeleton(solvers.chain, solvers.geometry, solvers.knee_lines if manifest.drive else None)


def _manifest(
    session: Session,
    choice: Choice,
    envelopes: EnvelopeModel | None,
    pretrained_on: list[FittedTrial],
    angles: AngleEstimator | None,
    motions: Motions,
) -> Manifest:
    """Describe the model: its methods and their settings, its skeleton, and what it was fitted on."""
    recordings, config = session.recordings, session.config
    used = [envelopes.sources.method, choice.torque] if envelopes else []
    plugins = {}
    for name in filter(None, used):
        register = plugins_with(name)
        if register:
            plugins[name] = register.load(name)
    cutoff_hz = max((motion.cutoff_hz for motion in motions.values()), default=None)
    drive = None
    if envelopes and choice.torque:
        drive = torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)
    return Manifest(
        written_by=f"nmsgarment {__version__}",
        seed=choice.seed,
        synthetic=bool(config.synthetic),
        input_sha256=recordings.hashes(config.file_names),
        fitted_on=fitted_trials(recordings, envelopes.fitted_on if envelopes else session.screening.trials),
        pretrained_on=pretrained_on,
        skeleton=session.skeleton if config.has_motion or drive else None,
        methods=config.methods.as_saved(used),
        sources=envelopes.sources if envelopes else None,
        torque_method=choice.torque,
        drive=drive,
        angles=angles.design if angles else None,
        angle_cutoff_hz=cutoff_hz if angles else None,
        highest_cutoff_hz=cutoff_hz,
        plugins={name: f"{kind.__module__}.{kind.__qualname__}" for name, kind in plugins.items()},
        plugin_sha256={name: source_sha256(kind) for name, kind in plugins.items()},
    )
