"""One source of EMG in live use: its raw samples are filtered and watched, and its method's stream reads them."""

import numpy as np
from scipy.signal import sosfilt_zi

from nmsgarment.envelopes.base import Extractor
from nmsgarment.envelopes.garment import GarmentExtractor
from nmsgarment.envelopes.streams import Channels, Correction
from nmsgarment.monitor.emg import WORDS, EmgWatch, Fault
from nmsgarment.notes import Note
from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.sections import run_sections

RECOVERY_FRAMES = 30  # for the filters to settle after a channel returns
_LOUD = 30.0  # times the median electrode of a garment
_LEVEL_SHARE = 0.05  # of a frame in the running level
_OF_A_UNIT = WORDS[Fault.LOUD], WORDS[Fault.DEAD]  # if many channels have it
_MOST_NAMED = 3  # channels in one frame's notes


class LiveSource:
    """A garment, or the bipolar channels.

    Attributes
    ----------
    garment : GarmentExtractor or None
        The method, if the source is a garment.
    level_v : numpy.ndarray
        Each channel's running mean size.
    bad : numpy.ndarray
        The mask of the channels that are left out just now.
    held : numpy.ndarray
        The mask of the muscles that have no good channel, and so keep their last envelope.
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
        seen = extractor.state.get("seen", np.full((4, 1), np.nan))
        self._watch = EmgWatch(seen, self.channel_count, rate_hz, common=self.garment is not None)
        self._order: np.ndarray | slice = slice(None)  # of the electrodes, for a garment that is flipped
        self._envelopes = np.zeros(len(muscles))
        self.level_v = np.zeros(self.channel_count)
        self.held = np.zeros(len(muscles), bool)
        self.bad = np.zeros(self.channel_count, bool)
        self._correction: Correction | None = None
        self._rewire()
        # The first call of a compiled kernel loads it, which takes longer than a frame.
        _count_good(
            self._filter(np.zeros((1, self.channel_count))), self.bad, np.inf, self.level_v, self._good_for.copy()
        )

    def correct(self, correction: Correction) -> None:
        """Move the garment back to its first donning from now on."""
        assert self.garment is not None
        self._correction, self._order = correction, self.garment.layout.flipped(correction.moved.flip)
        self._rewire()

    def step(self, samples: np.ndarray, notes: list[Note]) -> tuple[np.ndarray, bool]:
        """Turn one frame's samples (time, channel) into envelopes, and add a note on each channel that has changed.

        The second value tells whether samples were lost in all channels. The envelopes are then the last ones.
        """
        samples = np.ascontiguousarray(samples, float)
        if _has_lost_row(samples):
            self._restarts[:] = True
            return self._envelopes, True
        clean = self._filter(samples)
        self._watch.take(samples, clean, self._restarts)
        failed = self._restarts | self._watch.is_faulty
        if _count_good(clean, failed, self._loudest, self.level_v, self._good_for):
            bad = self._good_for < RECOVERY_FRAMES
            for fault in np.unique(self._watch.faults[bad & ~self.bad]).tolist():
                how = f"failed: it {WORDS[fault]}" if fault else "failed, and is worked around"
                notes += self._on_channels(bad & ~self.bad & (self._watch.faults == fault), "channel-failed", how)
            notes += self._on_channels(~bad & self.bad, "channel-back", "works again")
            self.bad = bad
            self._rewire()
        found = self._stream.read(clean[:, self._order])
        self.held = np.isnan(found)
        self._envelopes = np.where(self.held, self._envelopes, found)
        return self._envelopes, False

    def _filter(self, samples: np.ndarray) -> np.ndarray:
        return _filtered(samples, self._cleaning, self._state, self._at_rest, self._restarts)

    def _rewire(self) -> None:
        self._stream.rewire(Channels(self.bad[self._order], self._correction))
        self.is_dead = np.count_nonzero(self.bad) > self.channel_count / 2

    def _on_channels(self, changed: np.ndarray, code: str, how: str) -> list[Note]:
        numbers = np.flatnonzero(changed) + 1
        signals = [f"{self.name} {number}" if self.garment else self.muscles[number - 1] for number in numbers]
        if len(numbers) > _MOST_NAMED:
            which = "" if self.garment else f" They are {', '.join(signals)}."
            message = f"A set of {len(numbers)} channels of the {self.name} {how}.{which}"
            remedy = "Check the unit, which --unit states." if how.endswith(_OF_A_UNIT) else ""
            return [Note(code, message, remedy, signals=tuple(signals))]
        notes = []
        for number, signal in zip(numbers, signals, strict=True):
            which = "" if self.garment else f" That is {signal}."
            notes.append(Note(code, f"Channel {number} of the {self.name} {how}.{which}", signals=(signal,)))
        return notes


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
def _count_good(
    clean: np.ndarray, failed: np.ndarray, loudest: float, level_v: np.ndarray, good_for: np.ndarray
) -> bool:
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
