"""From named arrays, as MATLAB and NumPy files hold them, to channels."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.io import sampling
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series, name_and_unit
from nmsgarment.notes import Note

_RATE = re.compile(r"fs|fsamp|srate|sfreq|rate(hz)?|frequency|sampl(e|ing)(rate|freq|frequency)")
_NAMES = re.compile(r"description|labels?|names|ch(annel)?(s|names|labels)")
_NINAPRO_HZ = {10: 100.0, 12: 2000.0}  # DB1 and DB2, by their number of electrodes


def recording(variables: Mapping[str, Any], options: FileOptions) -> Recording:
    """Find the signals, their clock and their names among a file's variables.

    `variables` are arrays of numbers, or lists of text. A field of a struct is named STRUCT.FIELD.
    """
    numeric = {
        name: value.squeeze()
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
    }
    tables = {name: _time_first(values) for name, values in numeric.items() if values.size > 1 and values.ndim <= 2}
    times = [tables.pop(name)[:, 0] for name in list(tables) if _key(name) in ("t", "time", "times")]
    chosen = _signals(tables, options.variable)
    data = np.hstack(list(chosen.values()))

    rates_hz = _stated_rates_hz(numeric, tables, chosen)
    time_s = next((values for values in times if len(values) == len(data)), None)
    rate_hz, start_s = _clock(rates_hz, time_s, options)

    labels = [label for name in chosen for label in _labels(name, chosen, variables)]
    if options.names and len(options.names) != len(labels):
        raise InputError(f"it has {len(labels)} channels, and `names` has {len(options.names)}", "Give one for each.")
    names, units = zip(*map(name_and_unit, options.names or labels), strict=True)
    notes = [
        Note("rate-differs", f"The stated rate is used, not the file's {other_hz:g} Hz.")
        for other_hz in rates_hz - {rate_hz}
    ]
    return Recording(analog=analog_series(data, names, units, rate_hz, start_s), typed_notes=notes)


def _time_first(values: np.ndarray) -> np.ndarray:
    """Return the values as (time, channel), taking the longer axis as time."""
    if len(values) < values.shape[-1]:
        values = values.T
    return values.reshape(max(values.shape), -1)


def _signals(tables: Mapping[str, np.ndarray], variable: str | None) -> dict[str, np.ndarray]:
    """Choose the array that `variable` names, or else all of the longest arrays."""
    if not tables:
        raise InputError("it holds no array of samples", "Save the signals as one array of (time, channel).")
    if variable:
        if variable not in tables:
            raise InputError(f"it has no array '{variable}'", suggest(variable, tables))
        return {variable: tables[variable]}
    samples = max(map(len, tables.values()))
    return {name: values for name, values in tables.items() if len(values) == samples}


def _stated_rates_hz(
    numeric: Mapping[str, np.ndarray], tables: Mapping[str, np.ndarray], chosen: Iterable[str]
) -> set[float]:
    """Return the rates that the file states for the `chosen` arrays, or that its NinaPro layout implies."""
    stated = {name: float(value) for name, value in numeric.items() if value.size == 1 and _RATE.fullmatch(_key(name))}
    rates_hz = {stated[key] for name in chosen for key in _nearest(name, stated)}
    if rates_hz:
        return rates_hz
    is_ninapro = {"emg", "restimulus"} <= tables.keys() and tables["emg"].shape[1] in _NINAPRO_HZ
    return {_NINAPRO_HZ[tables["emg"].shape[1]]} if is_ninapro else set()


def _clock(rates_hz: set[float], time_s: np.ndarray | None, options: FileOptions) -> tuple[float, float]:
    """Return the rate and the start. The user's rate comes first, then the file's, then that of its times."""
    rate_hz = options.rate_hz or (min(rates_hz) if len(rates_hz) == 1 else None)
    if time_s is None:
        if rate_hz is None or np.isnan(rate_hz):
            raise InputError(f"it states {'several rates' if rates_hz else 'no rate'}", options.how_to_state("rate_hz"))
        return rate_hz, 0.0
    if rate_hz is None or np.isnan(rate_hz):
        return sampling.clock(time_s.astype(float))
    is_in_seconds = abs((float(time_s[-1]) - float(time_s[0])) * rate_hz / (len(time_s) - 1) - 1) < 0.01
    return rate_hz, float(time_s[0]) if is_in_seconds else 0.0


def _key(name: str) -> str:
    """Return the letters of a variable's own name, in lower case and without its struct."""
    return re.sub(r"[^a-z]", "", name.rpartition(".")[2].lower())


def _nearest(name: str, others: Iterable[str]) -> list[str]:
    """Return the `others` that are in the same struct as `name`, or else in the nearest struct round it.

    A struct beside it belongs to another signal.
    """
    while True:
        name = name.rpartition(".")[0]
        found = [other for other in others if other.rpartition(".")[0] == name]
        if found or not name:
            return found


def _labels(name: str, chosen: Mapping[str, np.ndarray], variables: Mapping[str, Any]) -> list[str]:
    """Name the channels of one array. A list of names counts only if it can belong to no other array."""
    count = chosen[name].shape[1]
    if count == 1:
        return [name]
    fitting = [k for k, v in variables.items() if isinstance(v, list) and len(v) == count and _NAMES.fullmatch(_key(k))]
    found = _nearest(name, fitting)
    owners = [
        other for other, values in chosen.items() if values.shape[1] == count and _nearest(other, fitting) == found
    ]
    if len(found) == len(owners) == 1:
        return [label.strip() for label in variables[found[0]]]
    return [f"{name}{number}" for number in range(1, count + 1)]
