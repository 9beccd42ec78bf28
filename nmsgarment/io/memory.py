"""A user's own series and DataFrames as recordings, in SI, as if they had been read from a file."""

import hashlib
import re
from dataclasses import replace
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import delimited, sampling, storage
from nmsgarment.io.recording import FORCE_UNIT, Recording
from nmsgarment.io.units import analog_series, in_si, marker_series, metres_per_unit, name_and_unit
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_TRANSLATION = re.compile(r".*_t[xyz]")


def as_recording(given: Any) -> Recording:
    """Convert a DataFrame, a `TimeSeries` or a `Recording` to a recording in SI.

    The data are copied, so that what the user does to them afterwards changes no study.
    """
    import pandas as pd

    if isinstance(given, pd.DataFrame):
        series, notes = _from_dataframe(given)
        found = _of_series(series)
        return replace(found, typed_notes=notes + found.typed_notes)
    if isinstance(given, TimeSeries):
        return _of_series(given)
    if isinstance(given, Recording):
        return replace(
            given,
            markers=_markers(given.markers) if given.markers else given.markers,
            forces=_forces(given.forces) if given.forces else given.forces,
            analog=_analog(given.analog) if given.analog else given.analog,
            others=[_analog(series) for series in given.others],
        )
    remedy = "Give a DataFrame with times, or wrap an array: TimeSeries(data=..., channels=..., rate_hz=...)."
    raise InputError(f"a {type(given).__name__} has no times and no channel names", remedy)


def sha256(recording: Recording) -> str:
    """Return a hash of the recording's events, names, clocks and samples."""
    digest = hashlib.sha256(repr(recording.events).encode())
    for kind, series in recording.streams:
        digest.update(repr((kind, series.channels, float(series.rate_hz), float(series.start_s))).encode())
        digest.update(np.ascontiguousarray(series.data).data)
    return digest.hexdigest()


def _of_series(series: TimeSeries) -> Recording:
    """Tell markers, forces and analog channels apart, by the shape of the data and the channels' names."""
    if series.data.shape[2:] == (3,):
        return Recording(markers=_markers(series))
    if series.data.ndim > 2:
        return Recording(forces=_forces(series))
    series = _analog(_with_angle_units(series))
    notes: list[Note] = []
    forces, rest = storage.split_forces(list(series.channels), series.data, series.rate_hz, series.start_s, notes)
    if forces is None:
        return Recording(analog=series)
    analog = series.select([series.channels[index] for index in rest]) if rest else None
    return Recording(forces=forces, analog=analog, typed_notes=notes)


def _with_angle_units(series: TimeSeries) -> TimeSeries:
    """Give angles that have no unit the one that their size tells. One unit for all does not apply to translations."""
    names = [str(name) for name in series.channels]
    units = []
    degrees = storage.seem_degrees(names, _numbers(series.data))
    for name, unit, turns in zip(names, series.units, storage.are_rotations(names), strict=True):
        if isinstance(series.unit, str) and _TRANSLATION.fullmatch(name) and degrees is not None:
            unit = "m"
        elif turns and not unit and degrees is not None:
            unit = "deg" if degrees else "rad"
        units.append(unit)
    return replace(series, unit=tuple(units))


def _analog(series: TimeSeries) -> TimeSeries:
    if series.data.ndim != 2 or not series.channels or len(series.units) != len(series.channels):
        cause = f"its channels have the shape {series.data.shape}, with {len(series.units)} units"
        raise InputError(cause, "Give (time, channel), with one unit for all or one for each.")
    labels = [str(name) for name in series.channels]
    return in_si(analog_series(_numbers(series.data), labels, series.units, series.rate_hz, series.start_s))


def _markers(series: TimeSeries) -> TimeSeries:
    if series.data.shape[2:] != (3,):
        raise InputError(f"its markers have the shape {series.data.shape}", "Give (time, marker, 3).")
    positions = _numbers(series.data)
    positions_m = positions * metres_per_unit("".join(series.units[:1]), positions)
    return marker_series(positions_m, [str(name) for name in series.channels], series.rate_hz, series.start_s)


def _forces(series: TimeSeries) -> TimeSeries:
    if series.data.shape[2:] != (6,):
        remedy = "Give markers as (time, marker, 3), and plates as (time, plate, 6) or in OpenSim's columns."
        raise InputError(f"its data have the shape {series.data.shape}", remedy)
    return replace(series, data=_numbers(series.data).copy(), unit=FORCE_UNIT)


def _numbers(values: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"it holds more than numbers ({error})", "Leave out the columns of text.") from None


def _from_dataframe(frame: Any) -> tuple[TimeSeries, list[Note]]:
    """Convert a DataFrame. A second level of columns holds vectors' components, as from `TimeSeries.to_dataframe`."""
    time_s, frame = _without_time(frame)
    values = _numbers(frame.to_numpy(na_value=np.nan))
    even = sampling.evenly(time_s, values)
    labels = list(frame.columns)
    data = even.values
    if frame.columns.nlevels > 1:
        labels = list(dict.fromkeys(frame.columns.get_level_values(0)))
        columns = [np.flatnonzero(frame.columns.get_level_values(0) == label) for label in labels]
        if len({len(indices) for indices in columns}) > 1:
            raise InputError("its vectors differ in their number of columns", "Give each marker its x, y and z.")
        data = data[:, columns]
    named = [name_and_unit(str(label)) for label in labels]
    names = tuple(name for name, _ in named)
    units = tuple(unit for _, unit in named)
    return TimeSeries(data=data, channels=names, unit=units, rate_hz=even.rate_hz, start_s=even.start_s), even.notes


def _without_time(frame: Any) -> tuple[np.ndarray, Any]:
    """Return the times in seconds, from a column or else the index, and the other columns. Row numbers are no times."""
    label = next((name for name in frame.columns.get_level_values(0) if delimited.is_time(str(name))), None)
    if label is not None:
        times = np.asarray(frame[label]).reshape(len(frame), -1)[:, 0]
        frame = frame.drop(columns=[label])
    else:
        label = str(frame.index.name)
        if not delimited.is_time(label) and frame.index.dtype.kind not in "fm":
            raise InputError("it has no times", "Give it a column `time` in seconds, or such an index.")
        times = np.asarray(frame.index)
    if times.dtype.kind == "M":
        raise InputError("its times are dates", "Subtract the start of the motion, to put all data on one clock.")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), frame
    return delimited.seconds(_numbers(times), label if delimited.is_time(label) else "time"), frame
