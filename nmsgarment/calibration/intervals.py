"""Trials as unbroken intervals and batches, on the one clock that the muscle model steps on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import any_known, complete, runs
from nmsgarment.subject.inputs import TorqueInputs, Trials

LEAD_IN_S = 0.4  # for the muscles to forget that they started at rest
_NOISE_SPAN_S = 0.08


def intervals(inputs: TorqueInputs) -> list[TorqueInputs]:
    """On the envelopes' clock. Geometry is splined, since kinks would show in the fibre velocity."""
    found = []
    for run in runs(complete(inputs.lengths.data), shortest=4):
        time_s = inputs.lengths.time_s[run]
        step_s = 1 / inputs.envelopes.rate_hz
        tracked = inputs.envelopes.crop(time_s[0] - 0.99 * step_s, time_s[-1] + 0.99 * step_s)
        for valid in runs(complete(tracked.data), shortest=2):
            envelopes = tracked.crop(*tracked.time_s[valid][[0, -1]])
            lengths, moment_arms = (
                TimeSeries(
                    data=CubicSpline(time_s, series.data[run])(envelopes.time_s),
                    channels=series.channels,
                    rate_hz=envelopes.rate_hz,
                    start_s=envelopes.start_s,
                )
                for series in (inputs.lengths, inputs.moment_arms)
            )
            found.append(TorqueInputs(envelopes, lengths, moment_arms))
    return found


def pieces(scored: np.ndarray, *, lead_in: int, longest: int) -> list[tuple[slice, slice]]:
    """Cover the scored frames with pieces of similar length: the frames to simulate, and those of them to score."""
    if not len(frames := np.flatnonzero(scored)):
        return []
    found = []
    for part in np.array_split(frames, -(-len(frames) // longest)):
        start = max(0, part[0] - lead_in)
        found.append((slice(start, part[-1] + 1), slice(part[0] - start, None)))
    return found


def stack(arrays: list[np.ndarray], *, hold: bool) -> np.ndarray:
    """A batch. Shorter arrays go on with their last frame, or with NaN."""
    longest = max(map(len, arrays))
    tails = [np.repeat(a[-1:] if hold else np.full_like(a[-1:], np.nan), longest - len(a), axis=0) for a in arrays]
    return np.stack([np.concatenate(pair) for pair in zip(arrays, tails, strict=True)])


def batch(trials: Trials, signals: Sequence[str], mtus: Sequence[str], longest_s: float) -> list[np.ndarray]:
    """The signals, lengths, moment arms and reference of all trials. The reference is NaN where it is not scored."""
    found = rows(trials, signals, mtus, longest_s)
    if sum(any_known(row[-1]).sum() for row in found) < 10:
        raise too_little()
    return stacked(found)


def rows(trials: Trials, signals: Sequence[str], mtus: Sequence[str], longest_s: float) -> list[list[np.ndarray]]:
    """Cut the trials into the pieces of a `batch`. A frame is scored if any joint's torque is known in it."""
    found = []
    for inputs, reference in trials:
        lead_in, longest = (round(seconds * inputs.envelopes.rate_hz) for seconds in (LEAD_IN_S, longest_s))
        for interval in intervals(inputs):
            torque_nm, given = reference.at(interval.envelopes.time_s), arrays(interval, signals, mtus)
            for simulated, scored in pieces(any_known(torque_nm), lead_in=lead_in, longest=longest):
                target = np.full_like(torque_nm[simulated], np.nan)
                target[scored] = torque_nm[simulated][scored]
                found.append([*(array[simulated] for array in given), target])
    return found


def stacked(found: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Join `rows` into a batch."""
    return [stack(list(column), hold=i < 3) for i, column in enumerate(zip(*found, strict=True))]


def tracked_envelopes(trials: Trials, signals: Sequence[str]) -> np.ndarray:
    """Join the envelopes (time, signal) of all frames in which the leg is tracked, scored or not."""
    return np.concatenate([part.envelopes.select(signals).data for inputs, _ in trials for part in intervals(inputs)])


def arrays(interval: TorqueInputs, signals: Sequence[str], mtus: Sequence[str]) -> list[np.ndarray]:
    geometry = (series.select(mtus).data for series in (interval.lengths, interval.moment_arms))
    return [interval.envelopes.select(signals).data, *geometry]


def with_smooth_reference(trials: Trials, cutoff_hz: float) -> Trials:
    return [(inputs, lowpass(reference, cutoff_hz)) for inputs, reference in trials] if cutoff_hz else trials


def too_little() -> InputError:
    remedy = "Check that EMG and motion are on one clock, and add trials with a clean contact."
    return InputError("the calibration trials have too little EMG during valid inverse dynamics", remedy)


def gathered(clock: TimeSeries, parts: Sequence[TimeSeries], channels: Sequence[str], unit: str) -> TimeSeries:
    """The intervals' results on `clock`, and NaN between them."""
    data = np.full((len(clock), len(channels)), np.nan)
    for values in (part.at(clock.time_s) for part in parts):
        np.copyto(data, values, where=np.isfinite(values) & complete(clock.data)[:, None])
    return replace(clock, data=data, channels=tuple(channels), unit=unit)


def noise_factors(shape: Sequence[int], sd: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth log-normal factors for (batch, time, signal)."""
    noise = gaussian_filter1d(rng.normal(size=shape), _NOISE_SPAN_S * ENVELOPE_RATE_HZ, axis=1, mode="wrap")
    return np.exp(sd * noise / noise.std())
