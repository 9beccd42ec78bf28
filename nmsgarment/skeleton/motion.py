"""From one trial's markers to joint angles, muscle-tendon lengths and moment arms."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from nmsgarment.errors import InputError
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import bridge, complete, runs
from nmsgarment.skeleton import lab
from nmsgarment.skeleton.markers import SIDES, misplaced, relabelled, rigid_groups
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton

_LONGEST_BRIDGED_GAP_S = 0.1
_SHORTEST_STRETCH_S = 0.3
_STRAY_M = 0.05  # skin moves less than this
_WALKING_CUTOFF_HZ, _RUNNING_CUTOFF_HZ = 6.0, 12.0
_RUNNING_STRIDE_S = 0.85
_WIDEST_ANKLE_RAD = np.radians(70)


@dataclass(frozen=True, kw_only=True)
class Motion:
    """All series are on the markers' clock and in the model's axes, and NaN where the leg was not tracked."""

    coordinates: TimeSeries  # low-passed
    lengths: TimeSeries
    moment_arms: TimeSeries  # (time, muscle, joint)
    marker_errors: TimeSeries
    feet: dict[str, TimeSeries]  # the heel and the ball of each foot that has markers
    rotation: np.ndarray  # from the lab's axes
    cutoff_hz: float
    strikes_s: tuple[float, ...]
    notes: list[str]


def track(solvers: Solvers, markers: TimeSeries, *, forward: str | None, cutoff_hz: float | None) -> Motion:
    """Nothing here depends on forces, so a prediction is the same with and without them."""
    skeleton = solvers.skeleton
    _check_cutoff(cutoff_hz, markers)
    markers = relabelled(markers, skeleton.markers)
    labels = [label for label in skeleton.markers if label in markers.channels and complete(markers[label]).any()]
    if not skeleton.markers:
        raise InputError("the model was scaled by height, so it has no markers", "Name a `static` trial in [subject].")
    _check_size(skeleton, markers.select(labels))
    markers, notes = _without_strays(skeleton, markers.select(labels))
    markers = bridge(markers, _LONGEST_BRIDGED_GAP_S)
    stretches = _trackable(skeleton, markers)
    rotation = _to_model_axes(skeleton, markers, forward)
    segments = [skeleton.markers[label].segment for label in labels]
    reply = solvers.inverse_kinematics(
        markers=[skeleton.markers[label].name for label in labels],
        # The trunk and the other leg must not pull the pelvis away from the leg under study.
        weights=[
            1.0 if skeleton.on_leg(label) else 0.01 if segment == "torso" else 0.1
            for label, segment in zip(labels, segments, strict=True)
        ],
        positions_m=lab.rotate(markers, rotation).data,
        stretches=[[stretch.start, stretch.stop] for stretch in stretches],
    )
    raw = replace(markers, data=reply["values"], channels=tuple(reply["coordinates"]), unit=tuple(reply["units"]))
    errors = replace(markers, data=reply["errors_m"])
    feet = {}
    for index, side in enumerate(SIDES):
        if on_foot := [label for label, segment in zip(labels, segments, strict=True) if segment == f"{side}_foot"]:
            seen = np.isfinite(markers.select(on_foot).data).any(axis=(1, 2))
            points_m = np.where(seen[:, None, None], reply["feet_m"][:, index], np.nan)
            feet[side] = replace(markers, data=points_m, channels=("heel", "ball"))
    moved = _with_muscles(solvers, raw, _strikes(raw, feet[skeleton.side]), cutoff_hz)
    notes += _doubts(skeleton, raw, errors, stretches) + moved.notes
    return replace(moved, marker_errors=errors, feet=feet, rotation=rotation, notes=notes)


def follow(
    solvers: Solvers, angles: TimeSeries, *, grounded: bool, cutoff_hz: float | None, whole: bool = True
) -> Motion:
    """From the model's own coordinates, in its own axes. `grounded` asks for the feet, to share out ground forces.

    Unless they are `whole`, the angles are the leg's alone.
    """
    skeleton = solvers.skeleton
    _check_cutoff(cutoff_hz, angles)
    ankle, knee = skeleton.joints
    if knee not in angles.channels:
        raise InputError(f"it has no column {knee}", "Name the columns as the model names its coordinates.")
    if np.nanmax(np.abs(angles[knee])) > np.pi:
        raise InputError(f"{knee} is too large for radians", "Write inDegrees=yes in the file's header.")
    if np.nanmean(angles[knee]) * skeleton.knee_flexion_sign < -np.radians(5):
        sign = "positive" if skeleton.knee_flexion_sign > 0 else "negative"
        raise InputError(f"{knee} bends the knee backwards", f"Flexion is {sign} in this model. Change the sign.")
    reply = solvers.posed({name: angles[name] for name in angles.channels})
    raw = replace(angles, data=reply["values"], channels=tuple(reply["coordinates"]), unit=tuple(reply["units"]))
    placed = grounded and all(f"pelvis_t{axis}" in angles.channels for axis in "xyz")
    feet = {
        side: replace(raw, data=reply["feet_m"][:, n], channels=("heel", "ball"), unit="m")
        for n, side in enumerate(SIDES)
    }
    moved = _with_muscles(solvers, raw, _strikes(raw, feet[skeleton.side]) if grounded else (), cutoff_hz)
    needed = ("pelvis_tilt", f"hip_flexion_{knee[-1]}", ankle) if whole else ()
    if absent := [name for name in needed if name not in angles.channels]:
        moved.notes.append(f"The joint angles lack {', '.join(absent)}, so that counts as 0.")
    return replace(moved, feet=feet if placed else {})


def _with_muscles(solvers: Solvers, raw: TimeSeries, strikes_s: tuple[float, ...], cutoff_hz: float | None) -> Motion:
    if cutoff_hz is None:
        running = len(strikes_s) > 1 and np.median(np.diff(strikes_s)) < _RUNNING_STRIDE_S
        cutoff_hz = _RUNNING_CUTOFF_HZ if running else _WALKING_CUTOFF_HZ
    coordinates = lowpass(raw, cutoff_hz)
    lengths, moment_arms, notes = solvers.muscle_geometry(coordinates)
    if np.nanmax(np.abs(raw[solvers.skeleton.joints[0]])) > _WIDEST_ANKLE_RAD:
        notes.append("The ankle angle is not plausible, so neither is the torque. Check the labels on the foot.")
    return Motion(
        coordinates=coordinates,
        lengths=lengths,
        moment_arms=moment_arms,
        marker_errors=raw.select([]),
        feet={},
        rotation=np.eye(3),
        cutoff_hz=cutoff_hz,
        strikes_s=strikes_s,
        notes=solvers.notes + notes,
    )


def _check_cutoff(cutoff_hz: float | None, series: TimeSeries) -> None:
    if cutoff_hz is not None and not 1 <= cutoff_hz < series.rate_hz / 2:
        raise InputError(f"`lowpass_hz` cannot be {cutoff_hz:g}", f"Give 1 to under {series.rate_hz / 2:g} Hz.")


def _to_model_axes(skeleton: Skeleton, markers: TimeSeries, forward: str | None) -> np.ndarray:
    pelvis = [label for label in markers.channels if skeleton.markers[label].segment == "pelvis"]
    standing_m = np.array([skeleton.markers[label].standing_m for label in pelvis])
    facing = lab.facing(markers.select(pelvis).data, standing_m)
    if forward and facing @ lab.direction(forward) < 0:
        cause = f"the subject faces {lab.nearest_axis(facing)}, away from {forward}"
        raise InputError(cause, "Correct or remove `forward`: it is the way the pelvis faces.")
    return lab.to_model_axes(skeleton.up, lab.direction(forward) if forward else facing)


def _doubts(skeleton: Skeleton, raw: TimeSeries, errors: TimeSeries, stretches: list[slice]) -> list[str]:
    notes = []
    for label, errors_m in zip(errors.channels, errors.data.T, strict=True):
        seen_m = errors_m[np.isfinite(errors_m)]
        if len(seen_m) and (typical_m := np.median(seen_m)) > _STRAY_M * (1 if skeleton.on_leg(label) else 3):
            notes.append(f"Marker {label} is {100 * typical_m:.0f} cm from its place on the model. Is it swapped?")
    return notes + [
        f"The leg is not tracked from {raw.time_s[before.stop]:.2f} to {raw.time_s[after.start - 1]:.2f} s, "
        "for lack of markers. Nothing is estimated or scored there."
        for before, after in pairwise(stretches)
    ]


def _check_size(skeleton: Skeleton, markers: TimeSeries) -> None:
    standing_m = np.array([skeleton.markers[label].standing_m for label in markers.channels]).reshape(-1, 3)
    spans = [np.linalg.norm(np.diff(points, axis=-2), axis=-1) for points in (markers.data, standing_m)]
    ratios = spans[0] / np.maximum(spans[1], 1e-3)
    if np.isfinite(ratios).any() and not 0.3 < (ratio := np.nanmedian(ratios)) < 3:
        raise InputError(
            f"the subject is {ratio:.2g} times as large as in the static trial", "Correct the length unit."
        )


def _without_strays(skeleton: Skeleton, markers: TimeSeries) -> tuple[TimeSeries, list[str]]:
    """Hide a marker in the frames where it has left its segment: it was swapped, or it fell off."""
    known = {label: skeleton.markers[label] for label in markers.channels}
    groups = rigid_groups({k: m.segment for k, m in known.items()}, {k: m.landmark for k, m in known.items()})
    stray = np.zeros(markers.data.shape[:2], bool)
    for segment, labels in groups.items():
        if segment != "torso":  # which is not rigid
            columns = [markers.channels.index(label) for label in labels]
            standing_m = np.array([known[label].standing_m for label in labels])
            stray[:, columns] |= misplaced(markers.data[:, columns], standing_m, _STRAY_M)
    notes = [
        f"Marker {label} is off its segment for {frames / markers.rate_hz:.1f} s, and is ignored there."
        for label, frames in zip(markers.channels, stray.sum(axis=0), strict=True)
        if frames > _LONGEST_BRIDGED_GAP_S * markers.rate_hz
    ]
    return replace(markers, data=np.where(stray[..., None], np.nan, markers.data)), notes


def _trackable(skeleton: Skeleton, markers: TimeSeries) -> list[slice]:
    """The stretches with enough markers to determine the hip, knee and ankle."""
    seen = np.isfinite(markers.data[..., 0])
    thigh, shank, foot = (f"{skeleton.side}_{segment}" for segment in ("thigh", "shank", "foot"))

    def on(*segments: str, but: str | None = None) -> list[str]:
        return [k for k, marker in skeleton.markers.items() if marker.segment in segments and marker.landmark != but]

    # A heel marker is too close to the ankle to give its angle alone.
    needs = [(on("pelvis"), 3), (on(thigh), 1), (on(shank), 1), (on(thigh, shank), 3)]
    needs.append((on(foot, but=f"{skeleton.side}_heel"), 1))
    enough = np.array([seen[:, np.isin(markers.channels, labels)].sum(axis=1) >= least for labels, least in needs])
    stretches = runs(enough.min(axis=0), shortest=max(8, round(_SHORTEST_STRETCH_S * markers.rate_hz)))
    if not stretches:
        labels, least = needs[enough.sum(axis=1).argmin()]
        raise InputError(
            f"the leg cannot be tracked: that needs {least} of the markers {', '.join(labels)} "
            f"for {_SHORTEST_STRETCH_S} s on end",
            "Label them as in the static trial, fill their gaps, or choose another `window_s`.",
        )
    return stretches


def _strikes(coordinates: TimeSeries, foot: TimeSeries) -> tuple[float, ...]:
    """The foot strikes when its heel is farthest ahead of the pelvis (Zeni et al. 2008)."""
    ahead_m = foot["heel"][:, 0] - coordinates["pelvis_tx"]
    strikes = []
    for run in runs(np.isfinite(ahead_m)):
        peaks, _ = find_peaks(ahead_m[run], prominence=0.05, distance=max(1, 0.4 * foot.rate_hz))
        strikes += foot.time_s[run][peaks].tolist()
    return tuple(strikes)
