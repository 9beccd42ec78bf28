"""Calibration: the stages in order, with the quick checks before the slow steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from nmsgarment import __version__
from nmsgarment.angles.estimator import AngleEstimator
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
from nmsgarment.study.recordings import wearables
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.session import Session
from nmsgarment.study.stages import envelopes as envelope_stage
from nmsgarment.study.stages import inertial, joint_angles, mechanics, pretrained
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import FittedTrial, Manifest, fitted_trials
from nmsgarment.torque import estimation
from nmsgarment.torque.base import TorqueMethod

_CALIBRATE = ("calibrate",)


@dataclass(frozen=True)
class _OtherPeople:
    """The population that a calibration draws on, and how it was come by."""

    population: Population
    leaves_subject_out: bool
    borrows_prior: bool

    def notes_for(self, method: TorqueMethod) -> list[Note]:
        """Tell the user of whichever of the two matters to this method."""
        notes = []
        if self.leaves_subject_out and method.uses_population:
            message = "This subject is one of the population, so its fit without them is used."
            notes.append(Note("left-out-of-population", message))
        if self.borrows_prior and method.uses_prior:
            message = "The study's population has no prior for the muscles, so the built-in one is used."
            remedy = "To get its own, run `nmsgarment population` on its studies again."
            notes.append(Note("population-lacks-prior", message, remedy))
        return notes


def fit(session: Session, choice: Choice, screened: Sequence[str] = _CALIBRATE) -> FittedModel:
    """Calibrate a model on the study. A trial whose use is `screened` is left out early if it cannot be used."""
    recordings, config = session.recordings, session.config
    with concerning(recordings.study_path):
        choice = choice.settled_by(config)
        envelopes = envelope_stage.unfitted(config, choice.envelopes)
        others = _other_people(recordings)
        session.screening.left_out.clear()
        if envelopes is None:
            _screen_mechanics(session, screened, needs_reference=bool(choice.torque))
            session.screening.check_any_left(screened)
            return FittedModel(_manifest(session, choice, None, [], None), compiled=_compiled(session))

        _screen_sensors(session, screened)
        _screen_emg(session, envelopes, screened)
        pretrained_on = pretrained.start(envelopes, recordings)
        if choice.torque and envelopes.knows_muscles:
            torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)  # only to fail early
        _screen_mechanics(session, screened, needs_reference=bool(choice.torque))
        session.screening.check_any_left(_CALIBRATE)

        envelopes = _fit_envelopes(session, envelopes, choice.seed)
        if choice.torque:
            envelopes = _with_second_readings(session, envelopes, choice.torque)
        angles = _fit_angles(session, envelopes, choice.angles, choice.seed) if choice.angles else None
        manifest = _manifest(session, choice, envelopes, pretrained_on, angles)
        model = FittedModel(manifest, envelopes, angles=angles, compiled=_compiled(session))
        sensors = _fit_sensors(session)
        if choice.torque:
            model = _with_torque(session, model, others)
        return _with_sensors(session, model, sensors) if sensors else model


def _other_people(recordings: Recordings) -> _OtherPeople:
    """Read the study's population, or else the built-in one, without this subject."""
    built_in, named = assets.folder("models"), recordings.config.methods.population
    hashes = recordings.sha256_of(_CALIBRATE)
    population, leaves_subject_out = storage.read(recordings.path(named) if named else built_in, hashes)
    borrows_prior = population.prior is None
    if borrows_prior:
        population = replace(population, prior=storage.read(built_in, hashes)[0].prior)
    return _OtherPeople(population, leaves_subject_out, borrows_prior)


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


def _screen_mechanics(session: Session, screened: Sequence[str], *, needs_reference: bool) -> None:
    """Leave out each trial whose motion cannot be used, or that lacks a reference which is needed."""
    if not session.config.has_motion:
        return
    entries = [entry for entry in session.screening.trials if entry.use in screened and entry.motion]
    session.analyse(session.skeleton, entries)
    needed = session.reference if needs_reference else session.mechanics
    for entry in entries:
        session.screening.attempt(partial(needed, session.skeleton), entry)


def _fit_envelopes(session: Session, envelopes: EnvelopeModel, seed: int) -> EnvelopeModel:
    """Fit the envelope method, or reuse the same fit.

    Some faults, such as too many bad electrodes, only show while fitting. It then starts again without that trial.
    """
    while True:
        trials = session.screening.trials
        key = envelopes.sources.method, seed, frozenset(entry.name for entry in trials if entry.use != "validate")
        if key in session.envelope_models:
            return session.envelope_models[key]
        try:
            envelopes.fit(session.recordings, trials, _strikes_s(session), seed)
        except InputError as error:
            session.screening.leave_out(error)
            session.screening.check_any_left(_CALIBRATE)
            continue
        if plugins_with(envelopes.sources.method) is None:  # a plug-in's code may be registered anew
            session.envelope_models[key] = envelopes
        return envelopes


def _strikes_s(session: Session) -> dict[str, tuple[float, ...]]:
    """Return the foot strikes of each calibrate trial."""
    found = {entry.name: mechanics.strikes_s(entry) for entry in session.screening.trials if entry.use == "calibrate"}
    for entry in session.moving("calibrate"):
        found[entry.name] = session.mechanics(session.skeleton, entry).strikes_s
    return found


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


def _with_torque(session: Session, model: FittedModel, others: _OtherPeople) -> FittedModel:
    """Calibrate the torque method, and add it to the model."""
    assert model.envelopes is not None
    found = torque_stage.fit(model.manifest, model.envelopes, session.measured, others.population, session.checkpoints)
    notes = found.notes + others.notes_for(found.method)
    manifest = model.manifest.model_copy(update={"latency_s": found.latency_s, "notes": notes})
    return replace(model, manifest=manifest, envelopes=found.envelopes, torque=found.method)


def _with_sensors(session: Session, model: FittedModel, sensors: inertial.SensorFit) -> FittedModel:
    """Add the calibrated sensors to the model, with what their errors add to the torque's band."""
    manifest, method, envelopes = model.manifest, model.torque, model.envelopes
    if method and envelopes and not method.tracks:
        entries = {entry.name: entry for entry in session.config.trial}

        def torque_of(trial: str, motion: Motion) -> TimeSeries:
            inputs = torque_stage.inputs(manifest, session.envelopes(envelopes, entries[trial]), motion)
            return estimation.predict(method, inputs).torque

        inertial.keep_bands(sensors, _motions(session), torque_of)
    added = {"inertial_segments": list(sensors.model.segments), "notes": [*manifest.notes, sensors.note]}
    return replace(model, manifest=manifest.model_copy(update=added), inertial=sensors.model)


def _compiled(session: Session) -> CompiledSkeleton:
    """Return the form of the study's skeleton that needs no OpenSim. It is empty for a study with no motion."""
    if not session.config.has_motion:
        return CompiledSkeleton()
    solvers = session.solvers(session.skeleton)
    return CompiledSkeleton(solvers.chain, solvers.geometry)


def _manifest(
    session: Session,
    choice: Choice,
    envelopes: EnvelopeModel | None,
    pretrained_on: list[FittedTrial],
    angles: AngleEstimator | None,
) -> Manifest:
    """Describe the model: its methods and their settings, its skeleton, and what it was fitted on."""
    recordings, config = session.recordings, session.config
    used = [envelopes.sources.method, choice.torque] if envelopes else []
    plugins = {}
    for name in filter(None, used):
        register = plugins_with(name)
        if register:
            plugins[name] = register.load(name)
    cutoff_hz = max((motion.cutoff_hz for motion in _motions(session).values()), default=None)
    drive = None
    if envelopes and choice.torque:
        drive = torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)
    return Manifest(
        written_by=f"nmsgarment {__version__}",
        seed=choice.seed,
        synthetic=bool(config.synthetic),
        input_sha256=recordings.hashes(config.file_names),
        fitted_on=fitted_trials(recordings, session.screening.trials),
        pretrained_on=pretrained_on,
        skeleton=session.skeleton if config.has_motion else None,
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
