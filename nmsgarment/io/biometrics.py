"""Text from a Biometrics DataLOG, the format of the UCI lower-limb data set."""

import re

import numpy as np

from nmsgarment.io import limits, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series
from nmsgarment.notes import Note

MARK = re.compile(r"""\W*channel \d+: '(.*)', (\d{1,12}) values, engineering units: ([^,]*)""", re.IGNORECASE)
_UCI_RATE_HZ = 1000.0
_RAISED = re.compile(r"from \d+ to (\d{1,9}) samples per second")


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a DataLOG export, whose header has a line for each channel."""
    matches = {index: MARK.match(line) for index, line in enumerate(lines[:100])}
    described = {index: match for index, match in matches.items() if match}
    first = max(described) + 1
    while first < len(lines) and (text.is_blank(lines[first]) or "digital" in lines[first].lower()):
        first += 1
    names, counts, units = zip(*(match.groups() for match in described.values()), strict=True)
    raised = _RAISED.search("\n".join(lines[:first]))
    rate_hz = options.rate_hz or (float(raised[1]) if raised else _UCI_RATE_HZ)
    separator = text.separator_of(lines[first]) if first < len(lines) else None
    table = text.numbers((row[: len(names)] for row in text.rows(lines[first:], separator)), len(names), first + 1)
    notes = limits.check_rows(max(map(int, counts)), len(table), "the counts of values")
    if not (raised or options.rate_hz):
        message = f"The file states no rate, so {rate_hz:g} Hz is taken, as in the UCI data set."
        notes.append(Note("rate-assumed", message, "--rate gives another."))
    last_whole_row = max(np.flatnonzero(np.isfinite(table).all(axis=1)), default=-1)
    table = table[: last_whole_row + 1]  # slow channels run over
    return Recording(analog=analog_series(table, names, units, rate_hz, 0.0), typed_notes=notes)
