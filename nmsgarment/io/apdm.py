"""CSV in APDM's format 7: a row of sensors, a row of quantities and a row of axes, over Unix time in microseconds."""

import re

from nmsgarment.errors import InputError
from nmsgarment.io import delimited, sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series

MARK = re.compile(r"\W*format=7\b", re.IGNORECASE)
# Each quantity's short name and unit. The barometer's numbers are in no unit of pressure, and are left out.
_QUANTITIES = {
    "accelerometer": ("Acc", "m/s2"),
    "gyroscope": ("Gyr", "rad/s"),
    "magnetometer": ("Mag", "uT"),
    "orientation": ("Quat", ""),
}


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read all sensors of an export. A channel is named as `Right Ankle (5778) Acc_X`."""
    filled = [index for index, line in enumerate(lines[:60]) if not text.is_blank(line)]
    first = next(at for at, index in enumerate(filled) if MARK.match(lines[index]))
    if len(filled) < first + 4:
        raise InputError("it lacks the rows of quantities and axes, or has no data", "Export it again.")
    separator = text.separator_of(lines[filled[first]])
    sensors, quantities, axes = (text.cells(lines[index], separator) for index in filled[first : first + 3])
    sensors, quantities = (row + [""] * (len(axes) + 3) for row in (sensors, quantities))
    start = filled[first + 3]
    table = text.numbers((row[: len(axes)] for row in text.rows(lines[start:], separator)), len(axes), start + 1)

    columns, names, units = [], [], []
    sensor = quantity = ""
    for column in range(1, len(axes)):
        quantity = quantities[column].casefold() or quantity
        if quantities[column].casefold() == "accelerometer":  # its number is above that, and its place 3 columns on
            sensor = f"{sensors[column + 3]} ({sensors[column]})".strip()
        if quantity in _QUANTITIES:
            short, unit = _QUANTITIES[quantity]
            columns.append(column)
            names.append(f"{sensor} {short}_{axes[column].upper().replace('S', 'W')}")
            units.append(unit)
    if not columns:
        raise InputError("the rows of quantities and axes do not follow that of the sensors", "Export it again.")
    even = sampling.evenly(delimited.seconds(table[:, 0], "time"), table[:, columns], options.rate_hz or float("nan"))
    return Recording(
        analog=analog_series(even.values, names, units, even.rate_hz, even.start_s), typed_notes=even.notes
    )
