"""What the skeleton adds to a result that has muscle forces, for its joint loads and stiffness."""

from dataclasses import replace

import numpy as np

from nmsgarment.evaluation.result import Result
from nmsgarment.skeleton.coordinates import KNEE, Coordinate
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.study.stages.mechanics import Mechanics

_CONDYLES_PER_SHANK = 0.045 / 0.43  # an adult's two contact points are taken to be 45 mm apart


def with_skeleton(result: Result, solvers: Solvers, mechanics: Mechanics) -> Result:
    """Add the slopes of the moment arms, and what the knee's contact force needs if that can be known."""
    torque, forces = result.torque, result.muscle_forces
    if not (torque and forces):
        return result
    if result.muscle_stiffness:
        motion, slopes = mechanics.motion, []
        for column in torque.channels:
            of_all = solvers.moment_arm_slopes(motion.coordinates, motion.moment_arms, Coordinate.named(column).name)
            slopes.append(of_all.select(forces.channels).at(forces.time_s))
        added = replace(forces, data=np.stack(slopes, axis=-1), unit="m/rad")
        result = replace(result, series=result.series | {"moment_arm_slopes": added})
    return _with_knee(result, solvers, mechanics)


def _with_knee(result: Result, solvers: Solvers, mechanics: Mechanics) -> Result:
    """Add the knee's reaction and lines of action, if its muscles are estimated and all load on the foot is known."""
    skeleton, reference, coordinates = solvers.skeleton, mechanics.reference, mechanics.motion.coordinates
    knee = skeleton.coordinate(KNEE).moment
    if not (result.torque and knee in result.torque.channels and reference and reference.ground and solvers.knee_lines):
        return result
    reaction = solvers.knee_reaction(coordinates, reference.ground[skeleton.side])
    if reaction is None:
        return result
    reaction.data[np.isnan(reference.torque[knee])] = np.nan

    apart_m = None if skeleton.is_planar else _CONDYLES_PER_SHANK * solvers.shank_length_m(coordinates)
    added = {"knee_reaction": reaction, "knee_lines": solvers.knee_lines(coordinates)}
    return replace(result, series=result.series | added, condyles_apart_m=apart_m)
