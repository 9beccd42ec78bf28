"""The text that Xsens's MT Manager and DOT export for one sensor."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series

MARK = re.compile(r"(Packet)?Counter\b.*\b(Acc_X|Gyr_X|Quat_)")
COUNTER = "PacketCounter"
_RATE = re.compile(r"(?:update|sample|output) ?rate\W+([\d.]+) ?Hz", re.IGNORECASE)


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read one sensor's export, from 0 s. The counter stays a channel, since it tells how sensors' files line up."""
    header = next(index for index, line in enumerate(lines) if MARK.match(line))
    separator = text.separator_of(lines[header])
    labels = [COUNTER, *filter(None, text.cells(lines[header], separator)[1:])]
    rows = (row[: len(labels)] for row in text.rows(lines[header + 1 :], separator))
    table = text.numbers(rows, len(labels), header + 2)
    is_dot = not lines[0].startswith("//") and (
        "Quat_W" in labels or any("DeviceTag" in line for line in lines[:header])
    )
    stated = _RATE.search("\n".join(lines[:header]))
    counts = np.unwrap(table[:, 0], period=2**16) - table[0, 0]
    rate_hz = options.rate_hz or (float(stated[1]) if stated else None)
    ticks = table[:, labels.index("SampleTimeFine")] if "SampleTimeFine" in labels else None
    if rate_hz:
        even = sampling.evenly(counts / rate_hz, table, rate_hz)
    elif ticks is not None and np.isfinite(ticks).all():
        ticks_per_s = 1e6 if is_dot else 1e4
        even = sampling.evenly((np.unwrap(ticks, period=2**32) - ticks[0]) / ticks_per_s, table)
    else:
        raise InputError("it states no rate, and has no SampleTimeFine", options.how_to_state("rate_hz"))
    kept = np.flatnonzero(np.isfinite(table).any(axis=0))
    units = {"Acc": "m/s2", "FreeAcc": "m/s2", "Gyr": "deg/s" if is_dot else "rad/s"}
    names = [labels[column] for column in kept]
    stated_units = [units.get(name.partition("_")[0], "") for name in names]
    return Recording(
        analog=analog_series(even.values[:, kept], names, stated_units, even.rate_hz, 0.0), typed_notes=even.notes
    )
