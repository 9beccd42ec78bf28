"""A constant offset between the clocks of EMG and motion.

Torque cannot tell it from the muscles' own delay. So the estimate is what remains beyond the usual delay.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import nnls

from nmsgarment.calibration import intervals
from nmsgarment.muscle.layer import HillLayer
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.runtime import assets
from nmsgarment.signals.gaps import any_known, bridge
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.inputs import Trials

# Faultless recordings of several labs seem up to 85 ms early, since their muscles are slower than the usual ones.
LIKELY_EARLY_S, LIKELY_LATE_S, LARGEST_S = 0.095, 0.075, 0.3
_STEP_S, _LONGEST_S, _GAIN = 0.01, 10.0, 0.5


@torch.no_grad()
def latency_s(muscles: Sequence[Muscle], drive: Drive, trials: Trials) -> float:
    """How late the EMG is: the shift at which uncalibrated muscles, each at its best strength, fit the torque best."""
    usual_s = assets.preset("hill", "default")["start"]["delay_s"]
    layer = HillLayer([replace(muscle, delay_s=usual_s) for muscle in muscles])
    lags_s = np.arange(-LARGEST_S, LARGEST_S + _STEP_S / 2, _STEP_S)
    groups = np.equal.outer(drive.groups, np.unique(drive.groups)).astype(float)
    parts, targets = [], []
    for inputs, reference in trials:
        for interval in intervals.intervals(inputs):
            time_s, envelopes = interval.envelopes.time_s, bridge(inputs.envelopes.select(drive.signals), np.inf)
            if not len(known := np.flatnonzero(any_known(torque_nm := reference.at(time_s)))):
                continue
            first_s = time_s[known[0]]
            used = (time_s > first_s - intervals.LEAD_IN_S) & (time_s < first_s + _LONGEST_S / len(trials) + 1)
            shifted = [
                envelopes.at((time_s[used] + lag_s).clip(envelopes.start_s, envelopes.end_s)) for lag_s in lags_s
            ]
            _, lengths, arms = (a[used] for a in intervals.arrays(interval, drive.signals, list(drive.weights)))
            states = layer.states(
                torch.tensor(_GAIN * np.nan_to_num(shifted) @ drive.matrix()).clamp(0, 1), torch.tensor(lengths)
            )
            scored, active_n = any_known(torque_nm[used]), (states.force_n - states.passive_force_n).numpy()
            parts.append((active_n[:, scored, None] * arms[scored].swapaxes(1, 2)) @ groups)
            targets.append(torque_nm[used][scored])
    if sum(map(len, targets)) < 10:
        raise intervals.too_little()
    target = np.ma.masked_invalid(np.concatenate(targets))
    sd_nm = target.std(axis=0).filled(0)
    sd_nm = sd_nm.clip(0.1 * sd_nm.max() + 1e-9)
    known = np.isfinite(target.data)
    by_lag = np.concatenate(parts, axis=1) / sd_nm[:, None]
    misfits = np.array([nnls(design[known], (target.data / sd_nm)[known])[1] ** 2 for design in by_lag])
    best = int(misfits.argmin())
    if best in (0, len(lags_s) - 1):
        return float(lags_s[best])
    before, least, after = misfits[best - 1 : best + 2]
    return round(float(lags_s[best] + _STEP_S * (before - after) / (2 * (before + after - 2 * least) + 1e-30)), 3)
