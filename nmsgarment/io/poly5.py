"""TMSi's Poly5 format, versions 2.03 and 2.04, with 32-bit samples."""

import struct
from pathlib import Path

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
# name, unit, unit range (low, high), converter range (low, high), index
_DESCRIPTOR = struct.Struct("<41p4x11p4fH62x")
_BLOCK_HEADER_BYTES = 86


def read(path: Path, options: FileOptions) -> Recording:
    raw = path.read_bytes()
    offset = 31 if raw[31:33] == struct.pack("<H", 203) else 32  # 2.04 has a longer signature
    if not raw.startswith(_MAGIC) or len(raw) < offset + _HEADER.size:
        raise InputError("it has no Poly5 header", "Export it again from the TMSi software.")
    _, _, rate_hz, _, _, descriptors, samples, _, _, per_block, _, compressed = _HEADER.unpack_from(raw, offset)
    offset += _HEADER.size
    start = offset + descriptors * _DESCRIPTOR.size
    channels = descriptors // 2  # a 32-bit channel is described as a (Lo) and a (Hi) half
    if min(rate_hz, channels, samples, per_block) <= 0 or descriptors % 2:
        raise InputError("its header is damaged, or the recording was not closed", "Export it again.")
    blocks = -(-samples // per_block)
    if len(raw) < start + blocks * _BLOCK_HEADER_BYTES + 4 * samples * channels:
        raise InputError(f"it is cut short: its header announces {samples} samples", "Copy or export it again.")
    described = list(_DESCRIPTOR.iter_unpack(raw[offset:start]))[::2]
    if compressed or not all(entry[0].startswith(b"(Lo)") for entry in described):
        raise InputError("it holds compressed or 16-bit samples", "Export it with uncompressed 32-bit samples.")

    limits.check_size(samples, channels)
    values = np.empty((samples, channels), np.float32)
    block_bytes = _BLOCK_HEADER_BYTES + 4 * per_block * channels
    for block in range(blocks):
        part = values[block * per_block : (block + 1) * per_block]
        position = start + block * block_bytes + _BLOCK_HEADER_BYTES
        part[:] = np.frombuffer(raw, "<f4", part.size, position).reshape(part.shape)
    with np.errstate(invalid="ignore", over="ignore"):  # a damaged sample may be a signalling NaN
        unit_low, unit_high, low, high = np.array([entry[2:6] for entry in described]).T
        gain = np.divide(unit_high - unit_low, high - low, out=np.ones(channels), where=high != low)
        scaled = (values - low) * gain + unit_low
    labels = [decode(entry[0])[4:].strip() for entry in described]
    return Recording(analog=analog_series(scaled, labels, [decode(entry[1]) for entry in described], rate_hz, 0.0))


def write(path: Path, volts: TimeSeries) -> None:
    channels = len(volts.channels)
    per_block = max(1, 8192 // (4 * channels))
    blocks = -(-len(volts) // per_block)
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
