"""Conversion of the units that files state to SI."""

from collections.abc import Sequence

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io.recording import distinct
from nmsgarment.signals import TimeSeries

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_SI = {
    **{name: ("m", factor) for name, factor in _METRES.items()},
    **dict.fromkeys(["v", "volt", "volts"], ("V", 1.0)),
    "mv": ("V", 1e-3),
    **dict.fromkeys(["uv", "μv", "uvolt", "μvolt"], ("V", 1e-6)),  # casefold turns the micro sign into mu
    **dict.fromkeys(["n", "nt"], ("N", 1.0)),
    **dict.fromkeys(["nm", "n.m"], ("N·m", 1.0)),
    **dict.fromkeys(["nmm", "n.mm", "ntmm"], ("N·m", 1e-3)),
    "deg": ("rad", np.pi / 180),
}


def analog_series(
    values: np.ndarray, labels: Sequence[str], units: Sequence[str], rate_hz: float, start_s: float
) -> TimeSeries:
    """In SI where the unit is known, and unchanged where it is not."""
    si = [_SI.get(unit.strip().casefold(), (unit.strip(), 1.0)) for unit in units]
    return TimeSeries(
        data=values * np.array([factor for _, factor in si]),
        channels=distinct(labels),
        rate_hz=rate_hz,
        start_s=start_s,
        unit=tuple(name for name, _ in si),
    )


def metres_per_unit(stated: str, positions: np.ndarray) -> float:
    """Where no unit is stated, the size of the numbers tells: no lab is 50 m or only 50 mm across."""
    stated = stated.strip().lower()
    if not stated:
        sizes = np.abs(positions[np.isfinite(positions)])
        return 0.001 if sizes.size and np.median(sizes) > 50 else 1.0
    if stated not in _METRES:
        raise InputError(f"the length unit '{stated}' is unknown", "Export positions in mm, cm or m.")
    return _METRES[stated]


def marker_series(positions_m: np.ndarray, labels: Sequence[str], rate_hz: float, start_s: float) -> TimeSeries:
    # Some systems write a hidden marker as the origin.
    hidden = (positions_m == 0).all(axis=-1) | ~np.isfinite(positions_m).all(axis=-1)
    data = np.where(hidden[..., None], np.nan, positions_m)
    return TimeSeries(data=data, channels=distinct(labels), rate_hz=rate_hz, start_s=start_s, unit="m")
