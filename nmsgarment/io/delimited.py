"""Plain tables: a header row, a time column, and one column per channel."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series, name_and_unit

_TIME = re.compile(r"(?:time|t|x(?=\[))(?:[ _]*[(\[]?(s|sec|seconds|ms)[)\]]?)?", re.IGNORECASE)
_HEAD_LINES = 200


def read(lines: list[str], options: FileOptions) -> Recording:
    header, separator, labels = _find_header(lines, options)
    names, units = (list(part) for part in zip(*map(name_and_unit, labels), strict=True))
    first = next((i for i in range(header + 1, len(lines)) if not text.is_blank(lines[i])), len(lines))
    below = [cell.strip("()[]-") for cell in text.cells("".join(lines[first : first + 1]), separator)]
    if below and not any(map(text.is_number, below)):  # a row of units
        units, first = [own or unit for own, unit in zip(below + [""] * len(units), units, strict=False)], first + 1

    rows = list(text.rows(lines[first:], separator))
    time = next((i for i, label in enumerate(labels) if _TIME.fullmatch(label)), None)
    # A column without any number, such as one of remarks, is no channel.
    wordy = {
        column
        for column in range(len(labels))
        if column != time
        and not any(len(row) > column and text.is_number(row[column]) for row in rows)
        and any(len(row) > column and row[column].strip() for row in rows)
    }
    rows = [["" if column in wordy else cell for column, cell in enumerate(row)] for row in rows] if wordy else rows
    table = text.numbers(rows, len(labels), first + 1)
    clock = options.rate_hz or np.nan, 0.0
    if time is not None:
        in_ms = units[time].lower() == "ms" or labels[time].lower().endswith("ms")
        clock = text.clock(table[:, time] / (1000 if in_ms else 1), clock[0])
    kept = [column for column in range(len(labels)) if column != time and column not in wordy]
    if not kept:
        raise InputError("it has no column of numbers beside the time", "Export it with one column per channel.")
    named = [names[column] or f"unnamed{column + 1}" for column in kept]
    notes = [f"The column '{labels[column]}' holds no numbers, and is left out." for column in sorted(wordy)]
    return Recording(analog=analog_series(table[:, kept], named, [units[c] for c in kept], *clock), notes=notes)


def _find_header(lines: list[str], options: FileOptions) -> tuple[int, str | None, list[str]]:
    """The last line with a time column before the numbers start. With a stated rate, any line will do, or none."""
    found = None
    for index, line in enumerate(lines[:_HEAD_LINES]):
        for separator in dict.fromkeys([text.separator_of(line), ","]):
            if len(labels := text.cells(line, separator)) > 1 and any(map(_TIME.fullmatch, labels)):
                found = index, separator, labels
                break
        if found and index > found[0] and any(map(text.is_number, text.cells(line, found[1])[:2])):
            break
    if found:
        return found
    filled = [(index, line) for index, line in enumerate(lines[:_HEAD_LINES]) if not text.is_blank(line)]
    for (index, above), (start, line) in zip([(-1, ""), *filled], filled, strict=False) if options.rate_hz else ():
        separator = text.separator_of(line)
        if (row := text.cells(line, separator)) and all(map(text.is_number, row)):
            if len(labels := text.cells(above, separator)) == len(row):
                return index, separator, labels
            if separator == "," and not any("." in own for _, own in filled):
                raise InputError(f"the commas in line {start + 1} may be decimal commas", "Add a row of names.")
            return start - 1, separator, [f"ch{number}" for number in range(1, len(row) + 1)]
    remedy = (
        f"Export it with a column 'time', in seconds. Without one it needs a rate. {options.how_to_state('rate_hz')}"
    )
    raise InputError("it has no header row with a 'time' column", remedy)
