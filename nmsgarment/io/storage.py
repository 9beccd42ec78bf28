"""OpenSim's MOT and STO tables."""

import re
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import FORCE_UNIT, Recording, wrench
from nmsgarment.io.units import analog_series, metres_per_unit, to_si
from nmsgarment.signals import TimeSeries

# The file says only `inDegrees`, so the names must tell rotations from translations and forces.
_ROTATION = re.compile(
    r"(angle|flexion|adduction|rotation|tilt|list|extension|bending|_flex|_add|_rot|_sup|_dev)(_[rl])?$",
    re.IGNORECASE,
)
_FORCE_X = re.compile(r"(.*)force(.*?)_?vx", re.IGNORECASE)


def read_motion(lines: list[str], options: FileOptions) -> Recording:
    """Files from before `inDegrees` existed hold degrees if they are motions."""
    return read(lines, options, degrees=True)


def read(lines: list[str], options: FileOptions, *, degrees: bool = False) -> Recording:
    end = next((i for i, line in enumerate(lines) if line.strip(' \t;,|"').lower() == "endheader"), None)
    filled = (i for i in range(len(lines) if end is None else end + 1, len(lines)) if not text.is_blank(lines[i]))
    header = next(filled, None)
    if header is None:
        raise InputError("it has no 'endheader' line followed by column names", "Export it as an OpenSim table.")
    separator = text.separator_of(lines[header])
    labels = [_short(cell) for cell in text.cells(lines[header].strip(), separator)]
    if labels[0].lower() != "time":
        raise InputError(f"its first column is '{labels[0]}'", "The first column must be 'time', in seconds.")
    rows = text.rows(lines[header + 1 :], None if separator == "\t" else separator)
    table = text.numbers(rows, len(labels), header + 2)
    rate_hz, start_s = text.clock(table[:, 0])

    preamble = "\n".join(lines[:end]).lower()
    stated = re.search(r"indegrees\s*=\s*(\w+)", preamble)
    degrees = stated[1] == "yes" if stated else degrees
    announced = re.search(r"(?:nrows\s*=|datarows)\W*(\d+)", preamble)
    notes = limits.check_rows(float(announced[1]) if announced else 0, len(table), "nRows")

    plates, used = _ground_reactions(labels, table)
    forces = analog = None
    if plates:
        data = np.stack(list(plates.values()), axis=1)
        forces = TimeSeries(data=data, channels=tuple(plates), rate_hz=rate_hz, start_s=start_s, unit=FORCE_UNIT)
    if rest := [column for column in range(1, len(labels)) if column not in used]:
        names = [labels[column] for column in rest]
        units = [("deg" if degrees else "rad") if _ROTATION.search(name) else "" for name in names]
        analog = analog_series(table[:, rest], names, units, rate_hz, start_s)
    return Recording(forces=forces, analog=analog, notes=notes)


def write(path: Path, series: TimeSeries, title: str | None = None, *, convert: bool = True) -> None:
    """With `convert`, channels in radians are written in degrees, as OpenSim's own tools do."""
    rotations = np.array([convert and unit == "rad" for unit in series.units])
    in_degrees = rotations.any() or any(unit != "rad" and to_si(unit)[0] == "rad" for unit in series.units)
    header = [
        title or path.stem,
        "version=1",
        f"nRows={len(series)}",
        f"nColumns={len(series.channels) + 1}",
        f"inDegrees={'yes' if in_degrees else 'no'}",
        "endheader",
        "\t".join(["time", *series.channels]),
    ]
    table = np.column_stack([series.time_s, np.where(rotations, np.degrees(series.data), series.data)])
    np.savetxt(path, table, fmt="%.10g", delimiter="\t", header="\n".join(header), comments="", encoding="utf-8")


def _short(label: str) -> str:
    """/jointset/knee_r/knee_angle_r/value is knee_angle_r."""
    return label.split("/")[-2] if label.startswith("/jointset/") and label.endswith("/value") else label


def _ground_reactions(labels: list[str], table: np.ndarray) -> tuple[dict[str, np.ndarray], set[int]]:
    """The wrench of each ..force..v[xyz], ..force..p[xyz], ..torque..[xyz] group, and the columns used."""
    column_of = {label.lower().replace("_", ""): column for column, label in enumerate(labels)}

    def triple(*stems: str) -> list[int]:
        options = ([f"{stem}{axis}".lower().replace("_", "") for axis in "xyz"] for stem in stems)
        return next(([column_of[k] for k in keys] for keys in options if set(keys) <= column_of.keys()), [])

    plates, used = {}, set()
    for match in filter(None, map(_FORCE_X.fullmatch, labels)):
        before, after = match.groups()
        force, point = triple(f"{before}force{after}v"), triple(f"{before}force{after}p")
        torque = triple(*(f"{before}{word}{after}{m}" for word in ("torque", "moment") for m in ("", "m")))
        if not (force and point):
            continue
        force_n = table[:, force]
        to_m = metres_per_unit("", table[np.linalg.norm(force_n, axis=1) > 100][:, point])
        free_torque = table[:, torque] if torque else np.zeros_like(force_n)
        plates[f"{before}force{after}"] = wrench(force_n, table[:, point] * to_m, free_torque * to_m)
        used |= {*force, *point, *torque}
    return plates, used
