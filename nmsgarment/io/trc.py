"""Marker trajectories in Motion Analysis' TRC format."""

from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.io import text
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import marker_series, metres_per_unit


def read(path: Path) -> Recording:
    lines = text.read_lines(path)
    header = next((i for i, line in enumerate(lines) if line.lstrip().lower().startswith("frame#")), None)
    if header is None:
        raise InputError("it has no line that starts with 'Frame#'", "Export it as a TRC file.")
    separator = "\t" if "\t" in lines[header] else None
    labels = [cell.strip() for cell in lines[header].split(separator)[2:] if cell.strip()]
    stated = _stated([line.lower() for line in lines[:header] if line.strip()])

    first = header + 1
    while first < len(lines) and not lines[first].strip()[:1].isdigit():  # the X1 Y1 Z1 line
        first += 1
    # A hidden marker is an empty cell, so only tabs can separate the columns of such a file.
    tabbed = first < len(lines) and "\t" in lines[first]
    rows = (line.split("\t" if tabbed else None) for line in lines[first:])
    table = text.numbers(rows, 2 + 3 * len(labels), first + 1, ragged=tabbed)
    try:
        stated_rate_hz, frames = (text.number(stated.get(key, "")) for key in ("datarate", "numframes"))
    except ValueError:
        raise InputError("its DataRate or NumFrames is not a number", "Correct the header.") from None

    positions = table[:, 2:].reshape(len(table), len(labels), 3)
    positions_m = positions * metres_per_unit(stated.get("units", ""), positions)
    notes = [f"The header announces {frames:g} frames; {len(table)} are there."] if frames > len(table) else []
    markers = marker_series(positions_m, labels, *text.clock(table[:, 1], stated_rate_hz))
    return Recording(markers=markers, notes=notes)


def _stated(preamble: list[str]) -> dict[str, str]:
    """The line of keys (DataRate, Units, ...) paired with the line of values below it."""
    if len(preamble) < 2:
        return {}
    keys, values = (line.split() for line in preamble[-2:])
    if len(values) < len(keys):  # a value was left empty, and only the tabs show which
        keys, values = ([cell.strip() for cell in line.split("\t")] for line in preamble[-2:])
    return dict(zip(keys, values, strict=False))
