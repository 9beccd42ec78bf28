"""Watching a live session for its first seconds of walking, which show how the garments and sensors now sit."""

from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from nmsgarment.envelopes.streams import Correction
from nmsgarment.errors import InputError
from nmsgarment.inertial import mounting, tilt, units
from nmsgarment.inertial.model import Placement
from nmsgarment.live import redonning
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.source import LiveSource
from nmsgarment.notes import Note
from nmsgarment.signals.gaps import bridge
from nmsgarment.signals.series import TimeSeries, side_by_side

MODES = ("check", "new", "same")
_WALKING_FRAMES, _KEPT_FRAMES = 400, 1200
_WALKING_RAD_S, _SHARE = 1.0, 0.03  # the running RMS speed of the faster segment, and a frame's share in it
_BRIDGED_S = 0.06

Blocks = Mapping[str, np.ndarray]  # samples by source or by segment


class DonningCheck:
    """The re-donning step of a session. Its fits take seconds, so they run on a thread beside it.

    The mode `check` corrects what has clearly moved, `new` corrects everything, and `same` nothing.

    Attributes
    ----------
    is_done, has_corrected : bool
    is_wrong : bool
        Whether the sensors are known not to sit as the model has them, so that no torque may be given.
    """

    def __init__(self, mode: str, sources: Sequence[LiveSource], leg: LiveLeg, rates_hz: Mapping[str, float]) -> None:
        self._mode, self._sources, self._leg, self._rates_hz = mode, sources, leg, rates_hz
        self.is_done = mode == "same"
        self.is_wrong = mode == "new"
        self.has_corrected = False
        self._emg: deque[Blocks] = deque(maxlen=_WALKING_FRAMES)
        self._sensors: deque[Blocks] = deque(maxlen=_KEPT_FRAMES)  # further back, to take in the standing before
        self._squared_speed = 0.0
        self._walked_frames = 0
        self._running: Future[tuple[dict[str, Correction], Placement]] | None = None

    def step(self, emg: Blocks, sensors: Blocks, notes: list[Note]) -> None:
        """Take one frame's samples. Start the fit after enough walking, and apply it once it has ended."""
        if self._running and self._running.done():
            self.finish(notes)
        if self.is_done or self._running:
            return
        self._emg.append(emg)
        self._sensors.append(sensors)
        self._walked_frames = self._walked_frames + 1 if self._is_walking(sensors) else 0
        if self._walked_frames >= _WALKING_FRAMES:
            self._walked_frames = 0
            pool = ThreadPoolExecutor(1)
            self._running = pool.submit(self._fit, _joined(self._emg), _joined(self._sensors))
            pool.shutdown(wait=False)

    def finish(self, notes: list[Note]) -> None:
        """Wait for any fit that has begun, apply its corrections, and say in `notes` what it found."""
        running, self._running = self._running, None
        if running is None:
            return
        try:
            corrections, placement = running.result()
        except InputError as error:
            self.is_wrong = True
            remedy = f"{error.remedy} The next strides are tried too."
            notes.append(Note("donning-unknown", f"No torque is given: {error.cause}.", remedy))
            return
        notes += [*redonning.apply(self._sources, corrections), *placement.notes]
        sensors_moved = bool(placement.notes)
        if sensors_moved:
            self._leg.place(placement)
        self.is_done, self.is_wrong = True, False
        self.has_corrected = bool(corrections) or sensors_moved
        if not self.has_corrected:
            notes.append(Note("donning-unchanged", "Everything sits as it did in calibration."))
        self._emg.clear()
        self._sensors.clear()

    def _is_walking(self, sensors: Blocks) -> bool:
        """Update the running speed of the fastest segment with this frame, and tell whether it is that of a walk."""
        squared_speeds = [np.square(block[-1, 3:]).sum() for block in sensors.values() if len(block)]
        if squared_speeds:
            self._squared_speed += _SHARE * (np.nan_to_num(np.max(squared_speeds)) - self._squared_speed)
        return self._squared_speed > _WALKING_RAD_S**2

    def _fit(self, emg: Blocks, sensors: Blocks) -> tuple[dict[str, Correction], Placement]:
        """Find the garments' corrections and the sensors' placement from these seconds of walking."""
        parts = []
        for segment, values in sensors.items():
            acc_m_s2 = units.accelerations(values[:, :3], "m/s2", segment)  # which refuse a unit that was misstated
            units.angular_velocities(values[:, 3:], "rad/s", segment, acc_m_s2)
            parts.append(TimeSeries(data=values[:, None], channels=(segment,), rate_hz=self._rates_hz[segment]))
        tilted = tilt.tilted(bridge(side_by_side(parts), _BRIDGED_S))
        model = self._leg.model
        if self._mode == "new":
            placement = model.redonned([tilted], mounting.still(tilted))
        else:
            placement = model.checked(tilted, self._leg.placement)
        model.angles(tilted, placement)  # which refuses a knee that bends backwards
        return redonning.corrections(self._sources, emg, if_moved=self._mode == "check"), placement


def _joined(frames: Sequence[Blocks]) -> Blocks:
    return {name: np.concatenate([blocks[name] for blocks in frames]) for name in frames[0]}
