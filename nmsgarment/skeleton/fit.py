"""Which of a trial's markers and frames can be trusted."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs, spans, spans_s
from nmsgarment.skeleton.markers import SIDES, misplaced, rigid_groups
from nmsgarment.skeleton.subject import Skeleton

LONGEST_BRIDGED_GAP_S = 0.1
_SHORTEST_STRETCH_S = 0.3
_STRAY_M = 0.05  # skin moves less than this
_MISFIT_M = 0.06  # RMS over one segment's markers
_FASTEST_RAD_S = np.radians(2500)  # a sprinter's knee reaches half of that


def valid_frames(skeleton: Skeleton, angles: TimeSeries, errors: TimeSeries) -> tuple[np.ndarray, list[Note]]:
    """Mask the frames in which each segment of the leg lies on its markers and no joint jumps, and note the others."""
    segments = np.array([skeleton.markers[label].segment for label in errors.channels])
    leg = [segment for segment in dict.fromkeys(segments.tolist()) if segment.startswith(("pelvis", skeleton.side))]
    squares = np.ma.masked_invalid(errors.data**2)
    misfit_m = np.sqrt([squares[:, segments == segment].mean(axis=1).filled(0) for segment in leg])
    steps_rad = np.abs(np.diff(angles.select(skeleton.joints).data, axis=0, prepend=np.nan))
    bad = (misfit_m > _MISFIT_M).any(axis=0) | (steps_rad * angles.rate_hz > _FASTEST_RAD_S).any(axis=1)
    tracked = complete(angles.data)
    if not bad.any():
        return tracked, []
    worst = leg[int(np.square(misfit_m[:, bad]).sum(axis=1).argmax())].replace("_", " ")
    cause = f"the markers do not fit the model, by up to {100 * misfit_m.max():.0f} cm and most on the {worst}"
    shortest = round(_SHORTEST_STRETCH_S * angles.rate_hz)
    bad |= binary_dilation(bad) | binary_closing(bad, np.ones(shortest, bool))
    if not runs(tracked & ~bad, shortest=shortest):
        raise InputError(cause, "Check their labels, and that the static trial is of this subject and session.")
    message = f"From {spans(angles, bad)} {cause}. Nothing is estimated or scored there."
    return tracked & ~bad, [Note("markers-misfit", message, spans_s=spans_s(angles, bad))]


def doubts(skeleton: Skeleton, errors: TimeSeries, intervals: list[slice]) -> list[Note]:
    """Note the markers that stay far from their place on the model, and the gaps between the tracked `intervals`."""
    notes = []
    for label, errors_m in zip(errors.channels, errors.data.T, strict=True):
        seen_m = errors_m[np.isfinite(errors_m)]
        if not len(seen_m):
            continue
        typical_m = np.median(seen_m)
        if typical_m > _STRAY_M * (1 if skeleton.on_leg(label) else 3):
            message = f"Marker {label} is {100 * typical_m:.0f} cm from its place on the model."
            notes.append(Note("marker-off", message, "Is it swapped?", signals=(label,)))
    for before, after in pairwise(intervals):
        start_s, end_s = errors.time_s[before.stop], errors.time_s[after.start - 1]
        message = (
            f"The leg is not tracked from {start_s:.2f} to {end_s:.2f} s, for lack of markers. "
            "Nothing is estimated or scored there."
        )
        notes.append(Note("leg-not-tracked", message, spans_s=((start_s, end_s),)))
    return notes


def check_size(skeleton: Skeleton, markers: TimeSeries) -> None:
    """Refuse markers that are so much larger or smaller than in the static trial that their unit must be wrong."""
    standing_m = np.array([skeleton.markers[label].standing_m for label in markers.channels]).reshape(-1, 3)
    moving_spans_m = np.linalg.norm(np.diff(markers.data, axis=-2), axis=-1)
    standing_spans_m = np.linalg.norm(np.diff(standing_m, axis=-2), axis=-1)
    ratios = moving_spans_m / np.maximum(standing_spans_m, 1e-3)
    if not np.isfinite(ratios).any():
        return
    ratio = np.nanmedian(ratios)
    if not 0.3 < ratio < 3:
        cause = f"the subject is {ratio:.2g} times as large as in the static trial"
        raise InputError(cause, "Correct the length unit.")


def without_strays(skeleton: Skeleton, markers: TimeSeries) -> tuple[TimeSeries, list[Note]]:
    """Hide a marker in the frames where it has left its segment: it was swapped, or it fell off."""
    known = {label: skeleton.markers[label] for label in markers.channels}
    groups = rigid_groups({k: m.segment for k, m in known.items()}, {k: m.landmark for k, m in known.items()})
    stray = np.zeros(markers.data.shape[:2], bool)
    for segment, labels in groups.items():
        if segment != "torso":  # which is not rigid
            columns = [markers.channels.index(label) for label in labels]
            standing_m = np.array([known[label].standing_m for label in labels])
            stray[:, columns] |= misplaced(markers.data[:, columns], standing_m, _STRAY_M)
    notes = []
    for label, is_off in zip(markers.channels, stray.T, strict=True):
        if is_off.sum() > LONGEST_BRIDGED_GAP_S * markers.rate_hz:
            off_s = is_off.sum() / markers.rate_hz
            message = f"Marker {label} is off its segment for {off_s:.1f} s, and is ignored there."
            notes.append(Note("marker-off", message, signals=(label,), spans_s=spans_s(markers, is_off)))
    return replace(markers, data=np.where(stray[..., None], np.nan, markers.data)), notes


def trackable(skeleton: Skeleton, markers: TimeSeries) -> list[slice]:
    """Find the intervals with enough markers to determine the hip, knee and ankle."""
    seen = np.isfinite(markers.data[..., 0])
    thigh, shank, foot = (f"{skeleton.side}_{segment}" for segment in ("thigh", "shank", "foot"))

    def on(*segments: str, but: str | None = None) -> list[str]:
        return [k for k, marker in skeleton.markers.items() if marker.segment in segments and marker.landmark != but]

    centred = any(marker.landmark == f"{skeleton.side}_knee_centre" for marker in skeleton.markers.values())
    needs = [  # some markers, and how many of them must be seen
        (on("pelvis"), 3),
        (on(thigh), 1),
        (on(shank), 1),
        (on(thigh, shank), 2 if centred else 3),
        (on(foot, but=f"{skeleton.side}_heel"), 1),  # a heel marker is too close to the ankle to give its angle alone
    ]
    enough = np.array([seen[:, np.isin(markers.channels, labels)].sum(axis=1) >= least for labels, least in needs])
    intervals = runs(enough.min(axis=0), shortest=max(8, round(_SHORTEST_STRETCH_S * markers.rate_hz)))
    if not intervals:
        labels, least = needs[enough.sum(axis=1).argmin()]
        raise InputError(
            f"the leg cannot be tracked: that needs {least} of the markers {', '.join(labels)} "
            f"for {_SHORTEST_STRETCH_S} s on end",
            "Label them as in the static trial, fill their gaps, or choose another `window_s`.",
        )
    return intervals


def with_the_other_leg(skeleton: Skeleton, markers: TimeSeries, intervals: list[slice]) -> list[slice]:
    """Widen this leg's `trackable` intervals by those of the other leg."""
    (other,) = (side for side in SIDES if side != skeleton.side)
    with suppress(InputError):  # the other leg reports that itself
        intervals = intervals + trackable(skeleton.model_copy(update={"side": other}), markers)
    return runs(inside(intervals, len(markers)))


def inside(intervals: list[slice], frames: int) -> np.ndarray:
    """Mask the frames that are in any of these intervals."""
    mask = np.zeros(frames, bool)
    for interval in intervals:
        mask[interval] = True
    return mask
