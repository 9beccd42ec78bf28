"""C3D through ezc3d: markers, force plates, analog channels and events on one clock."""

import shutil
import struct
import tempfile
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import ezc3d
import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import FORCE_UNIT, Event, Recording, wrench
from nmsgarment.io.text import decode
from nmsgarment.io.units import analog_series, marker_series, metres_per_unit
from nmsgarment.signals import TimeSeries

_MODEL_OUTPUTS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS", "MODELED_MARKERS")
_INTEL, _DEC, _SGI = 84, 85, 86


def read(path: Path, options: FileOptions) -> Recording:
    _check_header(path)
    file = _open(path)
    parameters, header = file["parameters"], file["header"]["points"]
    rate_hz = float(header["frame_rate"])
    if not 0 < rate_hz < np.inf:
        raise InputError("it states no frame rate", "Export it again from the capture software.")
    start_s = header["first_frame"] / rate_hz

    points = file["data"]["points"][:3].transpose(2, 1, 0)
    labels = _labels(parameters, "POINT", points.shape[1])
    outputs = {name for kind in _MODEL_OUTPUTS for name in _strings(parameters, "POINT", kind)}
    keep = [index for index, label in enumerate(labels) if label not in outputs]
    to_m = metres_per_unit("".join(_strings(parameters, "POINT", "UNITS")[:1]), points[:, keep])
    markers = marker_series(points[:, keep] * to_m, [labels[i] for i in keep], rate_hz, start_s) if keep else None

    values = file["data"]["analogs"][0].T
    analog = None
    if values.size:
        units = (_strings(parameters, "ANALOG", "UNITS") + [""] * values.shape[1])[: values.shape[1]]
        names = _labels(parameters, "ANALOG", values.shape[1])
        analog = analog_series(values, names, units, float(file["header"]["analogs"]["frame_rate"]), start_s)
    recording = Recording(markers=markers, analog=analog, events=_events(parameters))
    return recording if analog is None else _with_plates(recording, file, analog, to_m)


def write(path: Path, markers: TimeSeries, forces: TimeSeries | None, corners_m: np.ndarray | None) -> None:
    """In millimetres, with type-2 plates whose origins are at the centres of their surfaces."""
    file = ezc3d.c3d()
    file["header"]["points"]["first_frame"] = round(markers.start_s * markers.rate_hz)
    for name, value in (("RATE", [markers.rate_hz]), ("UNITS", ["mm"]), ("LABELS", markers.channels)):
        file["parameters"]["POINT"][name]["value"] = value
    homogeneous = np.concatenate([markers.data * 1000, np.ones((*markers.data.shape[:2], 1))], axis=-1)
    file["data"]["points"] = homogeneous.transpose(2, 1, 0)
    if forces is not None and corners_m is not None:
        plates = len(corners_m)
        channels = []
        for corners, plate in zip(corners_m, forces.data.transpose(1, 0, 2), strict=True):
            x, y = (edge / np.linalg.norm(edge) for edge in (corners[0] - corners[1], corners[0] - corners[3]))
            axes = np.column_stack([x, y, np.cross(x, y)])
            moment_nm = plate[:, 3:] - np.cross(corners.mean(axis=0), plate[:, :3])
            channels += [plate[:, :3] @ axes, 1000 * moment_nm @ axes]
        analog = file["parameters"]["ANALOG"]
        analog["RATE"]["value"] = [forces.rate_hz]
        analog["LABELS"]["value"] = [f"{q}{axis}{n + 1}" for n in range(plates) for q in "FM" for axis in "xyz"]
        analog["UNITS"]["value"] = (["N"] * 3 + ["Nmm"] * 3) * plates
        file["data"]["analogs"] = np.hstack(channels).T[None]
        group = file["parameters"]["FORCE_PLATFORM"]
        group["USED"]["value"] = np.array([plates])
        group["TYPE"]["value"] = np.full(plates, 2)
        group["CHANNEL"]["value"] = np.arange(1, 6 * plates + 1).reshape(plates, 6).T
        group["CORNERS"]["value"] = 1000 * corners_m.T
        group["ORIGIN"]["value"] = np.zeros((3, plates))
    with tempfile.TemporaryDirectory() as folder:  # ezc3d cannot open every path that Python can
        file.write(staged := str(Path(folder) / "trial.c3d"))
        shutil.copyfile(staged, path)


def _check_header(path: Path) -> None:
    """ezc3d trusts the header, and reads a file that is cut short as if it were whole."""
    with path.open("rb") as file:
        header = file.read(512)
        if len(header) < 512 or header[1] != 0x50 or header[0] == 0:
            raise InputError("it has no C3D header", "Export it again from the capture software.")
        file.seek(512 * (header[0] - 1) + 3)
        processor = int.from_bytes(file.read(1))
    if processor == _SGI:
        raise InputError("it is in SGI (MIPS) byte order", "Export it in Intel byte order.")
    points, analog_values, first, last, _, scale, data_block = struct.unpack_from("<5H4sH", header, 2)
    stored_as_floats = scale[1 if processor == _DEC else 3] & 0x80  # the sign bit of the scale
    data_bytes = (last - first + 1) * (4 * points + analog_values) * (4 if stored_as_floats else 2)
    if processor not in (_INTEL, _DEC) or path.stat().st_size < 512 * (data_block - 1) + data_bytes:
        raise InputError("it is cut short or damaged", "Copy or export it again.")


def _open(path: Path) -> Any:
    try:
        if str(path).isascii():
            return ezc3d.c3d(str(path))
        with tempfile.TemporaryDirectory() as folder:
            return ezc3d.c3d(str(shutil.copyfile(path, Path(folder) / "trial.c3d")))
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"ezc3d cannot read it ({error})", "Export it again from the capture software.") from error


def _strings(parameters: Any, group: str, name: str) -> list[str]:
    """A parameter holds at most 255 entries, and goes on as NAME2, NAME3 and so on."""
    held = parameters.get(group, {})
    parts = takewhile(held.__contains__, (name if part == 1 else f"{name}{part}" for part in count(1)))
    texts = (str(text) for part in parts for text in held[part]["value"])
    return [decode(text.encode("utf-8", "surrogateescape")).strip() for text in texts]


def _labels(parameters: Any, group: str, size: int) -> list[str]:
    labels = (_strings(parameters, group, "LABELS") + [""] * size)[:size]
    return [label or f"unnamed{index + 1}" for index, label in enumerate(labels)]


def _events(parameters: Any) -> tuple[Event, ...]:
    labels = _strings(parameters, "EVENT", "LABELS")
    times = np.asarray(parameters.get("EVENT", {}).get("TIMES", {}).get("value", []))
    if not labels or times.ndim == 0 or len(times) != 2:
        return ()
    minutes, seconds = times.reshape(2, -1)
    contexts = _strings(parameters, "EVENT", "CONTEXTS") + [""] * len(labels)
    events = map(Event, (60 * minutes + seconds).tolist(), labels, contexts)
    return tuple(sorted(events, key=lambda event: event.time_s))


def _with_plates(recording: Recording, file: Any, analog: TimeSeries, to_m: float) -> Recording:
    group = file["parameters"].get("FORCE_PLATFORM", {})
    used = int(sum(group.get("USED", {}).get("value", [])))
    if not used:
        return recording
    # Unusable plates are a note, not an error: the markers and EMG still serve `predict`.
    if other := [int(kind) for kind in group["TYPE"]["value"][:used] if kind not in (1, 2, 3, 4)]:
        return replace(recording, notes=[f"Force plates of type {other[0]} are not supported, only types 1 to 4."])
    try:
        plates = ezc3d.c3d.Data(file.c3d_swig, True)["platform"]
    except (RuntimeError, ValueError, IndexError) as error:
        return replace(recording, notes=[f"The force plates cannot be read ({error})."])
    # Not ezc3d's `moment`: that has the opposite sign for type 1, and lacks Kistler's correction for type 3.
    wrenches = [wrench(p["force"].T, p["center_of_pressure"].T * to_m, p["Tz"].T * to_m) for p in plates]
    names = tuple(f"plate{number + 1}" for number in range(len(plates)))
    forces = replace(analog, data=np.stack(wrenches, axis=1), channels=names, unit=FORCE_UNIT)
    corners_m = np.array([plate["corners"].T * to_m for plate in plates])
    return replace(recording, forces=forces, plate_corners_m=corners_m)
