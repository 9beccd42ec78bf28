"""The leg's motion from its inertial sensors: their calibration against markers, and trials that have no others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.assessment.band import Band
from nmsgarment.inertial import mounting, typical_leg
from nmsgarment.inertial.angle_map import OUTPUTS
from nmsgarment.inertial.channels import NEEDED, SEGMENTS
from nmsgarment.inertial.model import InertialModel, Placement, SensorTrial
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import motion
from nmsgarment.skeleton.coordinates import ANKLE, KNEE
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings.wearables import Wearables
from nmsgarment.subject import movement
from nmsgarment.torque.base import TorqueEstimate

_NO_FOOT = Note(
    "angles-estimated",
    "With no sensor on the foot, the ankle's angle is estimated. That holds for movements like the calibration's.",
    signals=("foot",),
)
_NO_MARKERS = Note(
    "angles-estimated",
    "With no markers, the inertial sensors are placed from standing and strides. The leg is taken to be straight and "
    "upright in standing, so a crouch that is there too does not show.",
)
_USUAL_ERROR_RAD = np.radians(5)  # of a joint angle from sensors that no markers have placed
_RUNNING_STRIDE_S = 0.85
_WALKING_CUTOFF_HZ, _RUNNING_CUTOFF_HZ = 6.0, 12.0
_UPRIGHT_RAD = np.radians(25)  # at the hip and the knee


@dataclass(frozen=True)
class WornTrial:
    """A calibration trial that has both markers and sensors."""

    entry: TrialEntry
    motion: Motion
    sensors: Wearables


@dataclass(frozen=True)
class SensorFit:
    """The sensors' calibration.

    Attributes
    ----------
    model : InertialModel
    left_out : dict
        By set of sensors and by trial: the motion from the sensors, with each part left out of the fit in turn.
    note : Note
        How far that motion is from the markers'.
    """

    model: InertialModel
    left_out: dict[tuple[str, ...], dict[str, Motion]]
    note: Note


@dataclass(frozen=True)
class Tracked:
    """One trial's motion from its sensors. `band` is what the angles' error adds to the torque's."""

    motion: Motion
    toe_offs_s: tuple[float, ...]
    band: Band | None


def segments_of(solvers: Solvers, moved: Motion) -> TimeSeries:
    """Work out from the markers' motion what a perfect sensor on each segment would have measured."""
    return mounting.turning(solvers.orientations(moved.coordinates, SEGMENTS))


def fit(trials: Sequence[WornTrial], solvers: Solvers, standing: TimeSeries | None) -> SensorFit:
    """Calibrate the sensors that all these trials have. `standing` is the sensors' static trial, if there is one."""
    examples = [_example(trial, solvers) for trial in trials]
    worn = [segment for segment in SEGMENTS if all(segment in example.sensors.channels for example in examples)]
    model = InertialModel(worn)
    angles_by_set = model.fit(examples, standing)
    left_out: dict[tuple[str, ...], dict[str, Motion]] = {segments: {} for segments in angles_by_set}
    for segments, by_trial in angles_by_set.items():
        for trial, angles in zip(trials, by_trial, strict=True):
            if complete(angles.data).sum() > 2:
                left_out[segments][trial.entry.name] = _followed(solvers, angles, trial.motion.cutoff_hz)
    return SensorFit(model, left_out, _on_errors(angles_by_set[model.segments], examples))


def fit_without_markers(
    trials: Sequence[tuple[TrialEntry, Wearables]],
    solvers: Solvers,
    standing: TimeSeries | None,
    typical: Mapping[str, np.ndarray],
) -> tuple[SensorFit, dict[str, Motion]]:
    """Place the sensors on the population's `typical` leg. Return that calibration, and each trial's motion by it.

    No markers tell how far off the angles are, so the band takes them to be off by as much as is usual.
    """
    by_donning: dict[int, list[TimeSeries]] = {}
    for entry, sensors in trials:
        by_donning.setdefault(entry.donning, []).append(sensors.tilted)
    model = typical_leg.placed(typical, by_donning, standing)
    motions, moved_off = {}, {}
    for entry, sensors in trials:
        placement = model.as_calibrated(entry.donning)
        assert placement is not None
        motions[entry.name] = track(model, placement, sensors, solvers, entry).motion
        angles, _ = model.angles(sensors.tilted, placement)
        off = replace(angles, data=angles.data + _USUAL_ERROR_RAD)
        moved_off[entry.name] = _followed(solvers, off, motions[entry.name].cutoff_hz)
    return SensorFit(model, dict.fromkeys([NEEDED, model.segments], moved_off), _NO_MARKERS), motions


def keep_bands(
    fitted: SensorFit, measured: Mapping[str, Motion], torque_of: Callable[[str, Motion], TimeSeries]
) -> None:
    """Store in the model how the torque changes when the left-out angles replace the markers'.

    `measured` is the markers' motion by trial, and `torque_of` estimates a trial's torque with any motion.
    """
    with_markers = {name: torque_of(name, measured[name]) for name in next(iter(fitted.left_out.values()))}
    usual_nm = np.concatenate([torque.data for torque in with_markers.values()])
    for segments, motions in fitted.left_out.items():
        changed_nm = [torque_of(name, motions[name]).at(torque.time_s) for name, torque in with_markers.items()]
        errors_nm = np.concatenate(changed_nm) - usual_nm
        known = complete(errors_nm)
        fitted.model.state[_band_key(segments)] = Band.fit(errors_nm[known], np.abs(usual_nm[known])).array()


def track(
    model: InertialModel, placement: Placement, sensors: Wearables, solvers: Solvers, entry: TrialEntry
) -> Tracked:
    """Find a trial's joint angles, muscle geometry and gait events from sensors that sit as in `placement`."""
    placement = placement.of(sensors.tilted.channels)
    angles, on_angles = model.angles(sensors.tilted, placement)
    strikes_s, toe_offs_s = model.events_s(sensors.tilted, placement) if entry.ground_contact else ((), ())
    is_running = len(strikes_s) > 1 and np.median(np.diff(strikes_s)) < _RUNNING_STRIDE_S
    usual_cutoff_hz = _RUNNING_CUTOFF_HZ if is_running else _WALKING_CUTOFF_HZ
    moved = _followed(solvers, angles, entry.lowpass_hz or usual_cutoff_hz)
    worn = {*model.segments, *sensors.tilted.channels}
    notes = [*sensors.notes, *on_angles, *_on_unused(worn, placement), *moved.notes]
    band = model.state.get(_band_key(placement.segments))
    return Tracked(replace(moved, strikes_s=strikes_s, notes=notes), toe_offs_s, None if band is None else Band(*band))


def completed(estimate: TorqueEstimate, tracked: Tracked, leg: TimeSeries) -> TorqueEstimate:
    """Add the angles' error to the band, and more so away from the calibration, where the learned correction fades."""
    margin, distance = estimate.torque_margin, estimate.distance
    if margin and tracked.band:
        growth = np.fmax(2 * distance.select("movement").data, 1) if distance else 1
        added_nm = growth * tracked.band.margin_nm(np.abs(estimate.torque.data))
        margin = replace(margin, data=np.hypot(margin.data, added_nm))
    if distance and len(tracked.motion.strikes_s) > 1:
        # Wearables run on while someone stands before and after a walk. That widens the band, but flags no trial.
        is_upright = (np.abs(leg.select(["hip", "knee"]).data) < _UPRIGHT_RAD).all(axis=1)
        stands = is_upright & (movement.striding(leg) < 1)
        distance = replace(distance, data=np.where(stands[:, None], np.nan, distance.data))
    return replace(estimate, torque_margin=margin, distance=distance)


def ideal_sensors(solvers: Solvers, moved: Motion, window: tuple[float, float] = (-np.inf, np.inf)) -> SensorTrial:
    """Pair what perfect sensors would measure with the markers' angles. A coordinate that the model lacks is 0."""
    coordinates = moved.coordinates.crop(*window)
    names, signs = _names_and_signs(solvers.skeleton)
    absent = np.zeros(len(coordinates))
    angles_rad = np.column_stack([coordinates[name] if name in coordinates.channels else absent for name in names])
    segments = segments_of(solvers, moved).crop(*window)
    return SensorTrial(segments, segments, angles_rad * signs, 1)


def _example(trial: WornTrial, solvers: Solvers) -> SensorTrial:
    """Pair a trial's sensors with the markers' angles."""
    ideal = ideal_sensors(solvers, trial.motion, trial.entry.window)
    return replace(ideal, sensors=trial.sensors.tilted, donning=trial.entry.donning)


def _on_errors(left_out: Sequence[TimeSeries], examples: Sequence[SensorTrial]) -> Note:
    """Tell how far the left-out angles of these trials are from their markers'."""
    errors_rad = [angles.data - example.angles_rad for angles, example in zip(left_out, examples, strict=True)]
    rms_rad = np.sqrt(np.nanmean(np.concatenate(errors_rad) ** 2, axis=0))
    rms_deg = dict(zip(OUTPUTS, np.degrees(rms_rad), strict=True))
    off = f"{rms_deg[KNEE]:.1f}° RMS at the knee and {rms_deg[ANKLE]:.1f}° at the ankle"
    return Note("sensor-error", f"In left-out parts of the calibration, the inertial sensors' angles are off by {off}.")


def _on_unused(worn: set[str], placement: Placement) -> list[Note]:
    """Name the sensors that were `worn`, here or in calibration, and are not used. Say if the foot has none."""
    notes = []
    unused = [segment for segment in SEGMENTS if segment in worn and segment not in placement.segments]
    if unused:
        message = f"No sensor on the {' or the '.join(unused)} is used."
        remedy = "That needs one here and in every calibration trial."
        notes.append(Note("sensor-unused", message, remedy, signals=tuple(unused)))
    if "foot" not in placement.segments:
        notes.append(_NO_FOOT)
    return notes


def _followed(solvers: Solvers, angles: TimeSeries, cutoff_hz: float) -> Motion:
    """Pose the skeleton by the sensors' `OUTPUTS`. The motion keeps only those coordinates."""
    names, signs = _names_and_signs(solvers.skeleton)
    angles = replace(angles, data=angles.data * signs, channels=names)
    moved = motion.follow(solvers, angles, grounded=False, cutoff_hz=cutoff_hz, whole=False)
    given = [name for name in names if name in moved.coordinates.channels]
    return replace(moved, coordinates=moved.coordinates.select(given))


def _names_and_signs(skeleton: Skeleton) -> tuple[tuple[str, ...], list[int]]:
    """Return the name and the sign that each of the `OUTPUTS` has in this model."""
    coordinates = [skeleton.coordinate(stem) for stem in OUTPUTS]
    return tuple(coordinate.name for coordinate in coordinates), [coordinate.sign for coordinate in coordinates]


def _band_key(segments: Sequence[str]) -> str:
    return f"{'+'.join(segments)}.band"
