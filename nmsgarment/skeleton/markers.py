"""What each marker's name says about where it sits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.runtime import assets
from nmsgarment.signals import TimeSeries

_DOT = "...i,...i->..."
SIDES = ("right", "left")
IGNORE = "ignore"
_DERIVED = re.compile(r"_study(_offset)?$", re.IGNORECASE)  # by OpenCap or Pose2Sim, from their key points
# The model's body for each segment
_BELOW_HINGE = {"knee": "shank", "ankle": "foot"}
BODIES = {"pelvis": "pelvis", "torso": "torso"} | {
    f"{side}_{segment}": f"{body}_{side[0]}"
    for side in SIDES
    for segment, body in (("thigh", "femur"), ("shank", "tibia"), ("foot", "calcn"))
}


@dataclass(frozen=True)
class Landmark:
    """A named place on the body, from osim_assets/markers.toml."""

    segment: str
    nominal_m: np.ndarray  # on a standing adult
    virtual: bool  # computed by the capture software, so it guides scaling but is not tracked


@cache
def _tables() -> tuple[dict[str, Landmark], dict[str, str], re.Pattern[str]]:
    """Return the landmarks by name, their names by plain label, and the pattern of the labels to ignore."""
    table = assets.table("markers")
    known: dict[str, Landmark] = {}
    aliases: dict[str, str] = {}
    for side in (*SIDES, ""):
        for stem, entry in table["paired" if side else "midline"].items():
            name = f"{side}_{stem}".lstrip("_")
            segment = entry["segment"] if entry["segment"] in BODIES else f"{side}_{entry['segment']}"
            nominal_m = np.array(entry["at"]) * [1, 1, -1 if side == "left" else 1] / 1000
            known[name] = Landmark(segment, nominal_m, entry.get("virtual", False))
            aliases |= {prefix + alias: name for alias in entry["names"] for prefix in (side, side[:1])}
    return known, aliases, re.compile(f"(right|left|r|l)?({table['ignore']})|{table['ignore_midline']}", re.VERBOSE)


def landmarks() -> dict[str, Landmark]:
    """Return all known landmarks, by name."""
    return _tables()[0]


def role_of(label: str, given: Mapping[str, str]) -> str | None:
    """Return the landmark or segment that a label names, or IGNORE. The user's `given` roles come first.

    None leaves the role to the marker's place in the static trial.
    """
    if label in given:
        return given[label]
    if "#" in label:  # a repeated label
        return IGNORE
    _, aliases, ignored = _tables()
    label = _DERIVED.sub("", label)
    plain = _plain(label)
    side, words = _words(label)
    named = aliases.get(plain) or _landmark_in_words(side, words)
    if named:
        return named
    if ignored.fullmatch(plain):
        return IGNORE
    for segment, pattern in assets.table("markers")["segments"].items():
        if any(re.fullmatch(pattern, word) for word in words):
            for name in (segment, f"{side}_{segment}"):
                if name in BODIES:
                    return name
    return None


def roles_of(labels: Sequence[str], given: Mapping[str, str]) -> dict[str, str | None]:
    """Return each label's `role_of`. The whole set tells whether `RKnee` is on the skin or at the joint's centre."""
    if any(map(_DERIVED.search, labels)):
        return {k: role_of(k, given) if k in given or _DERIVED.search(k) else IGNORE for k in labels}
    roles = {label: role_of(label, given) for label in labels}
    stems = assets.table("markers")["key_points"]
    points = {mark + stem: f"{side}_{stems[stem]}" for stem in stems for side in SIDES for mark in (side, side[0])}
    found = {label: points.get(_plain(label), IGNORE) for label in labels}
    has_asis = any(f"{side}_asis" in roles.values() for side in SIDES)
    has_hip_centres = all(f"{side}_hip_centre" in found.values() for side in SIDES)
    if has_asis or not has_hip_centres:
        return roles
    # Two hips leave the tilt of the pelvis open, so it is taken to tilt with the trunk.
    trunk = [label for label in labels if _plain(label) == "neck"]
    if not trunk:
        trunk = [label for label in labels if str(roles[label]).endswith("acromion")]
    chosen = {label: given[label] for label in labels if label in given}
    return {**found, **dict.fromkeys(trunk, "pelvis"), **chosen}


def _plain(label: str) -> str:
    """Reduce a label to lower-case letters and digits, with its side first: `Heel_R` becomes `rheel`."""
    side_first = re.sub(r"^(.*)[ ._-](r|l|right|left)$", r"\2\1", label.lower())
    return re.sub(r"[^a-z0-9]", "", side_first)


def _words(label: str) -> tuple[str, list[str]]:
    """Split a label into its side, which is empty unless it names one, and its other words."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", label)]
    marks = {mark: side for side in SIDES for mark in (side, side[0], f"{side[0]}t")}
    sides = {marks[word] for word in words if word in marks}
    side = sides.pop() if len(sides) == 1 else ""
    return side, [word for word in words if word not in marks]


def _landmark_in_words(side: str, words: list[str]) -> str | None:
    """Find the landmark for which each pattern matches a word, and each word matches a pattern or is filler."""
    table = dict(assets.table("markers")["words"])
    filler = table.pop("filler")
    for stem, patterns in table.items():
        name = f"{side}_{stem}".lstrip("_")
        whole = all(any(re.fullmatch(pattern, word) for word in [*words, ""]) for pattern in patterns)
        if whole and name in landmarks() and all(re.fullmatch("|".join([*patterns, filler]), word) for word in words):
            return name
    return None


def relabelled(markers: TimeSeries, labels: Iterable[str]) -> TimeSeries:
    """Spell the markers' names as in `labels`, where only the letter case differs."""
    absent = {label.casefold(): label for label in labels if label not in markers.channels}
    return replace(markers, channels=tuple(absent.pop(label.casefold(), label) for label in markers.channels))


def check_roles(given: Mapping[str, str]) -> None:
    """Refuse a role in the user's table that is no landmark, no segment and not IGNORE."""
    valid = [IGNORE, *BODIES, *landmarks()]
    for label, role in given.items():
        if role not in valid:
            raise InputError(f"marker '{label}' is given the unknown place '{role}'", suggest(role, valid))


def people_in(markers: TimeSeries) -> list[str]:
    """Name the people whose `name:` starts a label. If any of them has a known landmark, only those count."""
    people = set()
    with_landmarks = set()
    for channel in markers.channels:
        person, _, label = channel.rpartition(":")
        if person:
            people.add(person)
            if role_of(label, {}) in landmarks():
                with_landmarks.add(person)
    return sorted(with_landmarks or people)


def of_one_person(markers: TimeSeries, prefix: str | None) -> TimeSeries:
    """Strip `subject:` from the labels. With two people in the file, `prefix` says whose markers to keep."""
    people = people_in(markers)
    if prefix is None and len(people) > 1:
        raise InputError(
            f"it holds the markers of {len(people)} people",  # a report may show a cause, and so it holds no name
            f"Name the subject with `marker_prefix` in [subject]: {', '.join(people)}.",
        )
    chosen = prefix.rstrip(":") if prefix is not None else "".join(people)
    if people and chosen not in people:
        raise InputError("no marker has that `marker_prefix`", suggest(chosen, people))
    kept = {}
    for wanted in ("", chosen):  # the subject's own marker replaces one of the same name that has no prefix
        for column, channel in enumerate(markers.channels):
            person, _, label = channel.rpartition(":")
            if person == wanted:
                kept[label] = column
    return replace(markers, data=markers.data[:, list(kept.values())], channels=tuple(kept))


def rigid_groups(segment_of: Mapping[str, str], landmark_of: Mapping[str, str]) -> dict[str, list[str]]:
    """Return each segment's markers, with those on the axis of the hinge above it, which keep their distance too."""
    groups: dict[str, list[str]] = {}
    for label, segment in segment_of.items():
        groups.setdefault(segment, []).append(label)
        side, _, place = landmark_of.get(label, "").partition("_")
        joint = place.partition("_")[0]
        if joint in _BELOW_HINGE:
            groups.setdefault(f"{side}_{_BELOW_HINGE[joint]}", []).append(label)
    return groups


def misplaced(positions_m: np.ndarray, expected_m: np.ndarray, tolerance_m: float) -> np.ndarray:
    """Tell which markers of one rigid group are at the wrong distance from most of the others, (time, marker).

    One wrong marker upsets the distances of all, so the worst goes first and the rest are judged again.
    """
    misfit_m = np.abs(distances(positions_m) - distances(expected_m))
    misfit_m[:, np.eye(len(expected_m), dtype=bool)] = np.nan
    wrong = np.zeros(positions_m.shape[:2], bool)
    while True:
        judged = np.isfinite(misfit_m).sum(axis=-1) >= 2
        typical_m = np.nanmedian(np.where(judged[..., None], misfit_m, 0.0), axis=-1)
        frames = np.flatnonzero(typical_m.max(axis=1) > tolerance_m)
        if not len(frames):
            return wrong
        worst = typical_m[frames].argmax(axis=1)
        wrong[frames, worst] = True
        misfit_m[frames, worst, :] = misfit_m[frames, :, worst] = np.nan


def distance_to_line(point_m: np.ndarray, start_m: np.ndarray, end_m: np.ndarray) -> np.ndarray:
    """Return the distance from a point to the nearest point between `start_m` and `end_m`."""
    along = end_m - start_m
    offset = point_m - start_m
    share = np.clip(np.einsum(_DOT, offset, along) / np.einsum(_DOT, along, along), 0, 1)
    across = offset - share[..., None] * along
    return np.sqrt(np.einsum(_DOT, across, across))


def distances(positions_m: np.ndarray) -> np.ndarray:
    """Return the distances between all pairs of points, from (..., point, xyz) to (..., point, point)."""
    return np.linalg.norm(positions_m[..., :, None, :] - positions_m[..., None, :, :], axis=-1)
