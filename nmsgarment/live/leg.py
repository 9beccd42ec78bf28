"""Joint angles from inertial sensors, a frame at a time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import vqf

from nmsgarment.inertial import tilt
from nmsgarment.inertial.angle_map import OUTPUTS, PAST_FRAMES, Leg
from nmsgarment.inertial.model import InertialModel, Placement
from nmsgarment.notes import Note
from nmsgarment.skeleton.subject import Skeleton

_HELD_S = 0.03  # a shorter gap is bridged by the last sample
_SETTLING_FRAMES = 200  # for the filter to find gravity again while the leg moves
_CLIPPING_RAD_S = np.radians(100)


class LiveLeg:
    """`coordinates` are those that the muscles need. Any that the sensors do not give stays 0."""

    def __init__(
        self, model: InertialModel, rates_hz: Mapping[str, float], coordinates: Sequence[str], skeleton: Skeleton
    ) -> None:
        self.model, self._rates_hz = model, dict(rates_hz)
        self._filters = {segment: vqf.VQF(1 / rate_hz) for segment, rate_hz in rates_hz.items()}
        self._last, self._missed = {s: np.zeros(6) for s in rates_hz}, dict.fromkeys(rates_hz, math.inf)
        self._ups = {segment: np.full(3, np.nan) for segment in rates_hz}
        self._peaks_rad_s, self._clipping = dict.fromkeys(rates_hz, (_CLIPPING_RAD_S, 0)), set[str]()
        given = [skeleton.coordinate(stem) for stem in OUTPUTS]
        self._to_model = np.array([[joint.sign * float(name == joint.name) for name in coordinates] for joint in given])
        self._unsettled = 0
        first = model.as_calibrated()
        assert first is not None
        self.place(first.of(list(rates_hz)))

    @property
    def is_settled(self) -> bool:
        return not self._unsettled

    def place(self, placement: Placement) -> None:
        self.placement, self._map = placement, self.model.map(placement.segments)
        self._pitches_rad = np.empty((0, len(placement.segments)))

    def step(self, samples: Mapping[str, np.ndarray], notes: list[Note]) -> np.ndarray:
        """By segment, its new samples (time, 6) in SI, which may be none. The angles are NaN while a sensor is lost."""
        for segment, values in samples.items():
            for sample in values.tolist():
                self._update(segment, sample, notes)
            if len(values) and self._missed[segment] <= _HELD_S * self._rates_hz[segment]:
                self._ups[segment] = tilt.up(self._filters[segment].getQuat6D())
        ups = np.array([self._ups[segment] for segment in self.placement.segments])
        if np.isnan(ups).any():
            self._pitches_rad = self._pitches_rad[:0]
            return np.full(self._to_model.shape[1], np.nan)
        self._unsettled = max(self._unsettled - 1, 0)
        self._pitches_rad = np.vstack(
            [self._pitches_rad[-PAST_FRAMES:], tilt.pitches(ups[None], self.placement.mountings)]
        )
        leg = Leg.of(self._pitches_rad, self.placement.segments, np.array([len(self._pitches_rad) - 1]))
        return self._map(leg)[0] @ self._to_model

    def _update(self, segment: str, sample: list[float], notes: list[Note]) -> None:
        orientation = self._filters[segment]
        if math.isfinite(sum(sample)):
            self._last[segment], self._missed[segment] = np.array(sample, float), 0
            self._watch_range(segment, max(map(abs, sample[3:])), notes)
        else:
            self._missed[segment] += 1
        if self._missed[segment] > _HELD_S * self._rates_hz[segment]:
            orientation.resetState()  # the leg has turned unseen
            self._ups[segment], self._unsettled = np.full(3, np.nan), _SETTLING_FRAMES
            return
        orientation.update(self._last[segment][3:], self._last[segment][:3])

    def _watch_range(self, segment: str, rad_s: float, notes: list[Note]) -> None:
        peak_rad_s, repeats = self._peaks_rad_s[segment]
        self._peaks_rad_s[segment] = max(rad_s, peak_rad_s), repeats + 1 if rad_s == peak_rad_s else 0
        if repeats >= 2 and segment not in self._clipping:
            self._clipping.add(segment)
            message = f"The {segment}'s gyroscope clips at {np.degrees(peak_rad_s):.0f}°/s."
            notes.append(Note("sensor-clips", message, "Set a wider range.", signals=(segment,)))
