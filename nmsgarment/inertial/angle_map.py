"""From the segments' pitches to the model's joint angles: geometry, and a correction that markers teach.

The correction takes up soft tissue's movement and the pelvis's tilt, and stands in for a missing foot sensor. It fades
away from the calibration's movements. A frame reads only its past, so the same map runs live.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.learning import kernel_map
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.signals.gaps import complete

OUTPUTS = ("hip_flexion", "knee_angle", "ankle_angle", "hip_adduction", "hip_rotation")  # the knee as flexion
PAST_FRAMES = 100
_LAGS = (4, 12)  # frames
_SPEED_SCALE_RAD_S = np.array([6.0, 8.0, 6.0])
_STRIDING_RAD_S = (0.7, 1.3)  # the shank's RMS speed in a brisk squat, and in the slowest walk
_FLAT_FOOT_RAD = np.radians([-10, 35])
_CENTRES, _NOISE = 150, 0.3


@dataclass(frozen=True)
class Leg:
    """Each array starts with time, at 100 Hz."""

    features: np.ndarray
    geometric_rad: np.ndarray  # the `OUTPUTS`, but for constant offsets
    striding: np.ndarray  # from 0 to 1

    @classmethod
    def of(cls, pitches_rad: np.ndarray, segments: Sequence[str], frames: np.ndarray | None = None) -> "Leg":
        """For those `frames`, or all. The pitches have no gap."""
        frames = np.arange(len(pitches_rad)) if frames is None else frames
        pitch = dict(zip(segments, pitches_rad.T, strict=True))
        joints = [pitch["thigh"], pitch["thigh"] - pitch["shank"]]
        angles = np.array(joints + ([pitch["foot"] - pitch["shank"]] if "foot" in pitch else [])).T
        scale = _SPEED_SCALE_RAD_S[: angles.shape[1]] / 100
        speeds = [(angles[frames] - angles[np.maximum(frames - lag, 0)]) / (lag * scale) for lag in _LAGS]

        summed = np.zeros(len(pitches_rad))
        np.cumsum((pitch["shank"][1:] - pitch["shank"][:-1]) ** 2, out=summed[1:])
        first = np.maximum(frames - PAST_FRAMES, 0)
        speed_rad_s = 100 * np.sqrt(np.maximum(summed[frames] - summed[first], 0) / np.maximum(frames - first, 1))
        striding = np.interp(speed_rad_s, _STRIDING_RAD_S, (0, 1))

        geometric = np.zeros((len(frames), len(OUTPUTS)))
        geometric[:, : angles.shape[1]] = angles[frames]
        if "foot" not in pitch:  # a leg that does not stride mostly stands on a flat foot
            geometric[:, 2] = (1 - striding) * (-pitch["shank"][frames]).clip(*_FLAT_FOOT_RAD)
        if "pelvis" in pitch:
            geometric[:, 0] -= pitch["pelvis"][frames]
        return cls(np.concatenate([angles[frames], *speeds, 1.5 * striding[:, None]], axis=1), geometric, striding)


@dataclass(frozen=True)
class AngleMap:
    offsets_rad: np.ndarray
    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, missed_rad: np.ndarray) -> "AngleMap":
        """`missed_rad` is the markers' angles less the geometric ones."""
        kept = np.flatnonzero(complete(features) & complete(missed_rad))
        kept = kept[kernel_map.thinned(len(kept))]
        offsets_rad = missed_rad[kept].mean(axis=0)
        fitted = KernelMap.fit(features[kept], missed_rad[kept] - offsets_rad, count=_CENTRES, noise=_NOISE)
        return cls(offsets_rad, fitted.centres, fitted.weights)

    def correction_rad(self, features: np.ndarray) -> np.ndarray:
        return self.offsets_rad + kernel_map.weighted_sum(features, self.centres, self.weights)

    def __call__(self, leg: Leg) -> np.ndarray:
        return leg.geometric_rad + self.correction_rad(leg.features)
