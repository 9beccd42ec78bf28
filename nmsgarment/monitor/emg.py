"""Faults that a channel of raw EMG shows by itself: noise, hum, clipping, and a level that no muscle explains.

A channel is measured in blocks of 0.1 s, and judged by its last few blocks against what the calibration saw. Frozen
and missing samples are found to the sample, by `garment.dropouts` and by the live source.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import grey_closing, maximum_filter1d

from nmsgarment.numerics.jit import compiled
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.series import nearest_samples

BLOCK_S = 0.1  # which holds whole periods of both mains frequencies
WINDOW = 7  # blocks. In any gait a muscle rests within that time
_RMS, _FREQUENCY, _HUM, _CLIPPED = range(4)  # what is measured of a block
_SQUARES, _STEP_SQUARES, _LAST, _LAST_RAW, _LEAST_STEP, _HIGH, _AT_HIGH, _LOW, _AT_LOW, _MAINS = range(10)
_MAINS_HZ = (50, 60)
_COMMON_OF = 9  # electrodes, whose median is what all have in common

# Noise and hum count from both these sizes on: times the resting level, and as a share of a burst.
_OVER_REST, _OF_BURST = 3.0, 0.2
_QUIET_BLOCKS = 3  # of a window, which must all show it
_UNLIKE_EMG = 0.5, 1.6  # the mean frequency of noise is beyond these multiples of a burst's
_HUM_SHARE = 0.8  # of a block's RMS
_LOUD = 20.0  # times the calibration's highest level
_DEAD = 0.05  # times its resting level
_CLIPPED_SHARE = 0.15  # of a block's samples. The envelope then lacks 8%
_FEWEST_LEVELS = 30  # of the converter. A block with fewer reaches its extremes often


class Fault(IntEnum):
    """What is wrong with a channel. Of several faults, the one with the highest number is named."""

    NONE = 0
    LOUD = 1
    NOISE = 2
    HUM = 3
    CLIPS = 4
    DEAD = 5


WORDS: dict[int, str] = {  # that follow a channel's name
    Fault.LOUD: "is far louder than in calibration",
    Fault.NOISE: "is noisy, as with a loose electrode",
    Fault.HUM: "has mains hum",
    Fault.CLIPS: "clips",
    Fault.DEAD: "is far weaker than at rest in calibration",
}


class Meter:
    """Measures consecutive blocks of some channels, from samples that come in any portions.

    What a garment's electrodes have in `common` is left out, since referencing removes it.
    """

    def __init__(self, channels: int, rate_hz: float, *, common: bool = False) -> None:
        self._spread = np.linspace(0, channels - 1, _COMMON_OF * common).round().astype(int)
        phases = 2 * np.pi * np.outer(np.arange(round(BLOCK_S * rate_hz)) / rate_hz, _MAINS_HZ)
        self._waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(phases), -1)
        self._sums = np.zeros((_MAINS + self._waves.shape[1], channels))
        self._rate_hz, self._count = float(rate_hz), 0
        self.block_samples = len(phases)

    def __call__(self, raw: np.ndarray, clean: np.ndarray) -> np.ndarray:
        """Take samples (time, channel) before and after the filters. Return the blocks (block, 4, channel) they end."""
        raw, clean = np.ascontiguousarray(raw, float), np.ascontiguousarray(clean, float)
        blocks = _measured(raw, clean, self._spread, self._waves, self._sums, self._count, self._rate_hz)
        self._count = (self._count + len(raw)) % self.block_samples
        return blocks


def usual(trials: Sequence[TimeSeries], efforts: Sequence[TimeSeries] = ()) -> np.ndarray:
    """Sum up the calibration as (4, channel): the RMS at rest, in a burst and at most, and a burst's frequency.

    Medians over the `trials` keep a fault in one of them from becoming the norm. Maximal `efforts` only raise the most.
    """
    found = np.full((4, len(trials[0].channels)), np.nan)
    for channel in range(found.shape[1]):
        rows = []
        for blocks in trials:
            rms, frequency_hz = blocks.data[blocks.data[:, channel, _RMS] > 0, channel][:, [_RMS, _FREQUENCY]].T
            if len(rms):
                rest, active, burst = np.percentile(rms, [10, 75, 95])
                rows.append([rest, burst, np.median(frequency_hz[rms >= active])])
        if rows:
            highest = np.nanmax(np.concatenate([blocks.data[:, channel, _RMS] for blocks in (*trials, *efforts)]))
            rest, burst, frequency_hz = np.median(rows, axis=0)
            found[:, channel] = rest, burst, highest, frequency_hz
    return found


def _sudden(blocks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the `Fault` (..., channel) that one block shows, of blocks (4, ..., channel). `usual` gave `seen`."""
    rest, _, highest, _ = seen
    rms, _, _, clipped = blocks
    clips = (clipped > _CLIPPED_SHARE) & (rms > _OVER_REST * rest)
    return np.where(clips, Fault.CLIPS, Fault.LOUD * (rms > _LOUD * highest)).astype(np.int8)


def _lasting(windows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the `Fault` (..., channel) that takes a window to show, of windows (block, 4, ..., channel)."""
    rest, burst, _, burst_hz = seen
    rms, frequency_hz, hum, _ = windows.swapaxes(0, 1)
    quiet = rms.argsort(axis=0)[:_QUIET_BLOCKS]
    floor, floor_hz, floor_hum = (np.take_along_axis(values, quiet, 0) for values in (rms, frequency_hz, hum))
    matters = rms.min(axis=0) > np.maximum(_OVER_REST * rest, _OF_BURST * burst)
    too_low, too_high = floor_hz < _UNLIKE_EMG[0] * burst_hz, floor_hz > _UNLIKE_EMG[1] * burst_hz
    faults = np.zeros(matters.shape, np.int8)
    faults[matters & (too_low.all(axis=0) | too_high.all(axis=0))] = Fault.NOISE
    faults[matters & (floor_hum > _HUM_SHARE * floor).all(axis=0)] = Fault.HUM
    faults[rms.max(axis=0) < _DEAD * rest] = Fault.DEAD
    return faults


def of_a_garment(seen: np.ndarray) -> np.ndarray:
    """Pool what `usual` gave as (4, 1), since an electrode lies over other muscles in another donning."""
    known = seen[:, np.isfinite(seen).all(axis=0)]
    if not known.size:
        return seen[:, :1]
    pooled = np.median(known, axis=1, keepdims=True)
    pooled[2] = np.percentile(known[2], 90)
    return pooled


def measured(raw: TimeSeries, clean: TimeSeries, *, common: bool = False) -> TimeSeries:
    """Measure a whole trial. The series is (block, channel, 4), and its times are the blocks' middles."""
    meter = Meter(len(raw.channels), raw.rate_hz, common=common)
    blocks = meter(raw.data, clean.data).swapaxes(1, 2)
    rate_hz = raw.rate_hz / meter.block_samples
    return replace(raw, data=blocks, rate_hz=rate_hz, start_s=raw.start_s + 0.5 / rate_hz, unit="")


def faults_of(blocks: TimeSeries, seen: np.ndarray) -> TimeSeries:
    """Judge a trial that is `measured`. Each block gets the worst `Fault` of the windows that hold it or touch it."""
    faults = np.zeros(blocks.data.shape[:2], np.int8)
    if len(blocks) >= WINDOW:
        windows = sliding_window_view(blocks.data, WINDOW, axis=0).transpose(3, 2, 0, 1)
        faults[WINDOW // 2 : len(blocks) - WINDOW // 2] = _lasting(windows, seen)
    faults = np.maximum(maximum_filter1d(faults, WINDOW, axis=0), _sudden(blocks.data.transpose(2, 0, 1), seen))
    # A burst may hide a fault, and a rest may too, so its blocks are joined over that long.
    return replace(blocks, data=grey_closing(maximum_filter1d(faults, 3, axis=0), (WINDOW, 1)))


def on_clock(faults: TimeSeries, clock: TimeSeries) -> np.ndarray:
    """Return what `faults_of` gave for each frame of another series."""
    if not len(faults):
        return np.zeros((len(clock), len(faults.channels)), np.int8)
    return faults.data[nearest_samples(faults, clock.time_s)]


class EmgWatch:
    """The causal form of `faults_of`.

    Attributes
    ----------
    faults : numpy.ndarray
        Each channel's `Fault`. It lasts for a window after it was last seen, since a burst may hide it.
    is_faulty : numpy.ndarray
    """

    def __init__(self, seen: np.ndarray, channels: int, rate_hz: float, *, common: bool) -> None:
        self._seen, self._meter = seen, Meter(channels, rate_hz, common=common)
        self._window = np.full((WINDOW, 4, channels), np.nan)
        self._recent = np.zeros((WINDOW, channels), np.int8)
        self.faults = np.zeros(channels, np.int8)
        self.is_faulty, self._lost = np.zeros((2, channels), bool)
        self._meter(np.empty((0, channels)), np.empty((0, channels)))  # loads the kernel

    def take(self, raw: np.ndarray, clean: np.ndarray, lost: np.ndarray) -> None:
        """Take the next samples (time, channel), before and after the filters. Channels that are `lost` have none."""
        blocks = self._meter(raw, clean)
        self._lost |= lost
        if len(blocks):
            blocks[..., self._lost], self._lost[:] = np.nan, False
            self._window = np.concatenate([self._window, blocks])[-WINDOW:]
            newest = np.maximum(_lasting(self._window, self._seen), _sudden(blocks[-1], self._seen))
            self._recent = np.vstack([self._recent[1:], newest])
            self.faults = self._recent.max(axis=0)
            self.is_faulty = self.faults > 0


@compiled
def _measured(
    raw: np.ndarray,
    clean: np.ndarray,
    spread: np.ndarray,
    waves: np.ndarray,
    sums: np.ndarray,
    count: int,
    rate_hz: float,
) -> np.ndarray:
    """Add the samples to the `sums` of a block that has `count` already, and return each block that gets full.

    The median of the channels in `spread`, if there are any, is taken from all.
    """
    ranked = np.zeros(max(len(spread), 1))
    size, channels = len(waves), raw.shape[1]
    blocks = np.empty(((count + len(raw)) // size, 4, channels))
    for sample in range(len(raw)):
        place = (count + sample) % size
        if place == 0:
            sums[:_LAST], sums[_MAINS:] = 0, 0
            sums[_LEAST_STEP], sums[_HIGH], sums[_LOW] = np.inf, -np.inf, np.inf
        for filled, channel in enumerate(spread):  # an insertion sort, which needs no new array
            rank = filled
            while rank and ranked[rank - 1] > clean[sample, channel]:
                ranked[rank] = ranked[rank - 1]
                rank -= 1
            ranked[rank] = clean[sample, channel]
        common = ranked[len(ranked) // 2]
        for channel in range(channels):
            value, recorded = clean[sample, channel] - common, raw[sample, channel]
            sums[_SQUARES, channel] += value**2
            sums[_STEP_SQUARES, channel] += (value - sums[_LAST, channel]) ** 2
            step = abs(recorded - sums[_LAST_RAW, channel])
            sums[_LEAST_STEP, channel] = min(sums[_LEAST_STEP, channel], step if step > 0 else np.inf)
            sums[_LAST, channel], sums[_LAST_RAW, channel] = value, recorded
            high, low = sums[_HIGH, channel], sums[_LOW, channel]
            sums[_AT_HIGH, channel] = 1 if recorded > high else sums[_AT_HIGH, channel] + (recorded == high)
            sums[_AT_LOW, channel] = 1 if recorded < low else sums[_AT_LOW, channel] + (recorded == low)
            sums[_HIGH, channel], sums[_LOW, channel] = max(high, recorded), min(low, recorded)
        for wave in range(waves.shape[1]):
            for channel in range(channels):
                sums[_MAINS + wave, channel] += sums[_LAST, channel] * waves[place, wave]
        if place == size - 1:
            block = blocks[(count + sample) // size]
            for channel in range(channels):
                own = sums[:, channel]
                block[_RMS, channel] = np.sqrt(own[_SQUARES] / size)
                # That of the sine which changes as much from sample to sample, for its size
                roughness = min(np.sqrt(own[_STEP_SQUARES] / own[_SQUARES]) / 2, 1.0)
                block[_FREQUENCY, channel] = np.arcsin(roughness) * rate_hz / np.pi
                amplitude = max(np.hypot(own[_MAINS], own[_MAINS + 1]), np.hypot(own[_MAINS + 2], own[_MAINS + 3]))
                block[_HUM, channel] = np.sqrt(2) * amplitude / size
                is_fine = own[_HIGH] - own[_LOW] > _FEWEST_LEVELS * own[_LEAST_STEP]
                block[_CLIPPED, channel] = (own[_AT_HIGH] + own[_AT_LOW] - 2) / size * is_fine
    return blocks
