"""CSV from Delsys Trigno Discover or its API: a row of sensors above the channels, each of which has its own rate."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import sampling, text
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.io.units import analog_series, name_and_unit
from nmsgarment.signals import TimeSeries

MARK = re.compile(r"\W*application:\W*trigno discover", re.IGNORECASE)
_RATE = re.compile(r"([\d.,]+) ?hz", re.IGNORECASE)
_RATE_IN_LABEL = re.compile(r"\s*[(\[]\s*([\d.,]+) ?hz\s*[)\]]", re.IGNORECASE)
_SERIAL = re.compile(r"\(\d+\)")
_STATED = re.compile(r"\W*(application|date/time|collection length|sensor mode)", re.IGNORECASE)


@dataclass(frozen=True)
class _TrignoChannel:
    """One column of samples, as the rows above it describe it."""

    column: int
    sensor: str
    name: str
    unit: str
    rate_hz: float
    timed: bool  # whether the column before it holds its times

    @property
    def is_emg(self) -> bool:
        return self.name.upper().startswith("EMG")


def read(lines: list[str], options: FileOptions) -> Recording:
    """Read a Trigno Discover export, with one stream for each set of channels that share a clock.

    A sensor's only EMG channel takes the sensor's name. Others get their own after it, as `SOL (70001) ACC X`.
    """
    filled = [index for index, line in enumerate(lines[:60]) if not (text.is_blank(line) or _STATED.match(line))]
    rated = next((at for at, index in enumerate(filled) if _RATE.search(lines[index])), 0)
    if rated < 2:
        raise InputError("it lacks the rows of sensors, channels and rates", "Export it again from Trigno Discover.")
    separator = text.separator_of(lines[filled[rated - 1]])
    # Other rows may stand between the sensors and their channels. Only a sensor has a serial number.
    named = max((index for index in filled[: rated - 1] if _SERIAL.search(lines[index])), default=filled[rated - 2])
    sensors = text.cells(lines[named], separator)
    labels = text.cells(lines[filled[rated - 1]], separator)
    rates = text.cells(lines[filled[rated]], separator)
    first = text.first_numbers(lines, filled[rated] + 1, separator)
    # Further right is the table of markers, which holds text.
    rows = (row[: len(rates)] for row in text.rows(lines[first:], separator))
    table = text.numbers(rows, len(rates), first + 1, ragged=True)
    return Recording.of_streams(_streams(table, _channels(sensors, labels, rates)))


def with_rates_in_labels(lines: list[str]) -> Recording | None:
    """Read a table whose labels state several rates, as `EMG 1 (1259.259 Hz)`. Return None for any other table."""
    rated = (index for index, line in enumerate(lines[:60]) if len(set(_RATE_IN_LABEL.findall(line))) > 1)
    header = next(rated, None)
    if header is None:
        return None
    separator = text.separator_of(_RATE_IN_LABEL.sub("", lines[header]))
    labels = text.cells(lines[header], separator)
    rates = ["".join(f"{rate} Hz" for rate in _RATE_IN_LABEL.findall(label)[:1]) for label in labels]
    sensors = next((text.cells(line, separator) for line in reversed(lines[:header]) if _SERIAL.search(line)), [])
    first = text.first_numbers(lines, header + 1, separator)
    rows = (row[: len(labels)] for row in text.rows(lines[first:], separator))
    table = text.numbers(rows, len(labels), first + 1, ragged=True)

    channels = _channels(sensors, [_RATE_IN_LABEL.sub("", label) for label in labels], rates)
    fastest_hz = max(channel.rate_hz for channel in channels)
    for index, channel in enumerate(channels):
        if channel.timed or channel.rate_hz == fastest_hz:
            continue
        own = sampling.at_a_slower_rate(table[:, channel.column], fastest_hz, channel.rate_hz)
        if own is None:
            channels[index] = replace(channel, rate_hz=fastest_hz)
        else:
            table[:, channel.column] = np.pad(own, (0, len(table) - len(own)), constant_values=np.nan)
    return Recording.of_streams(_streams(table, channels))


def _channels(sensors: list[str], labels: list[str], rates: list[str]) -> list[_TrignoChannel]:
    """Describe each column that has a rate. A sensor's name stands only over the first of its columns."""
    channels = []
    sensor = ""
    for column, label in enumerate(labels[: len(rates)]):
        if column < len(sensors) and sensors[column]:
            sensor = sensors[column]
        stated = _RATE.fullmatch(rates[column])
        if stated:
            name, unit = name_and_unit(label)
            timed = column > 0 and "time series" in labels[column - 1].lower()
            channels.append(_TrignoChannel(column, sensor, name, unit, text.stated(stated[1], "rate"), timed))
    return channels


def _streams(table: np.ndarray, channels: list[_TrignoChannel]) -> list[TimeSeries]:
    """Cut each channel to its own length, and gather those that share a clock."""
    emg_count = Counter(channel.sensor for channel in channels if channel.is_emg)
    by_clock: dict[tuple[int, float, float], list[tuple[np.ndarray, str, str]]] = {}
    for channel in channels:
        first_column = table[:, channel.column - 1 if channel.timed else channel.column]
        count = np.flatnonzero(np.isfinite(first_column)).max(initial=-1) + 1
        even = sampling.Sampled(table[:count, [channel.column]], channel.rate_hz, 0.0)
        if channel.timed:
            even = sampling.evenly(first_column[:count], even.values, channel.rate_hz)
        is_only_emg = channel.is_emg and emg_count[channel.sensor] == 1
        name = channel.sensor if is_only_emg and channel.sensor else f"{channel.sensor} {channel.name}".strip()
        clock = len(even.values), even.rate_hz, even.start_s
        by_clock.setdefault(clock, []).append((even.values, name, channel.unit))
    streams = []
    for (_, rate_hz, start_s), grouped in by_clock.items():
        values, names, units = zip(*grouped, strict=True)
        streams.append(analog_series(np.hstack(values), names, units, rate_hz, start_s))
    return streams
