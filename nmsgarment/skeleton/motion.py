"""From one trial's markers to joint angles, muscle-tendon lengths and moment arms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import bridge, complete, runs
from nmsgarment.skeleton import fit, lab, support
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.coordinates import ANKLE, HIP, KNEE, Coordinate
from nmsgarment.skeleton.markers import BODIES, SIDES, relabelled
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton

_WALKING_CUTOFF_HZ, _RUNNING_CUTOFF_HZ = 6.0, 12.0
_BENT_RAD, _LEVEL_M = 0.3, 0.01  # any step bends the knee, and lifts the pelvis, by more
_HIP_SWING_RAD = np.radians(15)
_RUNNING_STRIDE_S = 0.85
_FLIGHT_WEIGHTS = 0.25  # the markers' estimate of the ground's force stays above this in walking
_FLIGHT_SHARE = 0.02
_LIMBS = ("torso", "right_thigh", "left_thigh")
_TRANSLATIONS = ("pelvis_tx", "pelvis_ty", "pelvis_tz")
_WIDEST_ANKLE_RAD = np.radians(70)


@dataclass(frozen=True, kw_only=True)
class Motion:
    """One trial's kinematics and muscle geometry.

    All series are on the markers' clock and in the model's axes, and NaN where the leg was not tracked.
    """

    coordinates: TimeSeries  # low-passed
    lengths: TimeSeries
    moment_arms: TimeSeries  # (time, muscle, joint)
    marker_errors: TimeSeries
    feet: dict[str, TimeSeries]  # the heel and the ball of each foot that has markers
    body: TimeSeries | None = None  # the centre of mass, hip, knee and ankle, if the model can be posed here
    markers: TimeSeries | None = None
    chain: Chain | None = None  # if the study's solvers are compiled
    placed: bool = True  # whether it is known where in the lab the body is
    rotation: np.ndarray  # from the lab's axes
    cutoff_hz: float
    strikes_s: tuple[float, ...]
    notes: list[Note]

    @cached_property
    def supports(self) -> dict[str, support.Support]:
        """For each of the `feet`, when it is on the ground."""
        return {side: support.Support.of(foot) for side, foot in self.feet.items()}

    def swings_the_hip(self, side: str) -> bool:
        """Tell whether the whole leg swings, as in gait. A seated person's leg moves below the knee alone."""
        hip = Coordinate(HIP, side).name
        return hip in self.coordinates.channels and _range(self.coordinates[hip]) > _HIP_SWING_RAD

    def toe_offs_s(self, side: str) -> list[float]:
        """Find the toe-offs: the times at which the toes are farthest behind the pelvis (Zeni et al. 2008)."""
        if side not in self.feet:
            return []
        foot = self.feet[side]
        frames = _farthest(self.coordinates["pelvis_tx"] - foot["ball"][:, 0], foot.rate_hz)
        is_leaving = ~self.supports[side].at_rest[frames]  # in a squat the pelvis sways over a foot that stays
        return foot.time_s[frames[is_leaving]].tolist()


def track(
    solvers: Solvers, markers: TimeSeries, *, forward: str | None, cutoff_hz: float | None, upright: bool = False
) -> Motion:
    """Find the motion from markers. It does not depend on forces, so a prediction is the same with and without them.

    `forward` is the lab's axis that the pelvis faces, and `cutoff_hz` the low-pass filter's. With None, each is found
    from the trial. If the subject is known to be `upright`, the markers tell which way is up.
    """
    skeleton = solvers.skeleton
    _check_cutoff(cutoff_hz, markers)
    markers = relabelled(markers, skeleton.markers)
    labels = [label for label in skeleton.markers if label in markers.channels and complete(markers[label]).any()]
    if not skeleton.markers:
        raise InputError("the model has no markers on it", "Name a `static` trial in [subject].")
    fit.check_size(skeleton, markers.select(labels))
    markers, notes = fit.without_strays(skeleton, markers.select(labels))
    markers = bridge(markers, fit.LONGEST_BRIDGED_GAP_S)
    intervals = fit.trackable(skeleton, markers)
    up = _up(skeleton, markers) if upright else skeleton.up
    if up != skeleton.up and skeleton.scale_factors:
        message = f"Up is {up} here, and {skeleton.up} in the static trial. Each is read in its own axes."
        notes.append(Note("up-axis", message))
    rotation = _to_model_axes(skeleton, markers, up, forward)
    markers = lab.rotate(markers, rotation)
    if skeleton.is_planar:  # it cannot move sideways, so each marker is kept as far aside as in standing
        standing_m = np.array([skeleton.markers[label].standing_m for label in labels])
        markers = replace(markers, data=markers.data * [1, 1, 0] + standing_m * [0, 0, 1])

    segments = [skeleton.markers[label].segment for label in labels]
    solved = fit.with_the_other_leg(skeleton, markers, intervals) if skeleton.both_legs else intervals
    reply = solvers.inverse_kinematics(
        markers=[skeleton.markers[label].name for label in labels],
        weights=[_weight(skeleton, label) for label in labels],
        positions_m=markers.data,
        intervals=[[interval.start, interval.stop] for interval in solved],
    )
    values = np.where(fit.inside(intervals, len(markers))[:, None], reply["values"], np.nan)
    raw = replace(markers, data=values, channels=tuple(reply["coordinates"]), unit=tuple(reply["units"]))
    errors = replace(markers, data=reply["errors_m"])
    valid, misfits = fit.valid_frames(skeleton, raw, errors)
    notes += fit.doubts(skeleton, errors, intervals) + misfits
    raw = replace(raw, data=np.where(valid[:, None], raw.data, np.nan))
    feet = {}
    for index, side in enumerate(SIDES):
        on_foot = [label for label, segment in zip(labels, segments, strict=True) if segment == f"{side}_foot"]
        if on_foot:
            seen = np.isfinite(markers.select(on_foot).data).any(axis=(1, 2)) & valid
            points_m = np.where(seen[:, None, None], reply["feet_m"][:, index], np.nan)
            feet[side] = replace(markers, data=points_m, channels=("heel", "ball"))
    unseen = [BODIES[limb] for limb in _LIMBS if segments.count(limb) < (3 if limb == "torso" else 1)]
    body = solvers.body(raw, unseen)
    moved = _with_muscles(solvers, raw, _strikes(raw, feet[skeleton.side]), body, cutoff_hz)
    notes += moved.notes
    return replace(moved, marker_errors=errors, feet=feet, markers=markers, rotation=rotation, notes=notes)


def _weight(skeleton: Skeleton, label: str) -> float:
    """Weigh a marker, so that the trunk and the other leg do not pull the pelvis away from the leg under study."""
    if skeleton.markers[label].segment == "torso":
        return 0.01
    return 1.0 if skeleton.both_legs or skeleton.on_leg(label) else 0.1


def follow(
    solvers: Solvers, angles: TimeSeries, *, grounded: bool, cutoff_hz: float | None, whole: bool = True
) -> Motion:
    """Find the motion from joint angles, which are the model's own coordinates in its own axes.

    `grounded` asks for the feet, to share out ground forces. `whole` says that the angles should include the pelvis,
    and are not the leg's alone.
    """
    skeleton = solvers.skeleton
    _check_cutoff(cutoff_hz, angles)
    _check_knee(skeleton, angles, must_move=grounded and whole)
    reply = solvers.posed({name: angles[name] for name in angles.channels})
    raw = replace(angles, data=reply["values"], channels=tuple(reply["coordinates"]), unit=tuple(reply["units"]))
    placed = grounded and all(name in angles.channels for name in _TRANSLATIONS if name in raw.channels)
    feet = {
        side: replace(raw, data=reply["feet_m"][:, n], channels=("heel", "ball"), unit="m")
        for n, side in enumerate(SIDES)
        if side == skeleton.side or Coordinate(KNEE, side).name in angles.channels
    }
    body = solvers.body(raw, [f"femur_{side[0]}" for side in SIDES if side not in feet]) if placed else None
    strikes_s = _strikes(raw, feet[skeleton.side]) if grounded else ()
    moved = _with_muscles(solvers, raw, strikes_s, body, cutoff_hz)
    needed = dict.fromkeys(["pelvis_tilt", skeleton.coordinate(HIP).name, *skeleton.joints])
    absent = [name for name in needed if name not in angles.channels]
    if whole and absent:
        message = f"The joint angles lack {', '.join(absent)}, so that counts as 0."
        moved.notes.append(Note("angle-missing", message, signals=tuple(absent)))
    return replace(moved, feet=feet if grounded else {}, placed=placed)


def _check_knee(skeleton: Skeleton, angles: TimeSeries, *, must_move: bool) -> None:
    """Refuse joint angles whose knee is missing, has the wrong sign, or has the wrong unit.

    With `must_move`, the angles are also refused if they are radians that were read as degrees.
    """
    knee = skeleton.coordinate(KNEE).name
    if knee not in angles.channels:
        raise InputError(f"it has no column {knee}", "Name the columns as the model names its coordinates.")
    largest_rad = np.nanmax(np.abs(angles[knee]))
    if largest_rad > np.pi:
        raise InputError(f"{knee} is too large for radians", "Write inDegrees=yes in the file's header.")
    if np.nanmean(angles[knee]) * skeleton.knee_flexion_sign < -np.radians(5):
        sign = "positive" if skeleton.knee_flexion_sign > 0 else "negative"
        raise InputError(f"{knee} bends the knee backwards", f"Flexion is {sign} in this model. Change the sign.")
    if must_move and _seem_radians(skeleton, angles):
        cause = f"the leg's angles are too small for degrees: {knee} stays under {np.degrees(largest_rad):.1f}"
        raise InputError(cause, "If they are in radians, write inDegrees=no in the header.")


def _seem_radians(skeleton: Skeleton, angles: TimeSeries) -> bool:
    """Tell whether angles that were read as degrees are those of a movement in radians.

    A straight knee alone is no sign of that, as in a heel raise. Nor is a whole leg that stays straight under a pelvis
    that stays at one height, as in standing.
    """
    names = [skeleton.coordinate(stem).name for stem in (HIP, KNEE, ANKLE)]
    leg_rad = angles.select([name for name in names if name in angles.channels]).data
    knee_range = np.degrees(_range(angles[skeleton.coordinate(KNEE).name]))  # in the file's own numbers
    is_level = "pelvis_ty" in angles.channels and _range(angles["pelvis_ty"]) < _LEVEL_M
    return bool(np.nanmax(np.abs(leg_rad)) < np.radians(np.pi) and knee_range > _BENT_RAD and not is_level)


def _with_muscles(
    solvers: Solvers, raw: TimeSeries, strikes_s: tuple[float, ...], body: TimeSeries | None, cutoff_hz: float | None
) -> Motion:
    """Filter the coordinates, and add the muscles' lengths and moment arms. The caller fills in markers and feet."""
    cutoff_hz = cutoff_hz or _cutoff_hz(raw.rate_hz, strikes_s, body)
    coordinates = lowpass(raw, cutoff_hz)
    lengths, moment_arms, notes = solvers.muscle_geometry(coordinates)
    ankle = solvers.skeleton.coordinate(ANKLE).name
    if np.nanmax(np.abs(raw[ankle])) > _WIDEST_ANKLE_RAD:
        message = "The ankle angle is not plausible, so neither is the torque."
        notes.append(Note("angle-implausible", message, "Check the labels on the foot.", signals=(ankle,)))
    return Motion(
        coordinates=coordinates,
        lengths=lengths,
        moment_arms=moment_arms,
        marker_errors=raw.select([]),
        feet={},
        body=body,
        chain=solvers.chain,
        rotation=np.eye(3),
        cutoff_hz=cutoff_hz,
        strikes_s=strikes_s,
        notes=solvers.notes + notes,
    )


def _cutoff_hz(rate_hz: float, strikes_s: tuple[float, ...], body: TimeSeries | None) -> float:
    """Choose the cut-off. Quick strides need the higher one, and so does free fall, as in running and jumping."""
    quick = len(strikes_s) > 1 and np.median(np.diff(strikes_s)) < _RUNNING_STRIDE_S
    if body is not None and not quick:
        falling = support.load_weights(body, _WALKING_CUTOFF_HZ)[:, 1] < _FLIGHT_WEIGHTS
        flight_s = sum(run.stop - run.start for run in runs(falling, shortest=round(0.05 * rate_hz))) / rate_hz
        quick = flight_s > _FLIGHT_SHARE * complete(body.data).sum() / rate_hz
    return min(_RUNNING_CUTOFF_HZ if quick else _WALKING_CUTOFF_HZ, 0.4 * rate_hz)


def _range(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _up(skeleton: Skeleton, markers: TimeSeries) -> str:
    """Return the lab's up axis: the static trial's, unless the leg clearly hangs along another."""

    def leg_m(position_m: Callable[[str], np.ndarray]) -> np.ndarray:
        """Return the median vector from the foot's markers to the pelvis's."""

        def middle_m(segment: str) -> np.ndarray:
            labels = [label for label in markers.channels if skeleton.markers[label].segment == segment]
            return np.ma.masked_invalid([position_m(label) for label in labels]).mean(axis=0)

        vectors_m = middle_m("pelvis") - middle_m(f"{skeleton.side}_foot")
        return np.ma.median(vectors_m.reshape(-1, 3), axis=0).filled(0)

    now_m = leg_m(lambda label: markers[label])
    length_m = leg_m(lambda label: np.array(skeleton.markers[label].standing_m))[1]
    clear = now_m @ lab.direction(skeleton.up) < 0.35 * length_m and np.abs(now_m).max() > 0.6 * length_m
    return lab.nearest_axis(now_m) if clear else skeleton.up


def _check_cutoff(cutoff_hz: float | None, series: TimeSeries) -> None:
    if cutoff_hz is not None and not 1 <= cutoff_hz < series.rate_hz / 2:
        raise InputError(f"`lowpass_hz` cannot be {cutoff_hz:g}", f"Give 1 to under {series.rate_hz / 2:g} Hz.")


def _to_model_axes(skeleton: Skeleton, markers: TimeSeries, up: str, forward: str | None) -> np.ndarray:
    """Return the rotation from the lab's axes to the model's, in which the pelvis faces +x."""
    pelvis = [label for label in markers.channels if skeleton.markers[label].segment == "pelvis"]
    standing_m = np.array([skeleton.markers[label].standing_m for label in pelvis])
    facing = lab.facing(markers.select(pelvis).data, standing_m)
    if forward and facing @ lab.direction(forward) < 0:
        cause = f"the subject faces {lab.nearest_axis(facing)}, away from {forward}"
        raise InputError(cause, "Correct or remove `forward`: it is the way the pelvis faces.")
    return lab.to_model_axes(up, lab.direction(forward) if forward else facing)


def _strikes(coordinates: TimeSeries, foot: TimeSeries) -> tuple[float, ...]:
    """Find the foot strikes: the times at which the heel is farthest ahead of the pelvis (Zeni et al. 2008)."""
    ahead_m = foot["heel"][:, 0] - coordinates["pelvis_tx"]
    return tuple(foot.time_s[_farthest(ahead_m, foot.rate_hz)].tolist())


def _farthest(apart_m: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the frame of each step in which a distance between the foot and the pelvis is largest."""
    frames: list[int] = []
    for run in runs(np.isfinite(apart_m)):
        peaks, _ = find_peaks(apart_m[run], prominence=0.05, distance=max(1, 0.4 * rate_hz))
        frames.extend(run.start + peaks)
    return np.array(frames, int)
