"""Motion and reference from a dynamometer or a goniometer, with no cameras and no force plates.

The angles and torques that come in have the coordinates' stems as channels, with flexion and dorsiflexion positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.contact import not_scored
from nmsgarment.skeleton.coordinates import ANKLE, HIP, KNEE, Coordinate
from nmsgarment.skeleton.dynamics import Reference
from nmsgarment.skeleton.imported import without_placeholders
from nmsgarment.skeleton.motion import Motion, follow
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton

_JOINT_ABOVE = {ANKLE: KNEE, KNEE: HIP}  # two-joint muscles and gravity make the torque depend on that one too
_BIN_RAD = np.radians(2)
_REACH_RAD = np.radians(5)  # beyond the passive trials' range, their torque is not known
_OTHER_POSE_RAD = np.radians(10)
_BACKWARDS_RAD = np.radians(5)
_LEAST_PASSIVE_RISE_NM = 2.0


@dataclass(frozen=True)
class Passive:
    """One relaxed trial. Both series are on one clock."""

    angles: TimeSeries
    torques: TimeSeries


def motion_of(solvers: Solvers, angles: TimeSeries, cutoff_hz: float | None) -> Motion:
    """Pose the model on a trial's angles. A joint that they lack is at 0, and the pelvis stays still."""
    skeleton = solvers.skeleton
    if KNEE in angles.channels and np.nanmean(angles[KNEE]) < -_BACKWARDS_RAD:
        cause = "the knee bends backwards, so the sign of its angle seems reversed"
        raise InputError(cause, "Change the sign of its `scale`, or name the opposite direction.")

    given = {skeleton.coordinate(KNEE).name: np.zeros(len(angles))}
    for stem in angles.channels:
        if stem.startswith("pelvis"):
            given[stem] = angles[stem]
        else:
            coordinate = skeleton.coordinate(stem)
            given[coordinate.name] = coordinate.sign * angles[stem]
    in_the_model = replace(angles, data=np.column_stack(list(given.values())), channels=tuple(given))
    moved = follow(solvers, in_the_model, grounded=False, cutoff_hz=cutoff_hz, whole=False)

    for name in given.keys() - set(moved.coordinates.channels):
        raise InputError(f"the model has no coordinate {name}", "Remove it from `angles` and `pose_deg`.")
    for stem, above in _JOINT_ABOVE.items():
        moves = stem in angles.channels and np.nanstd(angles[stem]) > _BIN_RAD
        if moves and above not in angles.channels:
            joint = skeleton.coordinate(above)
            message = f"The trial does not give the {joint.words} angle, so that counts as 0, as in standing."
            moved.notes.append(Note("angle-missing", message, "Add it to `pose_deg`.", signals=(joint.name,)))
    return moved


def reference(skeleton: Skeleton, motion: Motion, measured: TimeSeries, passive: Sequence[Passive]) -> Reference:
    """Make a reference of the measured torques, less what the `passive` trials show at the same angle.

    A joint that was not measured is unknown.
    """
    for stem in set(measured.channels) - set(skeleton.stems):
        cause = f"the trial has a torque for {skeleton.coordinate(stem).words}, which the study does not estimate"
        raise InputError(cause, f'Add "{stem}" to `coordinates` in [subject].')
    clock = motion.coordinates
    measured, notes = without_placeholders(measured)
    torque_nm = np.full((len(clock), len(skeleton.stems)), np.nan)
    doubts = []
    for index, coordinate in enumerate(skeleton.coordinates):
        if coordinate.stem not in measured.channels:
            continue
        own_nm = lowpass(measured.select(coordinate.stem), motion.cutoff_hz).at(clock.time_s)[:, 0]
        relaxed = [trial for trial in passive if coordinate.stem in trial.torques.channels]
        if relaxed:
            curve = _PassiveCurve(coordinate, relaxed, skeleton, clock)
            own_nm -= curve.torque_nm
            notes += curve.notes()
            doubts += curve.doubts()
        else:
            message = f"The {coordinate.words} has no passive trial, so its torque is taken as corrected for gravity."
            remedy = 'If it is not, add a relaxed trial with use = "passive".'
            notes.append(Note("no-passive-trial", message, remedy, signals=(coordinate.name,)))
        torque_nm[:, index] = coordinate.sign * own_nm

    torque_nm[~complete(clock.data)] = np.nan
    if not np.isfinite(torque_nm).any():
        raise InputError("its `torques` are known at no time", " ".join([*map(str, notes), "Check their channels."]))
    columns = tuple(coordinate.moment for coordinate in skeleton.coordinates)
    torque = replace(clock, data=torque_nm, channels=columns, unit="N·m")
    return Reference(torque, np.zeros(len(clock), bool), (), notes, doubts, is_measured=True)


class _PassiveCurve:
    """One joint's torque from gravity and passive tissue as a function of its angle, and that torque in one trial.

    It is the mean in steps of 2°, over the passive trials whose other joints were nearest to the trial's. Rotations
    in both directions so cancel the tissue's viscosity.
    """

    def __init__(self, joint: Coordinate, passive: Sequence[Passive], skeleton: Skeleton, model: TimeSeries) -> None:
        self._joint, self._clock = joint, model
        apart_rad = [self._pose_apart_rad(trial, skeleton, model) for trial in passive]
        self._apart_rad = min(apart_rad)
        nearest = [trial for trial, rad in zip(passive, apart_rad, strict=True) if rad < self._apart_rad + _BIN_RAD]

        samples = np.concatenate(
            [np.column_stack([_angle_rad(trial, joint.stem), trial.torques[joint.stem]]) for trial in nearest]
        )
        samples = samples[complete(samples)]
        if not len(samples):
            raise InputError(f"the passive trials have no torque for the {joint.words}", "Check their `window_s`.")
        _, steps, counts = np.unique(np.round(samples[:, 0] / _BIN_RAD), return_inverse=True, return_counts=True)
        self._angles_rad, self._torques_nm = (np.bincount(steps, values) / counts for values in samples.T)

        angle_rad = joint.sign * model[joint.name]
        self._beyond = np.abs(angle_rad - angle_rad.clip(self._angles_rad[0], self._angles_rad[-1])) > _REACH_RAD
        self.torque_nm = np.where(self._beyond, np.nan, np.interp(angle_rad, self._angles_rad, self._torques_nm))

    def notes(self) -> list[Note]:
        """Say what is taken out, and at which times the passive trials do not reach the joint's angle."""
        words = self._joint.words
        message = (
            f"Gravity and passive tissue, {self._torques_nm.min():.1f} to {self._torques_nm.max():.1f} N·m of "
            f"{replace(self._joint, sign=1).positive}, are taken out of the {words} torque."
        )
        notes = [Note("passive-removed", message, signals=(self._joint.name,))]
        if self._beyond.any():
            notes.append(not_scored(self._clock, self._beyond, f"the {words} is beyond the passive trials' range"))
        return notes

    def doubts(self) -> list[Note]:
        """Warn of passive trials in another pose, and of an ankle that seems to be pulled away from rest."""
        joint, doubts = self._joint, []
        if self._apart_rad > _OTHER_POSE_RAD:
            message = (
                f"In the nearest passive trial of the {joint.words}, another joint is "
                f"{np.degrees(self._apart_rad):.0f}° from this trial's pose, so its torque may not hold here."
            )
            doubts.append(Note("reference-doubtful", message, "Record one in this pose.", signals=(joint.name,)))
        # At the other joints, the weight of the limb can outweigh the tissue.
        if joint.stem == ANKLE and self._torques_nm[-1] - self._torques_nm[0] > _LEAST_PASSIVE_RISE_NM:
            message = (
                "The relaxed ankle pulls less towards plantar flexion the more it is dorsiflexed. So the sign of its "
                "angle or of its torque seems reversed."
            )
            doubts.append(Note("sign-reversed", message, "Change the sign of that `scale`.", signals=(joint.name,)))
        return doubts

    def _pose_apart_rad(self, trial: Passive, skeleton: Skeleton, model: TimeSeries) -> float:
        """Return the largest difference in the mean angle of another joint, between a passive trial and the model."""
        others = [skeleton.coordinate(stem) for stem in (ANKLE, KNEE, HIP) if stem != self._joint.stem]
        return max(
            abs(np.nanmean(_angle_rad(trial, other.stem)) - other.sign * np.nanmean(model[other.name]))
            for other in others
            if other.name in model.channels
        )


def _angle_rad(trial: Passive, stem: str) -> np.ndarray:
    return trial.angles[stem] if stem in trial.angles.channels else np.zeros(len(trial.angles))
