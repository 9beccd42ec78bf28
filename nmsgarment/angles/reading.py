"""Which of a file's channels are the EMG and the target, and where the electrodes are."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment import io
from nmsgarment.angles.frames import Frame, Positions
from nmsgarment.errors import InputError, concerning
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import muscle_of
from nmsgarment.io.recording import match
from nmsgarment.io.toml import read_toml
from nmsgarment.io.units import in_si
from nmsgarment.runtime.settings import validated
from nmsgarment.signals import TimeSeries

_NINAPRO_RING = 8  # electrodes round the forearm; the next two lie over the finger flexor and extensor
_NO_EMG = re.compile(
    "frame|sample|index$|count|trig(?!no)|sync|stimulus|repetition|angle|hip|knee|ankle|wrist|elbow|glove|force|moment|torque",
    re.IGNORECASE,
)
_NUMBERED_EMG = re.compile(r"emg[\W_]*\d+$", re.IGNORECASE)


def read(path: Path, rate_hz: float | None) -> io.Recording:
    """Read a file in its own units. `rate_hz` is used only if the file cannot be read without it."""
    try:
        return io.read(path, convert=False)
    except InputError:
        if rate_hz is None:
            raise
        return io.read(path, io.FileOptions(rate_hz=rate_hz), convert=False)


def emg_of(file: io.Recording, target: str | None, names: Sequence[str] | None) -> TimeSeries:
    """Return the file's EMG in SI units: the channels `names`, which must not include the channel `target`.

    By default they are the channels named EMG and a number, else those in volts, else those with no unit.
    """
    if file.analog is None:
        raise InputError("it holds no analog channels", "Name the file with the EMG.")
    if names:
        return _named_emg(file, target, names)
    analog = in_si(file.analog)
    others = {name: unit for name, unit in zip(analog.channels, analog.units, strict=True) if name != target}
    named = [name for name, unit in others.items() if _NUMBERED_EMG.search(name) and unit in ("V", "")]
    in_volts = [name for name, unit in others.items() if unit == "V"]
    plain = [name for name, unit in others.items() if unit == "" and not _NO_EMG.search(name)]
    found = named or in_volts or plain
    if not found:
        raise InputError("it has no other channel that looks like EMG", "Name them with --channels.")
    if "restimulus" in others and len(found) == 12:  # Ninapro DB2's last two are on the upper arm
        found = found[:10]
    return analog.select(found)


def _named_emg(file: io.Recording, target: str | None, names: Sequence[str]) -> TimeSeries:
    found = [file.channel(name).channels[0] for name in names]
    if target in found:
        raise InputError(f"the target '{target}' is among the EMG channels", "Leave it out of those.")
    holding_all = [series for series in file.analogs if set(found) <= set(series.channels)]
    if not holding_all:
        raise InputError("the EMG channels have different rates", "Name channels of one rate.")
    return in_si(holding_all[0].select(list(dict.fromkeys(found))))


def garment_of(layout: str | Mapping[str, Any] | None, channels: Sequence[str]) -> Garment | None:
    """Return the garment with that layout. With no layout, return None unless the channels' names reveal a grid."""
    if layout is None and len(channels) == 64 and all("GR08MM1305" in name for name in channels):
        layout = "GR08MM1305"
    if isinstance(layout, str):
        return Garment.named(layout)
    return None if layout is None else validated(Garment, {"layout": layout})


def frame_of(positions: Path | None, channels: Sequence[str]) -> tuple[Frame, str]:
    """Return the channels' frame, and words for the report on how they were placed. `positions` is a TOML file."""
    if positions:
        with concerning(positions):
            table = read_toml(positions)
            for part in ("electrodes", "muscles"):
                given = table.get(part)
                if isinstance(given, dict):
                    table[part] = {match(name, list(channels), "EMG channel"): at for name, at in given.items()}
            return Frame.of_positions(validated(Positions, table), channels), f"from {positions.name}"
    muscles = [muscle_of(name)[0] for name in channels]
    if all(muscles):
        return Frame.of_muscles(muscles), "by the muscles' usual places"
    if list(channels) == [f"emg{number}" for number in range(1, 11)]:
        turns = [*np.arange(_NINAPRO_RING) / _NINAPRO_RING, 0.5, 0.0]
        return Frame.around(turns, [0] * _NINAPRO_RING + [1, 1]), "as Ninapro's ring of eight, with two inside it"
    return Frame.around(list(np.arange(len(channels)) / len(channels))), "evenly round the limb, in the file's order"


def target_of(file: io.Recording, name: str) -> TimeSeries:
    """Return the target channel in the file's own unit. A number that is no channel's name counts from 1."""
    if name.isdecimal() and file.analog and name not in file.names and 0 < int(name) <= len(file.analog.channels):
        name = file.analog.channels[int(name) - 1]
    return file.channel(name)
