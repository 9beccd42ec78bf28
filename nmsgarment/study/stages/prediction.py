"""Prediction: one trial from its recordings, through motion, envelopes and the estimate, to its result."""

from dataclasses import replace
from pathlib import Path

from nmsgarment.errors import InputError, concerning
from nmsgarment.evaluation.result import SYNTHETIC, TRACKING, Result
from nmsgarment.notes import Note, each_once, typed
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, trim
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings import screening
from nmsgarment.study.recordings.wearables import Wearables
from nmsgarment.study.stages import envelope_checks, inertial, joint_angles
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.envelopes import Envelopes
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.session import Mechanics, Session
from nmsgarment.torque import estimation, pieces
from nmsgarment.torque.base import TorqueInputs, TorqueMethod
from nmsgarment.torque.baselines import Baselines


def predict(model: FittedModel, session: Session, entry: TrialEntry, *, motion: bool = True) -> Result:
    """Without `motion`, or for a trial that has none, its inertial sensors or else the angle network stand in."""
    recordings, manifest = session.recordings, model.manifest
    with concerning(recordings.study_path):
        if entry.use == "mvc":
            raise InputError(f"'{entry.name}' is an MVC trial", "Predict a calibrate or validate trial.")
        skeleton = skeleton_in(model, session)
        mechanics = session.mechanics(skeleton, [entry])[0] if skeleton and entry.motion else None
        tracked, general, notes = None, general_notes(model, session, skeleton), []
        if skeleton:
            inertial.align(session, skeleton)
        if model.inertial and skeleton and entry.imu and not (mechanics and motion):
            tracked = inertial.track(model.inertial, manifest, session, skeleton, entry)
            mechanics = _with_motion(session, entry, tracked.motion, mechanics)
        elif isinstance(sensors := session.wearables.get(entry.name), Wearables):
            notes += sensors.notes
        envelopes = model.envelopes.extract(recordings, entry) if model.envelopes else None
        if not (tracked or (mechanics and motion)):
            mechanics = _from_emg(model, session, entry, skeleton, envelopes, mechanics)

        result = Result(
            name=entry.name, use=entry.use, held_out=manifest.holds_out(recordings, entry), typed_notes=general
        )
        result = _noted(result, notes)
        result = _with_mechanics(result, mechanics, entry) if mechanics else _with_strikes(result, entry)
        if mechanics and skeleton:
            result = _noted(result, _reference_notes(session, entry, skeleton, mechanics))
        if envelopes:
            result = replace(result, envelopes=shown(envelopes.series, entry), bad_electrodes=envelopes.bad_electrodes)
        if model.torque and envelopes and mechanics:
            inputs = torque_stage.inputs(manifest, envelopes, mechanics.motion)
            result = _with_estimate(result, model.torque, inputs, mechanics, entry, tracked)
        if envelopes:
            result = _noted(result, envelopes.notes + envelope_checks.warnings(model, session.config, entry, result))
    return with_left_out(result, session)


def skeleton_in(model: FittedModel, session: Session) -> Skeleton | None:
    return model.manifest.skeleton and session.with_static_markers(model.manifest.skeleton)


def general_notes(model: FittedModel, session: Session, skeleton: Skeleton | None) -> list[Note]:
    """Those that every trial has."""
    manifest = model.manifest
    notes = [SYNTHETIC] if manifest.synthetic or session.config.synthetic else []
    notes += [*session.recordings.study_notes, *(skeleton.notes if skeleton else []), *manifest.notes]
    return notes + (manifest.drive.notes if manifest.drive else [])


def with_left_out(result: Result, session: Session) -> Result:
    """With the notes on trials that were left out in front, and no note twice."""
    return replace(result, typed_notes=each_once([*screening.warnings(session.recordings), *result.typed_notes]))


def shown(series: TimeSeries, entry: TrialEntry) -> TimeSeries:
    return trim(series.crop(*entry.window))


def _noted(result: Result, notes: list[Note]) -> Result:
    return replace(result, typed_notes=result.typed_notes + [replace(note, trial=result.name) for note in notes])


def _from_emg(
    model: FittedModel,
    session: Session,
    entry: TrialEntry,
    skeleton: Skeleton | None,
    envelopes: Envelopes | None,
    measured: Mechanics | None,
) -> Mechanics | None:
    """The motion as the angle network has it. A model that stops at envelopes can do without."""
    if not (model.angles and envelopes and skeleton):
        if envelopes and not (model.torque or measured):
            return None
        if entry.imu:
            raise InputError(
                "the model was calibrated without inertial sensors", "Add `imu` to its calibration trials."
            )
        named = "`imu` or `motion`" if model.inertial else "`motion`"
        remedy = f"Name its {named} file, or calibrate again with --angles {joint_angles.DEFAULT_NETWORK}."
        raise InputError(f"trial '{entry.name}' has no motion, and the model has no angle network", remedy)
    cutoff_hz = entry.lowpass_hz or model.manifest.angle_cutoff_hz
    motion = joint_angles.predict(model.angles, session.solvers(skeleton), envelopes.series, cutoff_hz)
    return _with_motion(session, entry, motion, measured)


def _with_motion(session: Session, entry: TrialEntry, motion: Motion, measured: Mechanics | None) -> Mechanics:
    """That motion in place of the cameras', whose reference stays."""
    if measured:
        return replace(measured, motion=motion, notes=motion.notes)
    absent = InputError("the trial has no motion", "", session.recordings.study_path)
    return Mechanics(motion, absent, tuple(sorted(entry.foot_strikes_s or motion.strikes_s)), motion.notes)


def _with_strikes(result: Result, entry: TrialEntry) -> Result:
    return replace(result, foot_strikes_s=tuple(sorted(entry.foot_strikes_s or ())))


def _with_mechanics(result: Result, mechanics: Mechanics, entry: TrialEntry) -> Result:
    motion, reference = mechanics.motion, mechanics.reference
    result = replace(
        _noted(result, mechanics.notes),
        kinematics=shown(motion.coordinates, entry),
        lengths=shown(motion.lengths, entry),
        moment_arms=shown(motion.moment_arms, entry),
        marker_errors=motion.marker_errors.crop(*entry.window),
        cutoff_hz=motion.cutoff_hz,
        foot_strikes_s=mechanics.strikes_s,
    )
    if isinstance(reference, InputError):
        return result
    torque, first = trim(reference.torque), complete(reference.torque.data).argmax()
    return replace(
        result,
        reference=torque,
        stance=reference.stance[first : first + len(torque)],
        imported_reference=reference.theirs and shown(reference.theirs, entry),
        reference_with_earlier_forces=reference.with_earlier_forces,
        reference_differences=reference.apart,
    )


def _reference_notes(session: Session, entry: TrialEntry, skeleton: Skeleton, mechanics: Mechanics) -> list[Note]:
    subject, reference = session.config.subject, mechanics.reference
    if not entry.motion:
        return [Note("no-reference", "With no motion, there is no reference to score against.")]
    if isinstance(reference, InputError):
        why = f"{Path(str(reference.source)).name}: {reference.cause}"
        return [Note("no-reference", f"There is no reference to score against: {why}.")]
    if subject and subject.mass_kg not in (None, skeleton.mass_kg) and not subject.is_scaled:
        return [Note("mass-differs", f"Inverse dynamics uses the model's mass, {skeleton.mass_kg:g} kg.")]
    return []


def _with_estimate(
    result: Result,
    method: TorqueMethod,
    inputs: TorqueInputs,
    mechanics: Mechanics,
    entry: TrialEntry,
    tracked: inertial.Tracked | None,
) -> Result:
    if method.tracks:
        result = replace(result, use=TRACKING, held_out=False)
        if not isinstance(mechanics.reference, InputError):
            inputs = replace(inputs, reference=mechanics.reference.torque.select(method.columns))
    estimate = pieces.predict(method, inputs)
    if tracked:
        estimate = inertial.completed(estimate, tracked, inputs.leg)
        result = replace(result, from_sensors=True, toe_offs_s=tracked.toe_offs_s)
    if not (torque := shown(estimate.torque, entry)):
        cause = f"the EMG of trial '{entry.name}' does not overlap the time in which the leg is tracked"
        raise InputError(cause, "Export EMG and markers on one clock, or set `latency_s` in [emg].")

    def cut(series: TimeSeries | None) -> TimeSeries | None:
        return series and shown(series, entry)

    notes, distance, baselines = typed(estimate.notes), cut(estimate.distance), {}
    if distance and (coverage := estimation.coverage_of(method)):
        notes += coverage.advice(inputs.leg.resample_like(distance), distance)
    if result.reference and result.stance is not None and (stored := method.stored("baselines.")):
        baselines = Baselines(**stored).predict(inputs.leg, result.reference.select(method.columns), result.stance)
    return replace(
        _noted(result, notes),
        torque=torque,
        torque_margin=estimate.torque_margin and estimate.torque_margin.resample_like(torque),
        remainder=cut(estimate.remainder),
        envelopes=cut(estimate.envelopes),
        excitations=cut(estimate.excitations),
        measured_excitations=cut(estimate.measured_excitations),
        activations=cut(estimate.activations),
        muscle_forces=cut(estimate.forces),
        # Not trimmed, since the column of a muscle without one is NaN throughout
        muscle_force_margins=estimate.force_margins and estimate.force_margins.resample_like(torque),
        passive_forces=cut(estimate.passive_forces),
        fibre_lengths=cut(estimate.fibre_lengths),
        calibration_distance=distance,
        baselines=baselines,
    )
