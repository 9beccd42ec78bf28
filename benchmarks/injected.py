"""Faults to put into a recording. Each takes a series and a seeded generator, and draws its channel, time and size."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from nmsgarment import TimeSeries
from nmsgarment.garment.layout import FLIPS, Layout
from nmsgarment.signals.filters import highpass

CLOCK = "clock"  # in place of a signal's name
_RAW_HZ = 500  # a slower series holds envelopes
_MICROVOLT = 1e-6


@dataclass(frozen=True)
class Injected:
    series: TimeSeries
    signals: tuple[str, ...]  # that a warning must name
    span_s: tuple[float, float]
    size: float = np.nan


Fault = Callable[[TimeSeries, np.random.Generator], Injected]


def _times(series: TimeSeries, rng: np.random.Generator) -> tuple[np.ndarray, tuple[float, float]]:
    """From some time to the end, for a few seconds, or throughout. A short trial has it throughout or in a half."""
    seconds = series.end_s - series.start_s
    start_s = series.start_s + rng.uniform(0.2, 0.6 if seconds > 8 else 0.4) * seconds
    spans_s = [(series.start_s, series.end_s), (start_s, series.end_s)]
    if seconds > 8:
        spans_s += [(start_s, series.end_s), (start_s, start_s + rng.uniform(2, seconds / 3))]
    span_s = spans_s[rng.integers(len(spans_s))]
    return (series.time_s >= span_s[0]) & (series.time_s <= span_s[1]), span_s


def _in_one_channel(change: Callable[..., np.ndarray], sizes: tuple[float, float] = (1, 1)) -> Fault:
    """`change` gets the channel's values, its activity about their mean, the size, the times and the generator."""

    def fault(series: TimeSeries, rng: np.random.Generator) -> Injected:
        name = str(rng.choice(series.channels))
        during, span_s = _times(series, rng)
        size = float(np.exp(rng.uniform(*np.log(sizes))))
        own = series.select(name)
        activity = (highpass(own, 20) if series.rate_hz > _RAW_HZ else own).data[:, 0]
        data = series.data.copy()
        data[during, series.channels.index(name)] = change(series[name], activity, size, series, rng)[during]
        return Injected(replace(series, data=data), (name,), span_s, size)

    return fault


def _added(values: np.ndarray, added: np.ndarray, series: TimeSeries) -> np.ndarray:
    """Add to raw EMG. An envelope gains the added signal's mean size, in power."""
    return values + added if series.rate_hz > _RAW_HZ else np.hypot(values, np.abs(added).mean())


def _noise(
    values: np.ndarray, activity: np.ndarray, size: float, series: TimeSeries, rng: np.random.Generator
) -> np.ndarray:
    return _added(values, rng.normal(0, size * _rms(activity), len(values)), series)


def _hum(
    values: np.ndarray, activity: np.ndarray, size: float, series: TimeSeries, rng: np.random.Generator
) -> np.ndarray:
    wave = np.sin(2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.05)) * series.time_s)
    return _added(values, np.sqrt(2) * size * _rms(activity) * wave, series)


def _off(
    values: np.ndarray, activity: np.ndarray, size: float, series: TimeSeries, rng: np.random.Generator
) -> np.ndarray:
    if series.rate_hz > _RAW_HZ:
        return values.mean() + rng.normal(0, size * _MICROVOLT, len(values))
    return np.percentile(values, 2) * rng.normal(1, 0.05, len(values))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _swapped(series: TimeSeries, rng: np.random.Generator) -> Injected:
    columns = rng.choice(len(series.channels), 2, replace=False)
    data = series.data.copy()
    data[:, columns] = data[:, columns[::-1]]
    names = tuple(series.channels[column] for column in columns)
    return Injected(replace(series, data=data), names, (series.start_s, series.end_s))


def _late(least_s: float, most_s: float) -> Fault:
    def fault(series: TimeSeries, rng: np.random.Generator) -> Injected:
        late_s = rng.uniform(least_s, most_s) * rng.choice([-1, 1])
        moved = replace(series, data=np.roll(series.data, round(late_s * series.rate_hz), axis=0))
        return Injected(moved, (CLOCK,), (series.start_s, series.end_s), late_s)

    return fault


def _drift(series: TimeSeries, rng: np.random.Generator) -> Injected:
    """As much by the end as 100 to 250 ppm give in 20 minutes."""
    late_s = rng.uniform(0.12, 0.3) * rng.choice([-1, 1])
    rate_hz = series.rate_hz / (1 + late_s / (series.end_s - series.start_s))
    return Injected(replace(series, rate_hz=rate_hz), (CLOCK,), (series.start_s, series.end_s), late_s)


def _in_one_sensor(change: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, float]]) -> Fault:
    """The series has six channels of the thigh, then six of the shank."""

    def fault(series: TimeSeries, rng: np.random.Generator) -> Injected:
        sensor = int(rng.integers(2))
        during, span_s = _times(series, rng)
        while during.all():  # which is another donning, or no sensor at all
            during, span_s = _times(series, rng)
        data, columns = series.data.copy(), slice(6 * sensor, 6 * sensor + 6)
        data[during, columns], size = change(data[during, columns], rng)
        return Injected(replace(series, data=data), (("thigh", "shank")[sensor],), span_s, size)

    return fault


def _slip(values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    degrees, axis = rng.uniform(15, 60), rng.normal(size=3)
    turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
    return turn.apply(values.reshape(-1, 3)).reshape(values.shape), degrees


def _flipped(series: TimeSeries, rng: np.random.Generator) -> Injected:
    flip = str(rng.choice(list(FLIPS)[1:]))
    order = Layout(rows=8, columns=8).flipped(flip)
    return Injected(replace(series, data=series.data[:, order]), (flip,), (series.start_s, series.end_s))


# Sizes of noise, hum and clipping are in the channel's own RMS, and that of an electrode that is off in µV.
OF_A_CHANNEL: dict[str, Fault] = {
    "Noise": _in_one_channel(_noise, (1, 50)),
    "Hum": _in_one_channel(_hum, (1, 50)),
    "Electrode off": _in_one_channel(_off, (1, 4)),
    "Frozen or zero": _in_one_channel(lambda values, *_: np.full(len(values), values[0] * (values[1] > 0))),
    "Gain up": _in_one_channel(lambda values, activity, size, *_: values + (size - 1) * activity, (3, 30)),
    "Gain down": _in_one_channel(lambda values, activity, size, *_: values + (size - 1) * activity, (0.03, 0.3)),
    "Clipping": _in_one_channel(
        lambda _, activity, size, *__: activity.clip(-size * _rms(activity), size * _rms(activity)), (0.3, 1.5)
    ),
}
SWAPPED: dict[str, Fault] = {"Swapped channels": _swapped}
OF_THE_CLOCK: dict[str, Fault] = {"Offset": _late(0.06, 0.3), "Other leg": _late(0.45, 0.62)}
DRIFT: dict[str, Fault] = {"Drift": _drift}
OF_A_SENSOR: dict[str, Fault] = {
    "Sensor frozen": _in_one_sensor(lambda values, _: (values[0], np.nan)),
    "Sensor zeros": _in_one_sensor(lambda values, _: (0 * values, np.nan)),
    "Sensor slips": _in_one_sensor(_slip),
}
FLIPPED: dict[str, Fault] = {"Garment flipped": _flipped}
