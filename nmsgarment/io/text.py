"""What the text formats share: decoding, rows of numbers and the time column."""

import codecs
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError


def decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_lines(path: Path) -> list[str]:
    return decode(path.read_bytes()).splitlines()


def number(cell: str) -> float:
    """Whatever the locale. Cells are already split, so a comma in one is a decimal comma."""
    cell = cell.strip()
    return float(cell.replace(",", ".")) if cell else np.nan


def numbers(rows: Iterable[Sequence[str]], columns: int, first_line: int, *, ragged: bool = False) -> np.ndarray:
    """Empty cells become NaN and empty rows are skipped. `ragged` rows may omit their last cells."""
    table = []
    for line, cells in enumerate(rows, first_line):
        if not any(cell.strip() for cell in cells):
            continue
        if any(cell.strip() for cell in cells[columns:]) or (len(cells) < columns and not ragged):
            raise InputError(
                f"line {line} has {len(cells)} values where the header names {columns}",
                "The file is cut short or damaged: export it again.",
            )
        try:
            table.append(np.array([number(cell) for cell in cells[:columns]] + [np.nan] * (columns - len(cells))))
        except ValueError as error:
            value = str(error).partition(": ")[2]
            raise InputError(f"line {line} holds {value}, which is not a number", "Correct it.") from None
    if len(table) < 2:
        raise InputError("it holds fewer than two rows of data", "Export the whole recording.")
    return np.array(table)


def clock(time_s: np.ndarray, stated_rate_hz: float = np.nan) -> tuple[float, float]:
    """The rate and the start of a time column, which is often rounded to a few decimals."""
    if not (np.isfinite(time_s).all() and time_s[-1] > time_s[0]):
        raise InputError("its time column is incomplete or does not increase", "Export it with times in seconds.")
    measured_hz = (len(time_s) - 1) / (time_s[-1] - time_s[0])
    frames = np.arange(len(time_s))
    for rate_hz, slack in ((stated_rate_hz, 0.25), (round(measured_hz), 0.1), (measured_hz, 0.4)):
        if rate_hz > 0 and np.abs((time_s - time_s[0]) * rate_hz - frames).max() <= slack:
            return float(rate_hz), float(time_s[0])
    worst = np.abs(np.diff(time_s) - np.median(np.diff(time_s))).argmax()
    raise InputError(
        f"its samples are not evenly spaced ({time_s[worst]:g} s is followed by {time_s[worst + 1]:g} s)",
        "Export it at a constant rate, with every row and enough decimals in the time column.",
    )
