"""ASCII exports from Vicon Nexus: the sections Devices, Trajectories and Events. Z is up."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import FORCE_UNIT, Event, Recording, wrench
from nmsgarment.io.units import analog_series, in_si, marker_series, metres_per_unit
from nmsgarment.signals import TimeSeries

MARK = re.compile(r"\W*(devices|trajectories|events|joints|model outputs|segments)\W*$", re.IGNORECASE)


def has_frames(lines: list[str]) -> bool:
    """Tell whether the file has Nexus's columns Frame and Sub Frame."""
    return any(re.match(r"\W*frame\W+sub frame", line, re.IGNORECASE) for line in lines[:5000])


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a Nexus export's devices, force plates, markers and events."""
    titles = {index: MARK.match(line) for index, line in enumerate(lines)}
    kinds = {index: title[1].lower() for index, title in titles.items() if title}
    found = Recording()
    for start, stop in pairwise([*kinds, len(lines)]):
        kind = kinds[start]
        filled = [index for index in range(start + 1, stop) if not text.is_blank(lines[index])]
        if kind == "events" and len(filled) > 2:
            separator = text.separator_of(lines[filled[1]])
            rows = [text.cells(lines[index], separator) for index in filled[2:]]
            events = tuple(Event(text.stated(row[3], "event time"), label=row[2], context=row[1]) for row in rows)
            found = replace(found, events=events)
        elif kind in ("devices", "trajectories"):
            if len(filled) < 5:
                raise InputError(f"its section {kind.capitalize()} is cut short", "Export it again.")
            series, groups = _section([lines[index] for index in filled[:4]], lines[filled[4] : stop], filled[4] + 1)
            if kind == "devices":
                found = replace(found, analog=series, forces=_plates(series, groups))
            else:
                positions = series.data.reshape(len(series), -1, 3)
                positions_m = positions * metres_per_unit(series.units[0], positions)
                found = replace(found, markers=marker_series(positions_m, groups[::3], series.rate_hz, series.start_s))
    return found


def _section(head: list[str], body: list[str], first_line: int) -> tuple[TimeSeries, list[str]]:
    """Return a section's columns, and the device or marker that each belongs to. `head` is its four header rows."""
    separator = text.separator_of(head[2])
    (rate, *_), groups, names, units = (text.cells(line, separator) for line in head)
    groups, units = ((row + [""] * len(names))[2 : len(names)] for row in (groups, units))
    table = text.numbers(text.rows(body, separator), len(names), first_line, ragged=True)
    frames, sub_frames = table[:, 0], table[:, 1]
    samples = (frames - 1) * (sub_frames.max() + 1) + sub_frames
    if (np.diff(samples) != 1).any():
        raise InputError("its frames do not count up one by one", "Export it again, with every row.")
    rate_hz = text.stated(rate, "rate")
    series = analog_series(table[:, 2:], names[2:], units, rate_hz, float(samples[0] / rate_hz))
    for index in range(1, len(groups)):
        groups[index] = groups[index] or groups[index - 1]
    return series, groups


def _plates(devices: TimeSeries, groups: list[str]) -> TimeSeries | None:
    """Return the wrenches of the devices that are force plates, if there are any.

    Force and centre of pressure are in the lab's axes, and the moment is about the middle of the plate's surface.
    """
    devices = in_si(devices)
    units = np.array(devices.units)
    lower = np.char.lower(groups)
    plates: dict[str, np.ndarray] = {}
    for name in dict.fromkeys(group.removesuffix("- force") for group in lower if group.endswith("- force")):
        force_n = devices.data[:, (lower == f"{name}- force") & (units == "N")]
        moment_nm = devices.data[:, (lower == f"{name}- moment") & (units == "N·m")]
        point_m = devices.data[:, (lower == f"{name}- cop") & (units == "m")]
        if force_n.shape[1] == moment_nm.shape[1] == point_m.shape[1] == 3:
            free_nm = np.where(np.abs(force_n[:, 2]) > 5, (force_n * moment_nm).sum(axis=1) / force_n[:, 2], 0)
            plates[f"plate{len(plates) + 1}"] = wrench(force_n, point_m, free_nm[:, None] * [0, 0, 1])
    if not plates:
        return None
    return replace(devices, data=np.stack(list(plates.values()), axis=1), channels=tuple(plates), unit=FORCE_UNIT)
