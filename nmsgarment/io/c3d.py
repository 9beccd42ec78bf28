"""C3D: markers, force plates, analog channels and events on one clock.

ezc3d writes it, and the tests compare with ezc3d's reading. Reading is done here because ezc3d refuses SGI files and
float offsets, trusts a damaged header, and can crash the interpreter on one.
"""

import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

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
_BLOCK, _WORD = 512, 65536
_MOST_DRIFT_S = 0.005  # over the recording


def read(path: Path, options: FileOptions) -> Recording:
    raw = path.read_bytes()
    if len(raw) < _BLOCK or raw[1] != 0x50 or raw[0] == 0:
        raise InputError("it has no C3D header", "Export it again from the capture software.")
    start = _BLOCK * (raw[0] - 1)
    if len(raw) < start + 4 or (processor := raw[start + 3]) not in (INTEL, DEC, SGI):
        raise limits.cut_short("it has no parameters")
    _, points, analog_values, first, last, _, _, _, block, per_frame = integers(raw[:20], processor).astype(int) % _WORD
    scale, rate_hz = (float(floats(raw[at : at + 4], processor)[0]) for at in (12, 20))
    if (data_at := _BLOCK * (int(block) - 1)) <= start or data_at > len(raw):
        raise limits.cut_short("its data do not start inside it")
    parameters = Parameters.parse(raw[start:data_at], processor, options.encoding)
    if not 0 < (rate_hz := rate_hz or parameters.number("POINT:RATE")) < np.inf:
        raise InputError("it states no frame rate", "Export it again from the capture software.")

    width = int(4 * points + analog_values)
    frame_bytes = max(1, width * (4 if scale < 0 else 2))
    first, frames = _frames(parameters, int(first), int(last), memoryview(raw)[data_at:], frame_bytes)
    limits.check_size(frames * width, 1)
    body = memoryview(raw)[data_at : data_at + frames * frame_bytes]
    table = (floats if scale < 0 else integers)(body, processor).reshape(frames, width)
    start_s = (first - 1) / rate_hz

    tracks = table[:, : 4 * points].reshape(frames, points, 4)
    labels = _labels(parameters, "POINT", points)
    outputs = {name for kind in _MODEL_OUTPUTS for name in parameters.strings(f"POINT:{kind}")}
    keep = [i for i, label in enumerate(labels) if label not in outputs and not _UNLISTED_OUTPUT.search(label)]
    hidden = tracks[:, keep, 3:] < 0
    positions = np.where(hidden, np.nan, tracks[:, keep, :3].astype(float)) * (1 if scale < 0 else scale)
    stated = "".join(parameters.strings("POINT:UNITS")[:1])
    to_m = metres_per_unit(stated, positions if keep else parameters.numbers("FORCE_PLATFORM:CORNERS"))
    people = _people(parameters)
    names = [_with_person(labels[i], people) for i in keep]
    mass_kg = next(filter(None, map(parameters.number, ("PROCESSING:BODYMASS", "SUBJECT:WEIGHT"))), None)
    markers = marker_series(positions * to_m, names, rate_hz, start_s) if keep else None
    events = _events(parameters) or _header_events(raw, processor, options.encoding)
    recording = Recording(markers=markers, events=events, mass_kg=mass_kg)
    if not analog_values:
        return recording

    channels = int(parameters.number("ANALOG:USED", analog_values // max(per_frame, 1))) % _WORD
    if not channels or analog_values % channels:
        raise limits.cut_short(f"{analog_values} analog values in a frame do not make {channels} channels")
    values = _scaled(table[:, 4 * points :].reshape(-1, channels), parameters)
    units = (parameters.strings("ANALOG:UNITS") + [""] * channels)[:channels]
    names = [_without_person(label, people) for label in _labels(parameters, "ANALOG", channels)]
    analog = analog_series(values, names, units, rate_hz * (analog_values // channels), start_s)
    if fault := _two_rates(analog, parameters.number("ANALOG:RATE"), rate_hz, options):
        if not options.rate_hz:
            note = Note("analogs-left-out", f"Forces and channels are left out: {fault.cause}.")
            return replace(recording, typed_notes=[note], analog_fault=fault)
        analog = replace(analog, rate_hz=options.rate_hz)
    return _with_plates(replace(recording, analog=analog), analog, parameters, to_m, rate_hz)


def _two_rates(analog: TimeSeries, stated_hz: float, frame_rate_hz: float, options: FileOptions) -> InputError | None:
    """The samples in a frame give the analog rate, and so does a parameter. Nothing tells which of them is right."""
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
    """The first frame, from 1, and the count. The header's 16 bits end at frame 65,535."""
    frames, held = (last - first + 1) % _WORD, len(data) // frame_bytes
    start, end = (parameters.numbers(f"TRIAL:ACTUAL_{field}_FIELD") % _WORD for field in ("START", "END"))
    counted = max(parameters.number(f"POINT:{name}") for name in ("LONG_FRAMES", "FRAMES"))
    if len(start) == len(end) == 2 and end[1]:  # two words each
        first, frames = int(start @ [1, _WORD]), int((end - start) @ [1, _WORD]) + 1
    elif counted >= _WORD:
        frames = int(counted)
    elif last == _WORD - 1:  # all that is there, but for the zeros that fill the last block
        tail = bytes(data[1 - _BLOCK :])
        frames = max(frames, min(held, -((len(tail) - len(tail.rstrip(b"\0")) - len(data)) // frame_bytes)))
    if not 0 < frames <= held:
        raise limits.cut_short(f"its header announces {frames} frames, and {held} are there")
    return max(first, 1), frames


def _scaled(counts: np.ndarray, parameters: Parameters) -> np.ndarray:
    size = counts.shape[1]
    scales, offsets = (
        np.concatenate([parameters.numbers(f"ANALOG:{name}"), np.full(size, neutral)])[:size]
        for name, neutral in (("SCALE", 1), ("OFFSET", 0))
    )
    values = counts.astype(float)
    if "UNSIGNED" in "".join(parameters.strings("ANALOG:FORMAT")).upper():
        values, offsets = values % _WORD if counts.dtype.kind == "i" else values, offsets % _WORD
    return (values - offsets) * scales * parameters.number("ANALOG:GEN_SCALE", 1)


def _labels(parameters: Parameters, group: str, size: int) -> list[str]:
    labels = (parameters.strings(f"{group}:LABELS") + [""] * size)[:size]
    return [label or f"unnamed{index + 1}" for index, label in enumerate(labels)]


def _people(parameters: Parameters) -> list[str]:
    named = [name for key in ("SUBJECTS:NAMES", "SUBJECT:NAME") for name in parameters.strings(key)]
    prefixes = [prefix.rstrip(":_") for prefix in parameters.strings("SUBJECTS:LABEL_PREFIXES")]
    prefixes += [label.rpartition(":")[0] for label in parameters.strings("POINT:LABELS")]
    return sorted({name for name in named + prefixes if name}, key=len, reverse=True)


def _with_person(label: str, people: list[str]) -> str:
    """As `Anna:RASI`, however the file joins the two. A name of one or two letters may be a side."""
    joined = (person for person in people if len(person) > 2 and re.match(f"{re.escape(person)}[_. -].", label))
    return next((f"{person}:{label[len(person) + 1 :]}" for person in joined), label)


def _without_person(label: str, people: list[str]) -> str:
    person, _, rest = _with_person(label, people).rpartition(":")
    return rest.strip() if rest and person in people else label


def _events(parameters: Parameters) -> tuple[Event, ...]:
    labels, times = parameters.strings("EVENT:LABELS"), parameters.numbers("EVENT:TIMES")
    used = min(int(parameters.number("EVENT:USED", len(labels))), len(times) // 2)
    times_s = times[: 2 * max(used, 0)].reshape(-1, 2) @ [60, 1]  # minutes and seconds
    events = map(Event, times_s.tolist(), labels, parameters.strings("EVENT:CONTEXTS") + [""] * len(labels))
    return tuple(sorted((event for event in events if np.isfinite(event.time_s)), key=lambda event: event.time_s))


def _header_events(raw: bytes, processor: int, encoding: str | None) -> tuple[Event, ...]:
    """Older files have up to 18 events in the header: a count in word 151, times from word 153, labels from 199."""
    count = int(integers(raw[300:302], processor)[0])
    times_s = floats(raw[304:376], processor)[: count if 0 <= count <= 18 else 0]
    labels = (decode(raw[at : at + 4].partition(b"\0")[0], encoding).strip() for at in range(396, 468, 4))
    events = (Event(float(time_s), label) for time_s, label in zip(times_s, labels, strict=False))
    return tuple(sorted((event for event in events if np.isfinite(event.time_s)), key=lambda event: event.time_s))


def _with_plates(
    recording: Recording, analog: TimeSeries, parameters: Parameters, to_m: float, frame_rate_hz: float
) -> Recording:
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
    """In millimetres, with type-2 plates whose origins are at the centres of their surfaces."""
    import ezc3d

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
