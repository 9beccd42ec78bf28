"""Bipolar EMG in one file or in one file per sensor, and the channel that a study means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product, takewhile
from pathlib import PurePath

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.names import muscle_of
from nmsgarment.io import Recording
from nmsgarment.notes import each_once
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.series import nearest_samples

_JOINT = " / "
_SHORTEST_CUT = 12  # letters; C3D files cut labels to 16 or 32


def sensor_names(files: Sequence[str]) -> list[str]:
    """Name each sensor by its file, without the beginning and the end that all the files' names share.

    Shared words stay if they tell the muscle or the side.
    """
    stems = [PurePath(name.replace("\\", "/")).with_suffix("").as_posix() for name in files]
    words = [re.split(r"(?<=[./ _-])", stem) for stem in stems]
    shared_first = _shared_words(words)
    shared_last = _shared_words([parts[::-1] for parts in words])
    choices = [  # the shortest names come first, and win a tie
        ["".join(parts[start : len(parts) - end]).strip("./ -_") for parts in words]
        for start, end in product(range(shared_first, -1, -1), range(shared_last, -1, -1))
    ]
    return max(choices, key=_facts_told)


def _shared_words(words: Sequence[list[str]]) -> int:
    """Count the words that all names start with. A name's last word never counts."""
    places = zip(*(parts[:-1] for parts in words), strict=False)
    return len(list(takewhile(lambda alike: len(set(alike)) == 1, places)))


def _facts_told(names: Sequence[str]) -> int:
    """Count the muscles and the sides that these names tell."""
    return sum(bool(muscle) + bool(side) for muscle, side in map(muscle_of, names))


def merged(files: Mapping[str, Recording]) -> Recording:
    """Merge the files of single sensors into one recording, whose channels are named SENSOR / CHANNEL."""
    streams = [
        replace(series, channels=tuple(f"{sensor}{_JOINT}{name}" for name in series.channels))
        for sensor, file in zip(sensor_names(list(files)), files.values(), strict=True)
        for series in file.analogs
    ]
    notes = each_once(note for file in files.values() for note in file.typed_notes)
    return Recording.of_streams(streams, typed_notes=notes)


def channel(file: Recording, name: str) -> TimeSeries:
    """Find a channel by its name, or by the one label that is this name cut short.

    In a `merged` recording, a channel is also found by its sensor, by its own label or by its muscle.
    """
    try:
        return file.channel(name)
    except InputError:
        labels = [label for series in file.analogs for label in series.channels]
        halves = [(label, half) for label in labels if _JOINT in label for half in label.split(_JOINT, 1)]
        for found in (
            {label for label in labels if _is_cut(label, name) and f"{label}#2" not in labels},
            {label for label, half in halves if half.casefold() == name.casefold()},
            {label for label, half in halves if _is_the_same_muscle(half, name)},
        ):
            if len(found) == 1:
                return file.channel(found.pop())
        raise


def together(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Join channels over the time that they share, at the rate of the fastest.

    The nearest samples are picked, since interpolation would flatten raw EMG.
    """
    clock = max(parts, key=lambda part: part.rate_hz)
    clock = clock.crop(max(part.start_s for part in parts), min(part.end_s for part in parts))
    if not len(clock):
        raise InputError("its channels have no time in common", "Give the files of one trial, on one clock.")
    data = [part.data[nearest_samples(part, clock.time_s)] for part in parts]
    channels = tuple(name for part in parts for name in part.channels)
    units = tuple(unit for part in parts for unit in part.units)
    return replace(clock, data=np.hstack(data), channels=channels, unit=units)


def _is_cut(label: str, name: str) -> bool:
    """Tell whether a label is the name cut short, by more than a number at its end."""
    begins = len(label) >= _SHORTEST_CUT and name.casefold().startswith(label.casefold())
    return begins and not name[len(label) :].strip(" _.").isdigit()


def _is_the_same_muscle(label: str, name: str) -> bool:
    """Tell whether two names are of one muscle, and do not state opposite sides."""
    muscle, side = muscle_of(label)
    wanted, wanted_side = muscle_of(name)
    return bool(muscle) and muscle == wanted and (side == wanted_side or not (side and wanted_side))
