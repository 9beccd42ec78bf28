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
    """Each file's name without the beginning and the end that all share, unless those tell the muscle or the side."""
    words = [re.split(r"(?<=[./ _-])", PurePath(name.replace("\\", "/")).with_suffix("").as_posix()) for name in files]
    places = (zip(*(parts[::way][:-1] for parts in words), strict=False) for way in (1, -1))
    first, last = (len(list(takewhile(lambda alike: len(set(alike)) == 1, place))) for place in places)
    choices = [
        ["".join(parts[start : len(parts) - end]).strip("./ -_") for parts in words]
        for start, end in product(range(first, -1, -1), range(last, -1, -1))
    ]
    return max(choices, key=lambda names: sum(bool(told) for name in names for told in muscle_of(name)))


def merged(files: Mapping[str, Recording]) -> Recording:
    """Each channel is named SENSOR / CHANNEL."""
    streams = [
        replace(series, channels=tuple(f"{sensor}{_JOINT}{name}" for name in series.channels))
        for sensor, file in zip(sensor_names(list(files)), files.values(), strict=True)
        for series in file.analogs
    ]
    notes = each_once(note for file in files.values() for note in file.typed_notes)
    return Recording.of_streams(streams, typed_notes=notes)


def channel(file: Recording, name: str) -> TimeSeries:
    """By its name, or by the one label that is this name cut short. A sensor's is also found by its file or muscle."""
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
    """Over the time that they share. Samples are picked, since interpolation would flatten raw EMG."""
    clock = max(parts, key=lambda part: part.rate_hz)
    clock = clock.crop(max(part.start_s for part in parts), min(part.end_s for part in parts))
    if not len(clock):
        raise InputError("its channels have no time in common", "Give the files of one trial, on one clock.")
    data = [part.data[nearest_samples(part, clock.time_s)] for part in parts]
    channels, units = (tuple(item for part in parts for item in getattr(part, key)) for key in ("channels", "units"))
    return replace(clock, data=np.hstack(data), channels=channels, unit=units)


def _is_cut(label: str, name: str) -> bool:
    begins = len(label) >= _SHORTEST_CUT and name.casefold().startswith(label.casefold())
    return begins and not name[len(label) :].strip(" _.").isdigit()


def _is_the_same_muscle(label: str, name: str) -> bool:
    (muscle, side), (wanted, wanted_side) = muscle_of(label), muscle_of(name)
    return bool(muscle) and muscle == wanted and (side == wanted_side or not (side and wanted_side))
