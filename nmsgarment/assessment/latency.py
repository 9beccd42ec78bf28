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
LIKELY_EARLY_S, LIKELY_LATE_S = 0.095, 0.075
# In slow contractions a shift hardly changes the fit, and any error of the muscles moves its best value far.
_LIKELY_WITHOUT_STEPS_S = 0.2
LARGEST_S = 0.3  # of the shifts that are tried
_STEP_S = 0.01  # between them
_LONGEST_S = 10.0  # about how much is simulated, of all trials together
_GAIN = 0.5  # from envelope to excitation
_FEWEST_FRAMES = 10


@torch.no_grad()
def latency_s(muscles: Sequence[Muscle], drive: Drive, trials: Trials) -> float:
    """Estimate how late the EMG is.

    That is the shift at which uncalibrated muscles, each group at its best strength, fit the torque best.
    """
    usual_s = assets.preset("hill", "default")["start"]["delay_s"]
    layer = HillLayer([replace(muscle, delay_s=usual_s) for muscle in muscles])
    lags_s = np.arange(-LARGEST_S, LARGEST_S + _STEP_S / 2, _STEP_S)
    torques_nm, references_nm = _group_torques(layer, drive, trials, lags_s)
    if sum(map(len, references_nm)) < _FEWEST_FRAMES:
        raise intervals.too_little()
    misfits = _misfits(np.concatenate(torques_nm, axis=1), np.concatenate(references_nm))
    best = int(misfits.argmin())
    if best in (0, len(lags_s) - 1):
        return float(lags_s[best])
    # A parabola through the least misfit and its neighbours places the minimum between the steps.
    before, least, after = misfits[best - 1 : best + 2]
    between_s = _STEP_S * (before - after) / (2 * (before + after - 2 * least) + 1e-30)
    return round(float(lags_s[best] + between_s), 3)


def is_likely(found_s: float, *, has_steps: bool) -> bool:
    """Tell whether recordings on one clock can seem that late. Only the quick loading in steps times the EMG well."""
    if has_steps:
        return -LIKELY_EARLY_S <= found_s <= LIKELY_LATE_S
    return abs(found_s) <= _LIKELY_WITHOUT_STEPS_S


def _group_torques(
    layer: HillLayer, drive: Drive, trials: Trials, lags_s: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Simulate the first seconds of each interval that has a reference, with the EMG shifted by each lag.

    Return two lists by interval: the active torques (lag, frame, joint, group), and the references (frame, joint).
    """
    members = np.equal.outer(drive.groups, np.unique(drive.groups)).astype(float)  # (MTU, group)
    torques_nm, references_nm = [], []
    for inputs, reference in trials:
        for interval in intervals.intervals(inputs):
            time_s = interval.envelopes.time_s
            envelopes = bridge(inputs.envelopes.select(drive.signals), np.inf)
            reference_nm = reference.at(time_s)
            known = np.flatnonzero(any_known(reference_nm))
            if not len(known):
                continue
            first_s = time_s[known[0]]
            used = (time_s > first_s - intervals.LEAD_IN_S) & (time_s < first_s + _LONGEST_S / len(trials) + 1)
            shifted = [
                envelopes.at((time_s[used] + lag_s).clip(envelopes.start_s, envelopes.end_s)) for lag_s in lags_s
            ]
            excitation = torch.tensor(_GAIN * np.nan_to_num(shifted) @ drive.matrix()).clamp(0, 1)
            _, lengths, arms = intervals.arrays(interval, drive.signals, list(drive.weights))
            states = layer.states(excitation, torch.tensor(lengths[used]))
            active_n = (states.force_n - states.passive_force_n).numpy()

            scored = any_known(reference_nm[used])
            by_mtu_nm = active_n[:, scored, None] * arms[used][scored].swapaxes(1, 2)
            torques_nm.append(by_mtu_nm @ members)
            references_nm.append(reference_nm[used][scored])
    return torques_nm, references_nm


def _misfits(torques_nm: np.ndarray, reference_nm: np.ndarray) -> np.ndarray:
    """Return each lag's summed squared error, in SDs of the reference, at the best non-negative strengths."""
    sd_nm = np.ma.masked_invalid(reference_nm).std(axis=0).filled(0)
    sd_nm = sd_nm.clip(0.1 * sd_nm.max() + 1e-9)
    known = np.isfinite(reference_nm)
    target = (reference_nm / sd_nm)[known]
    misfits = []
    for design in torques_nm / sd_nm[:, None]:
        _, error_norm = nnls(design[known], target)
        misfits.append(error_norm**2)
    return np.array(misfits)
