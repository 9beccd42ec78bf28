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
    """The clock of each source in each trial, found once.

    `read` takes the name of one file, or those of all sensors' files. `path` tells where a file is, for messages.
    """

    def __init__(self, sync: Sync | None, read: Callable[..., Recording], path: Callable[[str], Path]) -> None:
        self._sync, self._read, self._path = sync, read, path
        self._found: dict[tuple[str, str], pulses.Clock | None] = {}
        self._from_movement: dict[tuple[str, str], pulses.Clock] = {}

    def of(self, entry: TrialEntry, source: str) -> pulses.Clock | None:
        """Return the map from a source's own time to the motion's, or None if it is on the motion's clock."""
        if (entry.name, source) not in self._found:
            self._found[entry.name, source] = self._find(entry, source)
        return self._found[entry.name, source] or self._from_movement.get((entry.name, source))

    def align(self, entry: TrialEntry, source: str, offset_s: float) -> None:
        """Set the offset that the movement shows, for a source with no offset or trigger of its own."""
        self._from_movement[entry.name, source] = pulses.Clock(offset_s)

    def _find(self, entry: TrialEntry, source: str) -> pulses.Clock | None:
        """Find a source's clock from the trial's `offset_s`, or else from the trigger pulses."""
        sync = self._sync
        names = entry.files_of(source)
        name = names[0] if names else None
        offset_s = _of_source(entry.offset_s, source)
        if offset_s is not None:
            # EMG in the motion's own file is moved only by an offset that names its source.
            applies = name != entry.motion or isinstance(entry.offset_s, dict)
            return pulses.Clock(offset_s) if applies else None
        channel = _of_source(sync.emg, source) if sync else None
        if not (name and sync and channel) or name in (entry.motion, entry.forces) or entry.use == "mvc":
            return None
        if source == IMU and isinstance(sync.emg, str):  # the sensors need not have recorded it
            return None
        with concerning(self._path(name), trial=entry.name):
            trigger = sensors.channel(self._read(*names), channel)
            pulses_s = pulses.onsets_s(trigger)
            if not (entry.motion and sync.motion):  # the first pulse starts the cameras
                return pulses.matched(pulses_s[:1], np.zeros(1), 0)
            holder = self._holding(sync.motion, entry)
            with concerning(self._path(holder)):
                other = self._read(holder).channel(sync.motion)
                other_s = pulses.onsets_s(other)
            return pulses.matched(pulses_s, other_s, 1 / min(trigger.rate_hz, other.rate_hz))

    def notes(self, entry: TrialEntry, source: str) -> list[Note]:
        """Return a note on how far the trigger moves a source, if it does."""
        clock = self._found.get((entry.name, source))
        if clock is None or _of_source(entry.offset_s, source) is not None:
            return []
        drift = f", and its clock by {1e6 * (clock.pace - 1):+.0f} parts per million" if clock.pace != 1 else ""
        message = f"The trigger moves the {source} EMG by {clock.offset_s:+.4f} s{drift}."
        return [Note("clock-aligned", message, signals=(source,))]

    def without_trigger(self, analog: TimeSeries, source: str) -> TimeSeries:
        """Return a source's channels without that of its trigger."""
        channel = _of_source(self._sync.emg, source) if self._sync else None
        if channel:
            with suppress(InputError):  # an MVC's file may have none
                trigger = match(channel, list(analog.channels), "channel")
                return analog.select([name for name in analog.channels if name != trigger])
        return analog

    def _holding(self, channel: str, entry: TrialEntry) -> str:
        """Name the file with the cameras' trigger: that of the forces if it has the channel, and else the motion's."""
        with suppress(InputError):
            if entry.forces and self._read(entry.forces).channel(channel):
                return entry.forces
        return entry.motion or ""


def _of_source(setting: Any, source: str) -> Any:
    """Return a source's value of a setting, which is either one value for all sources or a table by source."""
    return setting.get(source) if isinstance(setting, dict) else setting
