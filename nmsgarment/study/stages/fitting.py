"""Calibration: the stages in order, with the quick checks before the slow steps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from nmsgarment import __version__
from nmsgarment.angles.estimator import AngleEstimator
from nmsgarment.errors import InputError, concerning
from nmsgarment.notes import Note
from nmsgarment.runtime import assets
from nmsgarment.runtime.plugins import source_sha256
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.motion import Motion
from nmsgarment.study.config.methods import plugins_with
from nmsgarment.study.recordings import screening
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.stages import envelopes as envelope_stage
from nmsgarment.study.stages import inertial, joint_angles, pretrained
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import FittedTrial, Manifest, fitted_trials
from nmsgarment.study.stages.session import Session
from nmsgarment.torque import estimation, population
from nmsgarment.torque.population import Population

_LEFT_OUT_OF_POPULATION = Note(
    "left-out-of-population", "This subject is one of the population, so its fit without them is used."
)
_NO_PRIOR = Note(
    "population-lacks-prior",
    "The study's population has no prior for the muscles, so the built-in one is used.",
    "To get its own, run `nmsgarment population` on its studies again.",
)


def fit(session: Session, choice: Choice, screened: Sequence[str] = ("calibrate",)) -> FittedModel:
    """A trial whose use is `screened` is left out early if its recordings cannot be used."""
    recordings, config = session.recordings, session.config
    with concerning(recordings.study_path):
        choice = choice.settled_by(config)
        envelopes = envelope_stage.unfitted(config, choice.envelopes)
        others, is_left_out, lacks_prior = _population(recordings)

        recordings.left_out.clear()
        if envelopes is None:
            _screen_mechanics(session, screened, needs_reference=bool(choice.torque), uses=screened)
            return FittedModel(_manifest(session, choice, None, [], None), None, None, None)
        _screen_sensors(session, screened)
        _screen_emg(recordings, envelopes, screened)
        pretrained_on = pretrained.start(envelopes, recordings)
        if choice.torque and envelopes.knows_muscles:
            torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)  # only to fail early
        _screen_mechanics(session, screened, needs_reference=bool(choice.torque), uses=("calibrate",))

        envelopes = _fit_envelopes(session, envelopes, choice.seed)
        envelopes = torque_stage.envelopes_for(session, envelopes, choice.torque) if choice.torque else envelopes
        angles = _fit_angles(session, envelopes, choice.angles, choice.seed) if choice.angles else None
        manifest = _manifest(session, choice, envelopes, pretrained_on, angles)
        sensors, left_out, on_sensors = inertial.fit(session)
        manifest = manifest.model_copy(
            update={"inertial_segments": list(sensors.segments if sensors else ()), "notes": on_sensors}
        )
        if choice.torque is None:
            return FittedModel(manifest, envelopes, None, angles, sensors)

        torque = torque_stage.fit(session, manifest, envelopes, others)
        notes = torque.notes + [_LEFT_OUT_OF_POPULATION] * (is_left_out and torque.method.uses_population)
        notes += [_NO_PRIOR] * (lacks_prior and torque.method.uses_prior)
        manifest = manifest.model_copy(update={"latency_s": torque.latency_s, "notes": notes + on_sensors})
        if sensors and not torque.method.tracks:
            inertial.keep_bands(sensors, left_out, partial(_torque_of, session, manifest, torque))
        return FittedModel(manifest, torque.envelopes, torque.method, angles, sensors)


def _torque_of(
    session: Session, manifest: Manifest, torque: torque_stage.Calibrated, trial: str, motion: Motion | None
) -> TimeSeries:
    entry, measured = next(pair for pair in session.measured("calibrate") if pair[0].name == trial)
    inputs = torque_stage.inputs(
        manifest, torque.envelopes.extract(session.recordings, entry), motion or measured.motion
    )
    return estimation.predict(torque.method, inputs).torque


def _screen_sensors(session: Session, screened: Sequence[str]) -> None:
    recordings = session.recordings
    if entries := [entry for entry in recordings.trials if entry.imu and entry.motion and entry.use in screened]:
        session.analyse(session.skeleton, entries)
        inertial.align(session, session.skeleton)
        for entry in (entry for entry in entries if entry.use == "calibrate"):
            with screening.or_left_out(recordings, entry):
                inertial.sensors_of(session, session.skeleton, entry)
        screening.check_any_left(recordings, ("calibrate",))


def _population(recordings: Recordings) -> tuple[Population, bool, bool]:
    """The fit across people, whether it leaves this subject out, and whether it has borrowed the built-in prior."""
    named, hashes = recordings.config.methods.population, recordings.sha256_of(("calibrate",))
    found, is_left_out = population.read(recordings.path(named) if named else assets.folder("models"), hashes)
    if found.prior:
        return found, is_left_out, False
    return replace(found, prior=population.read(assets.folder("models"), hashes)[0].prior), is_left_out, True


def _screen_emg(recordings: Recordings, envelopes: EnvelopeModel, screened: Sequence[str]) -> None:
    for source, entry in product(envelopes.extractors, recordings.config.trial):
        if entry.use in screened or (entry.use == "mvc" and entry.files_of(source)):
            with screening.or_left_out(recordings, entry):
                envelopes.emg(recordings, entry, source)
    screening.check_any_left(recordings, ("calibrate",))


def _screen_mechanics(session: Session, screened: Sequence[str], *, needs_reference: bool, uses: Sequence[str]) -> None:
    """A trial of one of the `uses` must be left."""
    recordings = session.recordings
    if not session.config.has_motion:
        return
    entries = [entry for entry in recordings.trials if entry.use in screened and entry.motion]
    session.analyse(session.skeleton, entries)
    for entry in entries:
        with screening.or_left_out(recordings, entry):
            (mechanics,) = session.mechanics(session.skeleton, [entry])
            if needs_reference:
                mechanics.required_reference()
    screening.check_any_left(recordings, tuple(uses))


def _fit_envelopes(session: Session, envelopes: EnvelopeModel, seed: int) -> EnvelopeModel:
    """Some faults, such as too many bad electrodes, only show while fitting. Their trials are then left out."""
    recordings = session.recordings
    while True:
        fitted_on = [entry for entry in recordings.trials if entry.use != "validate"]
        key = envelopes.sources.method, seed, frozenset(entry.name for entry in fitted_on)
        if key in session.envelope_models:
            return session.envelope_models[key]
        try:
            strikes_s = {e.name: tuple(sorted(e.foot_strikes_s or ())) for e in fitted_on if e.use == "calibrate"}
            strikes_s |= {entry.name: found.strikes_s for entry, found in session.measured("calibrate")}
            envelopes.fit(recordings, strikes_s, seed)
        except InputError as error:
            if not (faulty := [entry.name for entry in fitted_on if screening.is_of(recordings, entry, error)]):
                raise
            recordings.left_out |= dict.fromkeys(faulty, error)
            screening.check_any_left(recordings, ("calibrate",))
        else:
            if plugins_with(envelopes.sources.method) is None:  # whose code may be registered anew
                session.envelope_models[key] = envelopes
            return envelopes


def _fit_angles(session: Session, envelopes: EnvelopeModel, network: str, seed: int) -> AngleEstimator:
    trials = [
        (envelopes.extract(session.recordings, entry).series, mechanics.motion.coordinates.crop(*entry.window))
        for entry, mechanics in session.measured("calibrate")
    ]
    return joint_angles.fit(network, session.config.methods.angles, session.skeleton.side, trials, seed)


def _manifest(
    session: Session,
    choice: Choice,
    envelopes: EnvelopeModel | None,
    pretrained_on: list[FittedTrial],
    angles: AngleEstimator | None,
) -> Manifest:
    recordings, config = session.recordings, session.config
    used = [envelopes.sources.method, choice.torque] if envelopes else []
    classes = {name: plugins.load(name) for name in used if name and (plugins := plugins_with(name))}
    cutoff_hz = max((found.motion.cutoff_hz for _, found in session.measured("calibrate")), default=None)
    drive = None
    if envelopes and choice.torque:
        drive = torque_stage.drive(config, session.skeleton, envelopes.muscles, choice.torque)
    return Manifest(
        written_by=f"nmsgarment {__version__}",
        seed=choice.seed,
        synthetic=bool(config.synthetic),
        input_sha256=recordings.hashes(config.file_names),
        fitted_on=fitted_trials(recordings),
        pretrained_on=pretrained_on,
        skeleton=session.skeleton if config.has_motion else None,
        methods=config.methods.as_saved(used),
        sources=envelopes.sources if envelopes else None,
        torque_method=choice.torque,
        drive=drive,
        angles=angles.design if angles else None,
        angle_cutoff_hz=cutoff_hz if angles else None,
        highest_cutoff_hz=cutoff_hz,
        plugins={name: f"{kind.__module__}.{kind.__qualname__}" for name, kind in classes.items()},
        plugin_sha256={name: source_sha256(kind) for name, kind in classes.items()},
    )
