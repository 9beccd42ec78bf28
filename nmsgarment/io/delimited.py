"""CSV tables: a header row, a time column, and one column per channel."""

import csv
import re
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import text
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series

_TIME = re.compile(r"(?:time|t)(?:[ _]*[(\[]?(s|sec|seconds|ms)[)\]]?)?", re.IGNORECASE)
_UNIT = re.compile(r"(.+?)\s*[(\[]([uµμm]?V)[)\]]")


def read(path: Path) -> Recording:
    lines = text.read_lines(path)
    try:
        header, delimiter, labels = _find_header(lines)
        rows = csv.reader(lines[header + 1 :], delimiter=delimiter, skipinitialspace=True)
        table = text.numbers(rows, len(labels), header + 2)
    except csv.Error as error:
        raise InputError(f"it is not a CSV table ({error})", "Export it again.") from None
    column, time = next((i, match) for i, match in enumerate(map(_TIME.fullmatch, labels)) if match)
    clock = text.clock(table[:, column] / (1000 if (time[1] or "").lower() == "ms" else 1))
    del labels[column]
    named = [match.groups() if (match := _UNIT.fullmatch(label)) else (label, "") for label in labels]
    names, units = zip(*named, strict=True)
    return Recording(analog=analog_series(np.delete(table, column, axis=1), names, units, *clock))


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:50]):
        for delimiter in ",;\t":
            labels = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            while labels and not labels[-1]:
                labels.pop()
            if len(labels) > 1 and any(map(_TIME.fullmatch, labels)):
                return index, delimiter, labels
    raise InputError(
        "it has no header row with a 'time' column",
        "Save it with a column 'time', in seconds, and one per channel.",
    )
