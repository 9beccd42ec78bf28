"""From the segments' pitches to the model's joint angles: geometry, and a correction that markers teach.

The correction takes up soft tissue's movement and the pelvis's tilt, and stands in for a missing foot sensor. It fades
away from the calibration's movements. A frame reads only its past, so the same map runs live.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.inertial.channels import SEGMENTS
from nmsgarment.learning import kernel_map
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.numerics.jit import compiled, inlined
from nmsgarment.signals.gaps import complete

OUTPUTS = ("hip_flexion", "knee_angle", "ankle_angle", "hip_adduction", "hip_rotation")  # the knee as flexion
PAST_FRAMES = 100
_LAGS = (4, 12)  # frames
_SPEED_SCALE_RAD_S = np.array([6.0, 8.0, 6.0])
_STRIDING_RAD_S = (0.7, 1.3)  # the shank's RMS speed in a brisk squat, and in the slowest walk
_FLAT_FOOT_RAD = (math.radians(-10), math.radians(35))
_STANDING_APART = 1.5  # how far the features put standing from any gait
_CENTRES, _NOISE = 150, 0.3
_RATE_HZ = 100
_HIP, _KNEE, _ANKLE = 0, 1, 2  # among the `OUTPUTS`
_ABSENT = -1  # in place of a segment's column


@dataclass(frozen=True)
class Leg:
    """What the pitches of the segments say of some frames. Each array starts with time.

    Attributes
    ----------
    features : numpy.ndarray
        The angles between the segments, their scaled speeds over two spans, and how much the leg strides.
    geometric_rad : numpy.ndarray
        The `OUTPUTS`, but for constant offsets.
    """

    features: np.ndarray
    geometric_rad: np.ndarray

    @classmethod
    def of(cls, pitches_rad: np.ndarray, segments: Sequence[str], frames: np.ndarray | None = None) -> "Leg":
        """Describe those `frames`, or all, of pitches (time, segment) that are at 100 Hz and have no gap."""
        frames = np.arange(len(pitches_rad)) if frames is None else frames
        columns = [segments.index(name) if name in segments else _ABSENT for name in SEGMENTS]
        return cls(*_described(np.ascontiguousarray(pitches_rad, float), frames, *columns))


@dataclass(frozen=True)
class AngleMap:
    """The learned correction of the geometric angles: constant offsets, and a `KernelMap` on the features."""

    offsets_rad: np.ndarray
    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, missed_rad: np.ndarray) -> "AngleMap":
        """Fit the correction to `missed_rad`, which is the markers' angles less the geometric ones."""
        kept = np.flatnonzero(complete(features) & complete(missed_rad))
        kept = kept[kernel_map.thinned(len(kept))]
        offsets_rad = missed_rad[kept].mean(axis=0)
        fitted = KernelMap.fit(features[kept], missed_rad[kept] - offsets_rad, count=_CENTRES, noise=_NOISE)
        return cls(offsets_rad, fitted.centres, fitted.weights)

    def correction_rad(self, features: np.ndarray) -> np.ndarray:
        """Return what is added to the geometric angles of frames with these features."""
        return self.offsets_rad + kernel_map.weighted_sum(features, self.centres, self.weights)

    def __call__(self, leg: Leg) -> np.ndarray:
        """Return the `OUTPUTS` (time, angle) in radians."""
        return leg.geometric_rad + self.correction_rad(leg.features)


@compiled
def _described(
    pitches_rad: np.ndarray, frames: np.ndarray, thigh: int, shank: int, foot: int, pelvis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and the geometric angles of these frames. The last four arguments are columns."""
    joints = 2 if foot == _ABSENT else 3
    angles_rad = np.empty((len(pitches_rad), joints))
    swung = np.zeros(len(pitches_rad))  # the running sum of the shank's squared steps
    for time, pitch_rad in enumerate(pitches_rad):
        angles_rad[time, _HIP] = pitch_rad[thigh]
        angles_rad[time, _KNEE] = pitch_rad[thigh] - pitch_rad[shank]
        if foot != _ABSENT:
            angles_rad[time, _ANKLE] = pitch_rad[foot] - pitch_rad[shank]
        if time:
            swung[time] = swung[time - 1] + (pitch_rad[shank] - pitches_rad[time - 1, shank]) ** 2

    features = np.empty((len(frames), (1 + len(_LAGS)) * joints + 1))
    geometric_rad = np.zeros((len(frames), len(OUTPUTS)))
    for row, time in enumerate(frames):
        for joint in range(joints):
            features[row, joint] = geometric_rad[row, joint] = angles_rad[time, joint]
            for number, lag in enumerate(_LAGS):
                speed_rad_s = (angles_rad[time, joint] - angles_rad[max(time - lag, 0), joint]) * _RATE_HZ / lag
                features[row, (1 + number) * joints + joint] = speed_rad_s / _SPEED_SCALE_RAD_S[joint]
        striding = _striding(swung, time)
        features[row, -1] = _STANDING_APART * striding
        if foot == _ABSENT:  # a leg that does not stride mostly stands on a flat foot
            flat_rad = min(max(-pitches_rad[time, shank], _FLAT_FOOT_RAD[0]), _FLAT_FOOT_RAD[1])
            geometric_rad[row, _ANKLE] = (1 - striding) * flat_rad
        if pelvis != _ABSENT:
            geometric_rad[row, _HIP] -= pitches_rad[time, pelvis]
    return features, geometric_rad


@inlined
def _striding(swung: np.ndarray, time: int) -> float:
    """Rate the shank's RMS speed over the past second, from 0 in a brisk squat to 1 in the slowest walk."""
    first = max(time - PAST_FRAMES, 0)
    speed_rad_s = _RATE_HZ * math.sqrt(max(swung[time] - swung[first], 0) / max(time - first, 1))
    squat_rad_s, walk_rad_s = _STRIDING_RAD_S
    return min(max((speed_rad_s - squat_rad_s) / (walk_rad_s - squat_rad_s), 0.0), 1.0)
