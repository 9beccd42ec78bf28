"""OpenSim's MOT and STO tables."""

import re
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits, sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import FORCE_UNIT, Recording, wrench
from nmsgarment.io.units import analog_series, metres_per_unit, to_si
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

# The file says only `inDegrees`, so the names must tell rotations from translations and forces.
_ROTATION = re.compile(r"(angle|flexion|adduction|rotation|tilt|list|extension|bending)(_[rl])?$", re.IGNORECASE)
_SHORT_ROTATION = re.compile(r".*_(flex|add|rot|sup|dev)(_[rl])?", re.IGNORECASE)  # or a muscle, such as R_ADD
_LEG_ANGLE = re.compile(r"(knee_angle|hip_flexion|ankle_angle)_[rl]", re.IGNORECASE)
_FORCE_X = re.compile(r"(.*)force(.*?)_?vx", re.IGNORECASE)
_ADAPTER_FORCE_X = re.compile(r"f(\d+)_([1x])", re.IGNORECASE)  # as OpenSim's C3DFileAdapter names it
_PARTS = {"vec3": ("1", "2", "3"), "quaternion": ("q0", "q1", "q2", "q3")}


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
    preamble, body = "\n".join(lines[:end]).lower(), lines[header + 1 :]
    if kind := re.search(r"datatype\s*=\s*(vec3|quaternion)", preamble):  # each cell is x,y,z or w,x,y,z
        labels = [labels[0], *(f"{label}_{part}" for label in labels[1:] for part in _PARTS[kind[1]])]
        body = [line.replace(",", "\t") for line in body]
    table = text.numbers(text.rows(body, None if separator == "\t" else separator), len(labels), header + 2)
    announced = re.search(r"(?:nrows\s*=|datarows)\W*(\d+)", preamble)
    notes = limits.check_rows(float(announced[1]) if announced else 0, len(table), "nRows")
    even = sampling.evenly(table[:, 0], table)
    stated = re.search(r"indegrees\s*=\s*(\w+)", preamble)
    forces, rest = split_forces(labels[1:], even.values[:, 1:], even.rate_hz, even.start_s)
    analog, notes = None, notes + even.notes
    if rest:
        names, values = [labels[column + 1] for column in rest], even.values[:, np.add(rest, 1)]
        if stated:
            degrees = stated[1] == "yes"
        elif seem_degrees(names, values) not in (None, degrees) and (degrees or "pelvis_ty" in names):
            degrees = not degrees  # CEINMS names torques as angles too, but not the pelvis
            unit = "degrees" if degrees else "radians"
            message = f"The header has no inDegrees line. By their size the angles are in {unit}, and so are read."
            notes.append(Note("unit-assumed", message))
        units = [("deg" if degrees else "rad") if turns else "" for turns in are_rotations(names)]
        analog = analog_series(values, names, units, even.rate_hz, even.start_s)
    return Recording(forces=forces, analog=analog, typed_notes=notes)


def split_forces(
    labels: list[str], table: np.ndarray, rate_hz: float, start_s: float
) -> tuple[TimeSeries | None, list[int]]:
    """The plates' wrenches, if there are columns with OpenSim's names for those, and the other columns."""
    plates, used = _ground_reactions(labels, table)
    rest = [column for column in range(len(labels)) if column not in used]
    if not plates:
        return None, rest
    data = np.stack(list(plates.values()), axis=1)
    return TimeSeries(data=data, channels=tuple(plates), rate_hz=rate_hz, start_s=start_s, unit=FORCE_UNIT), rest


def are_rotations(names: list[str]) -> list[bool]:
    """A short name is an angle among a model's other coordinates, or if it starts with a hinge joint."""
    among_angles = any(map(_LEG_ANGLE.fullmatch, names))
    return [
        bool(_ROTATION.search(name))
        or bool(_SHORT_ROTATION.fullmatch(name) and (among_angles or re.match("knee|ankle|elbow|wrist", name, re.I)))
        for name in names
    ]


def seem_degrees(names: list[str], values: np.ndarray) -> bool | None:
    """No leg joint turns by over π radians, and a leg that moves at all turns by over π degrees."""
    angles = np.abs(values[:, [bool(_LEG_ANGLE.fullmatch(name)) for name in names]])
    return bool(np.nanmax(angles) > np.pi) if np.isfinite(angles).any() else None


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
    digits = ["%.16g" if abs(series.start_s) > 1e5 else "%.10g", *["%.10g"] * len(series.channels)]  # for Unix time
    row = "\t".join(digits) + "\n"
    with path.open("w", encoding="utf-8") as file:
        file.write("\n".join(header) + "\n")
        for block in np.array_split(table, len(table) // 1000 + 1):  # twice as quick as savetxt's one row at a time
            file.write(row * len(block) % tuple(block.ravel().tolist()))


def _short(label: str) -> str:
    """/jointset/knee_r/knee_angle_r/value is knee_angle_r."""
    return label.split("/")[-2] if label.startswith("/jointset/") and label.endswith("/value") else label


def _ground_reactions(labels: list[str], table: np.ndarray) -> tuple[dict[str, np.ndarray], set[int]]:
    """The wrench of each ..force..v[xyz], ..force..p[xyz], ..torque..[xyz] or f1, p1, m1 group, and their columns."""
    column_of = {label.lower().replace("_", ""): column for column, label in enumerate(labels)}

    def triple(*stems: str, axes: str = "xyz") -> list[int]:
        options = ([f"{stem}{axis}".lower().replace("_", "") for axis in axes] for stem in stems)
        return next(([column_of[k] for k in keys] for keys in options if set(keys) <= column_of.keys()), [])

    groups = {}
    for match in filter(None, map(_FORCE_X.fullmatch, labels)):
        before, after = match.groups()
        torque = triple(*(f"{before}{word}{after}{m}" for word in ("torque", "moment") for m in ("", "m")))
        groups[f"{before}force{after}"] = triple(f"{before}force{after}v"), triple(f"{before}force{after}p"), torque
    for match in filter(None, map(_ADAPTER_FORCE_X.fullmatch, labels)):
        force, point, torque = (triple(f"{q}{match[1]}", axes="123" if match[2] == "1" else "xyz") for q in "fpm")
        groups[f"f{match[1]}"] = force, point, torque

    plates, used = {}, set()
    for name, (force, point, torque) in groups.items():
        if force and point:
            force_n = table[:, force]
            to_m = metres_per_unit("", table[np.linalg.norm(force_n, axis=1) > 100][:, point])
            free_torque = table[:, torque] if torque else np.zeros_like(force_n)
            plates[name] = wrench(force_n, table[:, point] * to_m, free_torque * to_m)
            used |= {*force, *point, *torque}
    return plates, used
