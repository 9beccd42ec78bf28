"""The leg's motion from its inertial sensors: their calibration against markers, and trials that have no others."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.errors import InputError, concerning
from nmsgarment.inertial import mounting
from nmsgarment.inertial.angle_map import OUTPUTS
from nmsgarment.inertial.channels import SEGMENTS
from nmsgarment.inertial.model import InertialModel, Placement, SensorTrial
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import motion
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import IMU, TrialEntry, listed
from nmsgarment.study.recordings import wearables
from nmsgarment.study.recordings.wearables import Wearables
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.study.stages.session import Session
from nmsgarment.torque import movement
from nmsgarment.torque.base import TorqueEstimate
from nmsgarment.torque.uncertainty import Band

_NO_FOOT = Note(
    "angles-estimated",
    "With no sensor on the foot, the ankle's angle is estimated. That holds for movements like the calibration's.",
    signals=("foot",),
)
_RUNNING_STRIDE_S, _CUTOFFS_HZ = 0.85, (6.0, 12.0)
_UPRIGHT_RAD = np.radians(25)  # at the hip and the knee

LeftOut = dict[tuple[str, ...], dict[str, motion.Motion]]  # by set of sensors and trial


@dataclass(frozen=True)
class Tracked:
    motion: motion.Motion
    toe_offs_s: tuple[float, ...]
    band: Band | None  # what the angles' error adds to the torque's


def align(session: Session, skeleton: Skeleton) -> None:
    """Before any EMG is read, since that may be on the sensors' clock. A trial's fault waits for whoever needs it."""
    for entry in session.recordings.trials:
        if entry.imu and entry.motion and entry.use != "mvc":
            with suppress(InputError):
                sensors_of(session, skeleton, entry)


def sensors_of(session: Session, skeleton: Skeleton, entry: TrialEntry) -> Wearables:
    if entry.name not in session.wearables:
        try:
            moved = session.mechanics(skeleton, [entry])[0].motion if entry.motion else None
            segments = _segments(session.solvers(skeleton), moved) if moved else None
            found = wearables.of_trial(
                session.recordings, entry, skeleton.side, segments, moved.cutoff_hz if moved else None
            )
            if segments:
                with concerning(session.recordings.path(entry.files_of(IMU)[0])):
                    mounting.check_against_markers(found.tilted, segments.select(found.tilted.channels))
            session.wearables[entry.name] = found
        except InputError as error:
            session.wearables[entry.name] = error
    if isinstance(done := session.wearables[entry.name], InputError):
        raise done
    return done


def fit(session: Session) -> tuple[InertialModel | None, LeftOut, list[Note]]:
    """On the calibration trials that have both motion and sensors."""
    if not (measured := [(entry, found.motion) for entry, found in session.measured("calibrate") if entry.imu]):
        return None, {}, []
    skeleton, solvers, examples = session.skeleton, session.solvers(session.skeleton), []
    for entry, moved in measured:
        segments, coordinates = _segments(solvers, moved).crop(*entry.window), moved.coordinates.crop(*entry.window)
        named = [
            coordinates[name] if name in coordinates.channels else np.zeros(len(coordinates))
            for name in _names(skeleton)
        ]
        angles_rad = np.column_stack(named) * _signs(skeleton)
        examples.append(SensorTrial(sensors_of(session, skeleton, entry).tilted, segments, angles_rad, entry.donning))
    model = InertialModel([s for s in SEGMENTS if all(s in example.sensors.channels for example in examples)])
    with concerning(session.recordings.study_path):
        by_set = model.fit(examples, wearables.standing(session.recordings, skeleton.side))
    left_out = {
        segments: {
            e.name: _followed(solvers, angles, m.cutoff_hz)
            for (e, m), angles in zip(measured, trials, strict=True)
            if complete(angles.data).sum() > 2
        }
        for segments, trials in by_set.items()
    }
    errors = np.concatenate([a.data - e.angles_rad for a, e in zip(by_set[model.segments], examples, strict=True)])
    _, knee, ankle, *_ = np.degrees(np.sqrt(np.nanmean(errors**2, axis=0)))
    off = f"{knee:.1f}° RMS at the knee and {ankle:.1f}° at the ankle"
    note = Note("sensor-error", f"In left-out parts of the calibration, the inertial sensors' angles are off by {off}.")
    return model, left_out, [note]


def keep_bands(
    model: InertialModel, left_out: LeftOut, torque_of: Callable[[str, motion.Motion | None], TimeSeries]
) -> None:
    """From how the torque changes when angles that were left out replace the markers', which None stands for."""
    with_markers = {name: torque_of(name, None) for name in next(iter(left_out.values()))}
    for segments, trials in left_out.items():
        usual_nm = np.concatenate([torque.data for torque in with_markers.values()])
        changed = [torque_of(name, trials[name]).at(torque.time_s) for name, torque in with_markers.items()]
        known = complete(errors_nm := np.concatenate(changed) - usual_nm)
        model.state[f"{'+'.join(segments)}.band"] = Band.fit(errors_nm[known], np.abs(usual_nm[known])).array()


def track(model: InertialModel, manifest: Manifest, session: Session, skeleton: Skeleton, entry: TrialEntry) -> Tracked:
    found = sensors_of(session, skeleton, entry)
    with concerning(session.recordings.path(entry.files_of(IMU)[0])):
        placement = _placement(model, manifest, session, skeleton, entry).of(found.tilted.channels)
        angles, notes = model.angles(found.tilted, placement)
    strikes_s, toe_offs_s = model.events_s(found.tilted, placement) if entry.ground_contact else ((), ())
    runs = len(strikes_s) > 1 and np.median(np.diff(strikes_s)) < _RUNNING_STRIDE_S
    moved = _followed(session.solvers(skeleton), angles, entry.lowpass_hz or _CUTOFFS_HZ[int(runs)])
    if unused := [
        s for s in SEGMENTS if (s in model.segments or s in found.tilted.channels) and s not in placement.segments
    ]:
        message = f"No sensor on the {' or the '.join(unused)} is used."
        remedy = "That needs one here and in every calibration trial."
        notes.append(Note("sensor-unused", message, remedy, signals=tuple(unused)))
    notes = [*found.notes, *notes, *[_NO_FOOT] * ("foot" not in placement.segments), *moved.notes]
    band = model.state.get(f"{'+'.join(placement.segments)}.band")
    return Tracked(replace(moved, strikes_s=strikes_s, notes=notes), toe_offs_s, None if band is None else Band(*band))


def completed(estimate: TorqueEstimate, tracked: Tracked, leg: TimeSeries) -> TorqueEstimate:
    """The angles' error adds to the band, and more so away from the calibration, where the learned correction fades."""
    margin, distance = estimate.torque_margin, estimate.distance
    if margin and tracked.band:
        growth = np.fmax(2 * distance.select("movement").data, 1) if distance else 1
        added_nm = growth * tracked.band.margin_nm(np.abs(estimate.torque.data))
        margin = replace(margin, data=np.hypot(margin.data, added_nm))
    if distance and len(tracked.motion.strikes_s) > 1:
        # Wearables run on while someone stands before and after a walk. That widens the band, but flags no trial.
        stands = (np.abs(leg.data[:, :2]) < _UPRIGHT_RAD).all(axis=1) & (movement.striding(leg) < 1)
        distance = replace(distance, data=np.where(stands[:, None], np.nan, distance.data))
    return replace(estimate, torque_margin=margin, distance=distance)


def _placement(
    model: InertialModel, manifest: Manifest, session: Session, skeleton: Skeleton, entry: TrialEntry
) -> Placement:
    """A later study with a spell of standing of its own is of another donning, whatever it counts."""
    recordings, subject = session.recordings, session.config.subject
    hashes = set(recordings.hashes(listed(subject.static_imu if subject else None)).values())
    stands_anew = not hashes <= set(manifest.input_sha256.values())
    sensors = sensors_of(session, skeleton, entry).tilted
    if (known := model.as_calibrated(entry.donning)) and not stands_anew:
        return model.checked(sensors, known)
    group = [other for other in recordings.trials if other.imu and other.use != "mvc"]
    is_first = entry.donning == min(other.donning for other in group)
    trials = list(_readable(session, skeleton, [other for other in group if other.donning == entry.donning]))
    return model.redonned(trials, wearables.standing(recordings, skeleton.side) if stands_anew and is_first else None)


def _readable(session: Session, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> list[TimeSeries]:
    found = []
    for entry in entries:
        with suppress(InputError):
            found.append(sensors_of(session, skeleton, entry).tilted)
    return found


def _segments(solvers: Solvers, moved: motion.Motion) -> TimeSeries:
    return mounting.turning(solvers.orientations(moved.coordinates, SEGMENTS))


def _followed(solvers: Solvers, angles: TimeSeries, cutoff_hz: float) -> motion.Motion:
    names = _names(solvers.skeleton)
    angles = replace(angles, data=angles.data * _signs(solvers.skeleton), channels=names)
    moved = motion.follow(solvers, angles, grounded=False, cutoff_hz=cutoff_hz, whole=False)
    return replace(moved, coordinates=moved.coordinates.select([n for n in names if n in moved.coordinates.channels]))


def _names(skeleton: Skeleton) -> tuple[str, ...]:
    return tuple(f"{stem}_{skeleton.side[0]}" for stem in OUTPUTS)


def _signs(skeleton: Skeleton) -> np.ndarray:
    return np.array([skeleton.knee_flexion_sign if stem == "knee_angle" else 1 for stem in OUTPUTS])
