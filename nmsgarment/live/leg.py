"""Joint angles from inertial sensors, a frame at a time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import vqf

from nmsgarment.inertial import slips, tilt
from nmsgarment.inertial.angle_map import OUTPUTS, PAST_FRAMES, Leg
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.model import InertialModel, Placement
from nmsgarment.monitor.inertial import SensorWatch
from nmsgarment.notes import Note
from nmsgarment.skeleton.subject import Skeleton

_HELD_S = 0.03  # a shorter gap is bridged by the last sample
_SETTLING_FRAMES = 200  # for the filter to find gravity again while the leg moves
_SLIP_FRAME = 3  # of every ten. The checks of the EMG fall into others, so that no frame takes long
_CLIPPING_RAD_S = math.radians(100)  # no gyroscope has a smaller range
_CLIPPING_REPEATS = 2  # a real peak is round, and its highest value comes once


class _Sensor:
    """One sensor's orientation filter. `up` is the direction against gravity in its axes, or None while it is lost."""

    def __init__(self, segment: str, rate_hz: float) -> None:
        self._segment, self._longest_gap = segment, _HELD_S * rate_hz
        self._filter = vqf.VQF(1 / rate_hz)
        self._last, self._missed = np.zeros(6), math.inf
        self._peak_rad_s, self._repeats, self._has_clipped = _CLIPPING_RAD_S, 0, False
        self._watch, self._is_stuck = SensorWatch(rate_hz), False
        self.up: np.ndarray | None = None

    def take(self, samples: np.ndarray, notes: list[Note]) -> bool:
        """Take the new samples (time, 6), which may be none. Tell whether the filter had to start again."""
        has_restarted = False
        for values, stuck_for in zip(samples.tolist(), self._watch(samples).tolist(), strict=True):
            if math.isfinite(sum(values)) and bool(stuck_for) != self._is_stuck:
                self._is_stuck = bool(stuck_for)
                code, how = (
                    ("sensor-dropout", "is frozen, or sends zeros") if stuck_for else ("channel-back", "works again")
                )
                notes.append(Note(code, f"The {self._segment}'s sensor {how}.", signals=(self._segment,)))
            if stuck_for:
                self._missed = math.inf
            elif math.isfinite(sum(values)):
                self._last, self._missed = np.array(values), 0
                self._watch_range(max(map(abs, values[3:])), notes)
            else:
                self._missed += 1
            if self._missed > self._longest_gap:
                self._filter.resetState()  # the leg has turned unseen
                self.up, has_restarted = None, True
            else:
                self._filter.update(self._last[3:], self._last[:3])
        if len(samples) and self._missed <= self._longest_gap:
            self.up = tilt.up(self._filter.getQuat6D())
        return has_restarted

    @property
    def turning_rad_s(self) -> np.ndarray:
        """The latest angular velocity."""
        return self._last[3:]

    def _watch_range(self, rad_s: float, notes: list[Note]) -> None:
        """Warn, once, if the gyroscope's highest reading so far comes several times in a row."""
        if self._repeats >= _CLIPPING_REPEATS and not self._has_clipped:
            self._has_clipped = True
            message = f"The {self._segment}'s gyroscope clips at {math.degrees(self._peak_rad_s):.0f}°/s."
            notes.append(Note("sensor-clips", message, "Set a wider range.", signals=(self._segment,)))
        self._repeats = self._repeats + 1 if rad_s == self._peak_rad_s else 0
        self._peak_rad_s = max(rad_s, self._peak_rad_s)


class LiveLeg:
    """The causal form of an `InertialModel`, for sensors at these rates by segment.

    It gives the skeleton's `coordinates` of these names. Any that the sensors do not show stays 0.
    """

    def __init__(
        self, model: InertialModel, rates_hz: Mapping[str, float], coordinates: Sequence[str], skeleton: Skeleton
    ) -> None:
        self.model = model
        self._sensors = {segment: _Sensor(segment, rate_hz) for segment, rate_hz in rates_hz.items()}
        given = [skeleton.coordinate(stem) for stem in OUTPUTS]
        self._to_model = np.array([[joint.sign * float(name == joint.name) for name in coordinates] for joint in given])
        self._unsettled = 0
        first = model.as_calibrated()
        assert first is not None
        self.place(first.of(list(rates_hz)))
        self._angles_rad(np.zeros((1, len(self.placement.segments))))  # loads the kernels

    @property
    def is_settled(self) -> bool:
        """Whether every filter has had time to find gravity since its sensor was last lost, and none seems to slip."""
        return not (self._unsettled or (self._slips and self._slips.suspects))

    @property
    def has_slipped(self) -> bool:
        """Whether a sensor has turned on its segment since it was placed."""
        return self._slips is not None and self._slips.slip is not None

    def place(self, placement: Placement) -> None:
        """Take the sensors to sit like this from now on."""
        self.placement, self._map = placement, self.model.map(placement.segments)
        self._pitches_rad = np.empty((0, len(placement.segments)))
        self._slips = self.model.slip_watch(placement)
        self._tilted, self._frames = np.full((slips.WINDOW, len(NEEDED), 6), np.nan), 0

    def step(self, samples: Mapping[str, np.ndarray], notes: list[Note], *, is_placed: bool) -> np.ndarray:
        """Take each segment's new samples (time, 6) in SI. Return the angles, or NaN while a sensor is lost.

        Slips are watched for once the sensors' placement `is_placed` for good.
        """
        for segment, values in samples.items():
            if self._sensors[segment].take(values, notes):
                self._unsettled = _SETTLING_FRAMES
        ups = [self._sensors[segment].up for segment in self.placement.segments]
        if any(up is None for up in ups):
            self._pitches_rad = self._pitches_rad[:0]
            return np.full(self._to_model.shape[1], np.nan)
        self._unsettled = max(self._unsettled - 1, 0)
        if is_placed:
            self._watch_slips(notes)
        newest_rad = tilt.pitches(np.array([ups]), self.placement.mountings)
        self._pitches_rad = np.concatenate([self._pitches_rad[-PAST_FRAMES:], newest_rad])
        return self._angles_rad(self._pitches_rad)

    def _watch_slips(self, notes: list[Note]) -> None:
        """Keep this frame, and now and then judge the latest ones. A filter that is settling looks like a slip."""
        for index, segment in enumerate(NEEDED):
            row = self._tilted[self._frames % slips.WINDOW, index]
            row[:3], row[3:] = self._sensors[segment].up, self._sensors[segment].turning_rad_s
        self._frames += 1
        is_due = self._frames % slips.STEP == _SLIP_FRAME
        if self._slips is None or not is_due or self._unsettled or self._frames < _SETTLING_FRAMES:
            return
        before = self._slips.slip
        self._slips.take(np.roll(self._tilted, -self._frames, axis=0))
        slip = self._slips.slip
        if slip and not before:
            message = f"The {slip.segment}'s sensor seems to have slipped by {slip.degrees:.0f}°."
            remedy = "Put it back, or start again with --donning new."
            notes.append(Note("sensor-slips", message, remedy, signals=(slip.segment,)))
        elif before and not slip:
            notes.append(
                Note("channel-back", f"The {before.segment}'s sensor sits as before.", signals=(before.segment,))
            )

    def _angles_rad(self, pitches_rad: np.ndarray) -> np.ndarray:
        """Return the model's angles in the last of these frames."""
        leg = Leg.of(pitches_rad, self.placement.segments, np.array([len(pitches_rad) - 1]))
        return self._map(leg)[0] @ self._to_model
