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

_RATE = re.compile(r"fs|fsamp|srate|sfreq|rate(hz)?|frequency|sampl(e|ing)(rate|freq|frequency)")
_NAMES = re.compile(r"description|labels?|names|ch(annel)?(s|names|labels)")
_NINAPRO_HZ = {10: 100.0, 12: 2000.0}  # DB1 and DB2, by their number of electrodes


def recording(variables: Mapping[str, Any], options: FileOptions) -> Recording:
    """`variables` are arrays of numbers, or lists of text. A field of a struct is STRUCT.FIELD."""
    numeric = {k: v.squeeze() for k, v in variables.items() if isinstance(v, np.ndarray) and v.dtype.kind in "fiub"}
    tables = {
        name: (values.T if len(values) < values.shape[-1] else values).reshape(max(values.shape), -1)  # time is longer
        for name, values in numeric.items()
        if values.size > 1 and values.ndim <= 2
    }
    times = {name: tables.pop(name)[:, 0] for name in list(tables) if _key(name) in ("t", "time", "times")}
    if not tables:
        raise InputError("it holds no array of samples", "Save the signals as one array of (time, channel).")
    if options.variable and options.variable not in tables:
        raise InputError(f"it has no array '{options.variable}'", suggest(options.variable, tables))
    samples = len(tables[options.variable]) if options.variable else max(map(len, tables.values()))
    chosen = {k: v for k, v in tables.items() if len(v) == samples and options.variable in (None, k)}

    stated = {k: float(v) for k, v in numeric.items() if v.size == 1 and _RATE.fullmatch(_key(k))}
    rates_hz = {stated[key] for name in chosen for key in _nearest(name, stated)}
    if not rates_hz and {"emg", "restimulus"} <= tables.keys() and tables["emg"].shape[1] in _NINAPRO_HZ:
        rates_hz = {_NINAPRO_HZ[tables["emg"].shape[1]]}
    rate_hz, start_s = options.rate_hz or (min(rates_hz) if len(rates_hz) == 1 else np.nan), 0.0
    if (time_s := next((own for own in times.values() if len(own) == samples), None)) is not None:
        if np.isnan(rate_hz):
            rate_hz, start_s = sampling.clock(time_s.astype(float))
        elif abs((float(time_s[-1]) - float(time_s[0])) * rate_hz / (samples - 1) - 1) < 0.01:  # so it is in seconds
            start_s = float(time_s[0])
    if np.isnan(rate_hz):
        raise InputError(f"it states {'several rates' if rates_hz else 'no rate'}", options.how_to_state("rate_hz"))

    labels = [label for name, values in chosen.items() for label in _labels(name, chosen, variables)]
    if options.names and len(options.names) != len(labels):
        raise InputError(f"it has {len(labels)} channels, and `names` has {len(options.names)}", "Give one for each.")
    names, units = zip(*map(name_and_unit, options.names or labels), strict=True)
    notes = [f"The stated rate is used, not the file's {own:g} Hz." for own in rates_hz - {rate_hz}]
    return Recording(
        analog=analog_series(np.hstack(list(chosen.values())), names, units, rate_hz, start_s), notes=notes
    )


def _key(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.rpartition(".")[2].lower())


def _nearest(name: str, others: Iterable[str]) -> list[str]:
    """Those in the same struct, or else in the nearest one round it. A struct beside it is another signal's."""
    while True:
        name = name.rpartition(".")[0]
        if (found := [other for other in others if other.rpartition(".")[0] == name]) or not name:
            return found


def _labels(name: str, chosen: Mapping[str, np.ndarray], variables: Mapping[str, Any]) -> list[str]:
    """A list of names counts only if it can belong to no other array."""
    if (count := chosen[name].shape[1]) == 1:
        return [name]
    fitting = [k for k, v in variables.items() if isinstance(v, list) and len(v) == count and _NAMES.fullmatch(_key(k))]
    found = _nearest(name, fitting)
    owners = [
        other for other, values in chosen.items() if values.shape[1] == count and _nearest(other, fitting) == found
    ]
    if len(found) == len(owners) == 1:
        return [label.strip() for label in variables[found[0]]]
    return [f"{name}{number}" for number in range(1, count + 1)]
