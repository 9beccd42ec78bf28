"""The leg's movement as a few numbers a frame, alike for every person, side and OpenSim model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.numerics.jit import compiled
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.skeleton.coordinates import ANKLE, HIP, KNEE
from nmsgarment.skeleton.subject import Skeleton

JOINTS = ("hip", "knee", "ankle")
_KNEE = JOINTS.index("knee")
# A difference of this size counts as 1. They are about the range of each in walking.
ANGLE_SCALE_RAD, SPEED_SCALE_RAD_S = np.array([0.5, 0.5, 0.35]), np.array([6.0, 8.0, 6.0])
_STRIDING_RAD_S = 1.2  # the knee's RMS speed in the slowest walk
_STRIDE_S = 1.0
_STANDING_APART = 1.5  # from any gait


def to_leg(coordinates: Sequence[str], skeleton: Skeleton) -> np.ndarray:
    """Return the matrix from the model's coordinates of these names to the `JOINTS`. One that is absent counts as 0."""
    leg = [skeleton.coordinate(stem) for stem in (HIP, KNEE, ANKLE)]
    return np.array([[joint.sign * float(name == joint.name) for joint in leg] for name in coordinates])


def leg_angles(coordinates: TimeSeries, skeleton: Skeleton) -> TimeSeries:
    """Pick hip flexion, knee flexion and dorsiflexion in radians from the model's coordinates."""
    matrix = to_leg(coordinates.channels, skeleton)
    used = matrix.any(axis=1)
    return replace(coordinates, data=coordinates.data[:, used] @ matrix[used], channels=JOINTS, unit="rad")


def speeds(angles: TimeSeries) -> np.ndarray:
    """Return the angles' speeds in rad/s, with NaN in gaps."""
    found = np.full_like(angles.data, np.nan)
    for run in runs(complete(angles.data), shortest=2):
        found[run] = np.gradient(angles.data[run], 1 / angles.rate_hz, axis=0)
    return found


def over_a_stride(values: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the running RMS over a second. Near the ends of a known interval the window stops, and stays whole."""
    found = np.full(len(values), np.nan)
    for run in runs(np.isfinite(values)):
        summed = np.append(0, np.cumsum(values[run] ** 2))
        count = run.stop - run.start
        width = min(count, max(1, round(_STRIDE_S * rate_hz)))
        first = (np.arange(count) - width // 2).clip(0, count - width)
        found[run] = np.sqrt((summed[first + width] - summed[first]).clip(0) / width)
    return found


def striding(angles: TimeSeries) -> np.ndarray:
    """Rate each frame from 0, where the knee is still, to 1, where it swings as in any gait."""
    return np.minimum(over_a_stride(speeds(angles)[:, _KNEE], angles.rate_hz) / _STRIDING_RAD_S, 1)


def features(angles: TimeSeries) -> np.ndarray:
    """Describe each frame by 7 numbers: the scaled angles, their speeds, and `striding`.

    Without the last, standing would pass for mid-stance.
    """
    return _scaled(angles.data, speeds(angles), striding(angles))


def is_striding(described: np.ndarray) -> np.ndarray:
    """Tell which frames of `features` are in a gait."""
    return described[:, -1] > 0.9 * _STANDING_APART


class PastStride:
    """The causal form of `over_a_stride`: the running RMS over the last second of some values."""

    def __init__(self, rate_hz: float, channels: int, *, fewer: int = 0) -> None:
        """The window is `fewer` frames shorter than a second, as it is for the steps between a second's frames."""
        self._squares = np.zeros((round(_STRIDE_S * rate_hz) - fewer, channels))
        self._count = 0
        _running_rms(self._squares, np.zeros(channels), 1)  # loads the kernel

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Take one frame's values, and return the RMS of each."""
        self._count += 1
        return _running_rms(self._squares, values.ravel(), self._count)


class MovementStream:
    """The causal form of `features`. A speed is the step from the frame before."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._before_rad: np.ndarray | None = None
        self._speeds = PastStride(rate_hz, len(JOINTS), fewer=1)

    def __call__(self, angles_rad: np.ndarray) -> np.ndarray:
        """Take one frame's angles of the `JOINTS`, and return its features (1, 7)."""
        speeds_rad_s, knee_rad_s = np.zeros(len(JOINTS)), 0.0
        if self._before_rad is not None:
            speeds_rad_s = (angles_rad - self._before_rad) * self._rate_hz
            knee_rad_s = self._speeds(speeds_rad_s)[_KNEE]
        self._before_rad = angles_rad
        return _scaled(angles_rad[None], speeds_rad_s[None], np.array([min(knee_rad_s / _STRIDING_RAD_S, 1)]))


@compiled
def _running_rms(squares: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Put the squares of the `count`-th frame into the ring `squares` (frame, channel), and return the ring's RMS."""
    rms = np.empty(len(values))
    for channel in range(len(values)):
        squares[(count - 1) % len(squares), channel] = values[channel] ** 2
        rms[channel] = np.sqrt(squares[:, channel].sum() / min(count, len(squares)))
    return rms


def _scaled(angles_rad: np.ndarray, speeds_rad_s: np.ndarray, strides: np.ndarray) -> np.ndarray:
    parts = [angles_rad / ANGLE_SCALE_RAD, speeds_rad_s / SPEED_SCALE_RAD_S, _STANDING_APART * strides[:, None]]
    return np.concatenate(parts, axis=1)
