"""NumPy's .npy and .npz files. Pickles in them are never loaded."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import arrays, limits
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording


def duration_s(path: Path, options: FileOptions) -> float | None:
    """Return an .npy file's duration from its header, or None if `options` give no rate."""
    return (max(np.load(path, mmap_mode="r").shape) - 1) / options.rate_hz if options.rate_hz else None


def read(path: Path, options: FileOptions, span_s: tuple[float, float] | None = None) -> Recording:
    """Read the arrays of an .npy or .npz file as channels. With `span_s`, read only that part of an .npy file."""
    if span_s and options.rate_hz:
        first = round(span_s[0] * options.rate_hz)
        last = round(span_s[1] * options.rate_hz)
        return _part(path, options, first, last)
    size = path.stat().st_size
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return arrays.recording({"ch": _array(file, size)}, options)
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as stream:  # deflating gains a factor of 1032 at the most
                variables[entry.filename.removesuffix(".npy")] = _array(stream, min(entry.file_size, 1100 * size))
    return arrays.recording(variables, options)


def _part(path: Path, options: FileOptions, first: int, last: int) -> Recording:
    """Read the samples from `first` to `last`, without loading the rest."""
    whole = np.load(path, mmap_mode="r")
    time_first = np.moveaxis(whole, np.argmax(whole.shape), 0)
    found = arrays.recording({"ch": np.array(time_first[first : last + 1])}, options)
    assert found.analog is not None
    return replace(found, analog=replace(found.analog, start_s=first / found.analog.rate_hz))


def _array(file: IO[bytes], size: int) -> Any:
    """Read one array, after checking that it fits into `size` bytes. An array of text becomes a list."""
    version = np.lib.format.read_magic(file)
    if version != (1, 0):  # the later ones are for headers of over 64 kB
        raise InputError("it holds no plain array", "Save an array of numbers, (time, channel), with numpy.save.")
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which could run code", "Save plain arrays of numbers or text.")
    if math.prod(shape) * max(dtype.itemsize, 1) > size - file.tell():
        raise limits.cut_short(f"its header announces the shape {shape}")
    limits.check_size(math.prod(shape), 1)
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(str).ravel().tolist() if array.dtype.kind in "US" else array
