"""The torque stage: from envelopes and motion to an estimate, and the calibration of its method."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nmsgarment.calibration.prior import Prior
from nmsgarment.errors import InputError
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import USUAL
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import StudyFile
from nmsgarment.study.stages.envelopes import EnvelopeModel, Envelopes
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.study.stages.session import Session
from nmsgarment.subject.drive import Drive, connect
from nmsgarment.torque import clock, estimation, movement
from nmsgarment.torque.base import Context, TorqueInputs, TorqueMethod, Trials
from nmsgarment.torque.baselines import Baselines
from nmsgarment.torque.methods import torque_method
from nmsgarment.torque.population import Population


@dataclass(frozen=True)
class Calibrated:
    method: TorqueMethod
    envelopes: EnvelopeModel  # as the method has tuned it, if it does
    latency_s: float
    notes: list[Note]


def drive(config: StudyFile, skeleton: Skeleton, signals: Sequence[str], method: str) -> Drive:
    hill = config.methods.hill
    unmeasured = torque_method(method).keeps_unmeasured(hill)
    return connect(
        skeleton.muscles,
        [skeleton.coordinate(stem) for stem in (config.subject.coordinates if config.subject else USUAL)],
        signals,
        config.muscles,
        unmeasured=unmeasured,
        deep=hill.deep_flexors,
        only=hill.muscles,
    )


def envelopes_for(session: Session, envelopes: EnvelopeModel, method: str) -> EnvelopeModel:
    """With the second reading, if the method starts from that. A muscle is added only if the model has it."""
    config = session.config
    if not envelopes.networks or (wanted := torque_method(method).second_reading(config.methods.of(method))) is None:
        return envelopes
    unpaired = []
    for muscle in wanted:
        with suppress(InputError):
            drive(config, session.skeleton, [*envelopes.muscles, muscle], method)
            unpaired.append(muscle)
    return envelopes.with_second_readings(session.recordings, unpaired)


def unfitted(
    manifest: Manifest, envelopes: EnvelopeModel | None, checkpoints: Path | None = None, prior: Prior | None = None
) -> TorqueMethod | None:
    skeleton, name, methods = manifest.skeleton, manifest.torque_method, manifest.methods
    if not (skeleton and name and envelopes and manifest.drive):
        return None
    muscles = [
        Muscle(**{key: value for key, value in mtu.items() if key != "joints"})
        for mtu in skeleton.muscles
        if mtu["name"] in manifest.drive.weights
    ]
    body = skeleton.mass_kg, tuple(skeleton.coordinates)
    context = Context(methods.hill, envelopes.networks, checkpoints, *body, methods.direct, prior)
    return torque_method(name)(muscles, manifest.drive, methods.of(name), has_mvc=manifest.has_mvc, context=context)


def fit(session: Session, manifest: Manifest, envelopes: EnvelopeModel, population: Population) -> Calibrated:
    method = unfitted(manifest, envelopes, session.checkpoints, population.prior)
    settings = envelopes.sources.emg_settings
    assert method is not None
    mechanics = [found for _, found in session.measured("calibrate")]

    trials = examples(session, manifest, envelopes, "calibrate")
    found_s = clock.latency_s(method.muscles, method.drive, trials)
    doubtful = any(found.doubtful for found in mechanics)
    latency_s, notes = _latency(found_s, corrected=settings.estimate_latency, doubtful=doubtful)
    trials = _earlier(trials, latency_s)

    estimation.fit(method, trials, population, seed=manifest.seed, causal=settings.causal)
    if networks := method.tuned_networks():
        envelopes = envelopes.with_networks(networks)
        estimation.keep_coverage(method, _earlier(examples(session, manifest, envelopes, "calibrate"), latency_s))

    stances = [found.required_reference().stance for found in mechanics]
    by_trial = [(given.leg, reference, stance) for (given, reference), stance in zip(trials, stances, strict=True)]
    baselines = {f"baselines.{name}": array for name, array in vars(Baselines.fit(by_trial)).items()}

    # A new instance, as after loading, shows at once if a plug-in kept something outside its state.
    calibrated = unfitted(manifest, envelopes)
    assert calibrated is not None
    calibrated.state = method.state | baselines
    return Calibrated(calibrated, envelopes, latency_s, notes + method.calibration_notes())


def inputs(manifest: Manifest, envelopes: Envelopes, motion: Motion) -> TorqueInputs:
    skeleton = manifest.skeleton
    assert skeleton is not None and manifest.drive is not None
    joints = [skeleton.joints.index(joint) for joint in manifest.drive.joints]
    moment_arms = replace(motion.moment_arms, data=motion.moment_arms.data[..., joints])
    angles = movement.leg_angles(motion.coordinates, skeleton)
    given = TorqueInputs(
        envelopes.series, motion.lengths, moment_arms, envelopes.images, angles=angles, readings=envelopes.readings
    )
    return given.delayed(-manifest.latency_s)


def examples(
    session: Session, manifest: Manifest, envelopes: EnvelopeModel, use: str
) -> list[tuple[TorqueInputs, TimeSeries]]:
    """What the torque method reads in the trials of that use, and their references."""
    assert manifest.drive is not None
    columns, trials = [f"{joint}_moment" for joint in manifest.drive.joints], []
    for entry, mechanics in session.measured(use):
        given = inputs(manifest, envelopes.extract(session.recordings, entry), mechanics.motion)
        trials.append((given, mechanics.required_reference().torque.select(columns)))
    return trials


def _earlier(trials: Trials, latency_s: float) -> list[tuple[TorqueInputs, TimeSeries]]:
    return [(given.delayed(-latency_s), reference) for given, reference in trials]


def _latency(found_s: float, *, corrected: bool, doubtful: bool) -> tuple[float, list[Note]]:
    """What is corrected, and a note. A `doubtful` reference has a note of its own, and says nothing of the EMG."""
    how = f"{1000 * abs(found_s):.0f} ms {'late' if found_s > 0 else 'early'}"
    if corrected:
        if abs(found_s) > clock.LARGEST_S - 1e-6:
            remedy = "Set a rough `latency_s` in [emg], and the rest is estimated."
            raise InputError(f"the EMG seems at least {how}", remedy)
        message = f"The EMG is estimated to be {how}, for a usual muscle delay. That is corrected."
        return found_s, [Note("emg-latency-corrected", message)]
    if doubtful or -clock.LIKELY_EARLY_S <= found_s <= clock.LIKELY_LATE_S:
        return 0.0, []
    remedy = "Check the leg and any `offset_s`: it may be whole strides more. Or set `latency_s` in [emg]."
    return 0.0, [Note("emg-latency", f"The EMG seems {how} for the torque.", remedy)]
