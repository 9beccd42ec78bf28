"""One module per file format, to and from `TimeSeries`. `read` converts to SI, and keeps the lab's axes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError, concerning
from nmsgarment.io import (
    anc,
    apdm,
    biometrics,
    c3d,
    delimited,
    delsys,
    edf,
    limits,
    matlab,
    npy,
    plugins,
    poly5,
    qualisys,
    storage,
    text,
    trc,
    trigno,
    vicon,
    xdf,
    xsens,
)
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import in_si
from nmsgarment.signals import TimeSeries

__all__ = ["FileOptions", "Recording", "duration_s", "read", "suffixes"]


def _table(lines: list[str], options: FileOptions) -> Recording:
    """Read a text table with the reader that its content calls for, since many programs share the same suffixes."""
    for module in (apdm, biometrics, delsys, qualisys, trigno, vicon, xsens):
        # A title of one word, such as Events, does not make a file Vicon's.
        if any(module.MARK.match(line) for line in lines[:30]) and (module is not vicon or vicon.has_frames(lines)):
            return module.read(lines, options)
    return trigno.with_rates_in_labels(lines) or delimited.read(lines, options)


_BINARY: dict[str, Callable[[Path, FileOptions], Recording]] = {
    ".c3d": c3d.read,
    ".poly5": poly5.read,
    ".edf": edf.read,
    ".bdf": edf.read,
    ".xdf": xdf.read,
    ".mat": matlab.read,
    ".npy": npy.read,
    ".npz": npy.read,
}
_IN_PARTS = {".poly5": poly5, ".npy": npy, ".edf": edf}
_TEXT: dict[str, Callable[[list[str], FileOptions], Recording]] = {
    ".trc": trc.read,
    ".mot": storage.read_motion,
    ".sto": storage.read,
    ".anc": anc.read,
    ".csv": _table,
    ".tsv": _table,
    ".txt": _table,
}


def suffixes() -> list[str]:
    """Return the suffixes of all formats that can be read, those of plug-ins included."""
    return list(dict.fromkeys([*_BINARY, *_TEXT, *(f".{name}" for name in plugins.READER_PLUGINS.names())]))


def duration_s(path: Path, options: FileOptions) -> float | None:
    """Return the duration in a file's header, or None unless the file starts at 0 s and can be read in parts."""
    suffix = path.suffix.lower()
    if suffix not in _IN_PARTS or suffix[1:] in plugins.READER_PLUGINS.names():
        return None
    try:
        with _as_input_errors():
            return _IN_PARTS[suffix].duration_s(path, options)
    except InputError:  # `read` reports what is wrong with the file
        return None


def read(
    path: Path, options: FileOptions | None = None, *, convert: bool = True, span_s: tuple[float, float] | None = None
) -> Recording:
    """Read a file of any supported format.

    Without `convert`, analog channels stay in the file's own units. `span_s` asks for only that part, and needs a file
    that has a `duration_s`.
    """
    options = options or FileOptions()

    def finished(series: TimeSeries) -> TimeSeries:
        series = replace(series, unit=tuple(unit or options.unit or "" for unit in series.units))
        return in_si(series) if convert else replace(series, data=series.data.astype(float))

    with concerning(path), np.errstate(all="ignore"):  # a damaged sample may overflow, or be a signalling NaN
        found = _checked(path, options, span_s)
        if not found.streams:
            raise InputError("it holds no markers and no evenly sampled channels", "Export it with its signals.")
        analog = finished(found.analog) if found.analog else found.analog
        return replace(found, analog=analog, others=[finished(series) for series in found.others])


def _checked(path: Path, options: FileOptions, span_s: tuple[float, float] | None) -> Recording:
    """Choose the file's reader and run it, after checking that the file is there and not too large."""
    if not path.is_file():
        raise InputError("there is no such file", "Check the name. Paths are relative to the study file.")
    from_plugin = plugins.read(path, options)
    if from_plugin:
        return from_plugin
    suffix = path.suffix.lower()
    if suffix not in (*_BINARY, *_TEXT):
        remedy = f"Export it as one of {', '.join([*_BINARY, *_TEXT])}, or install or register a reader for it."
        raise InputError("the format is not supported", remedy)
    with _as_input_errors():
        if span_s:
            return _IN_PARTS[suffix].read(path, options, span_s)
        size = path.stat().st_size
        if size > limits.FILE_BYTES:
            cause = f"it has {size / 1e9:.1f} GB, and the limit is {limits.FILE_BYTES / 1e9:g} GB"
            raise InputError(cause, "Export it in parts.")
        if suffix in _BINARY:
            return _BINARY[suffix](path, options)
        raw = path.read_bytes()
        found = _TEXT[suffix](text.lines_of(text.decode(raw, options.encoding)), options)
        on_encoding = [] if options.encoding else text.on_code_page(raw, found.names)
        return replace(found, typed_notes=found.typed_notes + on_encoding)


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn any failure of a reader into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError("it does not fit into memory", "Export it in parts.") from None
    except PermissionError as error:
        raise InputError(f"it cannot be read ({error.strerror})", "Check its permissions.") from error
    except Exception as error:  # the libraries report damage with errors of any type
        raise limits.cut_short(" ".join(str(error).split())[:200] or type(error).__name__) from error
