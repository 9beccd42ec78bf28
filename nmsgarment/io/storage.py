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
_LONGEST_ARM_M = 0.7  # of a free torque over its force
_PARTS = {"vec3": ("1", "2", "3"), "quaternion": ("q0", "q1", "q2", "q3")}


def read_motion(lines: list[str], options: FileOptions) -> Recording:
    """Read a MOT file. One from before `inDegrees` existed is taken to hold degrees."""
    return read(lines, options, degrees=True)


def read(lines: list[str], options: FileOptions, *, degrees: bool = False) -> Recording:
    """Read an OpenSim table. `degrees` is what to expect of its angles if the header has no `inDegrees`."""
    end = next((i for i, line in enumerate(lines) if line.strip(' \t;,|"').lower() == "endheader"), None)
    header = None
    if end is not None:
        header = next((i for i in range(end + 1, len(lines)) if not text.is_blank(lines[i])), None)
    if header is None:
        raise InputError("it has no 'endheader' line followed by column names", "Export it as an OpenSim table.")
    separator = text.separator_of(lines[header])
    labels = [_short(cell) for cell in text.cells(lines[header].strip(), separator)]
    if labels[0].lower() != "time":
        raise InputError(f"its first column is '{labels[0]}'", "The first column must be 'time', in seconds.")
    preamble = "\n".join(lines[:end]).lower()
    body = lines[header + 1 :]
    kind = re.search(r"datatype\s*=\s*(vec3|quaternion)", preamble)
    if kind:  # each cell is x,y,z or w,x,y,z
        labels = [labels[0], *(f"{label}_{part}" for label in labels[1:] for part in _PARTS[kind[1]])]
        body = [line.replace(",", "\t") for line in body]
    table = text.numbers(text.rows(body, None if separator == "\t" else separator), len(labels), header + 2)
    announced = re.search(r"(?:nrows\s*=|datarows)\W*(\d+)", preamble)
    notes = limits.check_rows(float(announced[1]) if announced else 0, len(table), "nRows")
    even = sampling.evenly(table[:, 0], table)
    notes += even.notes
    forces, rest = split_forces(labels[1:], even.values[:, 1:], even.rate_hz, even.start_s, notes)
    if not rest:
        return Recording(forces=forces, typed_notes=notes)
    names = [labels[column + 1] for column in rest]
    values = even.values[:, np.add(rest, 1)]
    angle_unit, on_unit = _angle_unit(preamble, names, values, degrees=degrees)
    units = [angle_unit if turns else "" for turns in are_rotations(names)]
    analog = analog_series(values, names, units, even.rate_hz, even.start_s)
    return Recording(forces=forces, analog=analog, typed_notes=notes + on_unit)


def _angle_unit(preamble: str, names: list[str], values: np.ndarray, *, degrees: bool) -> tuple[str, list[Note]]:
    """Return "deg" or "rad", with a note if the angles' size overrules what `degrees` expects."""
    stated = re.search(r"indegrees\s*=\s*(\w+)", preamble)
    notes = []
    if stated:
        degrees = stated[1] == "yes"
    elif seem_degrees(names, values) not in (None, degrees) and (degrees or "pelvis_ty" in names):
        degrees = not degrees  # CEINMS names torques as angles too, but not the pelvis
        unit = "degrees" if degrees else "radians"
        message = f"The header has no inDegrees line. By their size the angles are in {unit}, and so are read."
        notes.append(Note("unit-assumed", message))
    return "deg" if degrees else "rad", notes


def split_forces(
    labels: list[str], table: np.ndarray, rate_hz: float, start_s: float, notes: list[Note]
) -> tuple[TimeSeries | None, list[int]]:
    """Return the plates' wrenches, if columns have OpenSim's names for those, and the indices of the other columns.

    A unit that is corrected is added to `notes`.
    """
    plates, used = _ground_reactions(labels, table, notes)
    rest = [column for column in range(len(labels)) if column not in used]
    if not plates:
        return None, rest
    data = np.stack(list(plates.values()), axis=1)
    return TimeSeries(data=data, channels=tuple(plates), rate_hz=rate_hz, start_s=start_s, unit=FORCE_UNIT), rest


def are_rotations(names: list[str]) -> list[bool]:
    """Tell for each column whether its name is an angle's.

    A short name, such as `arm_flex_r`, counts only among other coordinates, or if it starts with a hinge joint.
    """
    among_angles = any(map(_LEG_ANGLE.fullmatch, names))

    def is_rotation(name: str) -> bool:
        if _ROTATION.search(name):
            return True
        is_hinge = name.lower().startswith(("knee", "ankle", "elbow", "wrist"))
        return bool(_SHORT_ROTATION.fullmatch(name)) and (among_angles or is_hinge)

    return [is_rotation(name) for name in names]


def seem_degrees(names: list[str], values: np.ndarray) -> bool | None:
    """Tell whether the leg's angles are in degrees, or return None if there are none.

    No leg joint turns by over π radians, and a leg that moves at all turns by over π degrees.
    """
    angles = np.abs(values[:, [bool(_LEG_ANGLE.fullmatch(name)) for name in names]])
    return bool(np.nanmax(angles) > np.pi) if np.isfinite(angles).any() else None


def write(path: Path, series: TimeSeries, title: str | None = None, *, convert: bool = True) -> None:
    """Write an OpenSim table. With `convert`, channels in radians are written in degrees, as OpenSim's tools do."""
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
    time_format = "%.16g" if abs(series.start_s) > 1e5 else "%.10g"  # a Unix time needs more digits
    row = time_format + "\t%.10g" * len(series.channels) + "\n"
    with path.open("w", encoding="utf-8") as file:
        file.write("\n".join(header) + "\n")
        for block in np.array_split(table, len(table) // 1000 + 1):  # twice as quick as savetxt's one row at a time
            file.write(row * len(block) % tuple(block.ravel().tolist()))


def _short(label: str) -> str:
    """Shorten a state's path to its coordinate: /jointset/knee_r/knee_angle_r/value becomes knee_angle_r."""
    return label.split("/")[-2] if label.startswith("/jointset/") and label.endswith("/value") else label


def _ground_reactions(
    labels: list[str], table: np.ndarray, notes: list[Note]
) -> tuple[dict[str, np.ndarray], set[int]]:
    """Return each plate's wrench by name, and the columns that went into them.

    A plate's columns are ..force..v[xyz], ..force..p[xyz] and ..torque..[xyz], or f1, p1 and m1.
    """
    column_of = {label.lower().replace("_", ""): column for column, label in enumerate(labels)}

    def triple(*stems: str, axes: str = "xyz") -> list[int]:
        """Return the three columns of the first of `stems` that has them all, or else none."""
        for stem in stems:
            keys = [f"{stem}{axis}".lower().replace("_", "") for axis in axes]
            if all(key in column_of for key in keys):
                return [column_of[key] for key in keys]
        return []

    groups = {}
    for match in filter(None, map(_FORCE_X.fullmatch, labels)):
        before, after = match.groups()
        torque = triple(*(f"{before}{word}{after}{m}" for word in ("torque", "moment") for m in ("", "m")))
        groups[f"{before}force{after}"] = triple(f"{before}force{after}v"), triple(f"{before}force{after}p"), torque
    for match in filter(None, map(_ADAPTER_FORCE_X.fullmatch, labels)):
        axes = "123" if match[2] == "1" else "xyz"
        force, point, torque = (triple(f"{letter}{match[1]}", axes=axes) for letter in "fpm")
        groups[f"f{match[1]}"] = force, point, torque

    plates = {}
    used = set()
    for name, (force, point, torque) in groups.items():
        if force and point:
            force_n = table[:, force]
            loaded = np.linalg.norm(force_n, axis=1) > 100
            to_m = metres_per_unit("", table[loaded][:, point])
            point_m = table[:, point] * to_m
            free_torque_nm = table[:, torque] * to_m if torque else np.zeros_like(force_n)
            factor = _free_torque_factor(force_n[loaded], point_m[loaded], free_torque_nm[loaded])
            if factor != 1:
                unit = "N·mm" if factor * to_m < 1 else "N·m"
                message = f"By its size the free torque of {name} is in {unit}, unlike its point, and so is read."
                notes.append(Note("plate-corrected", message, signals=(name,)))
            plates[name] = wrench(force_n, point_m, factor * free_torque_nm)
            used |= {*force, *point, *torque}
    return plates, used


def _free_torque_factor(force_n: np.ndarray, point_m: np.ndarray, torque_nm: np.ndarray) -> float:
    """Return what corrects a free torque that is not in the unit of its point, or else 1.

    Friction under a foot gives a torque of the force times a few millimetres or centimetres. If the point never
    moves, the torque is the whole moment about it, and may have any size.
    """
    arms_m = np.linalg.norm(torque_nm, axis=1) / np.linalg.norm(force_n, axis=1)
    known = np.isfinite(arms_m) & np.isfinite(point_m).all(axis=1)
    if not known.any() or not np.ptp(point_m[known], axis=0).any():
        return 1.0
    arm_m = np.percentile(arms_m[known], 90)
    if arm_m > _LONGEST_ARM_M:
        return 1e-3
    return 1e3 if _LONGEST_ARM_M / 1e6 < arm_m < _LONGEST_ARM_M / 1e4 else 1.0
