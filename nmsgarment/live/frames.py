"""One frame's EMG and joint angles to its estimate, through the methods' own causal forms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from nmsgarment.assessment.levels import WORDS, LevelWatch
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.learning import kernel_map
from nmsgarment.live.source import RECOVERY_FRAMES, LiveSource
from nmsgarment.notes import Note
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueFrame
from nmsgarment.torque.base import TorqueMethod
from nmsgarment.torque.estimation import CheckedStream, pattern_of

_EMG_HELD = Note("input-held", "EMG samples are missing, so the envelopes are held.")
_ANGLE_HELD = Note("input-held", "A joint angle is missing, so it is held.")
_UNBALANCED = Note("no-equilibrium", "A fibre has no equilibrium.", "Check that angles are in radians.")
_DEAD = Note("source-failed", "Most channels of a source have failed.", "Check its cable.")


class Quality(IntEnum):
    """How far a live frame can be trusted."""

    NONE = 0  # an input is missing, or has only just come back
    DOUBTFUL = 1  # a muscle has no working channel, or the donning has not been checked yet
    GOOD = 2


@dataclass(frozen=True)
class LiveFrame:
    """One frame's estimate. `outside` tells whether the last second's movement is outside the calibration."""

    torque_nm: np.ndarray
    force_n: np.ndarray
    quality: Quality
    outside: bool


def end_of(frame: int, rate_hz: float) -> int:
    """Count the samples up to that frame's time, with the first one from it on."""
    return math.ceil(frame * rate_hz / ENVELOPE_RATE_HZ - 1e-9) + 1


class FramePipeline:
    """The whole causal chain: sources, muscle geometry and the torque method. `lag_s` is as for `TorqueMethod.stream`.

    Attributes
    ----------
    coordinates, columns, muscles : tuple of str
        The joint angles that it takes, and the torques and forces that it gives.
    joints : list of Coordinate
        Of the `columns`, with the model's signs.
    angles_rad : numpy.ndarray
        The last known value of each of the `coordinates`.
    """

    def __init__(
        self, sources: Sequence[LiveSource], method: TorqueMethod, geometry: Geometry, skeleton: Skeleton, lag_s: float
    ) -> None:
        self.sources, self._geometry = list(sources), geometry
        self.coordinates, self.columns = tuple(geometry.coordinates), method.columns
        self.joints = [skeleton.coordinate(Coordinate.named(column).stem) for column in self.columns]
        self.muscles = tuple(method.mtus) if method.has_muscles else ()
        self.angles_rad = np.zeros(len(self.coordinates))
        self._torque = CheckedStream(method, lag_s)
        read = [muscle for source in self.sources for muscle in source.muscles]
        self._signals = np.array([read.index(signal) for signal in method.signals])  # the others drive no muscle
        self._mtus = np.array([geometry.muscles.index(name) for name in method.mtus])
        self._arms = np.ix_(self._mtus, np.array([geometry.joints.index(joint) for joint in method.drive.joints]))
        self._to_leg = movement.to_leg(self.coordinates, skeleton)
        self._movement = movement.MovementStream(ENVELOPE_RATE_HZ)
        coverage = method.coverage()
        self._is_outside = coverage.stream(ENVELOPE_RATE_HZ) if coverage else None
        pattern = pattern_of(method)
        self._pattern, self._levels = pattern, LevelWatch(pattern) if pattern else None
        self._names, self._failed = method.signals, np.zeros(len(method.signals), bool)
        self._lacks_a_muscle = False
        self._standing_notes: list[Note] = []
        self._whole_for = RECOVERY_FRAMES
        # The first call of a compiled kernel loads it, which takes longer than a frame.
        geometry(self.angles_rad[None])
        kernel_map.distance(np.zeros((1, 1)), np.zeros((1, 1)))
        kernel_map.weighted_sum(np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))

    def step(self, emg: Mapping[str, np.ndarray], angles_rad: np.ndarray, notes: list[Note]) -> LiveFrame:
        """Estimate the next frame. An input that is NaN keeps its last value. Each new trouble is added to `notes`."""
        parts, lost = zip(*[source.step(emg[source.name], notes) for source in self.sources], strict=True)
        lacks_angle = not math.isfinite(angles_rad.sum())
        self.angles_rad = np.where(np.isfinite(angles_rad), angles_rad, self.angles_rad)
        frame = self._frame(np.concatenate(parts)[self._signals])
        frame = self._with_stand_ins(frame, lacks_angle or any(lost), notes)
        estimate = self._torque(frame)
        outside = self._is_outside(frame.features) if self._is_outside else False

        is_dead = any(source.is_dead for source in self.sources)
        checks = (
            (_ANGLE_HELD, lacks_angle),
            (_UNBALANCED, not estimate.balanced),
            (_EMG_HELD, any(lost)),
            (_DEAD, is_dead),
        )
        troubles = [note for note, applies in checks if applies]
        self._whole_for = 0 if troubles else self._whole_for + 1
        standing = troubles + self._geometry.beyond(self.angles_rad[None])
        notes += [note for note in standing if note not in self._standing_notes]
        self._standing_notes = standing
        return LiveFrame(estimate.torque_nm, estimate.force_n, self._quality(), outside)

    def _frame(self, envelopes: np.ndarray) -> TorqueFrame:
        """Join the envelopes with the muscle geometry and the movement at the present angles."""
        lengths_m, arms_m = self._geometry(self.angles_rad[None])
        leg_rad = self.angles_rad @ self._to_leg
        return TorqueFrame(envelopes, lengths_m[0][self._mtus], arms_m[0][self._arms], leg_rad, self._movement(leg_rad))

    def _with_stand_ins(self, frame: TorqueFrame, is_held: bool, notes: list[Note]) -> TorqueFrame:
        """Check the envelopes against the movement. For one that has failed, the calibration's own stands in."""
        held = np.concatenate([source.held for source in self.sources])[self._signals]
        if self._levels and self._levels.take(np.where(held | is_held, np.nan, frame.envelopes), frame.features):
            failed = self._levels.levels > 0
            for index in np.flatnonzero(failed != self._failed):
                name, level = self._names[index], self._levels.levels[index]
                code, how = ("channel-failed", WORDS[level]) if level else ("channel-back", "is as usual again")
                notes.append(Note(code, f"The EMG of {name} {how}.", signals=(name,)))
            self._failed = failed
        lacking = held | self._failed
        self._lacks_a_muscle = bool(lacking.any())
        if not self._lacks_a_muscle:
            return frame
        # What is held may be the fault itself, so with no stride to go by it is at least kept within the calibration's.
        usual = self._pattern.expected(frame.features).envelopes[0] if self._pattern else np.full(len(held), np.nan)
        stand_ins = np.where(np.isnan(usual), np.minimum(frame.envelopes, 1), usual)
        return replace(frame, envelopes=np.where(lacking, stand_ins, frame.envelopes))

    def _quality(self) -> Quality:
        if self._whole_for < RECOVERY_FRAMES:
            return Quality.NONE
        return Quality.DOUBTFUL if self._lacks_a_muscle else Quality.GOOD
