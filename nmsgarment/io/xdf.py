"""Lab Streaming Layer's XDF, through pyxdf, which puts all streams on the recorder's clock and removes jitter."""

import io
import logging
import re
import struct
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import ElementTree

from nmsgarment.errors import InputError, suggest
from nmsgarment.io import limits
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Event, Recording
from nmsgarment.io.units import analog_series
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_FILE_HEADER, _STREAM_HEADER, _SAMPLES = 1, 2, 3
_LONGEST_PAUSES = 20  # times what was recorded
_OF_ANY_SENSOR = re.compile(r"(gyr(o|oscope)?[ _.-]?x|quat(ernion)?[ _.-]?(w|q?0))\b", re.IGNORECASE)


def read(path: Path, options: FileOptions) -> Recording:
    """Read the sampled streams as channels, and the streams of text as events. Time starts at the first sample."""
    found = _load(path.read_bytes())
    texts = [stream for stream in found if _is_text(stream)]
    sampled = [stream for stream in found if not _is_text(stream) and float(_info(stream, "nominal_srate"))]
    names = [_info(stream, "name") for stream in sampled]
    if options.variable and options.variable not in names:
        raise InputError(f"it has no sampled stream '{options.variable}'", suggest(options.variable, names))
    if options.variable is not None:
        sampled = [stream for stream in sampled if _info(stream, "name") == options.variable]
    sampled = [stream for stream in sampled if len(stream["time_stamps"]) > 1]
    origin_s = min((stream["time_stamps"][0] for stream in sampled), default=0.0)
    notes: list[Note] = []
    streams = [_series(stream, origin_s, notes) for stream in sampled]
    events = [
        Event(float(time_s - origin_s), " ".join(words), _info(stream, "name"))
        for stream in texts
        for time_s, words in zip(stream["time_stamps"], stream["time_series"], strict=True)
    ]
    return Recording.of_streams(streams, events=tuple(sorted(events, key=lambda e: e.time_s)), typed_notes=notes)


def _load(raw: bytes) -> list[Any]:
    """Return pyxdf's streams that hold samples. pyxdf skips what it cannot read and logs an error, which is raised."""
    import pyxdf

    _check_chunks(raw)
    handler = _Errors()
    logging.getLogger("pyxdf").addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            streams, _ = pyxdf.load_xdf(io.BytesIO(raw))
    finally:
        logging.getLogger("pyxdf").removeHandler(handler)
    if handler.first:
        raise limits.cut_short(handler.first)
    return [stream for stream in streams if len(stream["time_stamps"])]


class _Errors(logging.Handler):
    """A handler that keeps the first error that is logged."""

    first = ""

    def emit(self, record: logging.LogRecord) -> None:
        if not self.first and record.levelno >= logging.ERROR:
            self.first = record.getMessage()[:200]


def _is_text(stream: Any) -> bool:
    return isinstance(stream["time_series"], list)


def _info(stream: Any, key: str) -> str:
    """Return one entry of a stream's header, or an empty string."""
    return str((stream["info"].get(key) or [""])[0] or "")


def _series(stream: Any, origin_s: float, notes: list[Note]) -> TimeSeries:
    """Convert one stream, and add to `notes`. A pause becomes NaN, so that what follows it keeps its time."""
    name = _info(stream, "name")
    values = stream["time_series"]
    time_s = stream["time_stamps"] - origin_s
    segments = [(start, last + 1) for start, last in stream["info"]["segments"]]  # the samples between pauses
    steps = sum(stop - start - 1 for start, stop in segments)
    rate_hz = steps / sum(time_s[stop - 1] - time_s[start] for start, stop in segments)
    stated_hz = float(_info(stream, "nominal_srate"))
    if abs(rate_hz / stated_hz - 1) > 0.01:
        message = f"Stream {name} states {stated_hz:g} Hz, but its time stamps give {rate_hz:.4g} Hz, which is used."
        notes.append(Note("rate-differs", message, signals=(name,)))
    if not 0 < np.ptp(time_s) * rate_hz < _LONGEST_PAUSES * len(values) or time_s[-1] < time_s[0]:
        raise InputError(f"stream {name} is mostly pauses, or its clock runs back", "Export each interval on its own.")
    rows = [0]  # where each segment starts on the even clock
    for (start, stop), (resumed, _) in pairwise(segments):
        paused_s, resumed_s = time_s[stop - 1], time_s[resumed]
        rows.append(max(rows[-1] + stop - start, round((resumed_s - time_s[0]) * rate_hz)))
        message = f"Stream {name} pauses from {paused_s:.2f} to {resumed_s:.2f} s."
        notes.append(Note("stream-pauses", message, signals=(name,), spans_s=((paused_s, resumed_s),)))
    last_start, last_stop = segments[-1]
    frames = rows[-1] + last_stop - last_start
    limits.check_size(frames, values.shape[1])
    data = np.full((frames, values.shape[1]), np.nan)
    for row, (start, stop) in zip(rows, segments, strict=True):
        data[row : row + stop - start] = values[start:stop]
    labels, units = _labels_and_units(stream, values.shape[1])
    return analog_series(data, labels, units, rate_hz, float(time_s[0]))


def _labels_and_units(stream: Any, count: int) -> tuple[list[str], list[str]]:
    """Return them for `count` channels. A channel without a label gets the stream's name and a number."""
    name = _info(stream, "name")
    try:
        described = list(stream["info"]["desc"][0]["channels"][0]["channel"])
    except (LookupError, TypeError):
        described = []
    described = [{"info": channel or {}} for channel in (described + [None] * count)[:count]]
    labels = [_info(channel, "label") or f"{name}{number}" for number, channel in enumerate(described, 1)]
    if any(map(_OF_ANY_SENSOR.match, labels)):  # only the stream's name says where the sensor is
        labels = [f"{name} {label}" for label in labels]
    return labels, [_info(channel, "unit") for channel in described]


def _check_chunks(raw: bytes) -> None:
    """Refuse a chunk that announces more than it holds, since pyxdf would take memory for all of that."""
    if not raw.startswith(b"XDF:"):
        raise InputError("it has no XDF header", "Export it again from LabRecorder.")

    def counted(at: int) -> tuple[int, int]:
        """Read a number that follows its own length in bytes. Return it, and the byte after it."""
        if raw[at] not in (1, 4, 8):
            raise limits.cut_short(f"byte {at} starts no chunk")
        return int.from_bytes(raw[at + 1 : at + 1 + raw[at]], "little"), at + 1 + raw[at]

    at = len(b"XDF:")
    channels = {}  # by stream
    while at < len(raw):
        size, start = counted(at)
        at = start + size
        if at > len(raw) or size < 2:
            raise limits.cut_short(f"a chunk announces {size} bytes")
        (tag,) = struct.unpack_from("<H", raw, start)
        stream = raw[start + 2 : start + 6]
        if tag == _FILE_HEADER:
            ElementTree.fromstring(raw[start + 2 : at].decode(errors="replace"))  # which refuses entities
        elif tag == _STREAM_HEADER:
            header = ElementTree.fromstring(raw[start + 6 : at].decode(errors="replace"))
            channels[stream] = int(header.findtext("channel_count"))
            limits.check_size(1, channels[stream])
        elif tag == _SAMPLES:
            samples, _ = counted(start + 6)
            if samples * (1 + channels[stream]) > size:
                raise limits.cut_short(f"a chunk announces {samples} samples")
