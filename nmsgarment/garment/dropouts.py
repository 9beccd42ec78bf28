"""Where a receiver lost the signal, and wrote NaN, zeros or the last value."""

from dataclasses import replace

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import lasting, runs, widened
from nmsgarment.signals.series import nearest_samples

_SHORTEST_S = 0.03  # less hardly shows in an envelope
_START_UP_S = 0.25  # wireless systems pad a file's ends by their delay
_SPREAD_S = 0.04  # of the envelope's filter
# A channel has merely faded out if its `_BESIDE` nearest samples move by less than this many steps of its converter.
_LIVELY_STEPS = 3
_BESIDE = 8
_JUMP = 0.2  # of an envelope's peak


def lost(emg: TimeSeries, *, is_raw: bool = True) -> np.ndarray:
    """Find the lost samples, as a mask (time, channel). `is_raw` is False if the channels are envelopes."""
    found = ~np.isfinite(emg.data)
    shortest = max(2, round(_SHORTEST_S * emg.rate_hz))
    for values, mask in zip(emg.data.T, found.T, strict=True):
        mask[:] = lasting(mask, shortest) | _frozen(values, emg.rate_hz, shortest, is_raw=is_raw)
    return found


def _frozen(values: np.ndarray, rate_hz: float, shortest: int, *, is_raw: bool) -> np.ndarray:
    """Find where one channel suddenly holds its value for at least `shortest` samples."""
    mask = np.zeros(len(values), bool)
    steps = np.abs(np.diff(np.where(np.isfinite(values), values, np.nan)))
    if not (steps > 0).any():
        return mask
    least_step = steps[steps > 0].min()
    peak = np.abs(values[np.isfinite(values)]).max()
    flat = runs(steps == 0, shortest=max(2, shortest // 8))
    long = [run for run in flat if run.stop - run.start >= shortest]
    coarse = len(flat) > 2  # a quiet channel repeats its value again and again
    for run in long:
        before = steps[max(0, run.start - shortest) : run.start]
        after = steps[run.stop : run.stop + shortest]
        at_an_end = len(before) == 0 or len(after) == 0
        if at_an_end and run.stop - run.start < _START_UP_S * rate_hz:
            continue
        if is_raw:
            beside = [side for side in (before[-_BESIDE:], after[:_BESIDE]) if len(side)]
            faded = coarse and any(np.median(side) < _LIVELY_STEPS * least_step for side in beside)
            sudden = not faded
        else:  # an envelope may rest at zero, but it does not jump there
            sudden = bool((np.concatenate([before[-1:], after[:1]]) > _JUMP * peak).any())
        mask[run.start : run.stop + 1] |= sudden
    return mask


def lost_by_all(raw: TimeSeries) -> np.ndarray:
    """Find when most of a garment's electrodes are lost at once, as a mask (time,).

    A single electrode that is lost counts as a bad electrode instead.
    """
    still = np.zeros(raw.data.shape, bool)
    np.equal(raw.data[1:], raw.data[:-1], out=still[:-1])
    most = (still | ~np.isfinite(raw.data)).mean(axis=1) > 0.9
    most = lasting(most, _SHORTEST_S * raw.rate_hz) | np.isnan(raw.data).all(axis=1)  # or a packet that was lost
    return widened(most, 1) if most.mean() < 0.9 else np.zeros_like(most)


def bridged(emg: TimeSeries, gaps: np.ndarray) -> TimeSeries:
    """Draw a straight line through each gap, since a step to zero and back would ring in the filters.

    `gaps` is a mask, either (time,) or (time, channel).
    """
    if not gaps.any():
        return emg
    data = emg.data.copy()
    by_channel = np.broadcast_to(gaps.reshape(len(data), -1), data.shape)
    for values, gap in zip(data.T, by_channel.T, strict=True):
        kept = ~gap & np.isfinite(values)
        if kept.any():
            values[gap] = np.interp(np.flatnonzero(gap), np.flatnonzero(kept), values[kept])
    return replace(emg, data=data)


def blanked(envelopes: TimeSeries, emg: TimeSeries, gaps: np.ndarray) -> TimeSeries:
    """Set the envelopes to NaN in and just around the gaps of `emg`."""
    if not gaps.any():
        return envelopes
    wide = np.column_stack([widened(gap, _SPREAD_S * emg.rate_hz) for gap in gaps.reshape(len(emg), -1).T])
    return replace(envelopes, data=np.where(wide[nearest_samples(emg, envelopes.time_s)], np.nan, envelopes.data))
