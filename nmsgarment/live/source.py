"""One source of EMG in live use: its raw samples are filtered and watched, and its method's stream reads them."""

from dataclasses import replace

import numpy as np
from scipy.signal import sosfilt_zi

from nmsgarment.envelopes.base import Extractor
from nmsgarment.envelopes.garment import GarmentExtractor
from nmsgarment.envelopes.streams import Channels, Correction
from nmsgarment.notes import Note
from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.sections import run_sections

RECOVERY_FRAMES = 30  # for the filters to settle after a channel returns
_LOUD = 30.0  # times the median electrode of a garment
_LEVEL_SHARE = 0.05  # of a frame in the running level
_MOST_NAMED = 3  # channels in one frame's notes


class LiveSource:
    """A garment, or the bipolar channels.

    Attributes
    ----------
    garment : GarmentExtractor or None
        The method, if the source is a garment.
    level_v : numpy.ndarray
        Each channel's running mean size.
    holds : bool
        Whether a muscle has no good channel, and so keeps its last envelope.
    is_dead : bool
        Whether most channels have failed.
    """

    def __init__(self, name: str, extractor: Extractor, muscles: list[str], rate_hz: float) -> None:
        self.name, self.muscles, self.rate_hz = name, muscles, rate_hz
        self.garment = extractor if isinstance(extractor, GarmentExtractor) else None
        self.channel_count = self.garment.layout.size if self.garment else len(muscles)
        self._cleaning, smoothing = extractor.emg_settings.sections(rate_hz, extractor.state["hum_lines_hz"])
        self._stream = extractor.stream(smoothing)
        self._at_rest = sosfilt_zi(self._cleaning)
        self._state = np.zeros((len(self._cleaning), 2, self.channel_count))
        self._restarts = np.ones(self.channel_count, bool)
        self._good_for = np.full(self.channel_count, RECOVERY_FRAMES)
        self._loudest = _LOUD if self.garment else np.inf  # bipolar channels need not be alike
        self._envelopes = np.zeros(len(muscles))
        self.level_v = np.zeros(self.channel_count)
        self.holds = False
        self._rewire(Channels(np.zeros(self.channel_count, bool)))
        self._clean(np.zeros((1, self.channel_count)), self._good_for.copy())  # loads the kernels

    @property
    def bad(self) -> np.ndarray:
        """The mask of the channels that are left out just now."""
        return self._channels.bad

    def correct(self, correction: Correction) -> None:
        """Move the garment back to its first donning from now on."""
        self._rewire(replace(self._channels, correction=correction))

    def step(self, samples: np.ndarray, notes: list[Note]) -> tuple[np.ndarray, bool]:
        """Turn one frame's samples (time, channel) into envelopes, and add a note on each channel that has changed.

        The second value tells whether samples were lost in all channels. The envelopes are then the last ones.
        """
        samples = np.ascontiguousarray(samples, float)
        if _has_lost_row(samples):
            self._restarts[:] = True
            return self._envelopes, True
        clean, has_changed = self._clean(samples, self._good_for)
        if has_changed:
            bad = self._good_for < RECOVERY_FRAMES
            notes += self._on_channels(bad & ~self.bad, "channel-failed", "failed, and is worked around")
            notes += self._on_channels(~bad & self.bad, "channel-back", "works again")
            self._rewire(replace(self._channels, bad=bad))
        found = self._stream.read(clean)
        self.holds = bool(np.isnan(found.sum()))
        self._envelopes = np.where(np.isnan(found), self._envelopes, found) if self.holds else found
        return self._envelopes, False

    def _clean(self, samples: np.ndarray, good_for: np.ndarray) -> tuple[np.ndarray, bool]:
        """Filter a frame, and tell whether any channel has failed or recovered in it."""
        clean = _filtered(samples, self._cleaning, self._state, self._at_rest, self._restarts)
        return clean, _watch(clean, self._restarts, self._loudest, self.level_v, good_for)

    def _rewire(self, channels: Channels) -> None:
        self._channels = channels
        self._stream.rewire(channels)
        self.is_dead = np.count_nonzero(channels.bad) > self.channel_count / 2

    def _on_channels(self, changed: np.ndarray, code: str, how: str) -> list[Note]:
        numbers = np.flatnonzero(changed) + 1
        signals = [f"{self.name} {number}" if self.garment else self.muscles[number - 1] for number in numbers]
        if len(numbers) > _MOST_NAMED:
            return [Note(code, f"A set of {len(numbers)} channels of the {self.name} {how}.", signals=tuple(signals))]
        return [
            Note(code, f"Channel {number} of the {self.name} {how}.", signals=(signal,))
            for number, signal in zip(numbers, signals, strict=True)
        ]


@compiled
def _has_lost_row(samples: np.ndarray) -> bool:
    """Tell whether any sample is NaN in all channels."""
    for row in samples:
        channel = 0
        while channel < len(row) and np.isnan(row[channel]):
            channel += 1
        if channel == len(row):
            return True
    return False


@compiled
def _filtered(
    raw: np.ndarray, sections: np.ndarray, state: np.ndarray, at_rest: np.ndarray, restarts: np.ndarray
) -> np.ndarray:
    """Filter one frame. A channel that is flat or not finite becomes zero, and is marked in `restarts`.

    A channel that was marked before starts from rest, or the step from its last sample would ring in the filters.
    """
    channels = raw.shape[1]
    total, varies = np.zeros(channels), np.zeros(channels, np.bool_)
    for sample in range(len(raw)):
        for channel in range(channels):
            total[channel] += raw[sample, channel]
            varies[channel] |= raw[sample, channel] != raw[0, channel]
    clean = raw.copy()
    for channel in range(channels):
        fails = not (varies[channel] and np.isfinite(total[channel]))
        if fails:
            clean[:, channel] = 0
        if restarts[channel]:
            for section in range(len(sections)):
                for delay in range(2):
                    state[section, delay, channel] = at_rest[section, delay] * clean[0, channel]
        restarts[channel] = fails
    run_sections(sections, clean, state, False)
    return clean


@compiled
def _watch(clean: np.ndarray, failed: np.ndarray, loudest: float, level_v: np.ndarray, good_for: np.ndarray) -> bool:
    """Update each channel's running level, and count the frames for which it has been good.

    A channel is not good if it has `failed`, or is over `loudest` times the median one. Return whether any count has
    crossed `RECOVERY_FRAMES`.
    """
    size_v = np.zeros(len(level_v))
    for sample in range(len(clean)):
        for channel in range(len(size_v)):
            size_v[channel] += abs(clean[sample, channel]) / len(clean)
    limit_v = loudest * np.sort(size_v)[len(size_v) // 2]
    has_changed = False
    for channel in range(len(size_v)):
        level_v[channel] += _LEVEL_SHARE * (size_v[channel] - level_v[channel])
        was_bad = good_for[channel] < RECOVERY_FRAMES
        good_for[channel] = 0 if failed[channel] or size_v[channel] > limit_v else good_for[channel] + 1
        has_changed |= was_bad != (good_for[channel] < RECOVERY_FRAMES)
    return has_changed
