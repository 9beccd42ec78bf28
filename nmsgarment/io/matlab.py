"""MATLAB files: version 5 to 7 through scipy, and 7.3, which is HDF5, through h5py."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import arrays, limits, spike2
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording

_HEADER_BYTES = 128
_HDF5_VERSION = 0x200
# The types of version 5's data elements
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text
# The classes of its arrays, and the flag of complex numbers
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15
_COMPLEX = 0x800
_DEEPEST = 20  # levels of cells and structs
_BEST_COMPRESSION = 1100  # no file's arrays are more times larger than the file

Variables = Iterator[tuple[str, Any]]


def read(path: Path, options: FileOptions) -> Recording:
    """Read the arrays of a MATLAB file as channels."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header[126:] not in (b"IM", b"MI") or not all(header[:4]):
        raise InputError("it has no MATLAB header", "Export it with save -v7 or -v7.3.")
    order = "<" if header[126:] == b"IM" else ">"
    (version,) = struct.unpack_from(f"{order}H", header, 124)
    variables = dict(_version_7_3(path) if version == _HDF5_VERSION else _version_5(path, order))
    is_described = options.rate_hz or options.variable or options.names  # then the user says how to read its arrays
    if spike2.waveforms(variables) and not is_described:
        return spike2.recording(variables)
    return arrays.recording(variables, options)


def _version_5(path: Path, order: str) -> Variables:
    """Yield the name and value of each variable that is safe to load. `order` is the byte order, as in `struct`."""
    from scipy.io import loadmat

    wanted = _safe_names(path, order)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        variables = loadmat(file, variable_names=wanted, simplify_cells=True)
    for name in wanted:
        yield from _flattened(name, variables.get(name))


def _flattened(name: str, value: Any) -> Variables:
    """Yield a value as an array or a list of text, and each field of a struct as STRUCT.FIELD."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray | str | int | float):
        array = np.atleast_1d(value)
        is_text = array.dtype.kind in "UO" and all(isinstance(item, str) for item in array.flat)
        yield name, [str(item) for item in array.flat] if is_text else array


def _elements(raw: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each data element in `raw`."""
    at = 0
    while at + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, at)
        is_small = kind >> 16 != 0  # a small element has its type and size in 4 bytes, and its data in the next 4
        if is_small:
            size = kind >> 16
            kind &= 0xFFFF
        start = at + (4 if is_small else 8)
        if start + size > len(raw) or (is_small and size > 4):
            raise limits.cut_short(f"a part announces {size} bytes")
        yield kind, raw[start : start + size]
        padding = 0 if kind == _COMPRESSED else -(start + size - at) % 8
        at = start + size + padding


def _safe_names(path: Path, order: str) -> list[str]:
    """Name the variables that are safe to give to scipy, which trusts sizes and types and can crash on them."""
    names = []
    for kind, body in _elements(memoryview(path.read_bytes())[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, size + 8)), order))
        name = _matrix(body, order, 0) if kind == _MATRIX else None
        if name:
            names.append(name)
    return names


def _matrix(body: memoryview, order: str, depth: int) -> str | None:
    """Check a matrix, and return its name. That is None if it holds anything but numbers, text, cells and structs."""
    elements = list(_elements(body, order))
    if not elements:
        return ""
    kinds = [kind for kind, _ in elements]
    parts = [part for _, part in elements]  # the flags, the shape, the name, and then the content
    (flags,) = struct.unpack_from(f"{order}I", parts[0])
    form = flags & 0xFF
    if form in (_OBJECT, _SPARSE) or not 0 < form <= _LAST_NUMERIC or depth > _DEEPEST or flags & _COMPLEX:
        return None
    shape = np.frombuffer(parts[1], f"{order}u4").tolist()
    name = bytes(parts[2]).decode("latin1")
    count = math.prod(shape)
    first = 3
    if form == _STRUCT:  # the content starts with the length of a field's name, and all those names
        count *= len(parts[4]) // max(1, struct.unpack(f"{order}I", parts[3])[0])
        first = 5
    content = parts[first:]
    nested = form in (_CELL, _STRUCT)
    if nested:
        valid = set(kinds[first:]) <= {_MATRIX} and len(content) == count
    else:
        valid = set(kinds[first:]) <= _PLAIN and len(content) == 1
    if not valid or len(parts[0]) != 8 or len(shape) < 2 or math.prod(filter(None, shape)) > max(len(body), 1e4):
        raise limits.cut_short(f"a variable announces the shape {tuple(shape[:5])}")
    if nested and any(_matrix(inner, order, depth + 1) is None for inner in content):
        return None
    return name


def _version_7_3(path: Path) -> Variables:
    """Yield the name and value of each variable in an HDF5 file."""
    import h5py

    def values(node: Any) -> np.ndarray:
        limits.check_size(node.size or 0, 1)
        if (
            node.is_virtual
            or node.external
            or node.nbytes > _BEST_COMPRESSION * min(node.id.get_storage_size(), path.stat().st_size)
        ):
            raise limits.cut_short(f"{node.name} announces the shape {node.shape}")
        return np.asarray(node[()]).T

    def words(node: Any) -> list[str]:
        return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(values(node))]

    def content(node: Any) -> Any:
        if not isinstance(node, h5py.Dataset) or "MATLAB_empty" in node.attrs:
            return None
        if node.dtype != h5py.ref_dtype:
            return words(node) if node.attrs.get("MATLAB_class") in (b"char", "char") else values(node)
        # A cell array refers to its cells. Cells within those are left out.
        inner = [file[reference] for reference in values(node).flat] if node.size <= limits.CHANNELS else []
        items = [content(cell) for cell in inner if getattr(cell, "dtype", h5py.ref_dtype) != h5py.ref_dtype]
        return items[0] if len(items) == 1 else [item[0] for item in items if isinstance(item, list)]

    found = []

    def visit(name: str, node: Any) -> None:
        if not name.startswith("#"):  # MATLAB's own groups
            found.append((name.replace("/", "."), content(node)))

    with path.open("rb") as opened, h5py.File(opened) as file:
        file.visititems(visit)  # it follows no link to another file
    yield from found
