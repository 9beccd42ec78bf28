"""A sensor that turns on its segment while it is worn.

Another gait changes how the leg moves. A slip only adds a constant angle, or turns the axis that a segment swings
about, so the strides are familiar again once that is taken out.
"""

from typing import NamedTuple

import numpy as np

from nmsgarment.inertial import tilt
from nmsgarment.inertial.angle_map import Leg
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.numerics.jit import compiled

WINDOW, STEP = 90, 10  # frames
_JUDGED = np.arange(14, WINDOW, 5)  # the frames before these give their speeds
_OFFSETS_RAD = np.radians(np.arange(-48.0, 49, 3))
_FAMILIAR = 0.2  # the mean distance from the calibration's frames
_WIDER_RAD = np.radians(5)  # than the knee's range in calibration, which no offset explains. A run has that
_BETTER = 0.6  # of the distance as placed
_LEAST_PITCH_DEG, _LEAST_TWIST_DEG = 10.0, 25.0
_SWINGING_RAD_S = 1.0  # the RMS speed, under which a segment shows no axis
_IN_A_ROW = 3  # windows that must agree
_SETTLING = 300  # frames, in which the filter follows a turn that the gyroscope did not show


class Slip(NamedTuple):
    """The segment whose sensor has turned, and by how much."""

    segment: str
    degrees: float


class SlipWatch:
    """Follows the thigh's and the shank's sensor from window to window.

    `mountings` and `swing_axes` are theirs, and `centres` are the calibration's frames of their `Leg`.

    Attributes
    ----------
    slip : Slip or None
        It stands until the strides are familiar again.
    """

    def __init__(self, mountings: np.ndarray, swing_axes: np.ndarray, centres: np.ndarray) -> None:
        self._mountings, self._centres = mountings, np.ascontiguousarray(centres, float)
        self._usual_twists_rad = np.arctan(swing_axes[:, 0] / swing_axes[:, 2])
        self.slip: Slip | None = None
        self._seen: list[Slip | None] = []
        _distances(np.zeros((1, centres.shape[1])), self._centres, _OFFSETS_RAD)  # loads the kernel

    @property
    def suspects(self) -> bool:
        """Whether the latest window that told anything showed a slip."""
        return bool(self._seen and self._seen[-1])

    def take(self, tilted: np.ndarray) -> None:
        """Judge the latest `WINDOW` frames (time, segment, 6) of `tilt.tilted`. Standing and gaps tell nothing."""
        features = Leg.of(tilt.pitches(tilted[..., :3], self._mountings), NEEDED, _JUDGED).features
        if not (features[-1, -1] > 1 and np.isfinite(tilted.sum())):
            return
        features[:, -1] = features[-1, -1]  # how much the leg strides, which takes the whole window to tell
        as_placed = _distances(features, self._centres, np.zeros(1))[0, 0]
        found = self._twisted(tilted) or (self._pitched(features, as_placed) if as_placed > _FAMILIAR else None)
        if found or as_placed < _FAMILIAR:
            self._seen = [*self._seen[1 - _IN_A_ROW :], found]
        else:  # another movement, which confirms nothing
            self._seen = []
        if len(self._seen) == _IN_A_ROW and len({seen and seen.segment for seen in self._seen}) == 1:
            self.slip = found

    def _pitched(self, features: np.ndarray, as_placed: float) -> Slip | None:
        if np.ptp(features[:, 1]) > np.ptp(self._centres[:, 1]) + _WIDER_RAD:
            return None
        distances = _distances(features, self._centres, _OFFSETS_RAD)
        segment, best = np.unravel_index(distances.argmin(), distances.shape)
        degrees = abs(float(np.degrees(_OFFSETS_RAD[best])))
        is_clear = distances.min() < min(_FAMILIAR, _BETTER * as_placed) and degrees > _LEAST_PITCH_DEG
        return Slip(NEEDED[segment], degrees) if is_clear else None

    def _twisted(self, tilted: np.ndarray) -> Slip | None:
        """Find a turn round the segment, from the axis that it swings about."""
        forward, _, right = np.einsum("sij,tsj->its", self._mountings, tilted[..., 3:])
        twists_rad = np.arctan2(2 * (forward * right).mean(axis=0), (right**2 - forward**2).mean(axis=0)) / 2
        degrees = np.abs((np.degrees(twists_rad - self._usual_twists_rad) + 90) % 180 - 90)
        degrees[(forward**2 + right**2).mean(axis=0) < _SWINGING_RAD_S**2] = 0
        return Slip(NEEDED[degrees.argmax()], float(degrees.max())) if degrees.max() > _LEAST_TWIST_DEG else None

    def of_trial(self, tilted: np.ndarray) -> list[tuple[Slip, slice]]:
        """Follow a whole trial, and return each slip with its frames."""
        found: list[tuple[Slip, slice]] = []
        in_place = 0  # where the last window starts in which the sensors sat as placed
        for stop in range(WINDOW, len(tilted) + 1, STEP):
            before = self.slip
            self.take(tilted[stop - WINDOW : stop])
            if self._seen == [None] * _IN_A_ROW:
                in_place = stop - WINDOW
            if before and not self.slip:
                found[-1] = before, slice(found[-1][1].start, stop - STEP * _IN_A_ROW)
            elif self.slip:
                start = found.pop()[1].start if before else max(in_place, stop - WINDOW - _SETTLING)
                found.append((self.slip, slice(start, None)))
        return found


@compiled
def _distances(features: np.ndarray, centres: np.ndarray, offsets_rad: np.ndarray) -> np.ndarray:
    """Return the frames' mean distance from the nearest centre, (segment, offset), with one segment so pitched.

    The first two features are the thigh's pitch and the knee's angle, and the others do not change with an offset.
    """
    distances = np.zeros((2, len(offsets_rad)))
    nearest = np.empty((2, len(offsets_rad)))
    for frame in features:
        nearest[:] = np.inf
        for centre in centres:
            hip, knee, others = frame[0] - centre[0], frame[1] - centre[1], 0.0
            for feature in range(2, len(frame)):
                others += (frame[feature] - centre[feature]) ** 2
            for index, offset in enumerate(offsets_rad):
                nearest[0, index] = min(nearest[0, index], (hip + offset) ** 2 + (knee + offset) ** 2 + others)
                nearest[1, index] = min(nearest[1, index], hip**2 + (knee - offset) ** 2 + others)
        distances += np.sqrt(nearest) / len(features)
    return distances
