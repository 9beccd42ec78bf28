"""Scaling a model and placing the subject's markers on it."""

import math
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.errors import InputError
from nmsgarment.skeleton.osim.kinematics import lock_unobserved, solve
from nmsgarment.skeleton.osim.model import add_marker, in_body, load, names, origin, to_xml

_SEGMENT_OF = {
    "femur": "thigh",
    "patella": "thigh",
    "tibia": "shank",
    "talus": "foot",
    "calcn": "foot",
    "toes": "foot",
}
_LEG_SHARE = 0.48  # of the height, from hip to ankle
_SUBTALAR_RAD = math.radians(35)
_ENDS = {"thigh": ("femur", "tibia"), "shank": ("tibia", "talus"), "foot": ("calcn", "toes")}


def scale(
    xml: str | None, mass_kg: float, lengths_m: dict[str, float] | None, height_m: float, subtalar: bool = False
) -> dict[str, Any]:
    """Scale a model's segments, mass and strength, and remove its markers.

    Return its XML, the `factors`, and the prescribed coordinates that are `freed`.
    `lengths_m` has the distance between the hips, and thigh_r, shank_r, foot_r and their left twins. Without them, the
    leg from hip to ankle is taken as a fixed share of `height_m`. With `subtalar`, that joint is left free.
    """
    model = load(xml)
    _check(model)
    freed = _free_prescribed(model)
    _prepare_coordinates(model)
    if subtalar:
        _free_subtalar(model)
    model.updMarkerSet().clearAndDestroy()
    state = model.initSystem()
    model.realizePosition(state)

    def apart_m(start: str, end: str) -> float:
        return float(np.linalg.norm(origin(model, state, start) - origin(model, state, end)))

    def factor(segment: str, start: str, end: str) -> float:
        if lengths_m:
            return lengths_m[segment] / apart_m(start, end)
        return _LEG_SHARE * height_m / apart_m("femur_r", "talus_r")

    factors = {
        f"{segment}_{side}": factor(f"{segment}_{side}", f"{start}_{side}", f"{end}_{side}")
        for segment, (start, end) in _ENDS.items()
        for side in "rl"
    }
    stature = float(np.mean([factors[f"{segment}_{side}"] for segment in ("thigh", "shank") for side in "rl"]))
    factors["hips"] = factor("hips", "femur_r", "femur_l")
    scales = osim.ScaleSet()
    for body in names(model.getBodySet()):
        along = factors.get(f"{_SEGMENT_OF.get(body[:-2])}{body[-2:]}", stature)
        entry = osim.Scale()
        entry.setSegmentName(body)
        entry.setScaleFactors(osim.Vec3(along, along, factors["hips"] if body == "pelvis" else along))
        entry.setApply(True)
        scales.cloneAndAppend(entry)
    strength = (mass_kg / model.getTotalMass(state)) ** (2 / 3)  # force goes with cross-section
    model.scale(state, scales, True, mass_kg)
    for index in range(model.getMuscles().getSize()):
        muscle = model.updMuscles().get(index)
        muscle.setMaxIsometricForce(strength * muscle.getMaxIsometricForce())
    return {"xml": to_xml(model), "factors": factors, "freed": freed}


def unchanged(xml: str) -> dict[str, Any]:
    """Describe a model that its owner has scaled: its mass, and where its own markers are in the neutral pose."""
    model = load(xml)
    neutral = load(xml, muscles=False)
    _check(model)
    freed = _free_prescribed(model)
    _free_prescribed(neutral)
    for name in names(model.getCoordinateSet()):
        if name.startswith("pelvis"):
            model.updCoordinateSet().get(name).setDefaultClamped(False)
    _prepare_coordinates(neutral)
    state = neutral.initSystem()
    neutral.realizePosition(state)
    markers = [
        {
            "name": marker.getName(),
            "body": marker.getParentFrame().findBaseFrame().getName(),
            "at_m": marker.getLocationInGround(state).to_numpy().tolist(),
        }
        for marker in neutral.getMarkerSet()
    ]
    return {"xml": to_xml(model), "mass_kg": neutral.getTotalMass(state), "markers": markers, "freed": freed}


def register(xml: str, guides: list[dict[str, Any]], markers: list[dict[str, Any]]) -> dict[str, Any]:
    """Pose the model on `guides`, then fix each of `markers` to its body where it is in that pose.

    A guide is a point of `body`, `offset_m` from the origin of `anchor` in the neutral pose, that belongs at
    `target_m`.
    """
    model = load(xml)
    model.updMarkerSet().clearAndDestroy()
    posed = load(to_xml(model), muscles=False)
    labels = [f"guide{index}" for index in range(len(guides))]
    neutral = osim.Model(posed)  # adding a marker invalidates the state of the model that gets it
    state = neutral.initSystem()
    neutral.realizePosition(state)
    for label, guide in zip(labels, guides, strict=True):
        place_m = origin(neutral, state, guide["anchor"]) + guide["offset_m"]
        add_marker(posed, label, guide["body"], in_body(neutral, state, guide["body"], place_m))
    lock_unobserved(posed, labels)
    targets_m = np.array([[guide["target_m"] for guide in guides]])
    # At OpenSim's usual accuracy, the knee's torque would depend by 0.1 N·m on where in the lab the subject stood.
    for state, _ in solve(posed, labels, [guide["weight"] for guide in guides], targets_m, accuracy=1e-9):
        for marker in markers:
            body = marker["body"]
            if model.getBodySet().contains(body):  # not every model has a trunk
                add_marker(model, marker["name"], body, in_body(posed, state, body, marker["at_m"]))
    return {"xml": to_xml(model), "markers": names(model.getMarkerSet())}


def _check(model: Any) -> None:
    """Refuse a model that lacks one of the bodies or coordinates that are used by name."""
    wanted = ["pelvis", "pelvis_tx", "pelvis_ty"]
    for stem in ("femur", "tibia", "talus", "calcn", "toes", "knee_angle", "ankle_angle"):
        wanted += [f"{stem}_r", f"{stem}_l"]
    held = names(model.getBodySet()) + names(model.getCoordinateSet())
    missing = [name for name in wanted if name not in held]
    if missing:
        raise InputError(
            f"the model has no {', '.join(missing)}",
            "Use a model with the names of gait2392 or Rajagopal, or remove `model` to use the built-in one.",
        )


def _free_prescribed(model: Any) -> list[str]:
    """Free the coordinates that follow a function of time, which was written for another movement. Name them."""
    coordinates = [model.updCoordinateSet().get(name) for name in names(model.getCoordinateSet())]
    prescribed = [coordinate for coordinate in coordinates if coordinate.getDefaultIsPrescribed()]
    for coordinate in prescribed:
        coordinate.setDefaultIsPrescribed(False)
    return [coordinate.getName() for coordinate in prescribed]


def _prepare_coordinates(model: Any) -> None:
    """Put the model into the neutral pose, lock the foot's own joints, and widen the ranges of the others."""
    for index in range(model.getCoordinateSet().getSize()):
        coordinate = model.updCoordinateSet().get(index)
        name = coordinate.getName()
        if name.startswith(("pelvis", "hip", "knee", "ankle", "subtalar", "mtp")) and name != "pelvis_ty":
            coordinate.setDefaultValue(0.0)
            # Common marker sets cannot tell the motion of the foot's own joints from skin movement.
            coordinate.setDefaultLocked(name.startswith(("subtalar", "mtp")))
        if name.startswith("pelvis"):
            coordinate.setDefaultClamped(False)  # a walkway may be longer than the model's range
        elif name[:-2] in ("knee_angle", "ankle_angle", "hip_flexion"):
            # A joint that rests on its limit gives a flat angle and a spike in acceleration.
            coordinate.setRangeMin(coordinate.getRangeMin() - math.radians(10))
            coordinate.setRangeMax(coordinate.getRangeMax() + math.radians(10))


def _free_subtalar(model: Any) -> None:
    """Unlock the subtalar joints, within a range that keeps a foot with few markers from turning over."""
    for name in names(model.getCoordinateSet()):
        if name.startswith("subtalar"):
            coordinate = model.updCoordinateSet().get(name)
            coordinate.setDefaultLocked(False)
            coordinate.setDefaultClamped(True)
            coordinate.setRangeMin(-_SUBTALAR_RAD)
            coordinate.setRangeMax(_SUBTALAR_RAD)
