"""TSV from Qualisys Track Manager: 3D markers, or analog channels."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits, sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Event, Recording
from nmsgarment.io.units import analog_series, marker_series

MARK = re.compile(r"\W*no_of_(frames|samples)\b", re.IGNORECASE)
_KEY = re.compile(r"\W*([a-z]+_\w+|frequency|description|event)\b", re.IGNORECASE)


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a Qualisys export of either markers or analog channels, with its events."""
    start = next(index for index, line in enumerate(lines) if MARK.match(line))
    separator = text.separator_of(lines[start])
    keyed = next((i for i in range(start, len(lines)) if not (_KEY.match(lines[i]) or text.is_blank(lines[i]))), start)
    first = text.first_numbers(lines, keyed, separator)
    head = [text.cells(line, separator) for line in lines[start:first]]
    head = [row for row in head if row]
    stated = {row[0].upper(): row[1:] for row in head}
    names = stated.get("MARKER_NAMES") or stated.get("CHANNEL_NAMES")
    if not names:
        raise InputError("it holds neither 3D markers nor analog channels", "Export those as TSV, or all as C3D.")

    def number(*keys: str) -> float:
        return next((text.stated(stated[key][0], key) for key in keys if stated.get(key)), np.nan)

    has_markers = "MARKER_NAMES" in stated
    width = 3 * len(names) if has_markers else len(names)
    rows = list(text.rows(lines[first:], separator))
    columns = max((len(text.cells(line, separator)) for line in lines[first : first + 500]), default=0)
    timed = bool({"FRAME", "SAMPLE"} & stated.keys()) or columns == width + 2  # the count and the time are optional
    table = text.numbers(rows, width + 2 if timed else width, first + 1)
    notes = limits.check_rows(number("NO_OF_FRAMES", "NO_OF_SAMPLES"), len(table), "that count")
    clock = sampling.clock(table[:, 1], number("FREQUENCY")) if timed else (number("FREQUENCY"), 0.0)
    events = tuple(Event(text.stated(row[3], "EVENT"), row[1]) for row in head if row[0] == "EVENT" and len(row) > 3)
    if has_markers:
        markers = marker_series(table[:, -width:].reshape(len(table), -1, 3) / 1000, names, *clock)
        return Recording(markers=markers, events=events, typed_notes=notes)
    return Recording(
        analog=analog_series(table[:, -width:], names, [""] * width, *clock), events=events, typed_notes=notes
    )
