"""From the channels of any files to one series (time, segment, 6): acceleration in m/s², then angular velocity."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from nmsgarment.errors import InputError
from nmsgarment.inertial import channels, orientations, units
from nmsgarment.inertial.channels import ACC, GYR, QUAT, ImuSettings
from nmsgarment.io.units import name_and_unit
from nmsgarment.io.xsens import COUNTER, DOT_CLOCK_S
from nmsgarment.monitor.inertial import stuck
from nmsgarment.notes import Note, each_once
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import bridge, complete, lasting, spans, spans_s
from nmsgarment.signals.series import side_by_side

UNIT = "m/s², rad/s"
_LOWEST_RATE_HZ = 35
_BRIDGED_S = 0.06
_SMALLEST_RANGE_RAD_S = np.radians(100)  # of any gyroscope


def of_streams(
    streams: Sequence[TimeSeries], side: str, settings: ImuSettings, needed: Sequence[str] = channels.NEEDED
) -> tuple[TimeSeries, list[Note]]:
    """Find the leg's sensors among the streams' channels, and return them as one series in SI units, with notes.

    The sensors may have their own rates, and must share a clock. The segments in `needed` must have a sensor.
    """
    streams = _lined_up(streams)
    stream_of = [stream for stream in streams for _ in stream.channels]
    labels = [label for stream in streams for label in stream.channels]
    sensors = []
    notes: list[Note] = []
    for segment, kinds in channels.find(labels, side, settings, needed).items():
        parts = [stream_of[column].select(labels[column]) for columns in kinds.values() for column in columns]
        series = replace(_together(parts), unit=tuple(part.units[0] for part in parts))
        if series.rate_hz < _LOWEST_RATE_HZ:
            raise InputError(f"the {segment}'s sensor has {series.rate_hz:.3g} Hz", "Record it at 50 Hz or more.")
        if complete(series.data).sum() < 3 or not np.nanstd(series.data, axis=0).any():
            raise InputError(f"the {segment}'s sensor recorded nothing", "Check that it was on, or name another.")
        if QUAT in kinds:
            values = orientations.as_measured(series, settings.orientations)
        else:
            values = _in_si(series, segment, settings, notes)
        values[stuck(values, series.rate_hz)] = np.nan
        sensors.append(replace(series, data=values[:, None], channels=(segment,), unit=UNIT))
    found = bridge(_together(sensors), _BRIDGED_S)
    if np.array_equal(found["thigh"], found["shank"], equal_nan=True):
        raise InputError("the thigh and the shank have the same signals", "Name each one's own sensor.")
    return found, each_once(notes)


def on_dropouts(sensors: TimeSeries) -> list[Note]:
    """Name each sensor that has a gap, with its times."""
    notes = []
    for segment in sensors.channels:
        lost = ~complete(sensors[segment])
        if lost.any():
            message = f"The {segment}'s sensor drops out or freezes from {spans(sensors, lost)}."
            note = Note("sensor-dropout", f"{message} Nothing is estimated there.", signals=(segment,))
            notes.append(replace(note, spans_s=spans_s(sensors, lost)))
    return notes


def are_orientations(streams: Sequence[TimeSeries], side: str, settings: ImuSettings) -> bool:
    """Tell whether the thigh's and the shank's sensors give their orientations, and no raw signals."""
    found = channels.find([label for stream in streams for label in stream.channels], side, settings)
    return all(QUAT in found[segment] for segment in channels.NEEDED)


def as_channels(sensors: TimeSeries) -> TimeSeries:
    """Flatten the sensors into one named channel per axis, which `of_streams` can read again."""
    labels = [f"{segment}_{label}" for segment in sensors.channels for label in channels.SI_CHANNELS]
    names, si_units = zip(*map(name_and_unit, labels), strict=True)
    return replace(sensors, data=sensors.data.reshape(len(sensors), -1), channels=names, unit=si_units)


def _together(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Join series side by side, at the rate of the fastest."""
    fastest = max(parts, key=lambda part: part.rate_hz)
    found = side_by_side([parts[0].resample_like(fastest), *parts[1:]])
    if len(found) < 3 or not complete(found.data).any():
        raise InputError("its sensors have no time in common", "Give the files of one trial, on one clock.")
    return found


def _lined_up(streams: Sequence[TimeSeries]) -> list[TimeSeries]:
    """Put Xsens's files on one clock, on which the earliest starts at 0 s.

    DOTs share a clock, and each counts its packets from 1. MTws have no clock in their files, and share the counter.
    """
    lined_up = list(streams)
    counts = {at: s[label][0] for at, s in enumerate(streams) for label in s.channels if label.endswith(COUNTER)}
    if not counts:
        return lined_up
    starts_s = np.array([streams[at].start_s for at in counts])
    if starts_s.all():
        starts_s = np.unwrap(starts_s, period=DOT_CLOCK_S)
    else:
        starts_s = np.unwrap(list(counts.values()), period=2**16) / streams[min(counts)].rate_hz
    for at, start_s in zip(counts, starts_s - starts_s.min(), strict=True):
        lined_up[at] = replace(streams[at], start_s=float(start_s))
    return lined_up


def _in_si(series: TimeSeries, segment: str, settings: ImuSettings, notes: list[Note]) -> np.ndarray:
    """Convert one sensor's six channels to SI units, and mend clipped peaks. Add what was assumed to `notes`."""
    stated = {ACC: settings.acc_unit or series.units[0], GYR: settings.gyr_unit or series.units[3]}
    acc_m_s2 = units.accelerations(series.data[:, :3], stated[ACC], segment)
    gyr_rad_s, read_as = units.angular_velocities(series.data[:, 3:], stated[GYR], segment, acc_m_s2)
    if not stated[GYR]:
        message = f"The gyroscopes state no unit. By their size they are read as {read_as}; `gyr_unit` overrules that."
        notes.append(Note("unit-assumed", message))
    for axis in gyr_rad_s.T:
        clipped = _clipped(axis)
        if clipped.any():
            message = (
                f"The {segment}'s gyroscope clips at {np.degrees(np.nanmax(abs(axis))):.0f}°/s, from "
                f"{spans(series, clipped)}. Its peaks are guessed, so the angles are less sure."
            )
            times_s = spans_s(series, clipped)
            notes.append(Note("sensor-clips", message, "Set a wider range.", signals=(segment,), spans_s=times_s))
            axis[clipped] = _guessed_peaks(axis, clipped)
    return np.hstack([acc_m_s2, gyr_rad_s])


def _guessed_peaks(rad_s: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """Guess the clipped samples by a spline through the others, from once to twice the gyroscope's range."""
    known = ~clipped & np.isfinite(rad_s)
    spline = CubicSpline(np.flatnonzero(known), rad_s[known], extrapolate=False)
    sizes = np.fmax(abs(spline(np.flatnonzero(clipped))), abs(rad_s[clipped]))
    return np.sign(rad_s[clipped]) * sizes.clip(max=2 * np.nanmax(abs(rad_s)))


def _clipped(rad_s: np.ndarray) -> np.ndarray:
    """Tell which samples stay at the gyroscope's limit. A real peak is round, and its highest value comes once."""
    limit = np.nanmax(abs(rad_s))
    return lasting(abs(rad_s) > limit * (1 - 2e-5), 3) & (limit > _SMALLEST_RANGE_RAD_S)
