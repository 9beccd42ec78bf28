"""The channels that a trial names as its `angles`, `torques` and `fascicles`, in SI and at the envelopes' rate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.io import Recording
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.series import side_by_side
from nmsgarment.skeleton.coordinates import directions
from nmsgarment.study.config.columns import PELVIS_TILT, Column
from nmsgarment.study.config.schema import TrialEntry

_SI_UNITS = ("rad", "N·m", "m")
_WIDEST_RAD = np.radians(170)
_FASCICLE_RANGE_M = (0.005, 0.6)


def angles(file: Recording, entry: TrialEntry) -> TimeSeries:
    """Return the trial's `angles` and its `pose_deg` in radians.

    The channels are the coordinates' stems. Flexion and dorsiflexion are positive, as in `directions`.
    """
    known = directions() | {PELVIS_TILT: (PELVIS_TILT, 1)}
    parts = []
    for name, column in entry.angles.items():
        stem, sign = known[name]
        channel = _channel(file, column, "rad")
        to_rad = 1.0 if channel.units == ("rad",) else np.pi / 180  # a channel with no such unit is in degrees
        angle_rad = column.scale * to_rad * channel.data + np.radians(column.offset_deg)
        widest_rad = np.nanmax(np.abs(angle_rad))
        if widest_rad > _WIDEST_RAD:
            cause = f"{name} reaches {np.degrees(widest_rad):.0f}° in channel '{column.channel}'"
            raise InputError(cause, "Correct its `scale` and `offset_deg`, so that it is 0 in the standing pose.")
        parts.append(replace(channel, data=sign * angle_rad, channels=(stem,)))

    clock = parts[0] if parts else _clock(file, entry)
    for name, angle_deg in entry.pose_deg.items():
        stem, sign = known[name]
        parts.append(replace(clock, data=np.full((len(clock), 1), sign * np.radians(angle_deg)), channels=(stem,)))
    return replace(side_by_side(parts), unit="rad")


def torques(file: Recording, entry: TrialEntry) -> TimeSeries:
    """Return the trial's `torques` in N·m, with the channels and signs of `angles`."""
    parts = []
    for name, column in entry.torques.items():
        stem, sign = directions()[name]
        channel = _channel(file, column, "N·m")
        parts.append(replace(channel, data=sign * column.scale * channel.data, channels=(stem,)))
    return replace(side_by_side(parts), unit="N·m")


def fascicles(file: Recording, columns: Mapping[str, Column]) -> TimeSeries:
    """Return the fascicles' lengths in metres, under the muscles' names as the study gives them."""
    parts = []
    for muscle, column in columns.items():
        channel = _channel(file, column, "m")
        typical_m = np.nanmedian(column.scale * channel.data)
        if not _FASCICLE_RANGE_M[0] < typical_m < _FASCICLE_RANGE_M[1]:
            cause = f"the fascicles of {muscle} are {typical_m:.3g} m long in channel '{column.channel}'"
            raise InputError(cause, "Give a `scale` that turns the channel into metres, such as 0.001.")
        parts.append(replace(channel, data=column.scale * channel.data, channels=(muscle,)))
    return replace(side_by_side(parts), unit="m")


def _channel(file: Recording, column: Column, unit: str) -> TimeSeries:
    """Read a column's channel, before its `scale`. Refuse one that is empty, or of another quantity than `unit`'s."""
    channel = file.channel(column.channel)
    (stated,) = channel.units
    if stated in _SI_UNITS and stated != unit:
        cause = f"channel '{column.channel}' is in {stated}, and not in {unit}"
        raise InputError(cause, "Name another channel; `inspect` lists them.")
    if not np.isfinite(channel.data).any():
        raise InputError(f"channel '{column.channel}' holds no numbers", "Name another channel, or leave it out.")
    if channel.rate_hz > ENVELOPE_RATE_HZ:
        channel = lowpass(channel, 0.4 * ENVELOPE_RATE_HZ)  # against aliasing
    return channel.resample(ENVELOPE_RATE_HZ)


def _clock(file: Recording, entry: TrialEntry) -> TimeSeries:
    """Return the clock of a trial in which no joint moves: that of its torque, or else of the file's main channels."""
    if entry.torques:
        return torques(file, entry)
    if file.analog is None:
        raise InputError("it holds no analog channels", "With `pose_deg` alone, name the EMG's file as `motion`.")
    return file.analog.select([]).resample(ENVELOPE_RATE_HZ)
