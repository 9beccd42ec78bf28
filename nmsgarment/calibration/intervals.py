"""Trials as unbroken intervals and batches, on the one clock that the muscle model steps on."""

import math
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
_FEWEST_SCORED_FRAMES = 10
_REFERENCE_COLUMN = 3  # in a row, after the signals, lengths and moment arms


def intervals(inputs: TorqueInputs) -> list[TorqueInputs]:
    """Cut a trial into the intervals in which both EMG and geometry are known, each on the envelopes' clock."""
    found = []
    for run in runs(complete(inputs.lengths.data), shortest=4):
        time_s = inputs.lengths.time_s[run]
        step_s = 1 / inputs.envelopes.rate_hz
        tracked = inputs.envelopes.crop(time_s[0] - 0.99 * step_s, time_s[-1] + 0.99 * step_s)
        for valid in runs(complete(tracked.data), shortest=2):
            valid_s = tracked.time_s[valid]
            envelopes = tracked.crop(valid_s[0], valid_s[-1])
            lengths = _splined(inputs.lengths, run, time_s, envelopes)
            moment_arms = _splined(inputs.moment_arms, run, time_s, envelopes)
            found.append(TorqueInputs(envelopes, lengths, moment_arms))
    return found


def _splined(geometry: TimeSeries, run: slice, time_s: np.ndarray, clock: TimeSeries) -> TimeSeries:
    """Put a run of frames, at `time_s`, on `clock`. They are splined, since kinks would show in the fibre velocity."""
    data = CubicSpline(time_s, geometry.data[run])(clock.time_s)
    return TimeSeries(data=data, channels=geometry.channels, rate_hz=clock.rate_hz, start_s=clock.start_s)


def pieces(scored: np.ndarray, *, lead_in: int, longest: int) -> list[tuple[slice, slice]]:
    """Cover the scored frames with pieces of similar length, each with at most `longest` of them.

    A piece is two slices: the frames to simulate, which start up to `lead_in` early, and the part of those to score.
    """
    frames = np.flatnonzero(scored)
    if not len(frames):
        return []
    found = []
    for part in np.array_split(frames, math.ceil(len(frames) / longest)):
        start = max(0, part[0] - lead_in)
        found.append((slice(start, part[-1] + 1), slice(part[0] - start, None)))
    return found


def stack(arrays: list[np.ndarray], *, hold: bool) -> np.ndarray:
    """Stack arrays into a batch. Shorter ones are padded with their last frame if `hold`, and otherwise with NaN."""
    longest = max(map(len, arrays))
    padded = []
    for array in arrays:
        filler = array[-1:] if hold else np.full_like(array[-1:], np.nan)
        padded.append(np.concatenate([array, np.repeat(filler, longest - len(array), axis=0)]))
    return np.stack(padded)


def batch(
    trials: Trials,
    signals: Sequence[str],
    mtus: Sequence[str],
    longest_s: float,
    lead_in_s: float = LEAD_IN_S,
    *,
    with_fascicles: bool = False,
) -> list[np.ndarray]:
    """Return the signals, lengths, moment arms and reference of all trials, each as (piece, time, ...).

    A piece scores at most `longest_s`. The reference is NaN where it is not scored, and so are the fascicles' lengths,
    which follow it on request.
    """
    found = rows(trials, signals, mtus, longest_s, lead_in_s, with_fascicles=with_fascicles)
    scored_frames = sum(any_known(row[_REFERENCE_COLUMN]).sum() for row in found)
    if scored_frames < _FEWEST_SCORED_FRAMES:
        raise too_little()
    return stacked(found)


def rows(
    trials: Trials,
    signals: Sequence[str],
    mtus: Sequence[str],
    longest_s: float,
    lead_in_s: float = LEAD_IN_S,
    *,
    with_fascicles: bool = False,
) -> list[list[np.ndarray]]:
    """Cut the trials into the pieces of a `batch`. A frame is scored if any joint's torque is known in it."""
    found = []
    for inputs, reference in trials:
        lead_in = round(lead_in_s * inputs.envelopes.rate_hz)
        longest = round(longest_s * inputs.envelopes.rate_hz)
        for interval in intervals(inputs):
            time_s = interval.envelopes.time_s
            torque_nm = reference.at(time_s)
            given = arrays(interval, signals, mtus)
            targets = [torque_nm, _fascicles_m(inputs, mtus, time_s)] if with_fascicles else [torque_nm]
            for simulated, scored in pieces(any_known(torque_nm), lead_in=lead_in, longest=longest):
                row = [values[simulated] for values in given]
                for values in targets:
                    row.append(np.full_like(values[simulated], np.nan))
                    row[-1][scored] = values[simulated][scored]
                found.append(row)
    return found


def _fascicles_m(inputs: TorqueInputs, mtus: Sequence[str], time_s: np.ndarray) -> np.ndarray:
    """Return the measured fascicle lengths (time, MTU), with NaN for a muscle that has none."""
    lengths_m = np.full((len(time_s), len(mtus)), np.nan)
    if inputs.fascicles:
        lengths_m[:, [mtus.index(mtu) for mtu in inputs.fascicles.channels]] = inputs.fascicles.at(time_s)
    return lengths_m


def stacked(found: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Join `rows` into a batch. The reference is padded with NaN, so that no padding is scored."""
    columns = [list(column) for column in zip(*found, strict=True)]
    return [stack(column, hold=index < _REFERENCE_COLUMN) for index, column in enumerate(columns)]


def tracked_envelopes(trials: Trials, signals: Sequence[str]) -> np.ndarray:
    """Join the envelopes (time, signal) of all frames in which the leg is tracked, scored or not."""
    return np.concatenate([part.envelopes.select(signals).data for inputs, _ in trials for part in intervals(inputs)])


def arrays(interval: TorqueInputs, signals: Sequence[str], mtus: Sequence[str]) -> list[np.ndarray]:
    """Return the envelopes of these signals, and the lengths and moment arms of these MTUs."""
    return [
        interval.envelopes.select(signals).data,
        interval.lengths.select(mtus).data,
        interval.moment_arms.select(mtus).data,
    ]


def with_smooth_reference(trials: Trials, cutoff_hz: float) -> Trials:
    """Low-pass each trial's reference, unless the cut-off is 0."""
    return [(inputs, lowpass(reference, cutoff_hz)) for inputs, reference in trials] if cutoff_hz else trials


def have_reference(trials: Trials) -> bool:
    """Tell whether any of these trials has inverse dynamics, which a study without force plates does not."""
    return any(any_known(reference.data).any() for _, reference in trials)


def too_little() -> InputError:
    """Make the error for a calibration with too few frames to learn from."""
    remedy = "Check that EMG and motion are on one clock, and add trials with a clean contact."
    return InputError("the calibration trials have too little EMG during valid inverse dynamics", remedy)


def gathered(clock: TimeSeries, parts: Sequence[TimeSeries], channels: Sequence[str], unit: str) -> TimeSeries:
    """Put the intervals' results on `clock`. They are NaN between the intervals, and where the clock's data are."""
    data = np.full((len(clock), len(channels)), np.nan)
    for part in parts:
        values = part.at(clock.time_s)
        np.copyto(data, values, where=np.isfinite(values) & complete(clock.data)[:, None])
    return replace(clock, data=data, channels=tuple(channels), unit=unit)


def noise_factors(shape: Sequence[int], sd: float, rng: np.random.Generator) -> np.ndarray:
    """Draw log-normal factors (batch, time, signal) that are smooth in time. Their logarithm has this `sd`."""
    noise = gaussian_filter1d(rng.normal(size=shape), _NOISE_SPAN_S * ENVELOPE_RATE_HZ, axis=1, mode="wrap")
    return np.exp(sd * noise / noise.std())
