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
    import pyxdf

    _check_chunks(raw := path.read_bytes())
    logging.getLogger("pyxdf").addHandler(handler := _Errors())
    try:
        with warnings.catch_warnings(action="ignore"):
            found = [stream for stream in pyxdf.load_xdf(io.BytesIO(raw))[0] if len(stream["time_stamps"])]
    finally:
        logging.getLogger("pyxdf").removeHandler(handler)
    if handler.first:  # pyxdf skips what it cannot read
        raise limits.cut_short(handler.first)
    texts = [stream for stream in found if isinstance(stream["time_series"], list)]
    sampled = [
        stream
        for stream in found
        if not isinstance(stream["time_series"], list) and float(_info(stream, "nominal_srate"))
    ]
    if options.variable and options.variable not in (names := [_info(stream, "name") for stream in sampled]):
        raise InputError(f"it has no sampled stream '{options.variable}'", suggest(options.variable, names))
    sampled = [
        stream
        for stream in sampled
        if options.variable in (None, _info(stream, "name")) and len(stream["time_stamps"]) > 1
    ]
    origin_s, notes = min((stream["time_stamps"][0] for stream in sampled), default=0.0), list[Note]()
    streams = [_series(stream, origin_s, notes) for stream in sampled]
    events = [
        Event(float(time_s - origin_s), " ".join(words), _info(stream, "name"))
        for stream in texts
        for time_s, words in zip(stream["time_stamps"], stream["time_series"], strict=True)
    ]
    return Recording.of_streams(streams, events=tuple(sorted(events, key=lambda e: e.time_s)), typed_notes=notes)


class _Errors(logging.Handler):
    first = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.first = self.first or (record.getMessage()[:200] if record.levelno >= logging.ERROR else "")


def _info(stream: Any, key: str) -> str:
    return str((stream["info"].get(key) or [""])[0] or "")


def _series(stream: Any, origin_s: float, notes: list[Note]) -> TimeSeries:
    """A pause becomes missing samples, so that what follows it keeps its time."""
    values, time_s, name = stream["time_series"], stream["time_stamps"] - origin_s, _info(stream, "name")
    segments = [(start, last + 1) for start, last in stream["info"]["segments"]]
    rate_hz = sum(b - a - 1 for a, b in segments) / sum(time_s[b - 1] - time_s[a] for a, b in segments)
    if abs(rate_hz / (stated_hz := float(_info(stream, "nominal_srate"))) - 1) > 0.01:
        message = f"Stream {name} states {stated_hz:g} Hz, but its time stamps give {rate_hz:.4g} Hz, which is used."
        notes.append(Note("rate-differs", message, signals=(name,)))
    if not 0 < np.ptp(time_s) * rate_hz < _LONGEST_PAUSES * len(values) or time_s[-1] < time_s[0]:
        raise InputError(f"stream {name} is mostly pauses, or its clock runs back", "Export each interval on its own.")
    rows = [0]
    for (a, b), (resumed, _) in pairwise(segments):
        rows.append(max(rows[-1] + b - a, round((time_s[resumed] - time_s[0]) * rate_hz)))
        message = f"Stream {name} pauses from {time_s[b - 1]:.2f} to {time_s[resumed]:.2f} s."
        notes.append(Note("stream-pauses", message, signals=(name,), spans_s=((time_s[b - 1], time_s[resumed]),)))
    limits.check_size(frames := rows[-1] + segments[-1][1] - segments[-1][0], values.shape[1])
    data = np.full((frames, values.shape[1]), np.nan)
    for row, (a, b) in zip(rows, segments, strict=True):
        data[row : row + b - a] = values[a:b]
    try:
        described = list(stream["info"]["desc"][0]["channels"][0]["channel"])
    except (LookupError, TypeError):
        described = []
    described = [{"info": channel or {}} for channel in described + [None] * values.shape[1]][: values.shape[1]]
    labels = [_info(channel, "label") or f"{name}{number}" for number, channel in enumerate(described, 1)]
    if any(map(_OF_ANY_SENSOR.match, labels)):  # only the stream's name says where the sensor is
        labels = [f"{name} {label}" for label in labels]
    return analog_series(data, labels, [_info(channel, "unit") for channel in described], rate_hz, float(time_s[0]))


def _check_chunks(raw: bytes) -> None:
    """pyxdf allocates what a chunk announces."""
    if not raw.startswith(b"XDF:"):
        raise InputError("it has no XDF header", "Export it again from LabRecorder.")

    def counted(at: int) -> tuple[int, int]:
        if raw[at] not in (1, 4, 8):
            raise limits.cut_short(f"byte {at} starts no chunk")
        return int.from_bytes(raw[at + 1 : at + 1 + raw[at]], "little"), at + 1 + raw[at]

    at, channels = 4, {}
    while at < len(raw):
        size, start = counted(at)
        if (at := start + size) > len(raw) or size < 2:
            raise limits.cut_short(f"a chunk announces {size} bytes")
        (tag,), stream = struct.unpack_from("<H", raw, start), raw[start + 2 : start + 6]
        if tag in (_FILE_HEADER, _STREAM_HEADER):
            xml = raw[start + (2 if tag == _FILE_HEADER else 6) : at].decode(errors="replace")
            if tag == _STREAM_HEADER:
                channels[stream] = int(ElementTree.fromstring(xml).findtext("channel_count"))
                limits.check_size(1, channels[stream])
            else:
                ElementTree.fromstring(xml)  # which refuses entities
        elif tag == _SAMPLES and (samples := counted(start + 6)[0]) * (1 + channels[stream]) > size:
            raise limits.cut_short(f"a chunk announces {samples} samples")
