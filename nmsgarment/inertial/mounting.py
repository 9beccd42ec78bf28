"""How each sensor sits on its segment: from markers in the lab, and from standing and a few strides after that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from nmsgarment.errors import InputError
from nmsgarment.inertial import tilt
from nmsgarment.inertial.angle_map import Leg
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.learning import kernel_map
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete, lasting, runs

SWAPPED = "the thigh's and the shank's sensors seem to be swapped"
SWAP_BACK = "Exchange their names in the file or in [imu], or put each on its own segment."
_PER_RAD_S = 1 / 6  # the weight of angular velocity beside that of the direction of gravity
_SMOOTH_HZ = 6.0
_LEAST_AGREEMENT = 0.75
_PITCH_PRIOR = 1.0  # in `unlikeness` per rad²
_MOVING_RAD_S, _STILL_RAD_S = 1.0, 0.15
_FEWEST_FRAMES, _MOST_FRAMES = 150, 2000  # of strides
_SWING_FRAMES = 70  # over which the leg's speed is averaged, to tell whether it keeps swinging
_STILL_FRAMES = 50
_FEWEST_SHARED_FRAMES = 20  # of the sensors and the markers
_HARDLY_MOVING_RAD_S = 0.3  # as the thigh of someone seated


def turning(orientations: TimeSeries) -> TimeSeries:
    """Return what `tilt.tilted` would give for ideal sensors that are aligned with the segments.

    `orientations` holds the matrices (time, segment, 3, 3) that turn from each segment's axes to the model's.
    """
    data = np.full((len(orientations), len(orientations.channels), 6), np.nan)
    data[..., :3] = orientations.data[:, :, 1]
    for run, index in product(runs(complete(orientations.data), shortest=3), range(len(orientations.channels))):
        turned = Rotation.from_matrix(orientations.data[run, index])
        steps = (turned[:-2].inv() * turned[2:]).as_rotvec()
        data[run.start + 1 : run.stop - 1, index, 3:] = steps * orientations.rate_hz / 2
    return replace(orientations, data=data, unit="")


def from_markers(trials: Sequence[tuple[TimeSeries, TimeSeries]]) -> np.ndarray:
    """Return the mountings (segment, 3, 3), which turn from each sensor's axes to its segment's.

    Each trial is its sensors, as `tilt.tilted` gives them, and the `turning` of the same segments.
    """
    ours, theirs = _paired(trials)
    weights = np.repeat([1, _PER_RAD_S], 3)
    tie_break = 1e-4 * np.eye(3)  # a segment that never moves, as a seated thigh, shows gravity alone

    def of_segment(index: int) -> np.ndarray:
        by_markers = np.vstack([(theirs[:, index] * weights).reshape(-1, 3), tie_break])
        by_sensor = np.vstack([(ours[:, index] * weights).reshape(-1, 3), tie_break])
        return Rotation.align_vectors(by_markers, by_sensor)[0].as_matrix()

    return np.array([of_segment(index) for index in range(ours.shape[1])])


def misfit(sensors: TimeSeries, segments: TimeSeries) -> float:
    """Return the RMS of what the best mountings leave between the sensors and the markers' `turning`."""
    ours, theirs = _paired([(sensors, segments)])
    vectors = ours.reshape(*ours.shape[:2], 2, 3)
    turned = np.einsum("sij,tskj->tski", from_markers([(sensors, segments)]), vectors).reshape(ours.shape)
    return float(np.sqrt(np.mean(((turned - theirs) * np.repeat([1, _PER_RAD_S], 3)) ** 2)))


def check_against_markers(sensors: TimeSeries, segments: TimeSeries) -> None:
    """Refuse sensors that are swapped, or that do not turn as their segments do by the markers."""
    ours, theirs = _paired([(sensors, segments)])
    ours, theirs = ours[..., 3:], theirs[..., 3:]  # the angular velocities
    agreement = [agreeing(ours[:, index], theirs[:, index]) for index in (0, 1)]
    if_swapped = [agreeing(ours[:, 1 - index], theirs[:, index]) for index in (0, 1)]
    if sum(if_swapped) > max(sum(agreement), 1.5):
        raise InputError(SWAPPED, SWAP_BACK)
    for index, segment in enumerate(NEEDED):
        markers_rad_s = _rms(theirs[:, index])
        if markers_rad_s < _HARDLY_MOVING_RAD_S:
            continue
        if agreement[index] < _LEAST_AGREEMENT:
            cause = f"the {segment}'s sensor does not turn as its markers do (r = {agreement[index]:.2f})"
            raise InputError(cause, "Check that it is of this trial and this leg, and check `offset_s`.")
        gain = _rms(ours[:, index]) / markers_rad_s
        if not 0.6 < gain < 1.6:
            cause = f"the {segment}'s gyroscope reads {gain:.2g} times what its markers show"
            raise InputError(cause, "Check its unit and its range, or state `gyr_unit` in [imu].")


def _rms(vectors: np.ndarray) -> float:
    """Return the root mean square length of a series of vectors."""
    return np.sqrt(np.mean(np.sum(vectors**2, axis=1)))


def agreeing(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the correlation of two series of vectors, after the turn of one that makes it highest."""
    return float(np.linalg.norm(ours.T @ theirs, "nuc") / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12))


def _paired(trials: Sequence[tuple[TimeSeries, TimeSeries]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sensors' values and the markers', in all frames of the markers that both have."""
    ours = np.concatenate([lowpass(sensors, _SMOOTH_HZ).at(segments.time_s) for sensors, segments in trials])
    theirs = np.concatenate([segments.data for _, segments in trials])
    known = complete(ours) & complete(theirs)
    if known.sum() < _FEWEST_SHARED_FRAMES:
        raise InputError("the inertial sensors and the markers have too little time in common", "Check their clocks.")
    return ours[known], theirs[known]


@dataclass(frozen=True)
class Landmarks:
    """Directions (segment, xyz) that the same person's segments show again. Each is NaN if it was not seen."""

    swing_axis: np.ndarray  # of either sign
    up_in_strides: np.ndarray
    up_in_standing: np.ndarray

    @classmethod
    def of(cls, walk: TimeSeries | None, standing: TimeSeries | None, count: int) -> "Landmarks":
        """Find the landmarks of `count` segments, in the sensors' axes. `walk` is what `strides` gave."""
        axes, in_strides, in_standing = np.full((3, count, 3), np.nan)
        if walk:
            speeds = walk.data[..., 3:]
            axes = np.linalg.eigh(np.einsum("tsi,tsj->sij", speeds, speeds))[1][..., -1]
            in_strides = walk.data[..., :3].mean(axis=0)
        if standing:
            in_standing = np.nanmean(standing.data[..., :3], axis=0)
        return cls(axes, in_strides, in_standing)

    def turned(self, mountings: np.ndarray) -> "Landmarks":
        """Turn the landmarks from the sensors' axes to the segments'."""
        return Landmarks(*(np.einsum("sij,sj->si", mountings, vectors) for vectors in vars(self).values()))

    def of_segments(self, indices: Sequence[int]) -> "Landmarks":
        """Return the landmarks of only the segments with these indices."""
        return Landmarks(*(vectors[list(indices)] for vectors in vars(self).values()))


class StrideMountings(NamedTuple):
    """How the sensors sit, as a walk without markers shows it."""

    mountings: np.ndarray
    unlikeness: float  # of the walk, so mounted
    stood: bool  # whether standing showed which way is up


def swinging(sensors: TimeSeries) -> np.ndarray:
    """Mark the frames in which the leg keeps swinging."""
    speed = np.linalg.norm(sensors.select(NEEDED).data[..., 3:], axis=-1).max(axis=1)
    mean_square = uniform_filter1d(np.nan_to_num(speed) ** 2, _SWING_FRAMES)
    return (mean_square > _MOVING_RAD_S**2) & complete(sensors.data)


def strides(sensors: TimeSeries) -> TimeSeries | None:
    """Return the longest spell in which the leg keeps swinging, or None if none holds more than a stride."""
    spells = runs(swinging(sensors), shortest=_FEWEST_FRAMES)
    if not spells:
        return None
    spell = max(spells, key=lambda run: run.stop - run.start)
    time_s = sensors.time_s[spell][:_MOST_FRAMES]
    return sensors.crop(time_s[0], time_s[-1])


def still(sensors: TimeSeries) -> TimeSeries | None:
    """Return the frames in which the leg rests for half a second or more, or None if it never does."""
    speed = np.linalg.norm(sensors.data[..., 3:], axis=-1).max(axis=1)
    resting = lasting(speed < _STILL_RAD_S, _STILL_FRAMES)
    return replace(sensors, data=sensors.data[resting]) if resting.any() else None


def unlikeness(walk: TimeSeries, mountings: np.ndarray, centres: np.ndarray) -> float:
    """Return the mean distance of these strides, so mounted, from the calibration's frames in `centres`."""
    frames = np.arange(len(walk) // 4, len(walk), 2)  # the first step may be slow
    leg = Leg.of(tilt.pitches(walk.data[..., :3], mountings), walk.channels, frames)
    return float(kernel_map.distance(leg.features, centres).mean())


def from_strides(
    walk: TimeSeries, standing: TimeSeries | None, usual: Landmarks, centres: np.ndarray
) -> StrideMountings:
    """Find the mountings that put the landmarks of a walk where the `usual` ones are.

    The swing axis may have either sign, so the choice with the least `unlikeness` is taken.
    """
    found = Landmarks.of(walk, standing, len(walk.channels))
    # Standing is the same at any speed. But rest in another pose, such as sitting, is no standing.
    usual_lean_rad = _angles_rad(usual.up_in_standing, usual.up_in_strides)
    found_lean_rad = _angles_rad(found.up_in_standing, found.up_in_strides)
    stood = bool((abs(usual_lean_rad - found_lean_rad) < np.radians(30)).all())
    wanted = usual.up_in_standing if stood else usual.up_in_strides
    given = found.up_in_standing if stood else found.up_in_strides
    options = [
        [Rotation.align_vectors([up, axis], [own_up, sign * own], [np.inf, 1])[0].as_matrix() for sign in (1, -1)]
        for up, axis, own_up, own in zip(wanted, usual.swing_axis, given, found.swing_axis, strict=True)
    ]
    best = min(map(np.array, product(*options)), key=lambda choice: unlikeness(walk, choice, centres))
    return StrideMountings(best, unlikeness(walk, best, centres), stood)


def fitted_to_strides(walk: TimeSeries, mountings: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Pitch the mountings to suit the whole stride, since the leg's mean lean changes a little with the speed."""

    def pitched(angles_rad: np.ndarray) -> np.ndarray:
        return Rotation.from_rotvec(np.outer(angles_rad, [0, 0, 1])).as_matrix() @ mountings

    def cost(angles_rad: np.ndarray) -> float:
        return unlikeness(walk, pitched(angles_rad), centres) + _PITCH_PRIOR * angles_rad @ angles_rad

    start = np.vstack([np.zeros(len(mountings)), 0.05 * np.eye(len(mountings))])
    best = minimize(cost, start[0], method="Nelder-Mead", options={"initial_simplex": start, "xatol": 2e-3})
    return pitched(best.x)


def _angles_rad(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between each pair of vectors."""
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), (first * second).sum(axis=-1))


def apart_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between two mountings of each segment."""
    return np.degrees(Rotation.from_matrix(first @ second.swapaxes(-1, -2)).magnitude())
