"""TMSi's Poly5 format, versions 2.03 and 2.04, with 32-bit samples."""

import math
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.text import decode
from nmsgarment.io.units import analog_series
from nmsgarment.signals import TimeSeries

_MAGIC = b"POLY SAMPLE FILE"
# version, title, rate, storage rate, storage type, descriptors, samples, start date, blocks,
# samples per block, bytes per block, compression
_HEADER = struct.Struct("<H81pHHBHi4x14siHHH64x")
_DESCRIPTOR = struct.Struct("<41p4x11p4fH62x")
_BLOCK_HEADER_BYTES = 86


class _Descriptor(NamedTuple):
    """The fields of `_DESCRIPTOR`. A sample's range at the converter maps linearly to its range in the unit."""

    name: bytes
    unit: bytes
    unit_low: float
    unit_high: float
    converter_low: float
    converter_high: float
    number: int


@dataclass(frozen=True)
class _Header:
    rate_hz: int
    samples: int
    per_block: int
    start: int  # the first block's byte
    described: list[_Descriptor]  # by channel


def duration_s(path: Path, options: FileOptions) -> float:
    """Return the file's duration from its header."""
    header = _header(path)
    return (header.samples - 1) / header.rate_hz


def read(path: Path, options: FileOptions, span_s: tuple[float, float] | None = None) -> Recording:
    """Read the file's channels. With `span_s`, read only that part, widened to whole blocks."""
    header = _header(path)
    described, per_block = header.described, header.per_block
    channels = len(described)
    first, last = 0, header.samples
    if span_s:
        first, last = int(span_s[0] * header.rate_hz), int(span_s[1] * header.rate_hz)
    first_block = first // per_block
    first = first_block * per_block
    stop = min(header.samples, (last // per_block + 1) * per_block)
    limits.check_size(stop - first, channels)
    values = np.empty((stop - first, channels), "<f4")
    with path.open("rb") as file:
        file.seek(header.start + first_block * (_BLOCK_HEADER_BYTES + 4 * per_block * channels))
        for row in range(0, len(values), per_block):
            file.seek(_BLOCK_HEADER_BYTES, os.SEEK_CUR)
            file.readinto(values[row : row + per_block].data.cast("B"))
    with np.errstate(invalid="ignore", over="ignore"):  # a damaged sample may be a signalling NaN
        ranges = [(entry.unit_low, entry.unit_high, entry.converter_low, entry.converter_high) for entry in described]
        unit_low, unit_high, low, high = np.array(ranges).T
        scaled = values - low
        scaled *= np.divide(unit_high - unit_low, high - low, out=np.ones(channels), where=high != low)
        scaled += unit_low
    labels = [decode(entry.name)[len("(Lo)") :].strip() for entry in described]
    units = [decode(entry.unit) for entry in described]
    return Recording(analog=analog_series(scaled, labels, units, header.rate_hz, first / header.rate_hz))


def _header(path: Path) -> _Header:
    """Read the header and the channels' descriptors, and check that the file holds what they announce."""
    with path.open("rb") as file:
        raw = file.read(32 + _HEADER.size)
        offset = 31 if raw[31:33] == struct.pack("<H", 203) else 32  # 2.04 has a longer signature
        if not raw.startswith(_MAGIC) or len(raw) < offset + _HEADER.size:
            raise InputError("it has no Poly5 header", "Export it again from the TMSi software.")
        _, _, rate_hz, _, _, descriptors, samples, _, _, per_block, _, compressed = _HEADER.unpack_from(raw, offset)
        start = file.seek(offset + _HEADER.size) + descriptors * _DESCRIPTOR.size
        channels = descriptors // 2  # a 32-bit channel is described as a (Lo) and a (Hi) half
        if min(rate_hz, channels, samples, per_block) <= 0 or descriptors % 2:
            raise InputError("its header is damaged, or the recording was not closed", "Export it again.")
        blocks = math.ceil(samples / per_block)
        if path.stat().st_size < start + blocks * _BLOCK_HEADER_BYTES + 4 * samples * channels:
            raise InputError(f"it is cut short: its header announces {samples} samples", "Copy or export it again.")
        halves = _DESCRIPTOR.iter_unpack(file.read(descriptors * _DESCRIPTOR.size))
        described = [_Descriptor(*fields) for fields in halves][::2]
    if compressed or not all(entry.name.startswith(b"(Lo)") for entry in described):
        raise InputError("it holds compressed or 16-bit samples", "Export it with uncompressed 32-bit samples.")
    return _Header(rate_hz, samples, per_block, start, described)


def write(path: Path, volts: TimeSeries) -> None:
    """Write a Poly5 file of version 2.03, in microvolts."""
    channels = len(volts.channels)
    per_block = max(1, 8192 // (4 * channels))
    blocks = math.ceil(len(volts) / per_block)
    microvolts = np.zeros((blocks * per_block, channels), "<f4")
    microvolts[: len(volts)] = volts.data * 1e6
    rate_hz = round(volts.rate_hz)
    date = struct.pack("<7H", 2000, 1, 1, 6, 0, 0, 0)
    sizes = (2 * channels, len(volts), date, blocks, per_block, 4 * per_block * channels, 0)
    with path.open("wb") as file:
        file.write(_MAGIC + b"version 2.03\r\n\x1a" + _HEADER.pack(203, b"", rate_hz, rate_hz, 0, *sizes))
        halves = (f"({half}) {name}" for name in volts.channels for half in ("Lo", "Hi"))
        for index, name in enumerate(halves):
            file.write(_DESCRIPTOR.pack(name.encode(), b"uV", 0, 1000, 0, 1000, index))
        for block, part in enumerate(microvolts.reshape(blocks, -1)):
            file.write(struct.pack("<i", block * per_block).ljust(_BLOCK_HEADER_BYTES, b"\0") + part.tobytes())
