"""Conversion of the units that files state to SI."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits
from nmsgarment.io.recording import distinct
from nmsgarment.signals import TimeSeries

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_METRES |= {
    f"{prefix}{word}": metres
    for prefix, metres in (("", 1.0), ("centi", 0.01), ("milli", 0.001))
    for word in ("meter", "meters", "metre", "metres")
}
_NEWTONS = {"n": 1.0, "nt": 1.0, "newton": 1.0, "newtons": 1.0, "kn": 1e3, "lbf": 4.44822}
_SI = {
    **{name: ("m", factor) for name, factor in _METRES.items()},
    **dict.fromkeys(["v", "volt", "volts"], ("V", 1.0)),
    **dict.fromkeys(["mv", "millivolt", "millivolts"], ("V", 1e-3)),
    # casefold turns the micro sign into mu
    **dict.fromkeys(["uv", "μv", "uvolt", "μvolt", "microvolt", "microvolts"], ("V", 1e-6)),
    **{name: ("N", factor) for name, factor in _NEWTONS.items()},
    **{
        f"{force}{between}{length}": ("N·m", newtons * metres)
        for (force, newtons), (length, metres) in product(_NEWTONS.items(), _METRES.items())
        for between in ("", ".", "*", "-", " ", "·")
    },
    **dict.fromkeys(["deg", "degree", "degrees", "°"], ("rad", np.pi / 180)),
}
SECONDS = {**dict.fromkeys(["", "s", "sec", "secs", "second", "seconds"], 1.0), "min": 60.0, "us": 1e-6, "μs": 1e-6}
SECONDS |= dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3)
SECONDS |= {"microseconds": 1e-6, "ns": 1e-9}
_BRACKETED = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")


def to_si(unit: str) -> tuple[str, float]:
    """Return the SI unit and the factor that leads to it. An unknown unit stays, with a factor of 1."""
    return _SI.get(unicodedata.normalize("NFKC", unit).strip(" .").casefold(), (unit.strip(), 1.0))


def in_si(series: TimeSeries) -> TimeSeries:
    """Convert each channel to its SI unit."""
    units, factors = zip(*map(to_si, series.units), strict=True)
    return replace(series, data=series.data * np.array(factors), unit=units)


def _is_unit(word: str) -> bool:
    return word.casefold() in (*_SI, *SECONDS, "rad", "g", "mg", "au") or bool(re.search(r"%|°|/s|^a\.u", word))


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as `TA [mV]` or `TA (mV)`. Other things in brackets, such as a side, stay in the name."""
    label = label.strip()
    match = _BRACKETED.fullmatch(label) if len(label) < 500 else None
    if match:
        inside = (match[2] or match[3] or "").strip()
        if inside and _is_unit(inside):
            return match[1], inside
    return label, ""


def analog_series(
    values: np.ndarray, labels: Sequence[str], units: Sequence[str], rate_hz: float, start_s: float
) -> TimeSeries:
    """Make a series of analog channels, in the units that the file states, after checking the limits."""
    limits.check(len(values), len(labels), rate_hz, start_s)
    stated = tuple(unit.strip() for unit in units)
    return TimeSeries(data=values, channels=distinct(labels), rate_hz=float(rate_hz), start_s=start_s, unit=stated)


def metres_per_unit(stated: str, positions: np.ndarray) -> float:
    """Return the metres in a unit of length. If none is stated the positions tell: no lab is 50 m or 50 mm across."""
    stated = stated.strip().lower()
    if not stated:
        sizes = np.abs(positions[np.isfinite(positions) & (positions != 0)])
        return 0.001 if sizes.size and np.median(sizes) > 50 else 1.0
    if stated not in _METRES:
        raise InputError(f"the length unit '{stated}' is unknown", "Export positions in mm, cm or m.")
    return _METRES[stated]


def marker_series(positions_m: np.ndarray, labels: Sequence[str], rate_hz: float, start_s: float) -> TimeSeries:
    """Make a series of markers that are NaN where they are hidden, after checking the limits."""
    limits.check(len(positions_m), len(labels), rate_hz, start_s)
    # Some systems write a hidden marker as the origin.
    hidden = (positions_m == 0).all(axis=-1) | ~np.isfinite(positions_m).all(axis=-1)
    data = np.where(hidden[..., None], np.nan, positions_m)
    return TimeSeries(data=data, channels=distinct(labels), rate_hz=rate_hz, start_s=start_s, unit="m")
