"""The scaled model with the subject's markers on it."""

import re
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict

from nmsgarment.errors import InputError
from nmsgarment.io.recording import distinct
from nmsgarment.notes import Note
from nmsgarment.runtime.worker import Call, Message
from nmsgarment.skeleton import static
from nmsgarment.skeleton.coordinates import KNEE, SUBTALAR, USUAL, Coordinate
from nmsgarment.skeleton.markers import BODIES, SIDES, landmarks, role_of

_SAME_MASS = 0.03
_MOST_NAMED = 6


class Marker(BaseModel):
    """One of the subject's markers, and where it is when the subject stands."""

    name: str  # in the OpenSim model, which allows fewer characters than labels have
    segment: str
    landmark: str
    standing_m: tuple[float, float, float]


class Skeleton(BaseModel):
    """The subject's scaled OpenSim model as XML, with its markers and muscles."""

    model_config = ConfigDict(frozen=True)

    xml: str
    side: str
    mass_kg: float
    up: str
    markers: dict[str, Marker]  # by label
    scale_factors: dict[str, float]
    muscles: list[dict[str, Any]]  # the fields of `Muscle` that OpenSim has, and `joints`
    knee_flexion_sign: int
    notes: list[Note]
    stems: list[str] = list(USUAL)  # of the coordinates that have moment arms and inverse dynamics
    # What the user's model says, by name
    disabled_muscles: list[str] = []  # which are not among the `muscles`
    stiff_tendons: list[str] = []
    function_paths: list[str] = []
    passive_forces: list[str] = []
    contact_forces: list[str] = []
    both_legs: bool = False  # whether inverse kinematics serves both alike, so that the two share it

    def coordinate(self, stem: str) -> Coordinate:
        """Return any coordinate of the leg under study, with this model's sign."""
        return Coordinate(stem, self.side, self.knee_flexion_sign if stem == KNEE else 1)

    @property
    def coordinates(self) -> list[Coordinate]:
        """Those that have moment arms and inverse dynamics. The ankle and the knee are always among them."""
        return [self.coordinate(stem) for stem in self.stems]

    @property
    def joints(self) -> list[str]:
        """The names of the `coordinates` in the model."""
        return [coordinate.name for coordinate in self.coordinates]

    @property
    def crossed(self) -> dict[str, list[str]]:
        """By muscle, the joints that it crosses."""
        return {muscle["name"]: muscle["joints"] for muscle in self.muscles}

    @property
    def is_planar(self) -> bool:
        """Whether the model moves in the sagittal plane alone."""
        return '<Coordinate name="pelvis_tz"' not in self.xml

    def on_leg(self, label: str) -> bool:
        """Tell whether a marker is on the pelvis or the leg under study."""
        return self.markers[label].segment.startswith(("pelvis", self.side))


def scale(
    standing: static.Standing | float,
    *,
    side: str,
    mass_kg: float,
    xml: str | None,
    call: Call,
    stems: Sequence[str] = USUAL,
) -> Skeleton:
    """Scale the generic model in `xml`, or the built-in one for None, and put the subject's markers on it.

    `standing` may be a height in metres, which scales the model evenly and gives it no markers.
    """
    lengths_m = standing.lengths_m if isinstance(standing, static.Standing) else None
    request = {"xml": xml, "mass_kg": mass_kg, "lengths_m": lengths_m, "height_m": None if lengths_m else standing}
    scaled = call("nmsgarment.skeleton.osim.scaling:scale", request | {"subtalar": SUBTALAR in stems})
    described = _described(scaled["xml"], side, stems, call)
    registered: dict[str, Any] = {"xml": scaled["xml"], "markers": {}, "up": "+y", "notes": []}
    if isinstance(standing, static.Standing):
        registered = _register(scaled["xml"], standing, call)
    registered["notes"] = [*registered["notes"], *_on_settings(described, scaled["freed"], is_scaled_here=True)]
    return Skeleton(side=side, mass_kg=mass_kg, scale_factors=scaled["factors"], **described, **registered)


def as_it_is(xml: str, *, side: str, mass_kg: float | None, call: Call, stems: Sequence[str] = USUAL) -> Skeleton:
    """Take a model that was scaled in OpenSim, with the markers that were placed on it there."""
    found = call("nmsgarment.skeleton.osim.scaling:unchanged", {"xml": xml})
    described = _described(found["xml"], side, stems, call)
    segment_of = {body: segment for segment, body in BODIES.items()}
    segment_of |= {f"{body}_{leg[0]}": f"{leg}_foot" for leg in SIDES for body in ("talus", "toes")}
    markers = {}
    for marker in found["markers"]:
        if marker["body"] not in segment_of:
            continue
        name = marker["name"]
        role = role_of(name, {}) or ""
        landmark = role if role in landmarks() else ""
        markers[name] = Marker(
            name=name, segment=segment_of[marker["body"]], landmark=landmark, standing_m=marker["at_m"]
        )
    notes = _on_settings(described, found["freed"], is_scaled_here=False)
    if mass_kg and abs(mass_kg / found["mass_kg"] - 1) > _SAME_MASS:
        message = f"The model weighs {found['mass_kg']:.1f} kg, and the subject {mass_kg:g}. It is used as it is."
        notes.append(Note("mass-differs", message, "To scale it, give `static` or `height_m`."))
    return Skeleton(
        xml=found["xml"],
        side=side,
        mass_kg=mass_kg or round(found["mass_kg"], 2),
        up="+y",
        markers=markers,
        scale_factors={},
        notes=notes,
        **described,
    )


def with_markers_of(standing: static.Standing, skeleton: Skeleton, call: Call) -> Skeleton:
    """Put another session's markers on the skeleton. The bones keep their size: calibrated tendons depend on it."""
    placed = {label: (marker.segment, marker.standing_m) for label, marker in skeleton.markers.items()}
    wanted = {label: (standing.segment_of[label], tuple(at)) for label, at in standing.positions_m.items()}
    if placed == wanted and standing.up == skeleton.up:
        return skeleton
    registered = _register(skeleton.xml, standing, call)
    of_the_model = [note for note in skeleton.notes if note.code in ("model-setting", "passive-forces")]
    return skeleton.model_copy(update=registered | {"notes": [*registered["notes"], *of_the_model]})


def sampled_joints(xml: str, call: Call) -> Message:
    """Ask OpenSim for the model's joints as arrays, through `osim.sampling.joints`."""
    return call("nmsgarment.skeleton.osim.sampling:joints", {"xml": xml})


def sampled_lengths(xml: str, joints: list[str], crossed: dict[str, list[str]], call: Call) -> Message:
    """Ask OpenSim for the muscles' lengths in many poses, through `osim.sampling.lengths`."""
    return call("nmsgarment.skeleton.osim.sampling:lengths", {"xml": xml, "joints": joints, "crossed": crossed})


def sampled_lines(skeleton: Skeleton, call: Call) -> Message:
    """Ask OpenSim how the muscles pull on the shank in many poses, through `osim.lines.across_the_knee`."""
    knee = skeleton.coordinate(KNEE).name
    muscles = [name for name, joints in skeleton.crossed.items() if knee in joints]
    request = {"xml": skeleton.xml, "side": skeleton.side[0], "muscles": muscles}
    return call("nmsgarment.skeleton.osim.lines:across_the_knee", request) | {"muscles": muscles}


def _described(xml: str, side: str, stems: Sequence[str], call: Call) -> Message:
    """Ask OpenSim for the muscles that cross these coordinates, the ankle or the knee, and for the knee's sign."""
    stems = list(dict.fromkeys([*stems, *USUAL]))  # the checks of the motion and the reference need those two
    joints = [Coordinate(stem, side).name for stem in stems]
    request = {"xml": xml, "joints": joints, "knee": Coordinate(KNEE, side).name}
    described = call("nmsgarment.skeleton.osim.muscles:describe", request)
    locked = described.pop("locked")
    for stem, joint in zip(stems, joints, strict=True):
        is_moved = joint not in locked and any(joint in muscle["joints"] for muscle in described["muscles"])
        if stem not in USUAL and not is_moved:
            cause = f"{joint} is locked in this model, or no muscle crosses it"
            raise InputError(cause, "Remove it from `coordinates` in [subject], or name another `model`.")
    return described | {"stems": stems}


def _on_settings(described: Message, freed: list[str], *, is_scaled_here: bool) -> list[Note]:
    """Tell the user what follows from the settings in their own model."""
    functions = "has a function for the path of {}, so it gives no knee contact force"
    if is_scaled_here:
        functions += ", and those paths keep their size"
    found = (
        ("model-setting", freed, "prescribes {}. That is freed, to follow the recordings"),
        ("model-setting", described["disabled_muscles"], "disables {}, which pull with 0 N"),
        ("model-setting", described["stiff_tendons"], "ignores the compliance of the tendons of {}, so they are stiff"),
        ("model-setting", described["function_paths"], functions),
        (
            "passive-forces",
            described["passive_forces"],
            "has passive forces: {}. The muscles carry the net torque less theirs",
        ),
    )
    notes = []
    for code, names, words in found:
        if names:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            message = f"The model {words.format(', '.join(names[:_MOST_NAMED]) + more)}."
            notes.append(Note(code, message, signals=tuple(names)))
    return notes


def _register(xml: str, standing: static.Standing, call: Call) -> dict[str, Any]:
    """Fix the static trial's markers to the model, and return the fields of `Skeleton` that this sets."""
    allowed = [re.sub(r"[^\w.]", "_", label, flags=re.ASCII) for label in standing.positions_m]
    names = [name.replace("#", "-") for name in distinct(allowed)]
    markers = {
        label: Marker(
            name=name,
            segment=standing.segment_of[label],
            landmark=standing.landmark_of.get(label, ""),
            standing_m=position_m.tolist(),
        )
        for name, (label, position_m) in zip(names, standing.positions_m.items(), strict=True)
    }
    placed = [{"name": m.name, "body": BODIES[m.segment], "at_m": m.standing_m} for m in markers.values()]
    reply = call(
        "nmsgarment.skeleton.osim.scaling:register",
        {"xml": xml, "guides": standing.guides, "markers": placed},
    )
    markers = {label: marker for label, marker in markers.items() if marker.name in reply["markers"]}
    return {"xml": reply["xml"], "markers": markers, "up": standing.up, "notes": standing.notes}
