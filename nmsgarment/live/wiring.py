"""Which channels of which stream are the model's electrodes, muscles and inertial sensors."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Wire:
    stream: int
    columns: np.ndarray
    to_si: np.ndarray  # NaN or 0 for an electrode that has no channel

    def read(self, samples: np.ndarray) -> np.ndarray:
        return samples.take(self.columns, axis=1) * self.to_si


def connect(wanted: Wanted, streams: Sequence[Described]) -> tuple[dict[str, Wire], dict[str, Wire], list[Note]]:
    """The EMG by source, the sensors by segment, and notes."""
    emg = {name: _garment(name, wanted, streams) for name in wanted.garments}
    emg |= {BIPOLAR: _bipolar(wanted, streams)} if wanted.bipolar else {}
    unstated = {streams[wire.stream].name for wire in emg.values() if not streams[wire.stream].units[wire.columns[0]]}
    return (
        emg,
        _sensors(wanted, streams),
        [Note("unit-assumed", f"Stream {name} states no unit, and is read as µV.") for name in sorted(unstated)],
    )


def _garment(name: str, wanted: Wanted, streams: Sequence[Described]) -> Wire:
    garment, fitting = wanted.garments[name], {}
    for index, stream in enumerate(streams):
        numbers = np.arange(1.0, len(stream.labels) + 1)[None]
        si = tuple(to_si(unit or _USUAL_EMG_UNIT)[0] for unit in stream.units)
        in_order = stream.labels == tuple(f"{ELECTRODE}{n}" for n in range(1, garment.layout.size + 1))
        with suppress(InputError):
            wired = (
                numbers[0]
                if in_order
                else garment.electrodes(
                    TimeSeries(data=numbers, channels=distinct(stream.labels), rate_hz=1, unit=si)
                ).data[0]
            )
            fitting[index] = np.fmax(wired - 1, 0).astype(int), np.sign(wired)
    if name in wanted.streams:
        chosen = [index for index in fitting if streams[index].name == wanted.streams[name]]
    else:
        chosen = [index for index in fitting if name.casefold() in streams[index].name.casefold()]
        chosen = chosen or (list(fitting) if len(wanted.garments) == 1 else [])
    if len(chosen) != 1:
        fits = "several streams fit" if chosen else "no stream fits"
        cause = f"{fits} the {name} garment's {garment.layout.size} electrodes"
        raise InputError(cause, f"Start its amplifier, or name its stream with --stream {name}=NAME.")
    columns, present = fitting[chosen[0]]
    return Wire(chosen[0], columns, present * _volts(streams[chosen[0]], columns))


def _bipolar(wanted: Wanted, streams: Sequence[Described]) -> Wire:
    def column(stream: Described, muscle: str) -> int | None:
        with suppress(InputError):
            return stream.labels.index(match(wanted.bipolar[muscle], list(stream.labels), "channel"))
        named = [
            i for i, label in enumerate(stream.labels) if muscle_of(label) in ((muscle, ""), (muscle, wanted.side))
        ]
        return named[0] if len(named) == 1 else None

    lacking = list(wanted.bipolar)
    for index, stream in enumerate(streams):
        if wanted.streams.get(BIPOLAR, stream.name) == stream.name:
            found = {muscle: column(stream, muscle) for muscle in wanted.bipolar}
            if not (lacking := min(lacking, [muscle for muscle, at in found.items() if at is None], key=len)):
                return Wire(index, columns := np.array(list(found.values())), _volts(stream, columns))
    remedy = "Start the amplifier. If its labels do not name the muscles, give a study with [bipolar] as --study."
    raise InputError(f"no stream has the EMG of {', '.join(lacking)}", remedy)


def _volts(stream: Described, columns: np.ndarray) -> np.ndarray:
    si, factors = zip(*(to_si(stream.units[column] or _USUAL_EMG_UNIT) for column in columns), strict=True)
    if other := set(si) - {"V"}:
        raise InputError(f"stream {stream.name} has its EMG in '{other.pop()}'", "Stream it in V, mV or microvolts.")
    return np.array(factors)


def _sensors(wanted: Wanted, streams: Sequence[Described]) -> dict[str, Wire]:
    homes = [
        (index, column)
        for index, stream in enumerate(streams)
        for column, label in enumerate(stream.labels)
        if channels.is_inertial(label)
    ]
    labels, wires = [f"{streams[index].name} / {streams[index].labels[column]}" for index, column in homes], {}
    for segment, kinds in channels.find(labels, wanted.side, wanted.imu).items():
        found = [homes[at] for kind in (ACC, GYR) for at in kinds.get(kind, [])]
        if len({index for index, _ in found}) != 1:
            if segment in NEEDED:
                raise InputError(
                    f"the {segment}'s accelerometer and gyroscope are not in one stream", "Stream both together."
                )
        elif segment in wanted.segments:
            stream, columns = streams[found[0][0]], np.array([column for _, column in found])
            stated = {
                ACC: wanted.imu.acc_unit or stream.units[columns[0]],
                GYR: wanted.imu.gyr_unit or stream.units[columns[3]],
            }
            if unknown := [kind for kind, unit in stated.items() if not unit]:
                remedy = f"Give a study with `{unknown[0]}_unit` in [imu] as --study."
                raise InputError(f"stream {stream.name} states no unit for {unknown[0]}", remedy)
            wires[segment] = Wire(found[0][0], columns, np.repeat([units.factor(*pair) for pair in stated.items()], 3))
    return wires
