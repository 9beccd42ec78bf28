"""The EMG that goes with each moment of the calibration's strides.

An electrode that has come off records what a resting muscle does. Only the movement tells the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from nmsgarment.learning import kernel_map
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs

_CENTRES = 120
_WIDTH = 0.12  # in `movement.features`, over which the centres are averaged
_STRIDE_S = 1.5  # that holds any gait's bursts
_SHORTEST_S = 0.8  # of strides in the calibration


@dataclass(frozen=True)
class Expected:
    """What the pattern says of some frames. Each array starts with time, and is NaN where the leg does not stride."""

    envelopes: np.ndarray  # (time, signal)
    peaks: np.ndarray  # of the strides that have such a frame
    apart: np.ndarray  # the distance from the nearest frame of the calibration


@dataclass(frozen=True)
class Pattern:
    """Centres of the movement's features, with the mean envelopes there and the peaks of their strides."""

    centres: np.ndarray
    envelopes: np.ndarray  # (centre, signal)
    peaks: np.ndarray

    @classmethod
    def of(cls, trials: Sequence[TorqueInputs], signals: Sequence[str]) -> "Pattern | None":
        """Learn it from the calibration. Return None if that has no strides, since other tasks have no set effort."""
        features, values, seconds = [], [], 0.0
        for inputs in trials:
            leg = inputs.leg
            envelopes = inputs.envelopes.select(signals).at(leg.time_s)
            peaks = maximum_filter1d(np.nan_to_num(envelopes), round(_STRIDE_S * leg.rate_hz), axis=0)
            of_trial = movement.features(leg)
            used = complete(envelopes) & complete(of_trial) & movement.is_striding(of_trial)
            features.append(of_trial[used])
            values.append(np.hstack([envelopes, peaks])[used])
            seconds += used.sum() / leg.rate_hz
        if seconds < _SHORTEST_S or not signals:
            return None
        kept = kernel_map.thinned(sum(map(len, features)))
        frames, of_frames = np.concatenate(features)[kept], np.concatenate(values)[kept]
        centres = kernel_map.cluster(frames, _CENTRES)
        cells = KDTree(centres).query(frames)[1]
        used_cells = np.unique(cells)
        means = np.array([of_frames[cells == cell].mean(axis=0) for cell in used_cells])
        return cls(centres[used_cells], *np.hsplit(means, 2))

    def expected(self, features: np.ndarray) -> Expected:
        """Look up frames (time, feature) of a movement."""
        sums = kernel_map.weighted_sum(features, self.centres, self._summed, _WIDTH)
        known = movement.is_striding(features) & (sums[:, -1] > 0)
        means = sums[:, :-1] / np.where(known, sums[:, -1], np.nan)[:, None]
        apart = np.where(known, kernel_map.distance(features, self.centres), np.nan)
        signals = self.envelopes.shape[1]
        return Expected(means[:, :signals], means[:, signals:], apart)

    def of_trial(self, leg: TimeSeries, envelopes: TimeSeries) -> Expected:
        """Look up a trial's movement, on the clock of its envelopes."""
        features = movement.features(leg)
        return self.expected(replace(leg, data=features, channels=("",) * features.shape[1]).at(envelopes.time_s))

    @cached_property
    def _summed(self) -> np.ndarray:
        return np.column_stack([self.envelopes, self.peaks, np.ones(len(self.centres))])
