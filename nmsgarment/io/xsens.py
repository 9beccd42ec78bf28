"""The text that Xsens's MT Manager and DOT export for one sensor."""

import re
from itertools import product

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series
from nmsgarment.notes import Note
from nmsgarment.signals.stamps import SAME_RATE

MARK = re.compile(r"\W*(Packet)?Counter\b.*\b(Acc_X|Gyr_X|Quat_|Mat\[|Euler_X|Roll\b)")
COUNTER = "PacketCounter"
DOT_CLOCK_S = 2**32 / 1e6  # after which a DOT's SampleTimeFine starts again at 0
_RATE = re.compile(r"(?:update|sample|output) ?rate\W+([\d.]+) ?Hz", re.IGNORECASE)
_UNSYNCED = re.compile(r"SyncStatus\W+(un|not)", re.IGNORECASE)
_USUAL_RATE_HZ = 100.0  # of an MTw
_LEAST_DOT_TICKS = 1000  # in a packet. A DOT counts at 1 MHz, and an MTw at 10 kHz
_QUATERNION = [f"Quat_q{index}" for index in range(4)]


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read one sensor's export. Rotation matrices and Euler angles are also given as quaternions.

    A DOT's file is on the clock that synchronised DOTs share. Any other starts at 0 s, and its counter tells how it
    lines up with the other sensors' files.
    """
    header = next(index for index, line in enumerate(lines) if MARK.match(line))
    preamble = "\n".join(lines[:header])
    labels, table = _with_quaternions(*_table(lines, header))
    counts = np.unwrap(table[:, 0], period=2**16) - table[0, 0]
    ticks = table[:, labels.index("SampleTimeFine")] if "SampleTimeFine" in labels else np.full(len(table), np.nan)
    tick_steps = np.diff(np.unwrap(ticks, period=2**32))
    has_ticks = bool((tick_steps > 0).all())
    is_dot = not lines[0].startswith("//") and (
        "Quat_W" in labels or "DeviceTag" in preamble or (has_ticks and tick_steps.min() > _LEAST_DOT_TICKS)
    )
    steps_s = tick_steps / (1e6 if is_dot else 1e4) if has_ticks else None

    rate_hz, notes = _rate_hz(preamble, counts, steps_s, options)
    if steps_s is not None and not options.rate_hz:  # some exports count their rows, and not the packets
        counts = np.append(0, np.cumsum(np.round(steps_s * rate_hz)))
    start_s = 0.0
    if _UNSYNCED.search(preamble):
        message = "A DOT was not synchronised with the others, so its file is taken to start when theirs do."
        notes.append(Note("clock-unsynchronised", message, "Synchronise the sensors before you record."))
    elif is_dot and has_ticks:
        start_s = ticks[0] / 1e6
    even = sampling.numbered(counts, table, rate_hz, start_s)

    kept = np.flatnonzero(np.isfinite(table).any(axis=0))
    units = {"Acc": "m/s2", "FreeAcc": "m/s2", "Gyr": "deg/s" if is_dot else "rad/s"}
    names = [labels[column] for column in kept]
    stated_units = [units.get(name.partition("_")[0], "") for name in names]
    analog = analog_series(even.values[:, kept], names, stated_units, rate_hz, start_s)
    return Recording(analog=analog, typed_notes=notes + even.notes)


def _table(lines: list[str], header: int) -> tuple[list[str], np.ndarray]:
    """Return the labels and the numbers."""
    separator = text.separator_of(lines[header])
    labels = [COUNTER, *filter(None, text.cells(lines[header], separator)[1:])]
    body = lines[header + 1 :]
    first_row = next((line for line in body if not text.is_blank(line)), "")
    if separator is None and len(first_row.split()) < len(labels):
        separator = " "  # then two spaces in a row have an empty cell between them
    rows = (row[: len(labels)] for row in text.rows(body, separator))
    return labels, text.numbers(rows, len(labels), header + 2)


def _rate_hz(
    preamble: str, counts: np.ndarray, steps_s: np.ndarray | None, options: FileOptions
) -> tuple[float, list[Note]]:
    """Take the rate from the user, or else from the header if the sensor's own clock agrees with that."""
    if options.rate_hz:
        return options.rate_hz, []
    stated = _RATE.search(preamble)
    if steps_s is not None:
        measured_hz = float(f"{np.median(np.diff(counts) / steps_s):.4g}")
        if not stated:
            return measured_hz, []
        if abs(measured_hz / float(stated[1]) - 1) > SAME_RATE:
            message = f"The header states {stated[1]} Hz, but SampleTimeFine gives {measured_hz:g} Hz, which is used."
            return measured_hz, [Note("rate-differs", message)]
    if stated:
        return float(stated[1]), []
    if "MT Manager" not in preamble:
        raise InputError("it states no rate, and has no SampleTimeFine", options.how_to_state("rate_hz"))
    message = f"MT Manager's export states no rate, so {_USUAL_RATE_HZ:g} Hz is taken."
    return _USUAL_RATE_HZ, [Note("rate-assumed", message, options.how_to_state("rate_hz"))]


def _with_quaternions(labels: list[str], table: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Add the quaternions if the orientation is there in another form, and give them no jumps in sign.

    q and −q are one orientation, and a lost packet between the two would be bridged through 0.
    """
    own = [column for column, label in enumerate(labels) if label.startswith("Quat_")]
    if not own:
        quaternions = _quaternions(labels, table)
        if quaternions is None:
            return labels, table
        own = list(range(len(labels), len(labels) + 4))
        labels, table = labels + _QUATERNION, np.hstack([table, quaternions])
    jumps = np.einsum("ti,ti->t", table[1:, own], table[:-1, own]) < 0
    table[1:, own] *= np.cumprod(np.where(jumps, -1, 1))[:, None]
    return labels, table


def _quaternions(labels: list[str], table: np.ndarray) -> np.ndarray | None:
    """Convert the rotation matrix, or Xsens's roll, pitch and yaw about the fixed x, y and z, if there is either."""
    from scipy.spatial.transform import Rotation

    matrix = [f"Mat[{row}][{column}]" for row, column in product("123", repeat=2)]
    forms = matrix, ["Euler_X", "Euler_Y", "Euler_Z"], ["Roll", "Pitch", "Yaw"]
    names = next((names for names in forms if set(names) <= set(labels)), None)
    if names is None:
        return None
    values = table[:, [labels.index(name) for name in names]]
    known = np.isfinite(values).all(axis=1)
    if names is matrix:
        known[known] = np.linalg.det(values[known].reshape(-1, 3, 3)) > 0.5  # a lost packet may be zeros
    if not known.any():
        return None
    if names is matrix:
        turned = Rotation.from_matrix(values[known].reshape(-1, 3, 3))
    else:
        turned = Rotation.from_euler("xyz", values[known], degrees=True)
    quaternions = np.full((len(table), 4), np.nan)
    quaternions[known] = turned.as_quat(scalar_first=True)
    return quaternions
