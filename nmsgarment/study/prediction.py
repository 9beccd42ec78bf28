"""Prediction: one trial from its recordings, through motion, envelopes and the estimate, to its result."""

from contextlib import suppress
from dataclasses import replace

from nmsgarment.errors import InputError, concerning
from nmsgarment.evaluation.result import SYNTHETIC, TRACKING, Result
from nmsgarment.inertial.model import InertialModel, Placement
from nmsgarment.notes import Note, each_once
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import IMU, TrialEntry, listed
from nmsgarment.study.recordings import wearables
from nmsgarment.study.recordings.access import check_overlap
from nmsgarment.study.session import Session
from nmsgarment.study.stages import emg_and_movement, envelope_checks, inertial, inside, joint_angles, results
from nmsgarment.study.stages import mechanics as mechanics_stage
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.envelopes import Envelopes
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.study.stages.mechanics import Mechanics


def predict(model: FittedModel, session: Session, entry: TrialEntry, *, motion: bool = True) -> Result:
    """Estimate one trial.

    Without `motion`, or for a trial that has none, its inertial sensors stand in, or else the angle network.
    """
    recordings, manifest = session.recordings, model.manifest
    with concerning(recordings.study_path):
        if not entry.is_estimated:
            kind = "an MVC" if entry.use == "mvc" else "a passive"
            raise InputError(f"'{entry.name}' is {kind} trial", "Predict a calibrate or validate trial.")
        skeleton = skeleton_in(model, session)
        measured = session.mechanics(skeleton, entry) if skeleton and entry.motion else None
        if skeleton:
            session.align_wearables(skeleton)

        mechanics = measured if motion else None
        tracked = None
        if mechanics is None and model.inertial and skeleton and entry.imu:
            tracked = _from_sensors(model.inertial, manifest, session, skeleton, entry)
            mechanics = mechanics_stage.with_other_motion(entry, tracked.motion, measured)
            mechanics = replace(mechanics, toe_offs_s=tracked.toe_offs_s)
        envelopes = session.envelopes(model.envelopes, entry) if model.envelopes else None
        if tracked and envelopes:
            with concerning(recordings.path(entry.files_of(IMU)[0]), trial=entry.name):
                check_overlap(envelopes.series, tracked.motion.coordinates, "inertial sensors", envelopes.notes)
        stops_at_envelopes = envelopes and not (model.torque or model.angles or measured)
        if mechanics is None and not stops_at_envelopes:
            from_emg = _from_emg(model, session, skeleton, envelopes, entry)
            mechanics = mechanics_stage.with_other_motion(entry, from_emg, measured)

        result = Result(
            name=entry.name,
            use=entry.use,
            held_out=manifest.holds_out(recordings, entry),
            subject=recordings.subject_name,
            group=session.config.subject.group if session.config.subject else "",
            condition=entry.condition_name,
            mass_kg=skeleton.mass_kg if skeleton else None,
            typed_notes=general_notes(model, session, skeleton),
            coordinates=tuple(skeleton.coordinates) if skeleton else (),
            foot_strikes_s=mechanics_stage.strikes_s(entry),
        )
        if skeleton and measured and not tracked:
            result = results.with_notes(result, _on_sensors(session, skeleton, entry))
        if skeleton and mechanics:
            result = results.with_mechanics(result, mechanics, entry)
            result = results.with_notes(result, _on_mass(session, skeleton))
        has_emg = envelopes is not None and bool(envelopes.series.channels)
        if envelopes and has_emg:
            result = results.with_envelopes(result, envelopes, entry)
        if envelopes and skeleton and mechanics:
            result = _with_torque(result, model, envelopes, mechanics, tracked, entry)
            result = inside.with_skeleton(result, session.solvers(skeleton), mechanics)
        if envelopes and has_emg:
            on_emg = envelopes.notes + envelope_checks.warnings(model, session.config, entry, result)
            result = results.with_notes(result, on_emg)
    return with_left_out(result, session)


def skeleton_in(model: FittedModel, session: Session) -> Skeleton | None:
    """Return the model's skeleton, if it has one, with the markers of this study."""
    skeleton = model.manifest.skeleton
    return session.adopt(skeleton, model.compiled) if skeleton else None


def general_notes(model: FittedModel, session: Session, skeleton: Skeleton | None) -> list[Note]:
    """Gather the notes on the study and the model, which every trial has."""
    manifest = model.manifest
    notes = [SYNTHETIC] if manifest.synthetic or session.config.synthetic else []
    notes += [*session.recordings.study_notes, *(skeleton.notes if skeleton else []), *manifest.notes]
    return notes + (manifest.drive.notes if manifest.drive else [])


def with_left_out(result: Result, session: Session) -> Result:
    """Put the notes on the trials that are left out in front of a result's own."""
    return replace(result, typed_notes=each_once([*session.screening.notes(), *result.typed_notes]))


def _from_sensors(
    model: InertialModel, manifest: Manifest, session: Session, skeleton: Skeleton, entry: TrialEntry
) -> inertial.Tracked:
    """Find the trial's motion from its inertial sensors."""
    sensors = session.sensors(skeleton, entry)
    solvers = session.solvers(skeleton)
    with concerning(session.recordings.path(entry.files_of(IMU)[0]), trial=entry.name):
        placement = _placement(model, manifest, session, skeleton, entry)
        return inertial.track(model, placement, sensors, solvers, entry)


def _placement(
    model: InertialModel, manifest: Manifest, session: Session, skeleton: Skeleton, entry: TrialEntry
) -> Placement:
    """Find how the sensors sit in this trial: as in calibration, or as all trials of its donning show.

    A later study with a spell of standing of its own is of another donning, whatever number it gives that.
    """
    recordings, person = session.recordings, session.config.subject
    of_standing = recordings.hashes(listed(person.static_imu if person else None)).values()
    stands_anew = not set(of_standing) <= set(manifest.input_sha256.values())
    known = model.as_calibrated(entry.donning)
    if known and not stands_anew:
        return model.checked(session.sensors(skeleton, entry).tilted, known)
    worn = [other for other in session.screening.trials if other.imu and other.is_estimated]
    trials = []
    for other in worn:
        if other.donning == entry.donning:
            with suppress(InputError):  # that trial is left out when its own turn comes
                trials.append(session.sensors(skeleton, other).tilted)
    is_first = entry.donning == min(other.donning for other in worn)
    return model.redonned(trials, wearables.standing(recordings, skeleton.side) if stands_anew and is_first else None)


def _from_emg(
    model: FittedModel, session: Session, skeleton: Skeleton | None, envelopes: Envelopes | None, entry: TrialEntry
) -> Motion:
    """Find the trial's motion by the model's angle network, or say what the model lacks for that."""
    if model.angles and envelopes and skeleton:
        cutoff_hz = entry.lowpass_hz or model.manifest.angle_cutoff_hz
        return joint_angles.predict(model.angles, session.solvers(skeleton), envelopes.series, cutoff_hz)
    if entry.imu:
        raise InputError("the model was calibrated without inertial sensors", "Add `imu` to its calibration trials.")
    named = "`imu` or `motion`" if model.inertial else "`motion`"
    remedy = f"Name its {named} file, or calibrate again with --angles {joint_angles.DEFAULT_NETWORK}."
    raise InputError(f"trial '{entry.name}' has no motion, and the model has no angle network", remedy)


def _on_sensors(session: Session, skeleton: Skeleton, entry: TrialEntry) -> list[Note]:
    """Return the notes on the sensors of a trial that does not need them, since they may have moved its EMG."""
    if entry.imu:
        with suppress(InputError):
            return session.sensors(skeleton, entry).notes
    return []


def _on_mass(session: Session, skeleton: Skeleton) -> list[Note]:
    """Warn if the study gives another mass than the model was scaled to."""
    person = session.config.subject
    if person and person.mass_kg not in (None, skeleton.mass_kg):
        message = f"The study gives {person.mass_kg:g} kg, but the model's mass is used, {skeleton.mass_kg:g} kg."
        return [Note("mass-differs", message, "Check that the model is this subject's.")]
    return []


def _with_torque(
    result: Result,
    model: FittedModel,
    envelopes: Envelopes,
    mechanics: Mechanics,
    tracked: inertial.Tracked | None,
    entry: TrialEntry,
) -> Result:
    """Add the estimate of the model's torque method, if it has one."""
    method = model.torque
    if method is None:
        return result
    inputs = torque_stage.inputs(model.manifest, envelopes, mechanics.motion)
    if method.tracks:
        result = replace(result, use=TRACKING, held_out=False)
        if mechanics.reference:
            inputs = replace(inputs, reference=mechanics.reference.torque.select(method.columns))
    if mechanics.reference and mechanics.reference.is_measured:
        measured = mechanics.reference.torque.select(method.columns)
        result = results.with_notes(result, torque_stage.on_reversed_torques(method, [(inputs, measured)]))

    estimate = emg_and_movement.estimate(method, inputs, envelopes.faults)
    if tracked:
        estimate = inertial.completed(estimate, tracked, inputs.leg)
        result = replace(result, from_sensors=True)
    return results.with_estimate(result, method, estimate, inputs.leg, entry)
