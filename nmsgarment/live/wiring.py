"""Which channels of which stream are the model's electrodes, muscles and inertial sensors."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import muscle_of
from nmsgarment.inertial import channels, units
from nmsgarment.inertial.channels import ACC, GYR, NEEDED, ImuSettings
from nmsgarment.io.recording import distinct, match
from nmsgarment.io.units import to_si
from nmsgarment.live.lsl import Described
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

BIPOLAR = "bipolar"
ELECTRODE = "electrode "  # and its number, as `replay` labels them. Such channels need no wiring
_USUAL_EMG_UNIT = "microvolts"  # by Lab Streaming Layer's convention


@dataclass(frozen=True)
class Wanted:
    """What a model reads, and the user's hints on where to find it."""

    side: str
    garments: Mapping[str, Garment]
    bipolar: Mapping[str, str]  # each muscle's channel
    segments: Sequence[str]
    imu: ImuSettings = field(default_factory=ImuSettings)
    streams: Mapping[str, str] = field(default_factory=dict)  # by garment, or "bipolar"
    emg_unit: str | None = None  # in place of the streams' own
    rates_hz: Mapping[str, float] = field(default_factory=dict)  # by stream, in place of those that they state


@dataclass(frozen=True)
class Wire:
    """The columns of one stream that hold a source or a sensor, and each one's factor to SI."""

    stream: int
    columns: np.ndarray
    to_si: np.ndarray  # NaN or 0 for an electrode that has no channel

    def read(self, samples: np.ndarray) -> np.ndarray:
        """Pick this source or sensor from the stream's samples, in SI."""
        return samples[:, self._picked] * self.to_si

    @cached_property
    def _picked(self) -> np.ndarray | slice:
        """The columns, as a slice if they are neighbours in order. That is the usual case, and needs no copy."""
        first = int(self.columns[0])
        in_order = np.array_equal(self.columns, first + np.arange(len(self.columns)))
        return slice(first, first + len(self.columns)) if in_order else self.columns


class Wiring(NamedTuple):
    """The wires of the EMG by source and of the sensors by segment, and notes on what was assumed."""

    emg: dict[str, Wire]
    sensors: dict[str, Wire]
    notes: list[Note]


def as_stated(wanted: Wanted, streams: Sequence[Described]) -> list[Described]:
    """Number the streams that share a name, as SAGA and SAGA#2, and give them the rates that the user states."""
    in_order = sorted(range(len(streams)), key=lambda index: streams[index].source_id)  # which a restart keeps
    names = dict(zip(in_order, distinct(streams[index].name for index in in_order), strict=True))
    return [
        replace(stream, name=names[index], rate_hz=wanted.rates_hz.get(names[index], stream.rate_hz))
        for index, stream in enumerate(streams)
    ]


def connect(wanted: Wanted, streams: Sequence[Described]) -> Wiring:
    """Find all that the model reads among these streams, or raise what is missing."""
    emg = {name: _garment(name, wanted, streams) for name in wanted.garments}
    if wanted.bipolar:
        emg[BIPOLAR] = _bipolar(wanted, streams)
    sensors = _sensors(wanted, streams)
    unstated = {streams[wire.stream].name for wire in emg.values() if not streams[wire.stream].units[wire.columns[0]]}
    notes = [
        Note(
            "unit-assumed",
            f"Stream {name} states no unit, and is read as µV.",
            "--unit overrules that.",
            signals=(name,),
        )
        for name in sorted(unstated)
        if not wanted.emg_unit
    ]
    for stream in (streams[index] for index in sorted({wire.stream for wire in (*emg.values(), *sensors.values())})):
        if stream.latency_s:
            message = f"Stream {stream.name} declares a latency of {1000 * stream.latency_s:g} ms, which is subtracted."
            notes.append(Note("clock-aligned", message, signals=(stream.name,)))
    return Wiring(emg, sensors, notes)


def _garment(name: str, wanted: Wanted, streams: Sequence[Described]) -> Wire:
    """Find the one stream of that garment: by the user's word, by its name, or as the only one that fits."""
    garment = wanted.garments[name]
    fitting = {}
    for index, stream in enumerate(streams):
        with suppress(InputError):  # it has too few channels, or not the garment's
            fitting[index] = _channel_numbers(garment, stream)
    if name in wanted.streams:
        chosen = [index for index in fitting if wanted.streams[name] in _names(streams[index])]
    else:
        chosen = [index for index in fitting if name.casefold() in streams[index].name.casefold()]
        if not chosen and len(wanted.garments) == 1:
            chosen = list(fitting)
    if len(chosen) != 1:
        fits = "several streams fit" if chosen else "no stream fits"
        cause = f"{fits} the {name} garment's {garment.layout.size} electrodes"
        raise InputError(cause, f"Start its amplifier, or name its stream with --stream {name}=NAME.")
    numbers = fitting[chosen[0]]
    columns = np.fmax(numbers - 1, 0).astype(int)
    return Wire(chosen[0], columns, np.sign(numbers) * _volts(streams[chosen[0]], columns, wanted))


def _names(stream: Described) -> tuple[str, str]:
    return stream.name, stream.source_id


def _channel_numbers(garment: Garment, stream: Described) -> np.ndarray:
    """Return each electrode's channel in the stream, from 1. It is 0 or NaN for an electrode that has none."""
    numbers = np.arange(1.0, len(stream.labels) + 1)
    if stream.labels == tuple(f"{ELECTRODE}{number}" for number in range(1, garment.layout.size + 1)):
        return numbers
    # The garment wires one row that holds the numbers, just as it would a recording.
    si = tuple(to_si(unit or _USUAL_EMG_UNIT)[0] for unit in stream.units)
    row = TimeSeries(data=numbers[None], channels=distinct(stream.labels), rate_hz=1, unit=si)
    return garment.electrodes(row).data[0]


def _bipolar(wanted: Wanted, streams: Sequence[Described]) -> Wire:
    """Find the one stream that has a channel for every bipolar muscle."""

    def column(stream: Described, muscle: str) -> int | None:
        with suppress(InputError):
            return stream.labels.index(match(wanted.bipolar[muscle], list(stream.labels), "channel"))
        named = [
            i for i, label in enumerate(stream.labels) if muscle_of(label) in ((muscle, ""), (muscle, wanted.side))
        ]
        return named[0] if len(named) == 1 else None

    lacking = list(wanted.bipolar)
    for index, stream in enumerate(streams):
        if wanted.streams.get(BIPOLAR, stream.name) in _names(stream):
            found = {muscle: column(stream, muscle) for muscle in wanted.bipolar}
            absent = [muscle for muscle, at in found.items() if at is None]
            if not absent:
                columns = np.array(list(found.values()))
                return Wire(index, columns, _volts(stream, columns, wanted))
            lacking = min(lacking, absent, key=len)  # the message is about the stream that comes nearest
    remedy = "Start the amplifier. If its labels do not name the muscles, give a study with [bipolar] as --study."
    raise InputError(f"no stream has the EMG of {', '.join(lacking)}", remedy)


def _volts(stream: Described, columns: np.ndarray, wanted: Wanted) -> np.ndarray:
    """Return the factor to volts of each of these columns. A unit that the user states overrules the stream's."""
    stated = [wanted.emg_unit or stream.units[column] or _USUAL_EMG_UNIT for column in columns]
    si, factors = zip(*map(to_si, stated), strict=True)
    other = set(si) - {"V"}
    if other:
        raise InputError(
            f"stream {stream.name} has its EMG in '{other.pop()}'", "Stream it in V, mV or microvolts, or give --unit."
        )
    return np.array(factors)


def _sensors(wanted: Wanted, streams: Sequence[Described]) -> dict[str, Wire]:
    """Find the accelerometer and gyroscope of each segment that the model has a sensor on."""
    homes, labels = [], []  # the stream and column of each inertial channel, and its full name
    for index, stream in enumerate(streams):
        for column, label in enumerate(stream.labels):
            if channels.is_inertial(label):
                homes.append((index, column))
                labels.append(f"{stream.name} / {label}")
    wires = {}
    for segment, kinds in channels.find(labels, wanted.side, wanted.imu).items():
        found = [homes[at] for kind in (ACC, GYR) for at in kinds.get(kind, [])]
        in_streams = {index for index, _ in found}
        if len(in_streams) != 1 and segment in NEEDED:
            cause = f"the {segment}'s accelerometer and gyroscope are not in one stream"
            raise InputError(cause, "Stream both together.")
        if len(in_streams) == 1 and segment in wanted.segments:
            index, columns = in_streams.pop(), np.array([column for _, column in found])
            wires[segment] = Wire(index, columns, _inertial_factors(streams[index], columns, wanted.imu))
    return wires


def _inertial_factors(stream: Described, columns: np.ndarray, settings: ImuSettings) -> np.ndarray:
    """Return the factors to SI of a sensor's six columns. A unit in the study overrules the stream's."""
    stated = {ACC: settings.acc_unit or stream.units[columns[0]], GYR: settings.gyr_unit or stream.units[columns[3]]}
    for kind, unit in stated.items():
        if not unit:
            remedy = f"Give a study with `{kind}_unit` in [imu] as --study."
            raise InputError(f"stream {stream.name} states no unit for {kind}", remedy)
    return np.repeat([units.factor(kind, unit) for kind, unit in stated.items()], 3)
