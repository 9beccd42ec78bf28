"""A long trial's estimate, a minute at a time, since a method's working arrays are many times its results."""

from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.series import nearest_samples
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.torque import estimation
from nmsgarment.torque.base import TorqueEstimate, TorqueMethod

_LONG_S = 240.0  # a shorter trial is estimated at once
_PIECE_S = 60.0
_MARGIN_S = 2.0  # for the muscles to settle, and for what is taken over a stride


def predict(method: TorqueMethod, inputs: TorqueInputs) -> TorqueEstimate:
    """Estimate a trial as `estimation.predict` does, but a long one in pieces. Each piece has its own noise floor."""
    clock = inputs.lengths
    if clock.end_s - clock.start_s < _LONG_S:
        return estimation.predict(method, inputs)
    whole: dict[str, TimeSeries] = {}
    notes: list[Note | str] = []
    count = round(len(clock) / clock.rate_hz / _PIECE_S)
    for start_s, end_s in pairwise(np.linspace(clock.start_s, clock.end_s, count + 1)):
        part = _cropped(inputs, start_s - _MARGIN_S, end_s + _MARGIN_S)
        if not (np.isfinite(part.envelopes.data).any() and np.isfinite(part.lengths.data).any()):
            continue
        estimate = estimation.predict(method, part)
        notes += estimate.notes
        for name, series in _series_between(estimate, start_s, end_s).items():
            like = inputs.envelopes if name == "envelopes" else clock
            if name not in whole:
                empty = np.full((len(like), len(series.channels)), np.nan)
                whole[name] = replace(like, data=empty, channels=series.channels, unit=series.unit)
            whole[name].data[nearest_samples(like, series.time_s)] = series.data
    if "torque" not in whole:  # no piece had both EMG and motion
        return estimation.predict(method, _cropped(inputs, clock.start_s, clock.start_s + _PIECE_S))
    found: dict[str, Any] = {**whole, "notes": tuple(dict.fromkeys(notes))}
    return TorqueEstimate(**found)


def _series_between(estimate: TorqueEstimate, start_s: float, end_s: float) -> dict[str, TimeSeries]:
    """Crop the estimate's series, and return those that still have frames, by the name of their field."""
    found = {}
    for field in fields(estimate):
        value = getattr(estimate, field.name)
        if isinstance(value, TimeSeries):
            cropped = value.crop(start_s, end_s)
            if cropped:
                found[field.name] = cropped
    return found


def _cropped(inputs: TorqueInputs, start_s: float, end_s: float) -> TorqueInputs:
    """Crop every series of the inputs, also those by garment."""

    def cut(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: cut(series) for name, series in value.items()}
        return value.crop(start_s, end_s) if isinstance(value, TimeSeries) else value

    return TorqueInputs(**{field.name: cut(getattr(inputs, field.name)) for field in fields(inputs)})
