"""What follows from the muscles' states and the motion: velocities, powers, co-contraction and joint stiffness.

Each function returns None for a trial that lacks what it needs. docs/loads.md has the equations.
"""

from dataclasses import replace

import numpy as np

from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject.movement import speeds


def fibre_velocities(trial: AnalysedTrial) -> TimeSeries | None:
    """Return the fibres' velocities in m/s. Lengthening is positive."""
    lengths = trial.series.get("fibre_lengths_m")
    return replace(lengths, data=speeds(lengths), unit="m/s") if lengths else None


def muscle_powers(trial: AnalysedTrial) -> TimeSeries | None:
    """Return each muscle-tendon unit's power in watts. It is positive while the unit shortens."""
    forces, lengths = trial.series.get("muscle_forces"), trial.series.get("lengths")
    if not (forces and lengths and set(forces.channels) <= set(lengths.channels)):
        return None
    lengthening_m_s = _rates(lengths.select(forces.channels), forces)
    return replace(forces, data=-forces.data * lengthening_m_s, unit="W")


def joint_powers(trial: AnalysedTrial) -> TimeSeries | None:
    """Return the estimated torque times the joint's angular velocity, in watts."""
    torque, kinematics = trial.series.get("torque"), trial.series.get("kinematics")
    joints = _joints(torque) if torque else []
    if not (torque and kinematics and set(joints) <= set(kinematics.channels)):
        return None
    turning_rad_s = _rates(kinematics.select(joints), torque)
    return replace(torque, data=torque.data * turning_rad_s, channels=_named(joints, "power"), unit="W")


def co_contraction(trial: AnalysedTrial) -> TimeSeries | None:
    """Return the share of the muscles' torques at each joint that cancels: 0 with no antagonist, and 1 at balance."""
    found = _forces_and_arms(trial)
    if found is None:
        return None
    forces, joints, arms_m = found
    torques_nm = forces.data[..., None] * arms_m
    summed_nm = np.abs(torques_nm).sum(axis=1)
    share = (summed_nm - np.abs(torques_nm.sum(axis=1))) / summed_nm.clip(1e-9)
    return replace(forces, data=share, channels=_named(joints, "co_contraction"), unit="")


def joint_stiffness(trial: AnalysedTrial) -> TimeSeries | None:
    """Return by how much the muscles' torque at each joint resists a turn of that joint, in N·m/rad."""
    found = _forces_and_arms(trial)
    stiffness, slopes = trial.series.get("muscle_stiffness"), trial.series.get("moment_arm_slopes")
    if not (found and stiffness and slopes):
        return None
    forces, joints, arms_m = found
    by_stretch = stiffness.at(forces.time_s)[..., None] * arms_m**2
    by_leverage = -forces.data[..., None] * slopes.at(forces.time_s)
    data = (by_stretch + by_leverage).sum(axis=1)
    return replace(forces, data=data, channels=_named(joints, "stiffness"), unit="N·m/rad")


def _forces_and_arms(trial: AnalysedTrial) -> tuple[TimeSeries, list[str], np.ndarray] | None:
    """Return the forces, the estimated joints, and the moment arms (time, muscle, joint) on the forces' clock."""
    forces, torque, arms = (trial.series.get(name) for name in ("muscle_forces", "torque", "moment_arms"))
    if not (forces and torque and arms and set(forces.channels) <= set(arms.channels)):
        return None
    joints = _joints(torque)
    columns = [[coordinate.name for coordinate in trial.coordinates].index(joint) for joint in joints]
    return forces, joints, arms.select(forces.channels).at(forces.time_s)[..., columns]


def _rates(series: TimeSeries, clock: TimeSeries) -> np.ndarray:
    """Return how fast each channel changes, at the times of `clock`."""
    return replace(series, data=speeds(series)).at(clock.time_s)


def _joints(torque: TimeSeries) -> list[str]:
    return [Coordinate.named(column).name for column in torque.channels]


def _named(joints: list[str], quantity: str) -> tuple[str, ...]:
    return tuple(f"{joint}_{quantity}" for joint in joints)
