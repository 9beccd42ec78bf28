"""Marker trajectories in Motion Analysis' TRC format."""

import re

from nmsgarment.errors import InputError
from nmsgarment.io import limits, sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import marker_series, metres_per_unit


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a TRC file's markers, in metres."""
    header = next((i for i, line in enumerate(lines[:200]) if re.match(r'[\s"]*frame ?#', line, re.IGNORECASE)), None)
    if header is None:
        raise InputError("it has no line that starts with 'Frame#'", "Export it as a TRC file.")
    separator = text.separator_of(lines[header])
    labels = _labels(text.cells(lines[header], separator)[2:])
    stated = _stated([line.lower() for line in lines[:header] if not text.is_blank(line)])

    first = text.first_numbers(lines, header + 1, None if separator == "\t" else separator)  # after X1 Y1 Z1
    # A hidden marker is an empty cell, so white space cannot separate the columns of such a file.
    first_row = "".join(lines[first : first + 1])
    separator = next((mark for mark in ("\t", separator) if mark and mark in first_row), None)
    rate_hz = text.stated(stated.get("datarate", ""), "DataRate")
    frames = text.stated(stated.get("numframes", ""), "NumFrames")
    count = text.stated(stated.get("nummarkers", ""), "NumMarkers")
    rows = text.rows(lines[first:], separator)
    columns = 2 + 3 * len(labels)
    if separator in ("\t", ";") and not count < len(labels):  # a decimal comma would give further cells too
        rows = (_without_unlabelled(row, columns) for row in rows)
    table = text.numbers(rows, columns, first + 1, ragged=bool(separator))
    notes = limits.check_rows(frames, len(table), "NumFrames")

    even = sampling.evenly(table[:, 1], table[:, 2:], rate_hz)
    positions = even.values.reshape(len(even.values), len(labels), 3)
    positions_m = positions * metres_per_unit(stated.get("units", ""), positions)
    return Recording(
        markers=marker_series(positions_m, labels, even.rate_hz, even.start_s), typed_notes=notes + even.notes
    )


def _labels(cells: list[str]) -> list[str]:
    """Return the markers' names. Where each stands over its own three columns, a nameless marker keeps its place."""
    if any(cells[1::3] + cells[2::3]):
        return [cell for cell in cells if cell]
    return [cell or f"unnamed{number}" for number, cell in enumerate(cells[::3], 1)]


def _without_unlabelled(row: list[str], columns: int) -> list[str]:
    """Drop the markers without a label that Motion Analysis' software appends, each with its three coordinates."""
    further = [cell for cell in row[columns:] if cell.strip()]
    return row[:columns] if len(further) % 3 == 0 else row


def _stated(preamble: list[str]) -> dict[str, str]:
    """Pair the line of keys (DataRate, Units, ...) with the line of values below it."""
    if len(preamble) < 2:
        return {}
    separator = text.separator_of(preamble[-2])
    keys, values = (text.cells(line, None if separator == "\t" else separator) for line in preamble[-2:])
    if len(values) < len(keys):  # a value was left empty, and only the tabs show which
        keys, values = (text.cells(line, separator) for line in preamble[-2:])
    return dict(zip(keys, values, strict=False))
