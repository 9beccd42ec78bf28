"""Widening the band of a method without muscles, such as `direct` or a plug-in, away from the calibration."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import any_known, complete
from nmsgarment.subject.inputs import TorqueInputs, Trials

USUAL_POWER = 0.9  # how fast the band widens with the distance; chosen on simulated subjects
_EXAMPLES = 600
_CHUNK_FRAMES = 2000
_SAME_MOMENT_S = 0.3  # frames that are closer in time are not each other's neighbours
_BETWEEN_TRIALS_S = 1e6  # so that no two trials share a moment
_SMOOTHING_S = 0.4


def learn(trials: Trials, signals: Sequence[str]) -> dict[str, np.ndarray]:
    """Keep examples of the calibration's frames, for `widened` to compare a trial with.

    Their `scale` is such that an example is usually at a distance of 1 from the nearest one of another moment.
    """
    frames, times_s = [], []
    for number, (inputs, reference) in enumerate(trials):
        features = _features(inputs, signals)
        time_s = inputs.lengths.time_s
        scored = complete(features) & any_known(reference.at(time_s))
        frames.append(features[scored])
        times_s.append(time_s[scored] + _BETWEEN_TRIALS_S * number)
    step = math.ceil(sum(map(len, frames)) / _EXAMPLES)
    examples = np.concatenate(frames)[::step]
    time_s = np.concatenate(times_s)[::step]
    scale = examples.std(axis=0) + 0.003
    other_moment = abs(time_s - time_s[:, None]) > _SAME_MOMENT_S
    apart = np.where(other_moment, cdist(examples / scale, examples / scale), np.inf)
    usual_distance = np.quantile(apart.min(axis=1).clip(1e-3, 10), 0.5)
    return {
        "examples": examples.astype(np.float32),
        "scale": scale * usual_distance,
        "power": np.array([USUAL_POWER]),
    }


def widened(
    margin: TimeSeries, inputs: TorqueInputs, signals: Sequence[str], known: dict[str, np.ndarray]
) -> TimeSeries:
    """Widen the band by a power of how many times further than usual each frame is from what `learn` has kept."""
    features = _features(inputs, signals) / known["scale"]
    parts = np.array_split(features, len(features) // _CHUNK_FRAMES + 1)
    distance = np.concatenate([cdist(part, known["examples"] / known["scale"]).min(axis=1) for part in parts])
    smooth = uniform_filter1d(np.nan_to_num(distance, nan=1), max(1, round(_SMOOTHING_S * margin.rate_hz)))
    return replace(margin, data=margin.data * np.maximum(smooth, 1)[:, None] ** known["power"])


def _features(inputs: TorqueInputs, signals: Sequence[str]) -> np.ndarray:
    """Join the envelopes and the muscles' lengths, (time, feature), on the clock of the lengths."""
    return np.hstack([inputs.envelopes.select(signals).at(inputs.lengths.time_s), inputs.lengths.data])
