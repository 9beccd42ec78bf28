"""Which channel is which sensor's accelerometer, gyroscope or orientation, by the words in its name."""

import re
from collections.abc import Sequence
from itertools import product

from pydantic import field_validator

from nmsgarment.errors import InputError, suggest
from nmsgarment.runtime.settings import Settings

SEGMENTS = ("thigh", "shank", "foot", "pelvis")
NEEDED = SEGMENTS[:2]
ACC, GYR, QUAT = "acc", "gyr", "quat"
SI_CHANNELS = [f"{kind}_{axis} ({unit})" for kind, unit in ((ACC, "m/s2"), (GYR, "rad/s")) for axis in "xyz"]
# Of orientations: the world's vertical, whether they turn from the world to the sensor, and where the scalar is
CONVENTIONS = tuple(map("".join, product(("z-up", "y-up", "z-down"), ("", ", inverse"), ("", ", scalar last"))))
_PLACES = {
    "thigh": r"thigh|femur|upper ?leg",
    "shank": r"shank|tibia|shin|calf|lower ?leg",
    "foot": r"foot|calcn",
    "pelvis": r"pelvis|sacrum|lumbar",
}
_PARTS = {  # the pattern of a channel's name, and the letters or digits of its axes in their order
    ACC: (r"(?<!free )\b(?:acc(?:el(?:eration|erometer)?)?|a)(?: sensor| wr| ln)? ?([xyz])\b(?! uncal)", "xyz"),
    GYR: (r"\b(?:gyr(?:o(?:scope)?)?|ang(?:ular)? ?vel(?:ocity)?|g)(?: sensor)? ?([xyz])\b(?! uncal)", "xyz"),
    QUAT: (r"(?<!inc )\b(?:quat(?:ernion)? ?(?:q ?)?|q ?)([wxyz0-3])\b", "w0x1y2z3"),
}
# Of several accelerations of one sensor, the first of these is taken. Noraxon's others are in the world's axes, and
# Shimmer's low-noise accelerometer ends at 2 g.
_PREFERRED = r"\bsensor [xyz]\b", r"\bwr [xyz]\b"

Columns = dict[str, dict[str, list[int]]]  # by segment, then by ACC, GYR or QUAT


class ImuSettings(Settings):
    """The [imu] table. A segment's text is a part of the name of its sensor's file, stream or channels."""

    thigh: str | None = None
    shank: str | None = None
    foot: str | None = None
    pelvis: str | None = None
    acc_unit: str | None = None
    gyr_unit: str | None = None
    orientations: str | None = None  # one of `CONVENTIONS`

    @field_validator("orientations")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is not None and name.casefold() not in CONVENTIONS:
            raise ValueError(f"there is no convention '{name}'. {suggest(name, CONVENTIONS)}")
        return name and name.casefold()


def find(labels: Sequence[str], side: str, settings: ImuSettings, needed: Sequence[str] = NEEDED) -> Columns:
    """Return the columns of each segment that has a whole sensor. The other leg's sensors are passed over."""
    found: Columns = {}
    for segment in SEGMENTS:
        on_it = {index: label for index, label in enumerate(labels) if _is_on(label, segment, side, settings)}
        if segment == "shank" and not any(map(is_inertial, on_it.values())):  # APDM's "ankle" is just above that joint
            renamed = enumerate(re.sub("ankle", "Shank", label, flags=re.IGNORECASE) for label in labels)
            on_it = {index: labels[index] for index, label in renamed if _is_on(label, segment, side, settings)}
        columns = {kind: _columns(on_it, kind, segment) for kind in _PARTS}
        kinds = {kind: indices for kind, indices in columns.items() if indices}
        if {ACC, GYR} <= kinds.keys():
            found[segment] = {kind: kinds[kind] for kind in (ACC, GYR)}
        elif QUAT in kinds:
            found[segment] = {QUAT: kinds[QUAT]}
        elif segment in needed and kinds:
            lacking = "gyroscope" if ACC in kinds else "accelerometer"
            raise InputError(f"the {segment}'s sensor has no {lacking} channels", "Export both, in x, y and z.")
        elif segment in needed:
            raise InputError(
                f"there is no inertial sensor for the {side} {segment} among {', '.join(labels[:7])}",
                f"Name its channels as {segment}_acc_x to {segment}_gyr_z, or put `{segment}` into its file's name. "
                f'Or give the sensor\'s own name, as {segment} = "NAME" in [imu].',
            )
    return found


def is_inertial(label: str) -> bool:
    """Tell whether a channel is named like an axis of an accelerometer, a gyroscope or an orientation."""
    return any(re.search(pattern, _words(label)) for pattern, _ in _PARTS.values())


def _words(label: str) -> str:
    """Split a label into lower-case words and numbers: RightThigh_AccX becomes "right thigh acc x"."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", label)).lower()


def _is_on(label: str, segment: str, side: str, settings: ImuSettings) -> bool:
    """Tell whether a channel is of the sensor on this segment, by its name in [imu] or else by its words."""
    named = getattr(settings, segment)
    if named:
        return bool(re.search(rf"(?<!\d){re.escape(named)}(?!\d)", label, re.IGNORECASE))
    if any(getattr(settings, name) and _is_on(label, name, side, settings) for name in SEGMENTS):
        return False
    words = _words(label)
    other_side = "left" if side == "right" else "right"
    on_other_leg = segment != "pelvis" and re.search(rf"\b({other_side}|{other_side[0]}t?)\b", words)
    return bool(re.search(rf"\b({_PLACES[segment]})\b", words)) and not on_other_leg


def _columns(labels: dict[int, str], kind: str, segment: str) -> list[int]:
    """Return the columns of one kind of signal in the order of its axes, or none if the sensor lacks that kind."""
    pattern, order = _PARTS[kind]
    size = 4 if kind == QUAT else 3
    matches = {index: re.search(pattern, _words(label)) for index, label in labels.items()}
    found = {index: match for index, match in matches.items() if match}
    for words in _PREFERRED:
        found = {index: match for index, match in found.items() if re.search(words, match[0])} or found
    by_axis: dict[int, int] = {}
    for index, match in found.items():
        axis = order.index(match[1]) * size // len(order)  # a quaternion's axes each have a letter and a digit
        first = by_axis.setdefault(axis, index)
        if first != index:
            remedy = f'Choose one with {segment} = "NAME" in [imu], or leave the other file out.'
            raise InputError(f"'{labels[first]}' and '{labels[index]}' are both on the {segment}", remedy)
    if 0 < len(by_axis) < size:
        raise InputError(f"'{labels[min(by_axis.values())]}' lacks some of its axes", f"Export all {size}.")
    return [by_axis[axis] for axis in sorted(by_axis)]
