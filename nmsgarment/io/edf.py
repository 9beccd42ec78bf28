"""EDF, EDF+ and BDF, through edfio."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Event, Recording
from nmsgarment.io.text import decode
from nmsgarment.io.units import analog_series
from nmsgarment.signals import TimeSeries

_BLOCK = 256  # bytes of the header, and of each signal's
_BEFORE_COUNTS = 216  # bytes of each signal's header that come before its number of samples in a record


def duration_s(path: Path, options: FileOptions) -> float | None:
    """Return an EDF file's duration from its header. It is None for BDF, which is not read in parts."""
    import edfio

    with warnings.catch_warnings(action="ignore"):
        return None if _check_header(path) else edfio.read_edf(path, header_encoding="latin1").duration


def read(path: Path, options: FileOptions, span_s: tuple[float, float] | None = None) -> Recording:
    """Read the file, with one stream for each rate. With `span_s`, read that part, widened to whole seconds."""
    import edfio

    is_bdf = _check_header(path)
    with warnings.catch_warnings(action="ignore"):
        load = edfio.read_bdf if is_bdf else edfio.read_edf
        file = load(path if span_s else path.read_bytes(), header_encoding="latin1")
        if file.reserved.endswith("+D") and not file.is_continuous:
            raise InputError("it has pauses between its records", "Export each unbroken interval as its own file.")
        rates_hz = dict.fromkeys(signal.sampling_frequency for signal in file.signals)
        streams = [_stream(file, rate_hz, span_s, options.encoding) for rate_hz in rates_hz]
        return Recording.of_streams(streams, events=tuple(Event(note.onset, note.text) for note in file.annotations))


def _stream(file: Any, rate_hz: float, span_s: tuple[float, float] | None, encoding: str | None) -> TimeSeries:
    """Gather the signals of one rate from one of edfio's files."""

    def decoded(latin1: str) -> str:
        return decode(latin1.encode("latin1"), encoding).strip()

    signals = [signal for signal in file.signals if signal.sampling_frequency == rate_hz]
    labels = [decoded(signal.label) for signal in signals]
    units = [decoded(signal.physical_dimension) for signal in signals]
    if span_s:
        start_s = math.floor(span_s[0])
        end_s = min(math.ceil(span_s[1]), file.duration)
        columns = [signal.get_data_slice(start_s, end_s) for signal in signals]
    else:
        start_s = 0
        columns = [signal.data for signal in signals]
    return analog_series(np.column_stack(columns), labels, units, rate_hz, round(start_s * rate_hz) / rate_hz)


def beside(path: Path) -> Path:
    """Return the recording that a BIDS list of channels describes. Any other path is returned as it is."""
    stem, is_list, _ = path.name.rpartition("_channels.tsv")
    if not is_list:
        return path
    candidates = [path.with_name(f"{stem}_emg.{suffix}") for suffix in ("edf", "bdf")]
    return next((candidate for candidate in candidates if candidate.is_file()), path)


def _check_header(path: Path) -> bool:
    """Refuse a file that is cut short, which edfio would read as far as it goes. Return whether it is BDF."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_BLOCK)
        if len(header) < _BLOCK or not header.startswith((b"0", b"\xffBIOSEMI")):
            raise InputError("it has no EDF or BDF header", "Export it again.")
        records = int(header[236:244])
        signals = int(header[252:])
        header_bytes = _BLOCK * (1 + signals)
        if not _BLOCK < header_bytes <= size or int(header[184:192]) != header_bytes:
            raise limits.cut_short(f"its header announces {signals} signals")
        file.seek(_BLOCK + _BEFORE_COUNTS * signals)
        counts = [int(file.read(8)) for _ in range(signals)]
    is_bdf = header[0] == 0xFF
    record_bytes = sum(counts) * (3 if is_bdf else 2)
    held = (size - header_bytes) // max(1, record_bytes)
    if records > held or not held or min(counts) < 1:  # -1 records is a recording that was not closed
        raise limits.cut_short(f"its header announces {records} records of {sum(counts)} samples, and {held} are there")
    limits.check_size(held * sum(counts), 1)
    return is_bdf
