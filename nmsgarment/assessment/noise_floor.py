"""A noise floor that has risen since the calibration, which the muscles would take for activity.

In gait every muscle rests for part of the stride, so a flat bottom in its envelope is noise or tonic activity. What the
quietest calibration trial has of it is kept, and so is everything in a task without strides.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.notes import WARNING, Note
from nmsgarment.signals.gaps import complete
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs

_LOWEST_PERCENTILE, _FLOOR_PERCENTILE = 5, 30
_FLAT = 1.3  # the ratio of those two percentiles, under which the bottom is flat
_LEAST_RISE = 0.03  # of the envelope's peak in calibration
_DROWNS = 0.6  # of that peak
_SHORTEST_S = 2.0
_STRIDING_SHARE = 0.8  # of the frames; with less, the task has no strides


def usual(trials: Sequence[TorqueInputs], signals: Sequence[str]) -> np.ndarray:
    """Return the levels (2, signal): the quiet level in the quietest of these trials, and the peak in all."""
    envelopes = [inputs.envelopes.select(signals).data for inputs in trials]
    envelopes = [values[complete(values)] for values in envelopes if complete(values).any()]
    quiet = np.min([np.percentile(values, _FLOOR_PERCENTILE, axis=0) for values in envelopes], axis=0)
    return np.array([quiet, np.concatenate(envelopes).max(axis=0)])


def removed(inputs: TorqueInputs, signals: Sequence[str], levels: np.ndarray) -> tuple[TorqueInputs, list[Note]]:
    """Bring each risen floor down to the `usual` levels. Return the new inputs, and a note if any floor had risen."""
    envelopes = inputs.envelopes
    usual_quiet, peak = levels
    values = envelopes.select(signals).data
    strides = replace(inputs.leg, data=movement.striding(inputs.leg)[:, None], channels=("striding",))
    share = strides.at(envelopes.time_s)[:, 0]
    known = complete(values) & np.isfinite(share)
    if known.sum() < _SHORTEST_S * envelopes.rate_hz or np.mean(share[known] > 0.9) < _STRIDING_SHARE:
        return inputs, []
    lowest, floor = np.percentile(values[known], (_LOWEST_PERCENTILE, _FLOOR_PERCENTILE), axis=0)
    risen = (floor < _FLAT * lowest) & (floor > _FLAT * usual_quiet + _LEAST_RISE * peak)
    if not risen.any():
        return inputs, []
    # Noise and activity add in power, so a burst loses much less than the floor does.
    excess = risen * (floor - usual_quiet) * floor / np.maximum(values, floor.clip(1e-9))
    data = envelopes.data.copy()
    data[:, [envelopes.channels.index(signal) for signal in signals]] = np.maximum(values - excess, 0)
    names = tuple(np.array(signals)[risen])
    message = f"The noise floor of {', '.join(names)} is higher than in calibration, and the rise is removed."
    remedy = "If it is real activity, set remove_noise_floor = false in [methods.hill]."
    note = Note("noise-floor-removed", message, remedy, signals=names)
    if (floor > _DROWNS * peak)[risen].any():
        note = replace(note, message=f"{message} It is so high that a part of the activity is lost.", severity=WARNING)
    return replace(inputs, envelopes=replace(envelopes, data=data)), [note]
