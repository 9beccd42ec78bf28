"""A standing subject's size and girth against the nominal adult's, and the landmarks that fit no real body."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.skeleton.markers import SIDES, distances, landmarks, misplaced, rigid_groups

_MISLABELLED_M = 0.075  # for an adult; placements differ from the nominal places by less
# The pelvis and the trunk do not grow with height alone. These span a slight child to an obese adult.
_DEPTHS, _WIDTHS = (1.0, 1.3, 0.8, 1.6, 1.9, 2.2), (1.0, 1.25, 0.8, 1.5)
_SLIM_GIRTH = 1.15
_NOMINAL_HEIGHT_M = 1.75
_LOOSER = {"body": 3, "torso": 2}  # factors on the tolerance of the groups that are not rigid

Points = Mapping[str, np.ndarray]


def size(at: Points) -> float:
    """Return the subject's size over the nominal adult's, from the landmarks in `at` that lie far above one another."""
    nominal = np.array([landmarks()[name].nominal_m for name in at])
    measured = np.array(list(at.values()))
    far = np.abs(nominal[:, None, 1] - nominal[None, :, 1]) > 0.3
    found = float(np.median(distances(measured)[far] / distances(nominal)[far]))
    if not 0.35 < found < 1.5:
        cause = f"its markers describe a person {_NOMINAL_HEIGHT_M * found:.3g} m tall"
        raise InputError(cause, "Correct the file's length unit.")
    return found


def girth(at: Points, size: float) -> float:
    """Return how many times farther the skin is from the bones than on a slim person of that size, from 1 to 1.5."""
    names = [name for name in at if landmarks()[name].segment == "pelvis" and not landmarks()[name].virtual]
    measured = np.array([at[name] for name in names])
    nominal = np.array([_nominal_m(name) for name in names])
    ratio = np.sqrt(measured.var(axis=0).sum() / nominal.var(axis=0).sum()) / size
    return float(np.clip(ratio / _SLIM_GIRTH, 1, 1.5))


def toes_at_the_tip(at: Points, size: float) -> list[str]:
    """Name the toe landmarks that lie nearer the tip of the foot or shoe than the head of the second metatarsal.

    Labs call both places "toe". They are 6 cm apart, so the distance from the heel tells which is meant.
    """
    found = []
    for side in SIDES:
        heel, toe, tip = f"{side}_heel", f"{side}_toe", f"{side}_toe_tip"
        if heel not in at or toe not in at or tip in at:
            continue
        halfway_m = (_nominal_m(toe) + _nominal_m(tip)) / 2
        if np.linalg.norm(at[toe] - at[heel]) > size * np.linalg.norm(halfway_m - _nominal_m(heel)):
            found.append(toe)
    return found


def mislabelled(at: Points, size: float) -> list[str]:
    """Name the landmarks at the wrong distance from most others of their segment, whatever the subject's build."""
    groups = rigid_groups({name: landmarks()[name].segment for name in at}, {name: name for name in at})
    # Two or three landmarks cannot outvote one another, so the long bones are checked along the whole body.
    groups["body"] = [name for name in at if landmarks()[name].segment != "torso"]
    wrong: list[str] = []
    for segment, group in groups.items():
        names = [name for name in group if name not in wrong]
        if len(names) < 4:
            continue
        measured_m = np.array([[at[name] for name in names]])
        nominal_m = size * np.array([_nominal_m(name) for name in names])
        tolerance_m = size * _MISLABELLED_M * _LOOSER.get(segment, 1)
        builds = product(_DEPTHS, _WIDTHS) if segment in ("pelvis", "torso") else [(1.0, 1.0)]
        verdicts = [misplaced(measured_m, nominal_m * [deep, 1, wide], tolerance_m)[0] for deep, wide in builds]
        mildest = min(verdicts, key=sum)
        wrong += [name for name, bad in zip(names, mildest, strict=True) if bad]
    return wrong


def _nominal_m(name: str) -> np.ndarray:
    return landmarks()[name].nominal_m
