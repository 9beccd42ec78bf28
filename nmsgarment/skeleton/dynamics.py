"""The reference: the joints' torques from inverse dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import binary_erosion

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.runtime.worker import Call
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import any_known, complete, runs
from nmsgarment.skeleton import ground
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.coordinates import OF_THE_HIP, Coordinate
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.timing import Timing

PROBED_LAG_S = 0.01


@dataclass(frozen=True)
class Reference:
    """One trial's reference torque, with its stance, its foot strikes and what is known of its quality."""

    # On the markers' clock, for the skeleton's coordinates and perhaps the hip. It is NaN where it is not known.
    torque: TimeSeries
    stance: np.ndarray
    strikes_s: tuple[float, ...]
    notes: list[Note]
    doubts: list[Note] = field(default_factory=list)  # reasons why it may be wrong even where it is valid
    theirs: TimeSeries | None = None  # the user's own inverse dynamics, for comparison
    apart: dict[str, tuple[float, float]] = field(default_factory=dict)  # see `imported.differences`
    timing: Timing | None = None  # see `Contact`
    with_earlier_forces: TimeSeries | None = None  # the torque if the forces came `PROBED_LAG_S` earlier
    # (time, this foot and the other, 6): the filtered wrenches that `torque` was worked out from, if it was
    ground: TimeSeries | None = None
    is_measured: bool = False  # by a dynamometer

    def stance_edges_s(self) -> tuple[list[float], list[float]]:
        """Return the times at which a stance begins out of a valid swing, and those at which it ends in one."""
        swing = any_known(self.torque.data) & ~self.stance
        between_s = self.torque.time_s[:-1] + 0.5 / self.torque.rate_hz
        begun_s = between_s[swing[:-1] & self.stance[1:]]
        ended_s = between_s[self.stance[:-1] & swing[1:]]
        return begun_s.tolist(), ended_s.tolist()


def reference(
    skeleton: Skeleton,
    motion: Motion,
    forces: TimeSeries,
    corners_m: np.ndarray | None,
    *,
    plates: Sequence[int] | None,
    call: Call,
    empty_s: tuple[float, float] | None = None,
    find_lag: bool = True,
    synthetic: bool = False,
) -> Reference:
    """Compute the reference from the motion and the plates' forces. `ground.load` explains the options."""
    coordinates = motion.coordinates
    if not (motion.feet and motion.placed):
        cause = "the joint angles do not say where the feet are on the plates"
        raise InputError(cause, "Add pelvis_tx, pelvis_ty and pelvis_tz to them, or set ground_contact = false.")
    found, doubts = ground.load(
        skeleton, motion, forces, corners_m, plates=plates, empty_s=empty_s, find_lag=find_lag, synthetic=synthetic
    )
    # The same cut-off as the kinematics, or the impact shows up as a torque that no muscle made.
    wrench = lowpass(found.wrench, motion.cutoff_hz)

    def solved(time_s: np.ndarray) -> TimeSeries:
        torque = inverse_dynamics(skeleton, coordinates, wrench.at(time_s)[:, 0], call, motion.chain)
        return _where(found.valid, torque, motion)

    torque = solved(coordinates.time_s)
    earlier = solved(np.minimum(coordinates.time_s + PROBED_LAG_S, wrench.end_s))
    stance = found.stance & complete(torque.data)
    on_this_foot = wrench.at(coordinates.time_s)
    on_the_other = lowpass(found.total, motion.cutoff_hz).at(coordinates.time_s) - on_this_foot
    return Reference(
        torque,
        stance,
        found.strikes_s,
        found.notes,
        doubts,
        timing=found.timing,
        with_earlier_forces=earlier,
        ground=_on_both_feet(np.hstack([on_this_foot, on_the_other]), skeleton.side, coordinates),
    )


def without_contact(skeleton: Skeleton, motion: Motion, call: Call) -> Reference:
    """Compute the reference for a leg that touches nothing below the knee, as in seated knee extension."""
    frames = len(motion.coordinates)
    torque = inverse_dynamics(skeleton, motion.coordinates, np.zeros((frames, 6)), call, motion.chain)
    unloaded = _on_both_feet(np.zeros((frames, 2, 6)), skeleton.side, motion.coordinates)
    return Reference(_where(np.ones(frames, bool), torque, motion), np.zeros(frames, bool), (), [], ground=unloaded)


def with_the_hip(skeleton: Skeleton, coordinates: TimeSeries, chain: Chain | None) -> list[Coordinate]:
    """List the coordinates that get inverse dynamics: the skeleton's, and then those of the hip that can move."""
    hip = [skeleton.coordinate(stem) for stem in OF_THE_HIP if stem not in skeleton.stems]
    free = chain.free_coordinates if chain else coordinates.channels
    return skeleton.coordinates + [coordinate for coordinate in hip if coordinate.name in free]


def _on_both_feet(wrenches: np.ndarray, side: str, clock: TimeSeries) -> TimeSeries:
    return replace(clock, data=wrenches, channels=(side, *(other for other in SIDES if other != side)), unit="")


def _where(valid: np.ndarray, torque: TimeSeries, motion: Motion) -> TimeSeries:
    """Keep the torque only well inside the `valid` frames, and make it NaN elsewhere."""
    # The filters spread whatever is wrong, the ends of the data included, over half a period of the cut-off.
    spread = round(0.5 * torque.rate_hz / motion.cutoff_hz)
    valid = binary_erosion(valid & complete(torque.data), np.ones(2 * spread + 1, bool))
    return replace(torque, data=np.where(valid[:, None], torque.data, np.nan))


def inverse_dynamics(
    skeleton: Skeleton, coordinates: TimeSeries, wrench: np.ndarray, call: Call, chain: Chain | None = None
) -> TimeSeries:
    """Compute the torques that the muscles carry: the net torques, less those of the model's passive forces.

    The `chain` gives the net torques, or else OpenSim's own tool.
    `wrench` is (time, 6): the ground's force on the foot and its moment about the origin.
    """
    intervals = runs(complete(coordinates.data) & complete(wrench), shortest=8)
    foot = f"calcn_{skeleton.side[0]}"
    solved = with_the_hip(skeleton, coordinates, chain)
    joints = [coordinate.name for coordinate in solved]
    if chain:
        torque_nm = np.full((len(coordinates), len(joints)), np.nan)
        for run in intervals:
            torque_nm[run] = chain.inverse_dynamics(
                coordinates.data[run], coordinates.rate_hz, wrench[run], foot, joints
            )
    else:
        request = {
            "xml": skeleton.xml,
            "coordinates": list(coordinates.channels),
            "values": coordinates.data,
            "wrench": wrench,
            "foot": foot,
            "joints": joints,
            "rate_hz": coordinates.rate_hz,
            "intervals": [[interval.start, interval.stop] for interval in intervals],
        }
        torque_nm = call("nmsgarment.skeleton.osim.dynamics:inverse_dynamics", request)["torque_nm"]
    if skeleton.passive_forces:
        for run in intervals:
            values = chain.locked(coordinates.data[run]) if chain else coordinates.data[run]
            request = {
                "xml": skeleton.xml,
                "forces": skeleton.passive_forces,
                "coordinates": list(coordinates.channels),
                "values": values,
                "speeds": np.gradient(values, 1 / coordinates.rate_hz, axis=0),
                "joints": joints,
            }
            torque_nm[run] -= call("nmsgarment.skeleton.osim.forces:passive_torque", request)["torque_nm"]
    channels = tuple(coordinate.moment for coordinate in solved)
    return replace(coordinates, data=torque_nm, channels=channels, unit="N·m")
