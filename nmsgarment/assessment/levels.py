"""Each envelope's level through time, against what the calibration's strides had in the same movement.

A level counts beside those of the other muscles, since a faster walk raises them all.
"""

from enum import IntEnum

import numpy as np

from nmsgarment.assessment.pattern import Expected, Pattern
from nmsgarment.numerics.jit import compiled

BLOCK = 10  # frames
_SHORT, _LONG = 9, 30  # blocks, in the windows for faults and for lasting changes
_KEPT = 20  # blocks for which a finding stands while the movement cannot tell
# The RMS of `Expected.apart`, in each window. A much faster walk is between the two, and a run after a walk beyond.
_FAMILIAR_SHORT, _FAMILIAR_LONG = 0.4, 0.6
_SILENT, _LOUD, _RESTLESS = 0.04, 5.0, 0.5  # of the usual level, and of the usual peak
_WEAK, _STRONG = 0.25, 3.0
_OTHERS = 0.4, 3.0  # how far the other muscles' level can excuse one
_UNKNOWN = -1


class Level(IntEnum):
    """What is found of an envelope. From `SILENT` on it is a fault."""

    USUAL = 0
    WEAK = 1
    STRONG = 2
    SILENT = 3
    LOUD = 4
    RESTLESS = 5


WORDS: dict[int, str] = {  # that follow a muscle's name
    Level.WEAK: "is far weaker than in the calibration's strides",
    Level.STRONG: "is far stronger than in the calibration's strides",
    Level.SILENT: "is silent where the movement calls for it",
    Level.LOUD: "is many times as strong as in the calibration's strides",
    Level.RESTLESS: "never rests in the stride",
}


def of_trial(envelopes: np.ndarray, expected: Expected) -> np.ndarray:
    """Return the `Level` (time, signal) of each frame: the worst of the windows that hold it."""
    frames = _frames(envelopes, expected)
    found = np.zeros(envelopes.shape, np.int8)
    known = np.isfinite(expected.apart).sum()
    for is_short, blocks in ((True, _SHORT), (False, int(np.clip(known // BLOCK - 1, _SHORT, _LONG)))):
        standing = _Standing(envelopes.shape[1])
        for stop in range(blocks * BLOCK, len(frames) + 1, BLOCK):
            window = slice(stop - blocks * BLOCK, stop)
            levels = standing.after(_judged(frames[window], is_short))
            if levels.any():
                # The last frames of a trial fill no block.
                window = slice(window.start, stop if stop + BLOCK <= len(frames) else None)
                found[window] = np.maximum(found[window], levels)
    return found


class LevelWatch:
    """The causal form of `of_trial`, for its faults alone.

    Attributes
    ----------
    levels : numpy.ndarray
        Each signal's `Level` in the latest window.
    """

    def __init__(self, pattern: Pattern) -> None:
        signals = pattern.envelopes.shape[1]
        self._pattern, self._standing = pattern, _Standing(signals)
        self._envelopes = np.full((BLOCK, signals), np.nan)
        self._features = np.zeros((BLOCK, pattern.centres.shape[1]))
        self._window = np.full((_SHORT * BLOCK, 4, signals), np.nan)
        self._count = BLOCK // 3  # so that this check and that of the raw EMG fall into different frames
        self.levels = _judged(self._window, True).clip(0)  # which loads the kernel

    def take(self, envelopes: np.ndarray, features: np.ndarray) -> bool:
        """Take one frame's envelopes, and its movement's features (1, feature). Tell whether it ends a window."""
        self._envelopes[self._count], self._features[self._count] = envelopes, features[0]
        self._count = (self._count + 1) % BLOCK
        if not self._count:
            newest = _frames(self._envelopes, self._pattern.expected(self._features))
            self._window = np.concatenate([self._window[BLOCK:], newest])
            self.levels = self._standing.after(_judged(self._window, True))
        return not self._count


class _Standing:
    """Keeps each signal's last finding through the windows that cannot tell."""

    def __init__(self, signals: int) -> None:
        self._levels, self._age = np.zeros(signals, np.int8), np.zeros(signals, int)

    def after(self, judged: np.ndarray) -> np.ndarray:
        """Take the next window's findings, and return those that stand."""
        self._age = np.where(judged == _UNKNOWN, self._age + 1, 0)
        self._levels = np.where(judged == _UNKNOWN, self._levels * (self._age <= _KEPT), judged)
        return self._levels


def _frames(envelopes: np.ndarray, expected: Expected) -> np.ndarray:
    """Stack all that a window is judged by, as (time, 4, signal)."""
    apart = np.broadcast_to(expected.apart[:, None], envelopes.shape)
    return np.stack([envelopes, expected.envelopes, expected.peaks, apart], axis=1)


@compiled
def _judged(window: np.ndarray, is_short: bool) -> np.ndarray:
    """Judge each signal in one window of `_frames`. It is `_UNKNOWN` where the movement cannot tell."""
    signals = window.shape[2]
    levels = np.full(signals, _UNKNOWN, np.int8)
    if not np.mean(window[:, 3, 0] ** 2) < (_FAMILIAR_SHORT if is_short else _FAMILIAR_LONG) ** 2:
        return levels
    gains, has_burst = np.empty(signals), np.empty(signals, np.bool_)
    for signal in range(signals):
        usual, least = window[:, 1, signal].mean(), 0.15 * window[:, 2, signal].mean()
        gains[signal], has_burst[signal] = window[:, 0, signal].mean() / max(usual, least), usual > least
    told = gains[has_burst & np.isfinite(gains)]
    if not len(told):
        return levels
    others = min(max(np.sort(told)[len(told) // 2], _OTHERS[0]), _OTHERS[1])
    for signal in range(signals):
        envelope, usual, peak = window[:, 0, signal], window[:, 1, signal], window[:, 2, signal].mean()
        high = gains[signal] / max(others, 1)
        # What stays above the window's lowest value is activity. The rest may be noise, or a frozen value.
        low = (
            (envelope.mean() - envelope.min()) / (usual.mean() - usual.min()) / (min(others, 1) if is_short else others)
        )
        if not np.isfinite(gains[signal]):
            continue
        if not is_short:
            levels[signal] = (
                Level.STRONG.value if high > _STRONG else Level.WEAK.value * (low < _WEAK and has_burst[signal])
            )
        elif envelope.min() > _RESTLESS * peak * max(others, 1) and usual.min() < _RESTLESS * peak / 2:
            levels[signal] = Level.RESTLESS.value
        elif high > _LOUD:
            levels[signal] = Level.LOUD.value
        elif has_burst[signal]:
            levels[signal] = Level.SILENT.value * (low < _SILENT)
    return levels
