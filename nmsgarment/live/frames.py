"""One frame's EMG and joint angles to its estimate, with what is wrong with it."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live.streams import RECOVERY_FRAMES, Stream
from nmsgarment.live.torque import Frame, Torque
from nmsgarment.notes import Note


class Quality(IntEnum):
    NONE = 0  # an input is missing, or has only just come back
    DOUBTFUL = 1  # a muscle's envelope is held, or the donning has not been checked yet
    GOOD = 2


def end_of(frame: int, rate_hz: float) -> int:
    """How many samples there are up to that frame's time, and the first one from it on."""
    return math.ceil(frame * rate_hz / ENVELOPE_RATE_HZ - 1e-9) + 1


class Frames:
    def __init__(self, streams: Sequence[Stream], torque: Torque) -> None:
        self.streams, self.torque = list(streams), torque
        self.angles_rad = np.zeros(len(torque.geometry.coordinates))
        self._troubles: set[Note] = set()
        self._whole_for = RECOVERY_FRAMES

    def step(self, emg: Mapping[str, np.ndarray], angles_rad: np.ndarray, notes: list[Note]) -> tuple[Frame, Quality]:
        """What is NaN keeps its last value. Each change is added to `notes`."""
        lost = [np.isnan(emg[stream.name]).all(axis=1).any() for stream in self.streams]
        parts = [
            stream.lose_frame() if is_lost else stream.step(emg[stream.name], notes)
            for stream, is_lost in zip(self.streams, lost, strict=True)
        ]
        known = np.isfinite(angles_rad)
        self.angles_rad = np.where(known, angles_rad, self.angles_rad)
        frame = self.torque.step(np.concatenate(parts), self.angles_rad)
        dead = any(np.count_nonzero(stream.bad) > stream.channels / 2 for stream in self.streams)
        troubles = {
            Note("input-held", "EMG samples are missing, so the envelopes are held."): any(lost),
            Note("input-held", "A joint angle is missing, so it is held."): not known.all(),
            Note(
                "no-equilibrium", "A fibre has no equilibrium.", "Check that angles are in radians."
            ): not frame.balanced,
            Note("source-failed", "Most channels of a source have failed.", "Check its cable."): dead,
        }
        now = {note for note, met in troubles.items() if met}
        self._whole_for = 0 if now else self._whole_for + 1
        now |= set(self.torque.geometry.beyond(self.angles_rad[None]))
        notes += sorted(now - self._troubles, key=str)
        self._troubles = now
        if self._whole_for < RECOVERY_FRAMES:
            return frame, Quality.NONE
        return frame, Quality.DOUBTFUL if any(stream.holds for stream in self.streams) else Quality.GOOD
