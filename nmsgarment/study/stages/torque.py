"""The torque stage: from envelopes and motion to a method's inputs, and the calibration of that method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from nmsgarment.assessment import agreement, latency
from nmsgarment.calibration import intervals
from nmsgarment.errors import InputError
from nmsgarment.learning import kernel_map
from nmsgarment.muscle.parameters import STIFF_STRAIN, Muscle
from nmsgarment.notes import Note
from nmsgarment.population.storage import Population
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.coordinates import ANKLE, USUAL, Coordinate
from nmsgarment.skeleton.dynamics import Reference
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import StudyFile
from nmsgarment.study.stages.envelopes import EnvelopeModel, Envelopes
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.subject import movement
from nmsgarment.subject.drive import Drive, connect, mtu_named
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.torque import estimation
from nmsgarment.torque.base import Context, TorqueMethod
from nmsgarment.torque.baselines import Baselines
from nmsgarment.torque.methods import torque_method

_SHORTEST_WALK_S = 0.8
_A_GAIT = 0.4  # the distance from the population's movements, in `movement.features`
_NOT_FITTED = Note(
    "not-fitted",
    "No calibrate trial has inverse dynamics, so nothing was fitted to this subject. The muscles are the population's, "
    "and the calibration's EMG is taken as that of a usual walk. A muscle that is weak in it too will look usual.",
    "If there were force plates, name their file as `forces`.",
)


_NO_EMG = Note(
    "no-emg",
    "There is no EMG. The muscles are the population's, and share the torque with the least squared excitation. "
    "Real people co-contract more than that.",
)


@dataclass(frozen=True)
class MeasuredTrial:
    """A trial with all that a calibration needs."""

    envelopes: Envelopes
    motion: Motion
    reference: Reference
    fascicles: TimeSeries | None = None  # under the muscles' names as the study gives them
    has_one_clock: bool = False  # whether its EMG and its motion are channels of one table


@dataclass(frozen=True)
class Calibrated:
    """A calibrated method, with the envelope method as it has tuned that, and the EMG's latency that it corrects."""

    method: TorqueMethod
    envelopes: EnvelopeModel
    latency_s: float
    notes: list[Note]


def drive(config: StudyFile, skeleton: Skeleton, signals: Sequence[str], method: str) -> Drive:
    """Connect these EMG signals to the skeleton's muscles, as the study and that torque method ask."""
    hill = config.methods.hill
    stems = config.subject.coordinates if config.subject else USUAL
    names_coordinates = config.subject is not None and "coordinates" in config.subject.model_fields_set
    return connect(
        skeleton.muscles,
        [skeleton.coordinate(stem) for stem in stems],
        signals,
        config.muscles,
        unmeasured=torque_method(method).keeps_unmeasured(hill),
        deep=hill.deep_flexors,
        only=hill.muscles,
        every_joint=torque_method(method).fills_in and (names_coordinates or not signals),
    )


def second_reading(config: StudyFile, skeleton: Skeleton, signals: Sequence[str], method: str) -> list[str] | None:
    """Name the signals that a second reading may add: those that the method wants and that drive a muscle here.

    Return None if the method takes no second reading.
    """
    wanted = torque_method(method).second_reading(config.methods.of(method))
    if wanted is None:
        return None
    usable = []
    for signal in wanted:
        with suppress(InputError):
            if signal in drive(config, skeleton, [*signals, signal], method).signals:
                usable.append(signal)
    return usable


def unfitted(manifest: Manifest, envelopes: EnvelopeModel | None) -> TorqueMethod | None:
    """Make the manifest's torque method with an empty state. Return None if the model has none."""
    skeleton, name, methods = manifest.skeleton, manifest.torque_method, manifest.methods
    if not (skeleton and name and envelopes and manifest.drive):
        return None
    muscles = [
        Muscle(**{key: value for key, value in mtu.items() if key != "joints"})
        for mtu in skeleton.muscles
        if mtu["name"] in manifest.drive.weights
    ]
    muscles = [replace(m, tendon_strain=STIFF_STRAIN) if m.name in skeleton.stiff_tendons else m for m in muscles]
    context = Context(methods.hill, methods.direct, envelopes.networks, skeleton.mass_kg, skeleton.coordinates)
    return torque_method(name)(muscles, manifest.drive, methods.of(name), has_mvc=manifest.has_mvc, context=context)


def fit(
    manifest: Manifest,
    envelopes: EnvelopeModel,
    measure: Callable[[EnvelopeModel], list[MeasuredTrial]],
    population: Population,
    checkpoints: Path,
) -> Calibrated:
    """Calibrate the manifest's torque method, and fit the baselines beside it.

    `measure` gives the calibrate trials as an envelope method reads them. It is asked again if the method tunes that.
    """
    method = unfitted(manifest, envelopes)
    assert method is not None
    settings = envelopes.sources.emg_settings
    measured = measure(envelopes)
    trials = examples(manifest, measured)
    has_reference = intervals.have_reference(trials)
    method.context = replace(
        method.context,
        checkpoints=checkpoints,
        prior=population.prior,
        network=population.network,
        population=population,
        bears_weight=not has_reference or any(trial.reference.stance.any() for trial in measured),
    )

    on_dynamometer = [example for example, trial in zip(trials, measured, strict=True) if trial.reference.is_measured]
    for note in on_reversed_torques(method, on_dynamometer):
        raise InputError(note.message[0].lower() + note.message[1:-1], note.remedy)

    unmeasured = _on_unmeasured_joints(method, trials) if has_reference else []

    if not method.signals:
        latency_s, notes = 0.0, [_NO_EMG]
    elif has_reference:
        found_s = latency.latency_s(method.muscles, method.drive, trials)
        doubtful = any(trial.reference.doubts for trial in measured) or all(trial.has_one_clock for trial in measured)
        side = manifest.skeleton.side if manifest.skeleton else ""
        has_steps = any(trial.reference.stance.any() and trial.motion.swings_the_hip(side) for trial in measured)
        is_likely = doubtful or latency.is_likely(found_s, has_steps=has_steps)
        latency_s, notes = _latency(found_s, corrected=settings.estimate_latency, unremarkable=is_likely)
    else:
        _check_scale(trials, estimates_latency=settings.estimate_latency)
        latency_s, notes = 0.0, [_NOT_FITTED]
    manifest = manifest.model_copy(update={"latency_s": latency_s})

    trials = examples(manifest, measured)
    if method.signals and method.context.bears_weight:
        notes += _on_disagreement(method, trials, population, is_named=bool(notes) and has_reference and not latency_s)
    estimation.fit(method, trials, seed=manifest.seed, causal=settings.causal)
    networks = method.tuned_networks()
    if networks:
        envelopes = envelopes.with_networks(networks)
        estimation.keep_coverage(method, examples(manifest, measure(envelopes)))
    with_stance = [
        (given.leg, torque, trial.reference.stance) for (given, torque), trial in zip(trials, measured, strict=True)
    ]
    if has_reference:
        method.store("baselines.", vars(Baselines.fit(with_stance)))

    # A new instance, as after loading, shows at once if a plug-in kept something outside its state.
    calibrated = unfitted(manifest, envelopes)
    assert calibrated is not None
    calibrated.state = method.state
    return Calibrated(calibrated, envelopes, latency_s, notes + unmeasured + method.calibration_notes())


def inputs(manifest: Manifest, envelopes: Envelopes, motion: Motion) -> TorqueInputs:
    """Gather what the manifest's torque method reads of one trial, with the EMG's latency taken out."""
    skeleton = manifest.skeleton
    assert skeleton is not None and manifest.drive is not None
    estimated = [skeleton.joints.index(joint) for joint in manifest.drive.joints]
    given = TorqueInputs(
        envelopes=envelopes.series,
        lengths=motion.lengths,
        moment_arms=replace(motion.moment_arms, data=motion.moment_arms.data.take(estimated, axis=-1)),
        images=envelopes.images,
        angles=movement.leg_angles(motion.coordinates, skeleton),
        readings=envelopes.readings,
    )
    return given.delayed(-manifest.latency_s)


def examples(manifest: Manifest, trials: Sequence[MeasuredTrial]) -> Trials:
    """Pair the `inputs` of each trial with its reference for the estimated joints."""
    assert manifest.drive is not None
    columns = [Coordinate.named(joint).moment for joint in manifest.drive.joints]
    found = []
    for trial in trials:
        given = inputs(manifest, trial.envelopes, trial.motion)
        if trial.fascicles:
            mtus = tuple(mtu_named(name, manifest.drive) for name in trial.fascicles.channels)
            given = replace(given, fascicles=replace(trial.fascicles, channels=mtus))
        found.append((given, trial.reference.torque.select(columns)))
    return found


def on_reversed_torques(method: TorqueMethod, trials: Trials) -> list[Note]:
    """Name each joint whose measured torque in these trials goes against every muscle that has EMG."""
    notes = []
    for index in agreement.opposed_joints(trials, method.drive):
        joint = method.coordinates[index]
        message = f"The {joint.words} torque goes against the muscles whose EMG follows it, so its sign seems reversed."
        remedy = "In `torques`, change the sign of its `scale`, or name the opposite direction."
        notes.append(Note("sign-reversed", message, remedy, signals=(joint.name,)))
    return notes


def _on_disagreement(method: TorqueMethod, trials: Trials, population: Population, *, is_named: bool) -> list[Note]:
    """Warn if the calibration's own EMG does not suit its ankle torque, or without one, other people's in that gait.

    Later trials are checked against the calibration, so they would not show this. `is_named` tells that the EMG's
    latency has a note already.
    """
    stems = [coordinate.stem for coordinate in method.coordinates]
    if ANKLE not in stems:
        return []
    ankle, usual = stems.index(ANKLE), population.of_joints(stems).map
    judged, pulls, expected = [], [], []
    for given, reference in trials:
        features = movement.features(given.leg)
        if not np.isfinite(reference.data[:, ankle]).any():
            is_gait = movement.over_a_stride(kernel_map.distance(features, usual.centres), given.leg.rate_hz) < _A_GAIT
            torque_nm = np.where(is_gait[:, None], usual(features) * method.context.mass_kg, np.nan)
            reference = replace(given.leg, data=torque_nm, channels=method.columns)
        judged.append((given, reference))
        pulls.append(agreement.pull_nm(given, method.muscles, method.drive)[:, ankle])
        expected.append(np.where(movement.is_striding(features), reference.at(given.leg.time_s)[:, ankle], np.nan))

    finding = "If this person's muscles really work so, as they may in a patient, this is a finding and no fault."
    pair = agreement.swapped_at_the_ankle(judged, method.drive, ankle)
    if pair:
        message = f"In calibration, {pair[0]} and {pair[1]} are each active when the other should be."
        remedy = f"Check that their channels are not swapped, and the EMG's leg and clock. {finding}"
        return [Note("emg-swapped", message, remedy, signals=pair)]

    pull_nm, torque_nm = np.concatenate(pulls), np.concatenate(expected)
    known = np.isfinite(pull_nm + torque_nm)
    pull, torque = (values[known, None] / method.context.mass_kg for values in (pull_nm, torque_nm))
    rate_hz = trials[0][0].leg.rate_hz
    found = agreement.disagreement(pull, torque, known[known], [method.coordinates[ankle]], rate_hz)
    if found and not is_named:
        message = f"In calibration, the EMG correlates at only {found.correlation:.2f} with the ankle's torque."
        return [Note("emg-unusual", message, f"Check its clock, its leg and its channels. {finding}")]
    return []


def _on_unmeasured_joints(method: TorqueMethod, trials: Trials) -> list[Note]:
    """Warn of each joint whose torque no calibrate trial has. Refuse it if the method must learn every joint."""
    known = np.any([np.isfinite(reference.data).any(axis=0) for _, reference in trials], axis=0)
    notes = []
    for joint in compress(method.coordinates, ~known):
        cause = f"no calibrate trial has the {joint.words} torque"
        if not (method.runs_without_plates or method.tracks):
            raise InputError(cause, "Name only the measured joints as `coordinates` in [subject], or choose `hill`.")
        message = f"N{cause[1:]}, so its estimate is not fitted to this subject."
        notes.append(Note("joint-not-fitted", message, signals=(joint.name,)))
    return notes


def _check_scale(trials: Trials, *, estimates_latency: bool) -> None:
    """Refuse a calibration without a reference unless it has the strides that give the EMG its scale."""
    if estimates_latency:
        raise InputError(
            "`estimate_latency` needs inverse dynamics, and no calibrate trial has any", "Remove that key."
        )
    striding_s = 0.0
    for given, _ in trials:
        has_emg = complete(given.envelopes.at(given.leg.time_s))
        striding_s += np.sum(has_emg & (movement.striding(given.leg) > 0.9)) / given.leg.rate_hz
    if striding_s < _SHORTEST_WALK_S:
        cause = "no calibrate trial has inverse dynamics, or a stride with EMG to take its scale from"
        remedy = (
            "Add a walk at the subject's own speed, or name `forces` or `reference`. "
            "If the foot touches nothing, as when seated, set ground_contact = false."
        )
        raise InputError(cause, remedy)


def _latency(found_s: float, *, corrected: bool, unremarkable: bool) -> tuple[float, list[Note]]:
    """Decide how much of the latency that was found is corrected, and what the user is told.

    What is found is `unremarkable` if faultless recordings show as much, if the reference is in doubt, which has a note
    of its own, or if the EMG is known to be on the motion's clock. The user is then told nothing.
    """
    how = f"{1000 * abs(found_s):.0f} ms {'late' if found_s > 0 else 'early'}"
    if corrected:
        if abs(found_s) > latency.LARGEST_S - 1e-6:
            remedy = "Set a rough `latency_s` in [emg], and the rest is estimated."
            raise InputError(f"the EMG seems at least {how}", remedy)
        message = f"The EMG is estimated to be {how}, for a usual muscle delay. That is corrected."
        return found_s, [Note("emg-latency-corrected", message)]
    if unremarkable:
        return 0.0, []
    remedy = (
        "Check the leg and any `offset_s`: the offset may be larger by a whole number of strides. "
        "Or set `latency_s` in [emg]."
    )
    return 0.0, [Note("emg-latency", f"The EMG seems {how} for the torque.", remedy)]
