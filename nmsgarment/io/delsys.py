"""CSV from Delsys EMGworks: channels differ in rate, and each may have its own time column."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits, sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series, name_and_unit

MARK = re.compile(r"\W*(label:.*sampling frequency:|x ?\[s\].*x ?\[s\])", re.IGNORECASE)
_TIME = re.compile(r"x ?\[s\]", re.IGNORECASE)
_DESCRIBED = re.compile(
    r"\W*label: (.*) sampling frequency: (\S+) number of points: (\d+) .*?\bunit: (.*?) ?domain unit", re.IGNORECASE
)


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read an EMGworks export, with one stream for each set of channels that share a clock."""
    header = next((i for i, line in enumerate(lines[:2000]) if _TIME.match(line.lstrip(' "'))), None)
    if header is None:
        raise InputError("it has no row of names that starts with X[s]", "Export it again from EMGworks.")
    described = {match[1]: match for match in map(_DESCRIBED.match, lines[:header]) if match}
    separator = text.separator_of(lines[header])
    labels = text.cells(lines[header], separator)
    table = text.numbers(text.rows(lines[header + 1 :], separator), len(labels), header + 2, ragged=True)
    # The values, name and unit of each channel, by its clock's number of rows, rate and start
    by_clock: dict[tuple[int, float, float], list[tuple[np.ndarray, str, str]]] = {}
    for column, label in enumerate(labels):
        if _TIME.match(label):  # the times of the channels that follow it. A spreadsheet may have numbered the name
            time_s = table[np.isfinite(table[:, column]), column]
            continue
        name, unit = name_and_unit(label)
        stated_hz = np.nan
        if label in described:
            _, stated_rate, stated_points, unit = described[label].groups()
            stated_hz = text.stated(stated_rate, "sampling frequency")
            limits.check_rows(float(stated_points), len(time_s), "'Number of points'")
        rate_hz, start_s = sampling.clock(time_s, stated_hz)
        values = table[: len(time_s), column]
        own = sampling.at_a_slower_rate(values, rate_hz, stated_hz)
        if own is not None:  # the times are those of a faster channel
            values, rate_hz = own, stated_hz
        by_clock.setdefault((len(values), rate_hz, start_s), []).append((values, name, unit))
    streams = []
    for (_, rate_hz, start_s), channels in by_clock.items():
        columns, names, units = zip(*channels, strict=True)
        streams.append(analog_series(np.column_stack(columns), names, units, rate_hz, start_s))
    return Recording.of_streams(streams)
