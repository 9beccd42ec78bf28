"""Plain tables: a header row, a time column, and one column per channel."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import SECONDS, analog_series, name_and_unit

_TIME = re.compile(
    r"(?:(?:unix[ _]?|epoch[ _]?)?time(?:[ _]?stamps?)?|t|x(?=\[))"
    r"(?:[ _]*[(\[]?(s|secs?|seconds|ms|msec|milliseconds|[uµμ]s|microseconds|ns|min)[)\]]?)?",
    re.IGNORECASE,
)
_VOLTS = re.compile(r"(?:sample|value|signal|emg)_([muµμ]?V)", re.IGNORECASE)  # the one column of a sensor's file
_HEAD_LINES = 200


def read(lines: list[str], options: FileOptions) -> Recording:
    header, separator, labels = _find_header(lines, options)
    names, units = (list(part) for part in zip(*map(name_and_unit, labels), strict=True))
    units = [unit or "".join(_VOLTS.findall(name)) for name, unit in zip(names, units, strict=True)]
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
    even = sampling.Sampled(table, options.rate_hz or np.nan, 0.0)
    if time is not None:
        time_s = _seconds(table[:, time], (units[time] or _TIME.sub(r"\1", labels[time])).casefold())
        even = sampling.evenly(time_s, table, even.rate_hz)
    elif gaps := _gaps(lines, first):
        cause = f"line {gaps[0] + 1} is empty, which with no time column may be a lost sample or nothing"
        raise InputError(cause, "Write NaN for a lost sample, or remove the line.")
    kept = [column for column in range(len(labels)) if column != time and column not in wordy]
    if not kept:
        raise InputError("it has no column of numbers beside the time", "Export it with one column per channel.")
    named = [names[column] or f"unnamed{column + 1}" for column in kept]
    notes = [f"The column '{labels[column]}' holds no numbers, and is left out." for column in sorted(wordy)]
    analog = analog_series(even.values[:, kept], named, [units[c] for c in kept], even.rate_hz, even.start_s)
    return Recording(analog=analog, notes=notes + even.notes)


def _seconds(times: np.ndarray, stated: str) -> np.ndarray:
    """With no unit, the size of a Unix time tells it: each is 1000 times the last, and 10⁹ s were over in 2001."""
    if stated not in SECONDS:
        raise InputError(f"its time is in '{stated}'", "Export it in s or ms.")
    if not stated:
        stated = next((unit for unit in ("ms", "us", "ns") if 1e9 < times[0] * SECONDS[unit] < 1e10), "")
    return times * SECONDS[stated]


def _gaps(lines: list[str], first: int) -> list[int]:
    """Empty lines between rows of data, unless one follows every row."""
    empty = np.array([text.is_blank(line) for line in lines[first:]])
    empty = empty[empty.argmin() : len(empty) - empty[::-1].argmin()]
    return [] if empty[1::2].all() and not empty[::2].any() else (first + np.flatnonzero(empty)).tolist()


def _find_header(lines: list[str], options: FileOptions) -> tuple[int, str | None, list[str]]:
    """The last line with a time column before the numbers start. With a stated rate, any line will do, or none."""
    found = None
    filled = [(index, line) for index, line in enumerate(lines[:_HEAD_LINES]) if not text.is_blank(line)]
    for index, line in filled:
        if found and all(map(text.is_number, text.cells(line, found[1])[:2])):
            return found
        for separator in dict.fromkeys([",", text.separator_of(line)]):
            if len(labels := text.cells(line, separator)) > 1 and any(map(_TIME.fullmatch, labels)):
                found = index, separator, labels
    if found:
        return found
    for (index, above), (start, line) in zip([(-1, ""), *filled], filled, strict=False) if options.rate_hz else ():
        separator = text.separator_of(line)
        if not all(map(text.is_number, row := text.cells(line, separator))):
            continue
        if len(labels := text.cells(above, separator)) == len(row):
            return index, separator, labels
        if len(row) > 1 and any(row == [str(first + n) for n in range(len(row))] for first in (0, 1)):
            return start, separator, row  # the channels' numbers
        if separator == "," and not any("." in own for at, own in filled if at >= start):
            if len(row) != 2 or not above:
                raise InputError(f"the commas in line {start + 1} may be decimal commas", "Add a row of names.")
            return index, ";", [above.strip()]
        return start - 1, separator, [f"ch{number}" for number in range(1, len(row) + 1)]
    remedy = (
        f"Export it with a column 'time', in seconds. Without one it needs a rate. {options.how_to_state('rate_hz')}"
    )
    raise InputError("it has no header row with a 'time' column", remedy)
