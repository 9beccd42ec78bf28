"""What the static trial tells: the lab's up axis, joint centres, segment lengths and each marker's segment.

Up is the lab axis nearest the line from ankle to pelvis. A landmark at the wrong distance from most others of its
segment is dropped, if no build from a slight child's to an obese adult's would explain it. A toe marker nearer the
foot's tip than the second metatarsal's head counts as the tip, as on a shoe. With no medial marker, a joint's centre is
a nominal half width inside the lateral one: along the axis of a knee alignment device, or else across the foot.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.notes import Note, texts
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton import build, kad, lab
from nmsgarment.skeleton.markers import BODIES, SIDES, distance_to_line, landmarks, relabelled, roles_of

_UP = np.array([0.0, 1.0, 0.0])
_FOREFOOT = ("toe", "metatarsal_1", "metatarsal_5", "toe_tip")
_STILL_M = 0.08  # the most that a typical marker moves in a static trial
_SHANK_PER_THIGH = (0.75, 1.35)
_NOMINAL_FOOT_M = 0.179  # heel to metatarsal joint of the bones that the nominal places belong to
_PELVIS_PITCH_RAD = np.radians(5)  # the ASIS lie this far below the PSIS on a model with no pelvic tilt

Points = dict[str, np.ndarray]


@dataclass(frozen=True)
class Standing:
    """What the static trial tells of the subject. Positions are in the model's axes."""

    up: str
    positions_m: Points  # of the markers to track, by label
    segment_of: dict[str, str]
    landmark_of: dict[str, str]
    lengths_m: dict[str, float]
    guides: list[dict[str, Any]]  # see `osim.scaling.register`
    notes: list[Note]


@dataclass(frozen=True)
class _Identified:
    """The static trial's markers, and which of them is which landmark."""

    markers_m: Points  # by label
    landmarks_m: Points  # by the landmark's name
    role_of: dict[str, str | None]  # by label
    landmark_of: dict[str, str]
    size: float  # over the nominal body's
    notes: list[Note]


@dataclass(frozen=True)
class _Leg:
    """One standing leg's joint centres and directions."""

    hip: np.ndarray
    knee: np.ndarray
    ankle: np.ndarray
    heel: np.ndarray
    knee_axis: np.ndarray  # towards the subject's right
    foot_forward: np.ndarray
    foot_length_m: float


class _Guide(NamedTuple):
    """A point of the model, and where it belongs in the static trial. `osim.scaling.register` explains the fields."""

    body: str
    anchor: str
    offset_m: tuple[float, float, float]
    target_m: np.ndarray
    weight: float


def analyse(markers: TimeSeries, side: str, *, roles: Mapping[str, str], up: str | None) -> Standing:
    """Measure the subject in the static trial, who is taken to stand still with the feet flat.

    `roles` are the places that the user gives to labels, and `up` is the lab's up axis if the user states it.
    """
    markers = relabelled(markers, roles)
    found = _identified(markers, side, roles)
    at = found.landmarks_m
    size = found.size

    pelvis = [name for name in at if landmarks()[name].segment == "pelvis"]
    found_up = lab.nearest_axis(_mean(at, *pelvis) - at[f"{side}_heel"])
    key_points = _are_key_points(at)
    if key_points:
        at = at | _pelvis_around_hips(at, lab.direction(found_up), size)
    rotation = lab.to_model_axes(found_up, _mean(at, "right_asis", "left_asis") - _back(at))
    seen = {label: rotation @ point for label, point in found.markers_m.items()}
    at = {name: rotation @ point for name, point in at.items()}
    if at["right_asis"][2] < at["left_asis"][2]:
        raise InputError("the right ASIS is on the subject's left", "Swap the labels, or export right-handed axes.")

    hips, pelvis_forward = _hip_centres(at)
    legs = {name: _leg(at, name, hips[name], size) for name in SIDES if not _missing(at, name)}
    segment_of = _segments(replace(found, markers_m=seen, landmarks_m=at), legs, key_points=key_points)
    lengths_m = _lengths(hips, legs, side)
    return Standing(
        up=up or found_up,
        positions_m={label: seen[label] for label in segment_of},
        segment_of=segment_of,
        landmark_of=found.landmark_of,
        lengths_m=lengths_m,
        guides=_guides(hips, pelvis_forward, legs),
        notes=found.notes + _doubts(markers, lengths_m, side, up, found_up),
    )


def _identified(markers: TimeSeries, side: str, roles: Mapping[str, str]) -> _Identified:
    """Find which marker is which landmark, and drop those that are not where their name says."""
    seen = _places(markers)
    unknown = [label for label in roles if label not in markers.channels]
    if unknown:
        raise InputError(f"it has no marker '{unknown[0]}'", suggest(unknown[0], markers.channels))
    role = roles_of(sorted(seen, key=lambda label: label in roles), roles)
    label_of = {name: label for label, name in role.items() if name in landmarks()}  # the user's choice comes last
    knee_axes = _from_devices(seen, role, label_of)
    at = {name: seen[label] for name, label in label_of.items()}
    _require(at, side)

    size = build.size(at)
    notes = []
    for name in build.toes_at_the_tip(at, size):
        at[f"{name}_tip"] = at.pop(name)
        label_of[f"{name}_tip"] = label_of.pop(name)
    for name in build.mislabelled(at, size):
        label = label_of.pop(name)
        del seen[label], at[name]
        message = f"Static marker {label} is not where the {name.replace('_', ' ')} belongs, and was dropped."
        notes.append(Note("static-marker-dropped", message, signals=(label,)))
    _require(at, side, " ".join(texts(notes)))
    for name, outward in knee_axes.items():
        if f"{name}_knee_lateral" in at:
            at.setdefault(f"{name}_knee_medial", at[f"{name}_knee_lateral"] - _width_m(name, "knee", size) * outward)
    return _Identified(seen, at, role, {label: name for name, label in label_of.items()}, size, notes)


def _segments(found: _Identified, legs: dict[str, _Leg], *, key_points: bool) -> dict[str, str]:
    """Return the segment of each marker that can be tracked, by label."""
    segment_of = {}
    for label, point in found.markers_m.items():
        role = found.role_of[label]
        if label in found.landmark_of:
            landmark = landmarks()[found.landmark_of[label]]
            segment = None if landmark.virtual and not key_points else landmark.segment
        elif role is None or role in landmarks():  # unknown, or a second marker with that name
            segment = _nearest_segment(point, found.landmarks_m, legs, found.size)
        else:
            segment = role
        if segment is not None and segment in BODIES and segment.partition("_")[0] in ("pelvis", "torso", *legs):
            segment_of[label] = segment
    return segment_of


def _doubts(markers: TimeSeries, lengths_m: dict[str, float], side: str, up: str | None, found_up: str) -> list[Note]:
    """Note a static trial with another up axis than the study's, a moving subject, or odd proportions."""
    notes = []
    if up is not None and up != found_up:
        message = f"The study says that {up} is up, but in the static trial the subject stands along {found_up}."
        notes.append(Note("static-trial-doubtful", message))
    if not stands_still(markers):
        message = "The subject moves in the static trial, so the scaling is doubtful."
        notes.append(Note("static-trial-doubtful", message, "Give a trial of standing still."))
    thigh_m, shank_m = (lengths_m[f"{bone}_{side[0]}"] for bone in ("thigh", "shank"))
    if not _SHANK_PER_THIGH[0] < shank_m / thigh_m < _SHANK_PER_THIGH[1]:
        sizes = f"a thigh of {100 * thigh_m:.0f} cm and a shank of {100 * shank_m:.0f} cm"
        remedy = "Check the knee and ankle markers, or all torques are wrong."
        notes.append(Note("static-trial-doubtful", f"The static trial gives {sizes}.", remedy))
    return notes


def stands_still(markers: TimeSeries) -> bool:
    """Tell whether most markers stay in place, as they do in a static trial."""
    seen = np.isfinite(markers.data).any(axis=(0, 2))
    if not seen.any():
        return False
    low_m, high_m = np.nanpercentile(markers.data[:, seen], [5, 95], axis=0)
    return bool(np.percentile(np.linalg.norm(high_m - low_m, axis=-1), 80) < _STILL_M)


def missing_landmarks(markers: TimeSeries, side: str) -> list[str]:
    """Name the landmarks that scaling needs, and that no label stands for."""
    seen = _places(markers)
    label_of = {name: label for label, name in roles_of(list(seen), {}).items() if name and name in landmarks()}
    _from_devices(seen, {}, label_of)
    return _missing({name: seen[label] for name, label in label_of.items()}, side)


def _from_devices(seen: Points, role: dict[str, str | None], label_of: dict[str, str]) -> Points:
    """Add to all three tables the lateral knee marker of each knee alignment device. Return those knees' axes."""
    axes = {}
    if not {"right_asis", "left_asis"} <= label_of.keys():
        return {}
    for side, other in (SIDES, SIDES[::-1]):
        outward = seen[label_of[f"{side}_asis"]] - seen[label_of[f"{other}_asis"]]
        found = kad.knee(seen, side, outward)
        if found:
            marker_m, axis = found
            name = f"{side}_knee_lateral"
            label = label_of.setdefault(name, f"{side[0].upper()}KNE")
            seen.setdefault(label, marker_m)
            role[label] = name
            axes[side] = axis
    return axes


def _width_m(side: str, joint: str, size: float) -> float:
    """Return the nominal width of the knee or the ankle, for a subject of that size."""
    lateral_m, medial_m = (landmarks()[f"{side}_{joint}_{end}"].nominal_m for end in ("lateral", "medial"))
    return size * float(np.linalg.norm(lateral_m - medial_m))


def _places(markers: TimeSeries) -> Points:
    """Return the median position of each marker that is ever seen."""
    return {name: np.nanmedian(markers[name], axis=0) for name in markers.channels if np.isfinite(markers[name]).any()}


def _mean(at: Points, *names: str) -> np.ndarray:
    return np.mean([at[name] for name in names if name in at], axis=0)


def _back(at: Points) -> np.ndarray:
    """Return the back of the pelvis: midway between the posterior spines, or else the sacrum."""
    return _mean(at, "right_psis", "left_psis") if {"right_psis", "left_psis"} <= at.keys() else at["sacrum"]


def _are_key_points(at: Points) -> bool:
    """Tell whether the markers are a markerless system's key points, which have hip centres and no ASIS."""
    return {"right_hip_centre", "left_hip_centre"} <= at.keys() and not {"right_asis", "left_asis"} & at.keys()


def _pelvis_around_hips(at: Points, up: np.ndarray, size: float) -> Points:
    """Return the iliac spines of a nominal, upright pelvis round the two hip centres."""
    right = lab.unit(at["right_hip_centre"] - at["left_hip_centre"])
    axes = np.array([np.cross(up, right), up, right])
    found = {}
    for side, spine in product(SIDES, ("asis", "psis")):
        offset_m = landmarks()[f"{side}_{spine}"].nominal_m - landmarks()[f"{side}_hip_centre"].nominal_m
        found[f"{side}_{spine}"] = at[f"{side}_hip_centre"] + size * offset_m @ axes
    return found


def _missing(at: Points, side: str) -> list[str]:
    """Name the landmarks that the pelvis and that leg still need."""
    needed = []
    if not _are_key_points(at):
        needed += ["right_asis", "left_asis"] + ([] if "sacrum" in at else ["right_psis", "left_psis"])
    needed += [f"{side}_{joint}_lateral" for joint in ("knee", "ankle") if f"{side}_{joint}_centre" not in at]
    needed.append(f"{side}_heel")
    if not any(f"{side}_{name}" in at for name in _FOREFOOT):
        needed.append(f"{side}_toe")
    return [name for name in needed if name not in at]


def _require(at: Points, side: str, why: str = "") -> None:
    missing = _missing(at, side)
    if missing:
        remedy = f'Label it, or name it in the study file: [markers] "YOUR LABEL" = "{missing[0]}".'
        raise InputError(f"no marker was found for {', '.join(missing)}", f"{why} {remedy}".strip())


def _hip_centres(at: Points) -> tuple[Points, np.ndarray]:
    """Return the hip centres by side, and the direction in which the model's pelvis faces.

    Unless the file has them, they come from the regression of Harrington et al. (2007), J Biomech 40:595.
    """
    front = _mean(at, "right_asis", "left_asis")
    across = at["right_asis"] - at["left_asis"]
    width_m = np.linalg.norm(across)
    depth_m = np.linalg.norm(front - _back(at))
    right = lab.unit(across)
    above = lab.unit(np.cross(right, front - _back(at)))
    forward = np.cross(above, right)
    middle = front - (0.24 * depth_m + 0.0099) * forward - (0.30 * width_m + 0.0109) * above
    hips = {
        side: at.get(f"{side}_hip_centre", middle + sign * (0.33 * width_m + 0.0073) * right)
        for side, sign in zip(SIDES, (1, -1), strict=True)
    }
    return hips, np.cos(_PELVIS_PITCH_RAD) * forward + np.sin(_PELVIS_PITCH_RAD) * above


def _leg(at: Points, side: str, hip: np.ndarray, size: float) -> _Leg:
    """Find a leg's joint centres. A missing medial marker is put at the nominal width from the lateral one."""
    forward, foot_length_m = _foot(at, side, size)
    right = np.cross(forward, _UP)
    outward = 1 if side == "right" else -1
    centres, axes = {}, {}
    for joint in ("knee", "ankle"):
        if f"{side}_{joint}_centre" in at:
            centres[joint] = at[f"{side}_{joint}_centre"]
            axes[joint] = right
            continue
        lateral = at[f"{side}_{joint}_lateral"]
        medial = at.get(f"{side}_{joint}_medial", lateral - outward * _width_m(side, joint, size) * right)
        centres[joint] = (lateral + medial) / 2
        axes[joint] = outward * lab.unit(lateral - medial)
    return _Leg(hip, centres["knee"], centres["ankle"], at[f"{side}_heel"], axes["knee"], forward, foot_length_m)


def _foot(at: Points, side: str, size: float) -> tuple[np.ndarray, float]:
    """Return the level direction in which a foot points, and its length from the heel to the metatarsal joint."""
    # Seen from above and as complex numbers, a measured vector over the nominal one is the foot's turn and scale.
    turns = []
    for stem in _FOREFOOT:
        name = f"{side}_{stem}"
        if name in at:
            nominal = landmarks()[name].nominal_m - landmarks()[f"{side}_heel"].nominal_m
            measured = at[name] - at[f"{side}_heel"]
            turns.append(complex(measured[0], measured[2]) / complex(nominal[0], nominal[2]))
    mean_turn = np.mean(turns)
    forward = lab.unit(np.array([mean_turn.real, 0.0, mean_turn.imag]))
    scale = np.mean([abs(turn) for turn in turns])
    # Toe markers are placed in many ways, so they may move the foot's size only so far from the body's.
    return forward, _NOMINAL_FOOT_M * float(np.clip(scale, 0.9 * size, 1.1 * size))


def _lengths(hips: Points, legs: dict[str, _Leg], side: str) -> dict[str, float]:
    """Return the lengths that scale the model: between the hips, and of each thigh, shank and foot."""
    lengths_m = {"hips": float(np.linalg.norm(hips["right"] - hips["left"]))}
    for name in SIDES:
        leg = legs.get(name, legs[side])  # a leg without markers mirrors the other
        lengths_m[f"thigh_{name[0]}"] = float(np.linalg.norm(leg.hip - leg.knee))
        lengths_m[f"shank_{name[0]}"] = float(np.linalg.norm(leg.knee - leg.ankle))
        lengths_m[f"foot_{name[0]}"] = leg.foot_length_m
    return lengths_m


def _guides(hips: Points, pelvis_forward: np.ndarray, legs: dict[str, _Leg]) -> list[dict[str, Any]]:
    """List the points that pose the model as the subject stands.

    Joint centres fix the pose. Lighter guides fix what they leave open: pelvic tilt, leg rotation and the foot.
    """
    guides = []
    for side, hip in hips.items():
        femur, tibia, talus, calcn = (f"{body}_{side[0]}" for body in ("femur", "tibia", "talus", "calcn"))
        guides += [
            _Guide("pelvis", femur, (0, 0, 0), hip, weight=10),
            _Guide("pelvis", femur, (0.1, 0, 0), hip + 0.1 * pelvis_forward, weight=1),
        ]
        if side in legs:
            leg = legs[side]
            guides += [
                _Guide(tibia, tibia, (0, 0, 0), leg.knee, weight=10),
                _Guide(talus, talus, (0, 0, 0), leg.ankle, weight=10),
                _Guide(femur, tibia, (0, 0, 0.1), leg.knee + 0.1 * leg.knee_axis, weight=1),
                _Guide(calcn, talus, (0.1, 0, 0), leg.ankle + 0.1 * leg.foot_forward, weight=1),
            ]
    return [guide._asdict() | {"target_m": guide.target_m.tolist()} for guide in guides]


def _nearest_segment(point_m: np.ndarray, at: Points, legs: dict[str, _Leg], size: float) -> str | None:
    """Return the segment whose bone is nearest, if the marker could be on its skin or on a short wand."""
    # Each bone has its segment, its two ends, and how far from it a marker may be on the nominal adult.
    bones = [("pelvis", at[f"{side}_asis"], _back(at), 0.09) for side in SIDES]
    for side, leg in legs.items():
        bones += [
            (f"{side}_thigh", leg.hip, leg.knee, 0.18),
            (f"{side}_shank", leg.knee, leg.ankle, 0.15),
            (f"{side}_foot", leg.heel, leg.heel + 1.4 * leg.foot_length_m * leg.foot_forward, 0.09),
        ]
    distance_m, segment, reach_m = min(
        (float(distance_to_line(point_m, start, end)), segment, reach_m) for segment, start, end, reach_m in bones
    )
    return segment if distance_m < reach_m * size * build.girth(at, size) else None
