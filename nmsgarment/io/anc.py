"""Analog channels in Motion Analysis' ANC format: converter counts, with each channel's range in mV."""

import re

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read an ANC file's channels, in millivolts."""
    cells = [[cell.strip() for cell in line.strip().split("\t")] for line in lines[:50]]
    row_of = {row[0].lower(): index for index, row in enumerate(cells)}
    bits = re.search(r"bitdepth:\s*(\d{1,2})\b", "\n".join(lines[:50]).lower())
    if not {"name", "rate", "range"} <= row_of.keys() or bits is None:
        raise InputError("its header lacks BitDepth, Name, Rate or Range", "Export it as an ANC file.")
    labels = cells[row_of["name"]][1:]
    header_rows = (cells[row_of[name]][1:] for name in ("rate", "range"))
    rates_hz, ranges_mv = text.numbers(header_rows, len(labels), row_of["rate"] + 1)
    first = max(row_of[name] for name in ("name", "rate", "range")) + 1
    table = text.numbers((line.split() for line in lines[first:]), len(labels) + 1, first + 1)
    millivolts = table[:, 1:] * ranges_mv / 2 ** (int(bits[1]) - 1)
    clock = sampling.clock(table[:, 0], float(np.max(rates_hz)))
    return Recording(analog=analog_series(millivolts, labels, ["mV"] * len(labels), *clock))
