"""Lab Streaming Layer's XDF, through pyxdf, which puts all streams on the recorder's clock."""

import io
import logging
import re
import struct
import warnings
from dataclasses import replace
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
from nmsgarment.signals.gaps import named_spans
from nmsgarment.signals.stamps import SAME_RATE, Placed, counter_among, declared_latency_s, placed

_FILE_HEADER, _STREAM_HEADER, _SAMPLES = 1, 2, 3
_LONGEST_PAUSES = 20  # times what was recorded
_FEWEST_SAMPLES, _LOWEST_RATE_HZ = 100, 10.0  # of a stream that states no rate
_MOST_LATE_S = 5.0
_OF_ANY_SENSOR = re.compile(r"(gyr(o|oscope)?[ _.-]?x|quat(ernion)?[ _.-]?(w|q?0))\b", re.IGNORECASE)


def read(path: Path, options: FileOptions) -> Recording:
    """Read the sampled streams as channels, and the streams of text as events. Time starts at the first sample."""
    found = _load(path.read_bytes())
    texts = [stream for stream in found if _is_text(stream)]
    sampled = [stream for stream in found if not _is_text(stream) and _is_sampled(stream)]
    names = [_info(stream, "name") for stream in sampled]
    if options.variable and options.variable not in names:
        raise InputError(f"it has no sampled stream '{options.variable}'", suggest(options.variable, names))
    if options.variable is not None:
        sampled = [stream for stream in sampled if _info(stream, "name") == options.variable]
    sampled = [stream for stream in sampled if len(stream["time_stamps"]) > 1]
    clocks = [_clock(stream) for stream in sampled]
    regular = [clock for stream, clock in zip(sampled, clocks, strict=True) if _stated_hz(stream)]
    origin_s = min((clock.start_s for clock in regular or clocks), default=0.0)
    clocks = [replace(clock, start_s=clock.start_s - origin_s) for clock in clocks]
    streams = [_series(stream, clock) for stream, clock in zip(sampled, clocks, strict=True)]
    notes = [note for stream, clock in zip(sampled, clocks, strict=True) for note in _on_clock(stream, clock)]
    notes += _on_offsets(sampled, streams)
    events = [
        Event(float(time_s - _latency_s(stream) - origin_s), " ".join(words), _info(stream, "name"))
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
            streams, _ = pyxdf.load_xdf(io.BytesIO(raw), dejitter_timestamps=False)  # which would smear gaps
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


def _stated_hz(stream: Any) -> float:
    return float(_info(stream, "nominal_srate"))


def _is_sampled(stream: Any) -> bool:
    """Tell whether a stream states a rate, or keeps one all the same. Other streams of numbers are codes of events."""
    stamps_s = stream["time_stamps"]
    if _stated_hz(stream):
        return True
    if len(stamps_s) < _FEWEST_SAMPLES:
        return False
    parts_s = np.diff(stamps_s[:: len(stamps_s) // 10])
    is_even = np.subtract(*np.percentile(parts_s, [70, 30])) < 0.2 * np.median(parts_s)
    return bool(is_even and np.ptp(stamps_s) * _LOWEST_RATE_HZ < len(stamps_s))


def _latency_s(stream: Any) -> float:
    """Return how long after its samples a stream stamps them, as its description declares it."""
    try:
        return declared_latency_s(stream["info"]["desc"][0]["synchronization"][0]["offset_mean"][0])
    except (LookupError, TypeError):
        return 0.0


def _clock(stream: Any) -> Placed:
    """Place a stream's samples on an even clock, from its raw stamps less its declared latency."""
    values, stamps_s = stream["time_series"], stream["time_stamps"]
    if np.isfinite(stamps_s).all() and stamps_s[-1] > stamps_s[0]:
        labels = [_info(channel, "label") for channel in _channels(stream, values.shape[1])]
        counter = counter_among(labels)
        clock = placed(
            stamps_s - _latency_s(stream), _stated_hz(stream), None if counter is None else values[:, counter]
        )
        runs_back = np.max(np.maximum.accumulate(stamps_s) - stamps_s) > _MOST_LATE_S
        if clock.rows[-1] < _LONGEST_PAUSES * len(values) and not runs_back:
            return clock
    cause = f"stream {_info(stream, 'name')} is mostly pauses, or its clock runs back"
    raise InputError(cause, "Export each interval on its own.")


def _series(stream: Any, clock: Placed) -> TimeSeries:
    """Convert one stream. What was lost becomes NaN, so that what follows it keeps its time."""
    values = stream["time_series"]
    limits.check_size(clock.rows[-1] + 1, values.shape[1])
    data = np.full((clock.rows[-1] + 1, values.shape[1]), np.nan)
    data[clock.rows] = values
    labels, units = _labels_and_units(stream, values.shape[1])
    return analog_series(data, labels, units, clock.rate_hz, clock.start_s)


def _on_clock(stream: Any, clock: Placed) -> list[Note]:
    """Name a stream's gaps, its declared latency, and a rate that is not the stated one."""
    name, stated_hz = _info(stream, "name"), _stated_hz(stream)
    notes = []
    if stated_hz and abs(clock.rate_hz / stated_hz - 1) > SAME_RATE:
        message = f"Stream {name} states {stated_hz:g} Hz, but its stamps give {clock.rate_hz:.4g} Hz, which is used."
        notes.append(Note("rate-differs", message, signals=(name,)))
    if _latency_s(stream):
        message = f"Stream {name} declares a latency of {1000 * _latency_s(stream):g} ms, which is subtracted."
        notes.append(Note("clock-aligned", message, "Do not count it in `latency_s` too.", signals=(name,)))
    time_s = clock.start_s + clock.rows / clock.rate_hz
    gaps_s = tuple((time_s[row], time_s[row + 1]) for row in np.flatnonzero(np.diff(clock.rows) > 1))
    if gaps_s:
        message = f"Stream {name} has a gap from {named_spans(gaps_s)}."
        notes.append(Note("stream-pauses", message, signals=(name,), spans_s=gaps_s))
    return notes


def _on_offsets(streams: list[Any], series: list[TimeSeries]) -> list[Note]:
    """Warn of each stream that the recorder could not put on its own clock, and that starts apart from the others."""
    notes = []
    for stream, own in zip(streams, series, strict=True):
        apart_s = min((own.start_s - other.start_s for other in series if other is not own), key=abs, default=0.0)
        is_alone = any(len(other["clock_times"]) for other in streams) or abs(apart_s) > own.end_s - own.start_s
        if not len(stream["clock_times"]) and is_alone:
            name, when = _info(stream, "name"), "later" if apart_s > 0 else "earlier"
            seconds = f"{abs(apart_s):,.0f}" if abs(apart_s) > 10 else f"{abs(apart_s):.2f}"
            message = f"Stream {name} has no clock offsets, and starts {seconds} s {when} than the others."
            remedy = "It is on its own computer's clock. Give the trial an `offset_s` for it, or name a trigger."
            notes.append(Note("clock-unsynchronised", message, remedy, signals=(name,)))
    return notes


def _channels(stream: Any, count: int) -> list[Any]:
    """Return the descriptions of `count` channels, in the form that `_info` reads."""
    try:
        described = list(stream["info"]["desc"][0]["channels"][0]["channel"])
    except (LookupError, TypeError):
        described = []
    return [{"info": channel or {}} for channel in (described + [None] * count)[:count]]


def _labels_and_units(stream: Any, count: int) -> tuple[list[str], list[str]]:
    """Return them for `count` channels. A channel without a label gets the stream's name and a number."""
    name = _info(stream, "name")
    described = _channels(stream, count)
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
