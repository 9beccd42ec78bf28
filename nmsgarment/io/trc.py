"""Marker trajectories in Motion Analysis' TRC format."""

import re

from nmsgarment.errors import InputError
from nmsgarment.io import limits, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import marker_series, metres_per_unit


def read(lines: list[str], options: FileOptions) -> Recording:
    header = next((i for i, line in enumerate(lines[:200]) if re.match(r'[\s"]*frame ?#', line, re.IGNORECASE)), None)
    if header is None:
        raise InputError("it has no line that starts with 'Frame#'", "Export it as a TRC file.")
    separator = text.separator_of(lines[header])
    labels = [cell for cell in text.cells(lines[header], separator)[2:] if cell]
    stated = _stated([line.lower() for line in lines[:header] if not text.is_blank(line)])

    first = text.first_numbers(lines, header + 1, None if separator == "\t" else separator)  # after X1 Y1 Z1
    # A hidden marker is an empty cell, so white space cannot separate the columns of such a file.
    separator = next((mark for mark in ("\t", separator) if mark and mark in "".join(lines[first : first + 1])), None)
    table = text.numbers(text.rows(lines[first:], separator), 2 + 3 * len(labels), first + 1, ragged=bool(separator))
    rate_hz, frames = (text.stated(stated.get(key.lower(), ""), key) for key in ("DataRate", "NumFrames"))
    notes = limits.check_rows(frames, len(table), "NumFrames")

    positions = table[:, 2:].reshape(len(table), len(labels), 3)
    positions_m = positions * metres_per_unit(stated.get("units", ""), positions)
    return Recording(markers=marker_series(positions_m, labels, *text.clock(table[:, 1], rate_hz)), notes=notes)


def _stated(preamble: list[str]) -> dict[str, str]:
    """The line of keys (DataRate, Units, ...) paired with the line of values below it."""
    if len(preamble) < 2:
        return {}
    separator = text.separator_of(preamble[-2])
    keys, values = (text.cells(line, None if separator == "\t" else separator) for line in preamble[-2:])
    if len(values) < len(keys):  # a value was left empty, and only the tabs show which
        keys, values = (text.cells(line, separator) for line in preamble[-2:])
    return dict(zip(keys, values, strict=False))
