"""The parts that the causal forms of the envelope methods are built from.

A stream reads one frame's samples at a time. They come high-passed and without hum, with zeros in a failed channel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nmsgarment.garment.electrodes import reconstruct, reference
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.sections import run_sections
from nmsgarment.signals import TimeSeries


@dataclass(frozen=True)
class Correction:
    """How a garment that was put on again is moved back to its first donning."""

    moved: Field
    mixing: np.ndarray  # from the referenced signals to those of the first donning
    uncovered: np.ndarray  # by electrode


@dataclass(frozen=True)
class Channels:
    """The present state of a source's channels: the mask of those that are `bad`, and any correction of its donning."""

    bad: np.ndarray
    correction: Correction | None = None

    @property
    def lacking(self) -> np.ndarray:
        """The mask of the first donning's places that have no good signal."""
        if self.correction is None:
            return self.bad
        # After a shift, a place is as good as the electrode that now lies nearest to it.
        return self.correction.uncovered | self.bad[np.abs(self.correction.mixing).argmax(axis=0)]

    def referencing(self, layout: Layout, emg_settings: EmgSettings) -> np.ndarray:
        """Return the matrix from a garment's samples to the referenced signals of the first donning."""
        matrix = reference(layout, emg_settings.reference_groups, ~self.bad)
        return matrix @ self.correction.mixing if self.correction else matrix


class EnvelopeStream(ABC):
    """The causal form of one envelope method on one source. `rewire` is called before the first `read`."""

    @abstractmethod
    def rewire(self, channels: Channels) -> None:
        """Take note that channels have failed or come back, or that the donning is corrected."""

    @abstractmethod
    def read(self, clean: np.ndarray) -> np.ndarray:
        """Turn one frame's samples (time, channel) into one envelope per muscle. It is NaN for one with no channel."""


class Rectifier:
    """Rectifies and smooths signals, and scales each from its baseline to its peak in `levels` (2, signal)."""

    def __init__(self, smoothing: np.ndarray, levels: np.ndarray) -> None:
        self._smoothing, self._baseline = smoothing, np.array(levels[0], float)
        self._state = np.zeros((len(smoothing), 2, levels.shape[1]))
        self._range = np.diff(levels, axis=0)[0]
        self.leave_out(np.zeros(levels.shape[1], bool))
        self(np.zeros((1, levels.shape[1])))  # loads the kernel

    def leave_out(self, lacking: np.ndarray) -> np.ndarray:
        """Give NaN for those signals from now on, and for any with no scale. Return the mask of them all."""
        unusable = lacking | np.isnan(self._baseline)
        self._per_range = np.where(unusable, np.nan, 1 / self._range)
        return unusable

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """Take one frame's samples (time, signal), and return the envelopes at its end."""
        return _rectified(signals, self._smoothing, self._state, self._baseline, self._per_range)


class ImageStream:
    """The causal form of a garment's image: every electrode's envelope, with the bad ones rebuilt from the others.

    Attributes
    ----------
    wiring : numpy.ndarray
        The matrix from the samples to the signals that it takes.
    unusable : numpy.ndarray of bool
        The electrodes that are rebuilt.
    """

    def __init__(self, layout: Layout, emg_settings: EmgSettings, smoothing: np.ndarray, levels: np.ndarray) -> None:
        self._layout, self._emg_settings = layout, emg_settings
        self._rectifier = Rectifier(smoothing, levels)

    def rewire(self, channels: Channels) -> None:
        """Work out the referencing and the rebuilding for these channels."""
        self.unusable = self._rectifier.leave_out(channels.lacking)
        referenced = channels if channels.correction else Channels(self.unusable)
        self.wiring = referenced.referencing(self._layout, self._emg_settings)
        # Rebuilding is linear, so its matrix is what it makes of each electrode alone.
        size = self._layout.size
        each_alone = TimeSeries(data=np.where(self.unusable, np.nan, np.eye(size)), channels=("",) * size, rate_hz=1)
        self._rebuilding = reconstruct(each_alone, self._layout, self._emg_settings).data

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """Turn one frame's signals (time, electrode), which have been through the `wiring`, into its image."""
        return np.fmax(self._rectifier(signals), 0) @ self._rebuilding


@compiled
def _rectified(
    signals: np.ndarray, smoothing: np.ndarray, state: np.ndarray, baseline: np.ndarray, per_range: np.ndarray
) -> np.ndarray:
    smoothed = np.abs(signals)
    run_sections(smoothing, smoothed, state, False)
    return np.maximum((smoothed[-1] - baseline) * per_range, 0)
