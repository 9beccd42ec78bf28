"""Bipolar EMG in one file or in one file per sensor, and the channel that a study means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.names import muscle_of
from nmsgarment.io import Recording
from nmsgarment.signals import TimeSeries

_SHORTEST_CUT = 8  # letters; C3D files cut labels to 16 or 32


def sensor_names(files: Sequence[str]) -> list[str]:
    """What is left of each file's name without the beginning and the end that all share."""
    words = [
        re.split(r"(?<=[./ -])|(?<=_)", PurePath(name.replace("\\", "/")).with_suffix("").as_posix()) for name in files
    ]
    for end in (0, -1):
        while all(len(own) > 1 and own[end] == words[0][end] for own in words):
            words = [own[1:] if end == 0 else own[:-1] for own in words]
    return ["".join(own).strip("./ -_") for own in words]


def merged(files: Mapping[str, Recording]) -> Recording:
    """A channel is named for its file, followed by its own name if the file has several."""
    streams = []
    for sensor, file in zip(sensor_names(list(files)), files.values(), strict=True):
        alone = sum(len(series.channels) for series in file.analogs) == 1
        for series in file.analogs:
            streams.append(
                replace(series, channels=tuple(sensor if alone else f"{sensor}.{c}" for c in series.channels))
            )
    return Recording.of_streams(streams, notes=list(dict.fromkeys(n for file in files.values() for n in file.notes)))


def channel(file: Recording, name: str, *, per_sensor: bool) -> TimeSeries:
    """By its name, or else by the one label that is this name cut short, or that says the same of a sensor's file."""
    try:
        return file.channel(name)
    except InputError:
        labels = [label for series in file.analogs for label in series.channels]
        cut = [own for own in labels if len(own) >= _SHORTEST_CUT and _is_cut(own, name)]
        alike = [own for own in labels if per_sensor and _says_the_same(own, name)]
        if len(found := cut or alike) != 1:
            raise
        return file.channel(found[0])


def together(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Over the time that they share. Samples are picked, since interpolation would flatten raw EMG."""
    clock = max(parts, key=lambda part: part.rate_hz)
    clock = clock.crop(max(part.start_s for part in parts), min(part.end_s for part in parts))
    if not len(clock):
        raise InputError("its channels have no time in common", "Give the files of one trial, on one clock.")
    data = [
        part.data[((clock.time_s - part.start_s) * part.rate_hz).round().astype(int).clip(0, len(part) - 1)]
        for part in parts
    ]
    channels, units = (tuple(own for part in parts for own in getattr(part, key)) for key in ("channels", "units"))
    return replace(clock, data=np.hstack(data), channels=channels, unit=units)


def _is_cut(label: str, name: str) -> bool:
    return name.casefold().startswith(label.casefold()) and not name[len(label) :].strip(" _.").isdigit()


def _says_the_same(label: str, name: str) -> bool:
    (muscle, side), (wanted, wanted_side) = muscle_of(label), muscle_of(name)
    if label.casefold().endswith(f".{name.casefold()}"):
        return True
    return bool(muscle) and muscle == wanted and (side == wanted_side or not (side and wanted_side))
