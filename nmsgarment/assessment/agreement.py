"""Whether the EMG follows the torque that the movement suggests.

The muscles' torque is no test of that: calibrated on EMG from another clock, leg or trial, they follow a gait by their
lengths alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmsgarment.muscle.parameters import Muscle
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.coordinates import ANKLE, Coordinate
from nmsgarment.subject import movement
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.inputs import TorqueInputs, Trials

_USUAL_DELAY_S = 0.06  # from EMG to force
_LEAST_CORRELATION, _SHORTEST_S = 0.2, 0.5
_OPPOSED = -0.5  # a correlation
_ARM_M = 0.005  # under which a muscle does not count at a joint
_SMALLEST_SD_NM_KG = 0.1
_LEAST_SHARE = 0.6  # of the frames. Squats, with the standing between them, have nearly half that look familiar


class Disagreement(NamedTuple):
    """The joint at which the EMG fails to follow the movement, and their correlation there."""

    joint: Coordinate
    correlation: float


def pull_nm(inputs: TorqueInputs, muscles: Sequence[Muscle], drive: Drive) -> np.ndarray:
    """Return the torque (time, joint) if each muscle's force were its strength times its delayed envelope."""
    envelopes = inputs.envelopes.select(drive.signals).at(inputs.leg.time_s - _USUAL_DELAY_S)
    strengths_n = [muscle.max_isometric_force_n for muscle in muscles]
    arms_m = inputs.moment_arms.select(list(drive.weights)).data
    return np.einsum("tu,u,tuj->tj", envelopes @ drive.matrix(), strengths_n, arms_m)


def disagreement(
    pull: np.ndarray, expected: np.ndarray, familiar: np.ndarray, joints: Sequence[Coordinate], rate_hz: float
) -> Disagreement | None:
    """Compare the EMG's `pull` with the `expected` torque, both (time, joint) in N·m/kg, over the `familiar` frames.

    One joint is judged: the ankle if it bears a load, since its torque follows the EMG most closely, or else the first
    that does. Return None if they agree there, or if too little of the trial is familiar.
    """
    used = complete(pull) & familiar
    if used.sum() < max(_SHORTEST_S * rate_hz, _LEAST_SHARE * complete(pull).sum()):
        return None
    loaded = np.flatnonzero(expected[used].std(axis=0) > _SMALLEST_SD_NM_KG)
    if not len(loaded):
        return None
    column = min(loaded.tolist(), key=lambda index: joints[index].stem != ANKLE)
    correlation = np.corrcoef(pull[used, column], expected[used, column])[0, 1]
    return None if correlation > _LEAST_CORRELATION else Disagreement(joints[column], correlation)


def opposed_joints(trials: Trials, drive: Drive) -> list[int]:
    """Find the columns of the reference that some signal follows against its muscles' pull, and none along it.

    Each signal is judged alone. Their sum would not do, since crosstalk makes a resting antagonist look fully active.
    """
    if not trials:
        return []

    pulls, references = [], []
    for inputs, reference in trials:
        envelopes = inputs.envelopes.select(drive.signals).at(inputs.leg.time_s - _USUAL_DELAY_S)
        arms_m = drive.matrix() @ inputs.moment_arms.select(list(drive.weights)).data
        pulls.append(envelopes[..., None] * arms_m)  # (time, signal, joint)
        references.append(reference.at(inputs.leg.time_s))

    opposed, of_all = [], np.concatenate(pulls)
    for column, torque_nm in enumerate(np.concatenate(references).T):
        pull = of_all[..., column]
        used = complete(pull) & np.isfinite(torque_nm)
        if used.sum() < 2 or not np.ptp(torque_nm[used]):
            continue
        correlations = [np.corrcoef(own, torque_nm[used])[0, 1] for own in pull[used].T if np.ptp(own)]
        if correlations and min(correlations) < _OPPOSED and max(correlations) < _LEAST_CORRELATION:
            opposed.append(column)
    return opposed


def swapped_at_the_ankle(trials: Trials, drive: Drive, ankle: int) -> tuple[str, ...]:
    """Name a dorsiflexor's and a plantar flexor's signal that are each active when the other should be, if any are.

    `ankle` is that joint's column. In gait its torque tells the two groups apart in anyone who pushes off.
    """
    envelopes, torques_nm, arms_m = [], [], []
    for inputs, reference in trials:
        time_s = inputs.leg.time_s
        in_gait = movement.striding(inputs.leg) > 0.9
        envelopes.append(inputs.envelopes.select(drive.signals).at(time_s - _USUAL_DELAY_S)[in_gait])
        torques_nm.append(reference.at(time_s)[in_gait, ankle])
        arms_m.append(inputs.moment_arms.select(list(drive.weights)).data[in_gait, :, ankle])
    values, torque_nm = np.concatenate(envelopes), np.concatenate(torques_nm)
    used = complete(values) & np.isfinite(torque_nm)
    if used.sum() < _SHORTEST_S * trials[0][0].leg.rate_hz or not np.ptp(values[used], axis=0).all():
        return ()
    arm_m = drive.matrix() @ np.concatenate(arms_m)[used].mean(axis=0)
    along = np.corrcoef(values[used].T, torque_nm[used])[-1, :-1] * np.sign(arm_m)
    # Dorsiflexion is positive. A dorsiflexor's EMG says less of the torque, since its part in that is small.
    dorsiflexor, plantar_flexor = (np.where(pulls, along, np.inf) for pulls in (arm_m > _ARM_M, arm_m < -_ARM_M))
    if dorsiflexor.min() < _OPPOSED and plantar_flexor.min() < -_LEAST_CORRELATION / 2:
        return drive.signals[dorsiflexor.argmin()], drive.signals[plantar_flexor.argmin()]
    return ()
