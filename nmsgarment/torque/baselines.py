"""Two estimates of torque that use no EMG. A method that does not beat them has shown nothing about the EMG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.learning import kernel_map
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.subject import movement

NAMES = {"mean_curve": "the calibration's mean curve", "angle_regression": "a regression from joint angles"}
_POINTS, _WHOLE = 101, 0.85
_CENTRES, _NOISE, _INFORMATIVE_FRAMES = 200, 0.05, 400


@dataclass(frozen=True)
class Baselines:
    stance_nm: np.ndarray  # (percent of stance, joint)
    swing_nm: np.ndarray  # the mean off the ground
    mean_nm: np.ndarray
    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, trials: Sequence[tuple[TimeSeries, TimeSeries, np.ndarray]]) -> "Baselines":
        """Each trial is its leg's angles, its reference, and the stance on the reference's clock."""
        torque_nm = np.concatenate([reference.data for _, reference, _ in trials])
        features = np.concatenate([_features(angles, reference) for angles, reference, _ in trials])
        known, swing = complete(torque_nm), ~np.concatenate([stance for *_, stance in trials])
        mean_nm = torque_nm[known].mean(axis=0)
        curves = []
        for _, reference, stance in trials:
            whole = runs(stance, shortest=math.ceil(_WHOLE * _usual_frames(stance)))
            curves += [
                _time_normalised(reference.data[run], _POINTS) for run in whole if complete(reference.data[run]).all()
            ]
        used = np.flatnonzero(known & complete(features))
        used = used[kernel_map.thinned(len(used))]
        shares = min(1, _INFORMATIVE_FRAMES / len(used))
        regression = KernelMap.fit(
            features[used], torque_nm[used] - mean_nm, count=_CENTRES, noise=_NOISE, shares=shares
        )
        return cls(
            np.mean(curves, axis=0) if curves else np.tile(mean_nm, (_POINTS, 1)),
            torque_nm[known & swing].mean(axis=0) if (known & swing).any() else np.zeros_like(mean_nm),
            mean_nm,
            regression.centres,
            regression.weights,
        )

    def predict(self, angles: TimeSeries, reference: TimeSeries, stance: np.ndarray) -> dict[str, TimeSeries]:
        """On the clock of `reference`, whose values are not read. The mean curve is told when each stance is."""
        curve_nm, usual = np.tile(self.swing_nm, (len(reference), 1)), _usual_frames(stance)
        for run in runs(stance):
            frames = run.stop - run.start
            whole_nm = _time_normalised(self.stance_nm, frames if frames >= _WHOLE * usual else usual)
            # A stance that was cut short keeps the end that the swing before or after it shows.
            landed = run.start > 0 and complete(reference.data[run.start - 1 : run.start]).all()
            curve_nm[run] = whole_nm[:frames] if landed else whole_nm[-frames:]
        regressed_nm = self.mean_nm + KernelMap(self.centres, self.weights)(_features(angles, reference))
        return {
            name: replace(reference, data=torque_nm)
            for name, torque_nm in zip(NAMES, (curve_nm, regressed_nm), strict=True)
        }


def _features(angles: TimeSeries, clock: TimeSeries) -> np.ndarray:
    features = movement.features(angles)
    return replace(angles, data=features, channels=tuple(map(str, range(features.shape[1])))).at(clock.time_s)


def _usual_frames(stance: np.ndarray) -> int:
    lengths = [run.stop - run.start for run in runs(stance)]
    return round(np.percentile(lengths, 75)) if lengths else 0


def _time_normalised(torque_nm: np.ndarray, frames: int) -> np.ndarray:
    old, new = (np.linspace(0, 1, count) for count in (len(torque_nm), frames))
    return np.column_stack([np.interp(new, old, joint) for joint in torque_nm.T])
