"""Where a trial's EMG files lie on its motion's clock: by a stated offset, trigger pulses, or the movement."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment.errors import InputError, concerning
from nmsgarment.io import Recording
from nmsgarment.io.recording import match
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries, pulses
from nmsgarment.study.config.schema import IMU, Sync, TrialEntry
from nmsgarment.study.recordings import sensors


class Clocks:
    """`read` takes one file, or the files of all sensors."""

    def __init__(self, sync: Sync | None, read: Callable[..., Recording], path: Callable[[str], Path]) -> None:
        self._sync, self._read, self._path = sync, read, path
        self._found: dict[tuple[str, str], pulses.Clock | None] = {}
        self._from_movement: dict[tuple[str, str], pulses.Clock] = {}

    def of(self, entry: TrialEntry, source: str) -> pulses.Clock | None:
        """From the EMG file's time to the motion's, unless it is on the motion's clock."""
        if (entry.name, source) not in self._found:
            self._found[entry.name, source] = self._find(entry, source)
        return self._found[entry.name, source] or self._from_movement.get((entry.name, source))

    def align(self, entry: TrialEntry, source: str, offset_s: float) -> None:
        """As the movement shows it, for a source with no offset or trigger of its own."""
        self._from_movement[entry.name, source] = pulses.Clock(offset_s)

    def _find(self, entry: TrialEntry, source: str) -> pulses.Clock | None:
        names, sync = entry.files_of(source), self._sync
        name = names[0] if names else None
        if (offset_s := _of_source(entry.offset_s, source)) is not None:
            return pulses.Clock(offset_s) if name != entry.motion or isinstance(entry.offset_s, dict) else None
        channel = _of_source(sync.emg, source) if sync else None
        if not (name and sync and channel) or name in (entry.motion, entry.forces) or entry.use == "mvc":
            return None
        if source == IMU and isinstance(sync.emg, str):  # the sensors need not have recorded it
            return None
        with concerning(self._path(name), trial=entry.name):
            pulses_s = pulses.onsets_s(trigger := sensors.channel(self._read(*names), channel))
            if not (entry.motion and sync.motion):  # the first pulse starts the cameras
                return pulses.matched(pulses_s[:1], np.zeros(1), 0)
            with concerning(self._path(holder := self._holding(sync.motion, entry))):
                other_s = pulses.onsets_s(other := self._read(holder).channel(sync.motion))
            return pulses.matched(pulses_s, other_s, 1 / min(trigger.rate_hz, other.rate_hz))

    def notes(self, entry: TrialEntry, source: str) -> list[Note]:
        if _of_source(entry.offset_s, source) is not None or (clock := self._found.get((entry.name, source))) is None:
            return []
        drift = f", and its clock by {1e6 * (clock.pace - 1):+.0f} parts per million" if clock.pace != 1 else ""
        message = f"The trigger moves the {source} EMG by {clock.offset_s:+.4f} s{drift}."
        return [Note("clock-aligned", message, signals=(source,))]

    def without_trigger(self, analog: TimeSeries, source: str) -> TimeSeries:
        with suppress(InputError):  # an MVC's file may have none
            if self._sync and (channel := _of_source(self._sync.emg, source)):
                trigger = match(channel, list(analog.channels), "channel")
                return analog.select([name for name in analog.channels if name != trigger])
        return analog

    def _holding(self, channel: str, entry: TrialEntry) -> str:
        """The motion file, unless the channel is in the file of forces."""
        with suppress(InputError):
            if entry.forces and self._read(entry.forces).channel(channel):
                return entry.forces
        return entry.motion or ""


def _of_source(setting: Any, source: str) -> Any:
    """One value for all sources of EMG, or a table by source."""
    return setting.get(source) if isinstance(setting, dict) else setting
