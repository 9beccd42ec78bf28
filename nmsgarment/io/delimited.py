"""Plain tables: a header row, a time column, and one column per channel."""

import re
from itertools import pairwise

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import SECONDS, analog_series, name_and_unit
from nmsgarment.notes import Note

_TIME = re.compile(
    r"(?:(?:unix[ _]?|epoch[ _]?)?time(?:[ _]?stamps?)?|t|x(?=\[)|.*_timestamp(?:sync)?_(?:unix_|shimmer_)?cal)"
    r"(?:[ _]*[(\[]?(s|secs?|seconds|ms|msec|milliseconds|[uµμ]s|microseconds|ns|min)[)\]]?)?",
    re.IGNORECASE,
)
_VOLTS = re.compile(r"(?:sample|value|signal|emg)_([muµμ]?V)", re.IGNORECASE)  # the one column of a sensor's file
_IN_BRACKETS = re.compile(r"^[(\[](.*)[)\]]$")
_HEAD_LINES = 200
_Header = tuple[int, str | None, list[str]]  # its line, the separator and the labels


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a table with a column for each channel. Without a time column, `options` must give the rate."""
    header, separator, labels = _find_header(lines, options)
    units, first = _units(lines, header, separator, labels)
    time = next((column for column, label in enumerate(labels) if is_time(label)), None)
    wordy = []  # the columns of text
    table = text.plain_numbers(lines[first:], separator, len(labels))
    if table is None:
        rows = list(text.rows(lines[first:], separator))
        wordy = [column for column in range(len(labels)) if column != time and _holds_only_words(rows, column)]
        if wordy:
            rows = [["" if column in wordy else cell for column, cell in enumerate(row)] for row in rows]
        table = text.numbers(rows, len(labels), first + 1)

    if time is None:
        _refuse_empty_rows(lines, first)
        even = sampling.Sampled(table, options.rate_hz or np.nan, 0.0)
    else:
        even = sampling.evenly(seconds(table[:, time], labels[time], units[time]), table, options.rate_hz or np.nan)

    kept = [column for column in range(len(labels)) if column != time and column not in wordy]
    if not kept:
        raise InputError("it has no column of numbers beside the time", "Export it with one column per channel.")
    names = [name_and_unit(labels[column])[0] or f"unnamed{column + 1}" for column in kept]
    analog = analog_series(even.values[:, kept], names, [units[column] for column in kept], even.rate_hz, even.start_s)
    notes = []
    for column in wordy:
        name = labels[column]
        notes.append(
            Note("column-left-out", f"The column '{name}' holds no numbers, and is left out.", signals=(name,))
        )
    return Recording(analog=analog, typed_notes=notes + even.notes)


def is_time(label: str) -> bool:
    """Tell whether a column's label names a time, such as `Time (ms)` or Shimmer's `S1_Timestamp_Unix_CAL`."""
    return bool(_TIME.fullmatch(label))


def _units(lines: list[str], header: int, separator: str | None, labels: list[str]) -> tuple[list[str], int]:
    """Return each column's unit, from its label or from a row below the header, and the first line of data."""
    units = [unit or "".join(_VOLTS.findall(name)) for name, unit in map(name_and_unit, labels)]
    first = next((index for index in range(header + 1, len(lines)) if not text.is_blank(lines[index])), len(lines))
    below = [
        _IN_BRACKETS.sub(r"\1", cell).strip("-") for cell in text.cells("".join(lines[first : first + 1]), separator)
    ]
    if not below or any(map(text.is_number, below)):
        return units, first
    below += [""] * len(units)
    return [stated or unit for stated, unit in zip(below, units, strict=False)], first + 1


def _holds_only_words(rows: list[list[str]], column: int) -> bool:
    """Tell whether a column has text and no number, as a column of remarks does."""
    has_words = False
    for row in rows:
        if len(row) > column and row[column].strip():
            if text.is_number(row[column]):
                return False
            has_words = True
    return has_words


def _refuse_empty_rows(lines: list[str], first: int) -> None:
    gaps = _gaps(lines, first)
    if gaps:
        cause = f"line {gaps[0] + 1} is empty, which with no time column may be a lost sample or nothing"
        raise InputError(cause, "Write NaN for a lost sample, or remove the line.")


def seconds(times: np.ndarray, label: str, unit: str = "") -> np.ndarray:
    """Convert a time column to seconds, by the given `unit` or else by the one in its `label`.

    With neither, a Unix time's size tells its unit: ms, µs and ns are 1000 times apart, and 10⁹ s were over in 2001.
    """
    stated = (unit or name_and_unit(label)[1] or _TIME.sub(r"\1", label)).casefold()
    if stated not in SECONDS:
        raise InputError(f"its time is in '{stated}'", "Export it in s or ms.")
    if not stated:
        stated = next((name for name in ("ms", "us", "ns") if 1e9 < times[0] * SECONDS[name] < 1e10), "")
    return times * SECONDS[stated]


def _gaps(lines: list[str], first: int) -> list[int]:
    """Return the indices of the empty lines between rows of data, unless one follows every row."""
    empty = np.array([text.is_blank(line) for line in lines[first:]])
    empty = empty[empty.argmin() : len(empty) - empty[::-1].argmin()]  # from the first row of data to the last
    is_double_spaced = empty[1::2].all() and not empty[::2].any()
    return [] if is_double_spaced else (first + np.flatnonzero(empty)).tolist()


def _find_header(lines: list[str], options: FileOptions) -> _Header:
    filled = [(index, line) for index, line in enumerate(lines[:_HEAD_LINES]) if not text.is_blank(line)]
    found = _header_with_time(filled)
    if not found and options.rate_hz:
        found = _header_without_time(filled)
    if found:
        return found
    remedy = "Export it with a column 'time', in seconds. Without one it needs a rate."
    raise InputError("it has no header row with a 'time' column", f"{remedy} {options.how_to_state('rate_hz')}")


def _header_with_time(filled: list[tuple[int, str]]) -> _Header | None:
    """Find the last line with a time column before the numbers start. `filled` has lines with their indices."""
    found = None
    for index, line in filled:
        if found and all(map(text.is_number, text.cells(line, found[1])[:2])):
            break
        for separator in dict.fromkeys([",", text.separator_of(line)]):
            labels = text.cells(line, separator)
            if len(labels) > 1 and any(map(is_time, labels)):
                found = index, separator, labels
    return found


def _header_without_time(filled: list[tuple[int, str]]) -> _Header | None:
    """Take the line above the first row of numbers, or that row if it counts the channels, or else make up names."""
    for (index, above), (start, line) in pairwise([(-1, ""), *filled]):
        separator = text.separator_of(line)
        row = text.cells(line, separator)
        if not all(map(text.is_number, row)):
            continue
        labels = text.cells(above, separator)
        if len(labels) == len(row):
            return index, separator, labels
        from_zero = [str(number) for number in range(len(row) + 1)]
        if len(row) > 1 and row in (from_zero[:-1], from_zero[1:]):
            return start, separator, row
        has_points = any("." in later for at, later in filled if at >= start)
        if separator == "," and not has_points:
            if len(row) != 2 or not above:
                raise InputError(f"the commas in line {start + 1} may be decimal commas", "Add a row of names.")
            return index, ";", [above.strip()]
        return start - 1, separator, [f"ch{number}" for number in range(1, len(row) + 1)]
    return None
