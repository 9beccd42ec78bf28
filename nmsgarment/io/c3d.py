"""C3D: markers, force plates, analog channels and events on one clock.

ezc3d writes it, and the tests compare with ezc3d's reading. Reading is done here because ezc3d refuses SGI files and
float offsets, trusts a damaged header, and can crash the interpreter on one.
"""

import math
import re
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import c3d_plates, limits
from nmsgarment.io.c3d_parameters import DEC, INTEL, SGI, Parameters, floats, integers
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import FORCE_UNIT, Event, Recording
from nmsgarment.io.text import decode
from nmsgarment.io.units import analog_series, marker_series, metres_per_unit
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_MODEL_OUTPUTS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS", "MODELED_MARKERS")
_UNLISTED_OUTPUT = re.compile(r"(Angles?|Moment|Power|Force|GRF)(_\w{1,3})?$")
_BLOCK = 512  # bytes
_WORD = 65536  # the number of values that 16 bits hold
_SIGNATURE = 0x50  # the second byte of every C3D file
_MOST_DRIFT_S = 0.005  # over the recording
_MOST_HEADER_EVENTS = 18


@dataclass(frozen=True)
class _C3dHeader:
    """What the first block of a C3D file states."""

    processor: int  # the number format: INTEL, DEC or SGI
    points: int
    analog_values: int  # in one frame, of all channels together
    analog_samples: int  # in one frame, of one channel
    first_frame: int
    last_frame: int
    scale: float  # of positions that are integers; negative if the data are floats
    rate_hz: float
    parameters_at: int  # the byte at which that section starts
    data_at: int

    @property
    def has_floats(self) -> bool:
        return self.scale < 0


def read(path: Path, options: FileOptions) -> Recording:
    """Read a C3D file's markers, analog channels, force plates and events."""
    raw = path.read_bytes()
    header = _header(raw)
    parameters = Parameters.parse(raw[header.parameters_at : header.data_at], header.processor, options.encoding)
    rate_hz = header.rate_hz or parameters.number("POINT:RATE")
    if not 0 < rate_hz < np.inf:
        raise InputError("it states no frame rate", "Export it again from the capture software.")
    if not (header.points or header.analog_values):
        raise _without_points(header, parameters)
    first_frame, table = _frame_table(raw, header, parameters)
    start_s = (first_frame - 1) / rate_hz

    markers, to_m = _markers(table, header, parameters, rate_hz, start_s)
    mass_kg = parameters.number("PROCESSING:BODYMASS") or parameters.number("SUBJECT:WEIGHT") or None
    events = _events(parameters) or _header_events(raw, header.processor, options.encoding)
    recording = Recording(markers=markers, events=events, mass_kg=mass_kg)
    if not header.analog_values:
        return recording

    analog = _analog(table, header, parameters, rate_hz, start_s)
    fault = _two_rates(analog, parameters.number("ANALOG:RATE"), rate_hz, options)
    if fault:
        if not options.rate_hz:
            note = Note("analogs-left-out", f"Forces and channels are left out: {fault.cause}.")
            return replace(recording, typed_notes=[note], analog_fault=fault)
        analog = replace(analog, rate_hz=options.rate_hz)
    return _with_plates(replace(recording, analog=analog), analog, parameters, to_m, rate_hz)


def _without_points(header: _C3dHeader, parameters: Parameters) -> InputError:
    """Say what a file with no points and no channels holds. Markerless systems, such as Theia3D, write rotations."""
    segments = parameters.number("ROTATION:USED")
    if not segments:
        return InputError("it holds no markers and no analog channels", "Export it with its signals.")
    frames = parameters.number("POINT:FRAMES", header.last_frame - header.first_frame + 1)
    cause = f"it has {segments:.0f} segments' rotations in {frames:.0f} frames, and no markers"
    return InputError(cause, "Export virtual markers, or the joint angles as an OpenSim MOT file.")


def _header(raw: bytes) -> _C3dHeader:
    """Parse the first block, and check that the sections that it points to are inside the file."""
    if len(raw) < _BLOCK or raw[1] != _SIGNATURE or raw[0] == 0:
        raise InputError("it has no C3D header", "Export it again from the capture software.")
    parameters_at = _BLOCK * (raw[0] - 1)
    if len(raw) < parameters_at + 4 or raw[parameters_at + 3] not in (INTEL, DEC, SGI):
        raise limits.cut_short("it has no parameters")
    processor = raw[parameters_at + 3]
    words = integers(raw[:20], processor).astype(int) % _WORD
    _, points, analog_values, first_frame, last_frame, _, _, _, data_block, analog_samples = words.tolist()
    data_at = _BLOCK * (data_block - 1)
    if not parameters_at < data_at <= len(raw):
        raise limits.cut_short("its data do not start inside it")
    return _C3dHeader(
        processor=processor,
        points=points,
        analog_values=analog_values,
        analog_samples=analog_samples,
        first_frame=first_frame,
        last_frame=last_frame,
        scale=float(floats(raw[12:16], processor)[0]),
        rate_hz=float(floats(raw[20:24], processor)[0]),
        parameters_at=parameters_at,
        data_at=data_at,
    )


def _frame_table(raw: bytes, header: _C3dHeader, parameters: Parameters) -> tuple[int, np.ndarray]:
    """Return the number of the first frame, and a row for each frame: four values a point, then the analog values."""
    width = 4 * header.points + header.analog_values
    frame_bytes = max(1, width * (4 if header.has_floats else 2))
    data = memoryview(raw)[header.data_at :]
    first_frame, frames = _frames(parameters, header.first_frame, header.last_frame, data, frame_bytes)
    limits.check_size(frames * width, 1)
    convert = floats if header.has_floats else integers
    return first_frame, convert(data[: frames * frame_bytes], header.processor).reshape(frames, width)


def _markers(
    table: np.ndarray, header: _C3dHeader, parameters: Parameters, rate_hz: float, start_s: float
) -> tuple[TimeSeries | None, float]:
    """Return the points that are markers and not a model's outputs, and the metres in the file's unit of length."""
    tracks = table[:, : 4 * header.points].reshape(len(table), header.points, 4)
    labels = _labels(parameters, "POINT", header.points)
    outputs = {name for kind in _MODEL_OUTPUTS for name in parameters.strings(f"POINT:{kind}")}
    keep = [i for i, label in enumerate(labels) if label not in outputs and not _UNLISTED_OUTPUT.search(label)]
    hidden = tracks[:, keep, 3:] < 0
    scale = 1 if header.has_floats else header.scale
    positions = np.where(hidden, np.nan, tracks[:, keep, :3].astype(float)) * scale
    stated_unit = "".join(parameters.strings("POINT:UNITS")[:1])
    if not keep:
        return None, metres_per_unit(stated_unit, parameters.numbers("FORCE_PLATFORM:CORNERS"))
    to_m = metres_per_unit(stated_unit, positions)
    people = _people(parameters)
    names = [_with_person(labels[i], people) for i in keep]
    return marker_series(positions * to_m, names, rate_hz, start_s), to_m


def _analog(
    table: np.ndarray, header: _C3dHeader, parameters: Parameters, frame_rate_hz: float, start_s: float
) -> TimeSeries:
    """Return the analog channels, in the file's units."""
    by_header = header.analog_values // max(header.analog_samples, 1)
    channels = int(parameters.number("ANALOG:USED", by_header)) % _WORD
    if not channels or header.analog_values % channels:
        raise limits.cut_short(f"{header.analog_values} analog values in a frame do not make {channels} channels")
    values = _scaled(table[:, 4 * header.points :].reshape(-1, channels), parameters)
    units = (parameters.strings("ANALOG:UNITS") + [""] * channels)[:channels]
    people = _people(parameters)
    names = [_without_person(label, people) for label in _labels(parameters, "ANALOG", channels)]
    return analog_series(values, names, units, frame_rate_hz * (header.analog_values // channels), start_s)


def _two_rates(analog: TimeSeries, stated_hz: float, frame_rate_hz: float, options: FileOptions) -> InputError | None:
    """Return an error if the samples in a frame and ANALOG:RATE give different rates. Nothing tells which is right."""
    per_frame = analog.rate_hz / frame_rate_hz
    if stated_hz <= 0 or round(stated_hz) == round(per_frame):  # which some programs write there
        return None
    if abs(analog.rate_hz / stated_hz - 1) * len(analog) / analog.rate_hz < _MOST_DRIFT_S:
        return None
    return InputError(
        f"the two analog rates disagree: ANALOG:RATE is {stated_hz:g} Hz, but {per_frame:.0f} samples in each of "
        f"{frame_rate_hz:g} frames a second are {analog.rate_hz:g} Hz",
        f"Export it with a whole number of samples a frame, or give the true rate. {options.how_to_state('rate_hz')}",
    )


def _frames(parameters: Parameters, first: int, last: int, data: memoryview, frame_bytes: int) -> tuple[int, int]:
    """Return the first frame's number, from 1, and the count of frames. The header's 16 bits end at frame 65,535."""
    frames = (last - first + 1) % _WORD
    held = len(data) // frame_bytes
    start = parameters.numbers("TRIAL:ACTUAL_START_FIELD") % _WORD
    end = parameters.numbers("TRIAL:ACTUAL_END_FIELD") % _WORD
    counted = max(parameters.number("POINT:LONG_FRAMES"), parameters.number("POINT:FRAMES"))
    if len(start) == len(end) == 2 and end[1]:  # two words each
        first = int(start @ [1, _WORD])
        frames = int((end - start) @ [1, _WORD]) + 1
    elif counted >= _WORD:
        frames = int(counted)
    elif last == _WORD - 1:  # all that is there, but for the zeros that fill the last block
        tail = bytes(data[1 - _BLOCK :])
        padding = len(tail) - len(tail.rstrip(b"\0"))
        filled = math.ceil((len(data) - padding) / frame_bytes)
        frames = max(frames, min(held, filled))
    if not 0 < frames <= held:
        raise limits.cut_short(f"its header announces {frames} frames, and {held} are there")
    return max(first, 1), frames


def _scaled(counts: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Convert the analog converter's counts, (time, channel), to the channels' units."""
    size = counts.shape[1]
    scales = np.concatenate([parameters.numbers("ANALOG:SCALE"), np.ones(size)])[:size]
    offsets = np.concatenate([parameters.numbers("ANALOG:OFFSET"), np.zeros(size)])[:size]
    values = counts.astype(float)
    if "UNSIGNED" in "".join(parameters.strings("ANALOG:FORMAT")).upper():
        offsets %= _WORD
        if counts.dtype.kind == "i":
            values %= _WORD
    return (values - offsets) * scales * parameters.number("ANALOG:GEN_SCALE", 1)


def _labels(parameters: Parameters, group: str, size: int) -> list[str]:
    labels = (parameters.strings(f"{group}:LABELS") + [""] * size)[:size]
    return [label or f"unnamed{index + 1}" for index, label in enumerate(labels)]


def _people(parameters: Parameters) -> list[str]:
    """Return the names of the people in the file, the longest first."""
    named = [name for key in ("SUBJECTS:NAMES", "SUBJECT:NAME") for name in parameters.strings(key)]
    prefixes = [prefix.rstrip(":_") for prefix in parameters.strings("SUBJECTS:LABEL_PREFIXES")]
    prefixes += [label.rpartition(":")[0] for label in parameters.strings("POINT:LABELS")]
    return sorted({name for name in named + prefixes if name}, key=len, reverse=True)


def _with_person(label: str, people: list[str]) -> str:
    """Write a label as `Anna:RASI`, however the file joins the two. A name of one or two letters may be a side."""
    for person in people:
        if len(person) > 2 and re.match(f"{re.escape(person)}[_. -].", label):
            return f"{person}:{label[len(person) + 1 :]}"
    return label


def _without_person(label: str, people: list[str]) -> str:
    person, _, rest = _with_person(label, people).rpartition(":")
    return rest.strip() if rest and person in people else label


def _events(parameters: Parameters) -> tuple[Event, ...]:
    labels = parameters.strings("EVENT:LABELS")
    times = parameters.numbers("EVENT:TIMES")
    used = min(int(parameters.number("EVENT:USED", len(labels))), len(times) // 2)
    times_s = times[: 2 * max(used, 0)].reshape(-1, 2) @ [60, 1]  # minutes and seconds
    contexts = parameters.strings("EVENT:CONTEXTS") + [""] * len(labels)
    return _in_order(map(Event, times_s.tolist(), labels, contexts))


def _header_events(raw: bytes, processor: int, encoding: str | None) -> tuple[Event, ...]:
    """Read the events in an older file's header: a count in word 151, times from word 153 and labels from word 199."""
    count = int(integers(raw[300:302], processor)[0])
    if not 0 <= count <= _MOST_HEADER_EVENTS:
        count = 0
    times_s = floats(raw[304:376], processor)[:count]
    labels = (decode(raw[at : at + 4].partition(b"\0")[0], encoding).strip() for at in range(396, 468, 4))
    return _in_order(Event(float(time_s), label) for time_s, label in zip(times_s, labels, strict=False))


def _in_order(events: Iterable[Event]) -> tuple[Event, ...]:
    """Sort events by time, and drop those that have none."""
    timed = [event for event in events if np.isfinite(event.time_s)]
    return tuple(sorted(timed, key=lambda event: event.time_s))


def _with_plates(
    recording: Recording, analog: TimeSeries, parameters: Parameters, to_m: float, frame_rate_hz: float
) -> Recording:
    """Add the force plates' wrenches and corners to the recording, and the interval in which they are empty."""
    if parameters.number("FORCE_PLATFORM:USED") < 1:
        return recording
    # Unusable plates are a note, not an error: the markers and EMG still serve `predict`.
    found = c3d_plates.plates(parameters, analog.data, list(analog.units), to_m)
    numbers = parameters.numbers("FORCE_PLATFORM:CHANNEL")
    channels = tuple(name for number, name in enumerate(analog.channels, 1) if number in numbers)
    recording = replace(recording, plate_channels=channels, typed_notes=found.notes)
    if np.isnan(found.wrenches).all():
        return recording
    names = tuple(f"plate{number + 1}" for number in range(len(found.corners_m)))
    forces = replace(analog, data=found.wrenches, channels=names, unit=FORCE_UNIT)
    first, last = [*parameters.numbers("FORCE_PLATFORM:ZERO"), 0, 0][:2]  # frames of this file, from 1
    empty_s = analog.start_s + max(first - 1, 0) / frame_rate_hz, analog.start_s + last / frame_rate_hz
    return replace(
        recording,
        forces=forces,
        plate_corners_m=found.corners_m,
        plates_empty_s=empty_s if last >= max(first, 1) else None,
    )


def write(path: Path, markers: TimeSeries, forces: TimeSeries | None, corners_m: np.ndarray | None) -> None:
    """Write a C3D file in millimetres, with type-2 plates whose origins are at the centres of their surfaces."""
    import ezc3d

    file = ezc3d.c3d()
    file["header"]["points"]["first_frame"] = round(markers.start_s * markers.rate_hz)
    for name, value in (("RATE", [markers.rate_hz]), ("UNITS", ["mm"]), ("LABELS", markers.channels)):
        file["parameters"]["POINT"][name]["value"] = value
    homogeneous = np.concatenate([markers.data * 1000, np.ones((*markers.data.shape[:2], 1))], axis=-1)
    file["data"]["points"] = homogeneous.transpose(2, 1, 0)
    if forces is not None and corners_m is not None:
        _add_plates(file, forces, corners_m)
    with tempfile.TemporaryDirectory() as folder:  # ezc3d cannot open every path that Python can
        staged = str(Path(folder) / "trial.c3d")
        file.write(staged)
        shutil.copyfile(staged, path)


def _add_plates(file: Any, forces: TimeSeries, corners_m: np.ndarray) -> None:
    """Give one of ezc3d's files six analog channels for each plate, in the plate's own axes, and their description."""
    plates = len(corners_m)
    channels = []
    for corners, plate in zip(corners_m, forces.data.transpose(1, 0, 2), strict=True):
        x, y = (edge / np.linalg.norm(edge) for edge in (corners[0] - corners[1], corners[0] - corners[3]))
        axes = np.column_stack([x, y, np.cross(x, y)])
        moment_nm = plate[:, 3:] - np.cross(corners.mean(axis=0), plate[:, :3])
        channels += [plate[:, :3] @ axes, 1000 * moment_nm @ axes]
    analog = file["parameters"]["ANALOG"]
    analog["RATE"]["value"] = [forces.rate_hz]
    components = ("Fx", "Fy", "Fz", "Mx", "My", "Mz")
    analog["LABELS"]["value"] = [f"{name}{number}" for number in range(1, plates + 1) for name in components]
    analog["UNITS"]["value"] = (["N"] * 3 + ["Nmm"] * 3) * plates
    file["data"]["analogs"] = np.hstack(channels).T[None]
    group = file["parameters"]["FORCE_PLATFORM"]
    group["USED"]["value"] = np.array([plates])
    group["TYPE"]["value"] = np.full(plates, 2)
    group["CHANNEL"]["value"] = np.arange(1, 6 * plates + 1).reshape(plates, 6).T
    group["CORNERS"]["value"] = 1000 * corners_m.T
    group["ORIGIN"]["value"] = np.zeros((3, plates))
