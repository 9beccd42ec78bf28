"""Two estimates of torque that use no EMG. A method that does not beat them has shown nothing about the EMG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from nmsgarment.learning import kernel_map
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.subject import movement

NAMES = {"mean_curve": "the calibration's mean curve", "angle_regression": "a regression from joint angles"}
_POINTS = 101  # of the mean curve
_WHOLE = 0.85  # of the usual length; a shorter stance was cut short
_CENTRES, _NOISE, _INFORMATIVE_FRAMES = 200, 0.05, 400  # of the regression


@dataclass(frozen=True)
class Baselines:
    """The calibration's mean torque curve, and a kernel regression from the joint angles to the torque."""

    stance_nm: np.ndarray  # (percent of stance, joint)
    swing_nm: np.ndarray  # the mean off the ground
    mean_nm: np.ndarray  # over all frames; the regression gives the difference from it
    centres: np.ndarray  # these and the weights are the regression's `KernelMap`
    weights: np.ndarray

    @classmethod
    def fit(cls, trials: Sequence[tuple[TimeSeries, TimeSeries, np.ndarray]]) -> "Baselines":
        """Fit both baselines. Each trial is its leg's angles, its reference and the stance on the reference's clock."""
        known = np.concatenate([np.isfinite(reference.data) for _, reference, _ in trials])
        joints = known.shape[1]
        stance_nm, (swing_nm, mean_nm) = np.full((_POINTS, joints), np.nan), np.full((2, joints), np.nan)
        centres, weights = [], []
        # Joints that are known in the same frames are fitted together. A dynamometer measures only one.
        for frames in {column.tobytes(): column for column in known.T if column.any()}.values():
            alike = (known == frames[:, None]).all(axis=0)
            columns = list(compress(trials[0][1].channels, alike))
            fitted = cls._fit_alike([(angles, torque.select(columns), stance) for angles, torque, stance in trials])
            stance_nm[:, alike], swing_nm[alike], mean_nm[alike] = fitted.stance_nm, fitted.swing_nm, fitted.mean_nm
            centres.append(fitted.centres)
            weights.append(fitted.weights @ np.eye(joints)[alike])
        return cls(stance_nm, swing_nm, mean_nm, np.concatenate(centres), np.concatenate(weights))

    @classmethod
    def _fit_alike(cls, trials: Sequence[tuple[TimeSeries, TimeSeries, np.ndarray]]) -> "Baselines":
        """Fit joints that are all known in the same frames."""
        torque_nm = np.concatenate([reference.data for _, reference, _ in trials])
        features = np.concatenate([_features(angles, reference) for angles, reference, _ in trials])
        known = complete(torque_nm)
        swing = known & ~np.concatenate([stance for _, _, stance in trials])
        mean_nm = torque_nm[known].mean(axis=0)
        curves = []
        for _, reference, stance in trials:
            curves += _stance_curves(reference, stance)

        used = np.flatnonzero(known & complete(features))
        used = used[kernel_map.thinned(len(used))]
        shares = min(1, _INFORMATIVE_FRAMES / len(used))
        regression = KernelMap.fit(
            features[used], torque_nm[used] - mean_nm, count=_CENTRES, noise=_NOISE, shares=shares
        )
        return cls(
            stance_nm=np.mean(curves, axis=0) if curves else np.tile(mean_nm, (_POINTS, 1)),
            swing_nm=torque_nm[swing].mean(axis=0) if swing.any() else np.zeros_like(mean_nm),
            mean_nm=mean_nm,
            centres=regression.centres,
            weights=regression.weights,
        )

    def predict(self, angles: TimeSeries, reference: TimeSeries, stance: np.ndarray) -> dict[str, TimeSeries]:
        """Return each baseline's torque, by its key in `NAMES`.

        Both are on the clock of `reference`, whose values are not read. The mean curve is told when each stance is.
        """
        curve_nm = np.tile(self.swing_nm, (len(reference), 1))
        usual = _usual_frames(stance)
        for run in runs(stance):
            frames = run.stop - run.start
            whole_nm = _time_normalised(self.stance_nm, frames if frames >= _WHOLE * usual else usual)
            # A stance that was cut short keeps the end that the swing before or after it shows.
            landed = run.start > 0 and np.isfinite(reference.data[run.start - 1]).any()
            curve_nm[run] = whole_nm[:frames] if landed else whole_nm[-frames:]
        regressed_nm = self.mean_nm + KernelMap(self.centres, self.weights)(_features(angles, reference))
        return {
            name: replace(reference, data=torque_nm)
            for name, torque_nm in zip(NAMES, (curve_nm, regressed_nm), strict=True)
        }


def _stance_curves(reference: TimeSeries, stance: np.ndarray) -> list[np.ndarray]:
    """Return the torque (percent of stance, joint) of each whole stance in which it is known throughout."""
    whole = runs(stance, shortest=math.ceil(_WHOLE * _usual_frames(stance)))
    return [_time_normalised(reference.data[run], _POINTS) for run in whole if complete(reference.data[run]).all()]


def _features(angles: TimeSeries, clock: TimeSeries) -> np.ndarray:
    """Return the movement's features (time, feature) at the times of `clock`."""
    features = movement.features(angles)
    return replace(angles, data=features, channels=tuple(map(str, range(features.shape[1])))).at(clock.time_s)


def _usual_frames(stance: np.ndarray) -> int:
    """Return the length of a whole stance, taken as the upper quartile of all, or 0 if there is none."""
    lengths = [run.stop - run.start for run in runs(stance)]
    return round(np.percentile(lengths, 75)) if lengths else 0


def _time_normalised(torque_nm: np.ndarray, frames: int) -> np.ndarray:
    """Stretch the torque (time, joint) to that many frames."""
    old = np.linspace(0, 1, len(torque_nm))
    new = np.linspace(0, 1, frames)
    return np.column_stack([np.interp(new, old, joint) for joint in torque_nm.T])
