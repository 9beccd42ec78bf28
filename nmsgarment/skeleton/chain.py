"""Inverse kinematics and dynamics over an OpenSim model's own joints, without OpenSim."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from nmsgarment.numerics.splines import tabulate
from nmsgarment.runtime.worker import Call, Message
from nmsgarment.skeleton import chain_kernels, restarts
from nmsgarment.skeleton.restarts import Poses
from nmsgarment.skeleton.subject import sampled_joints
from nmsgarment.skeleton.unsupported import UnsupportedModelError

_AGREEMENT_M = 2e-5
_CHUNK_FRAMES = 10_000


class Chain:
    """A model's bodies and joints as arrays, made from what `osim.sampling.joints` gives.

    Bodies come after their parents. From its parent, each has an offset, then motions, then another offset. A row of
    `motions` is a body, whether it turns or slides, the coordinate that drives it (its source), and an axis. Its amount
    is a curve of that coordinate. A frame is (3, 4): a rotation, and the origin in the last column.
    """

    def __init__(self, sampled: Message) -> None:
        self._sampled = sampled
        self._motions = sampled["motions"]
        self._sources = self._motions[:, 2].astype(int)
        tables = np.array([self._table(*pair) for pair in zip(self._sources, sampled["curves"], strict=True)])
        self._arrays = sampled["parents"], sampled["offsets"], self._motions, tables
        # (body, motion): whether the motion moves the body
        self._moves = np.arange(len(sampled["bodies"]))[:, None] == self._motions[:, 0]
        for body, parent in enumerate(sampled["parents"], 1):
            self._moves[body] |= self._moves[parent]
        self._moves &= self._sources >= 0

    @classmethod
    def of(cls, xml: str, call: Call) -> "Chain":
        """Read the model's joints. Raise `UnsupportedModelError` unless they put the markers where OpenSim does."""
        sampled = sampled_joints(xml, call)
        if "unsupported" in sampled:
            raise UnsupportedModelError(sampled["unsupported"])
        chain = cls(sampled)
        ours_m = chain.markers_m(sampled["tried"])
        apart_m = np.abs(ours_m - sampled["tried_markers_m"].reshape(ours_m.shape)).max(initial=0)
        if not apart_m < _AGREEMENT_M:
            raise UnsupportedModelError("its joints move otherwise")
        return chain

    @property
    def free_coordinates(self) -> list[str]:
        """Those that are not locked, and follow no other."""
        pairs = enumerate(zip(self._sampled["coordinates"], self._sampled["sources"], strict=True))
        return [name for index, (name, source) in pairs if source == index]

    def description(self) -> Message:
        """Return the arrays and names that make this chain again, without the poses that it was checked on."""
        return {name: value for name, value in self._sampled.items() if not name.startswith("tried")}

    def inverse_kinematics(
        self, markers: list[str], weights: list[float], positions_m: np.ndarray, intervals: list[list[int]]
    ) -> dict[str, Any]:
        """Find the pose that fits the markers in each frame, as `osim.kinematics.inverse_kinematics` does."""
        sampled = self._sampled
        tracked = np.array([sampled["markers"].index(name) for name in markers])
        bodies = sampled["marker_bodies"][tracked]
        free = np.unique(self._sources[self._moves[bodies].any(axis=0)])
        bounds = np.where(sampled["clamped"][free, None], sampled["ranges"][free], [-np.inf, np.inf])
        marker_weights = np.array(weights)
        of_markers = marker_weights, bodies, sampled["marker_places_m"][tracked], self._moves[bodies]
        of_unknowns = np.searchsorted(free, self._sources), free, bounds

        def follow(targets_m: np.ndarray, start: np.ndarray) -> Poses:
            values = np.empty((len(targets_m), len(start)))
            frames = self._unposed(len(targets_m))
            targets_m = np.ascontiguousarray(targets_m, float)
            chain_kernels.solve(targets_m, *of_markers, *of_unknowns, start.copy(), *self._arrays, values, frames)
            return Poses(values, frames, np.linalg.norm(self._markers_m(frames, tracked) - targets_m, axis=-1))

        values = np.full((len(positions_m), len(sampled["coordinates"])), np.nan)
        errors_m = np.full(positions_m.shape[:2], np.nan)
        feet_m = np.full((len(positions_m), 2, 2, 3), np.nan)
        endless = np.equal(sampled["units"], "rad") & ~sampled["clamped"]
        for start, stop in intervals:
            run = slice(start, stop)
            found = restarts.track(positions_m[run], marker_weights, follow, lambda at_m: self._starts(at_m, tracked))
            values[run] = np.where(endless, np.unwrap(found.values, axis=0), found.values)
            errors_m[run] = found.errors_m
            feet_m[run] = self._feet_m(found.frames)
        return {
            "coordinates": sampled["coordinates"],
            "units": sampled["units"],
            "values": self.coupled(values),
            "errors_m": errors_m,
            "feet_m": feet_m,
        }

    def posed(self, given: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Pose the model on the `given` coordinates, and the others' defaults. Reply as `inverse_kinematics` does."""
        sampled = self._sampled
        columns = (
            given.get(name, default) for name, default in zip(sampled["coordinates"], sampled["defaults"], strict=True)
        )
        values = self.coupled(np.column_stack(np.broadcast_arrays(*columns)))
        parts = np.array_split(np.nan_to_num(values), len(values) // _CHUNK_FRAMES + 1)
        return {
            "coordinates": sampled["coordinates"],
            "units": sampled["units"],
            "values": values,
            "feet_m": np.concatenate([self._feet_m(self._frames(part)) for part in parts]),
        }

    def markers_m(self, values: np.ndarray) -> np.ndarray:
        """Return all of the model's markers, (pose, marker, xyz), for `values` of (pose, coordinate)."""
        return self._markers_m(self._frames(values), np.arange(len(self._sampled["markers"])))

    def origins_m(self, values: np.ndarray, bodies: Sequence[str]) -> np.ndarray:
        """Return the origins of these bodies, (time, body, xyz)."""
        return self._frames(values)[..., 3][:, [self._sampled["bodies"].index(body) for body in bodies]]

    def orientations(self, values: np.ndarray, bodies: Sequence[str]) -> np.ndarray:
        """Return the rotations from these bodies' axes to the ground's, (time, body, 3, 3)."""
        return self._frames(values)[..., :3][:, [self._sampled["bodies"].index(body) for body in bodies]]

    def centre_of_mass_m(self, values: np.ndarray, unseen: Sequence[str]) -> np.ndarray:
        """Return the centre of mass, (time, xyz). `unseen` bodies and all beyond them count at the pelvis's centre."""
        sampled = self._sampled
        frames = self._frames(values)
        centres_m = np.einsum("tbij,bj->tbi", frames[..., :3], sampled["mass_centres_m"]) + frames[..., 3]
        carried = np.isin(sampled["bodies"], unseen)
        for body, parent in enumerate(sampled["parents"], 1):
            carried[body] |= carried[parent]
        centres_m[:, carried] = centres_m[:, [sampled["bodies"].index("pelvis")]]
        return np.average(centres_m, axis=1, weights=sampled["masses_kg"])

    def inverse_dynamics(
        self, values: np.ndarray, rate_hz: float, wrench: np.ndarray, foot: str, joints: Sequence[str]
    ) -> np.ndarray:
        """Return the torques, (time, joint), of one unbroken interval, by the equations of Newton and Euler.

        The arguments are those of `osim.dynamics.inverse_dynamics`.
        """
        sampled = self._sampled
        twists = np.empty((len(values), len(self._motions), 6))
        drives = np.equal.outer(self._sources, [sampled["coordinates"].index(joint) for joint in joints])
        bodies = np.flatnonzero(self._moves[:, drives.any(axis=1)].any(axis=1))
        needed = self._needed(self._frames(values, twists)[:, bodies], bodies, rate_hz, wrench, foot)
        needed_beyond = self._moves[bodies].T.astype(float) @ needed  # by all the bodies that each motion moves
        return np.einsum("tmk,tmk->tm", twists, needed_beyond) @ drives

    def reaction(self, values: np.ndarray, rate_hz: float, wrench: np.ndarray, foot: str, body: str) -> np.ndarray:
        """Return the force and then the moment, (time, 6), that a body and all beyond it get from the body above.

        That is the joint's contact and its muscles together. Both are in the body's axes, and the moment is about its
        origin. The other arguments are those of `inverse_dynamics`.
        """
        beyond = np.equal(self._sampled["bodies"], body)
        for child, parent in enumerate(self._sampled["parents"], 1):
            beyond[child] |= beyond[parent]
        bodies = np.flatnonzero(beyond)
        frames = self._frames(values)[:, bodies]
        moment_nm, force_n = np.split(self._needed(frames, bodies, rate_hz, wrench, foot).sum(axis=1), 2, axis=1)
        turn, origin_m = frames[:, 0, :, :3], frames[:, 0, :, 3]
        in_ground = np.stack([force_n, moment_nm - np.cross(origin_m, force_n)], axis=1)
        return (in_ground @ turn).reshape(-1, 6)

    def _needed(
        self, frames: np.ndarray, bodies: np.ndarray, rate_hz: float, wrench: np.ndarray, foot: str
    ) -> np.ndarray:
        """Return what each of these bodies needs beside gravity and the ground's `wrench`, to move through `frames`.

        It is (time, body, 6), in the order of a twist: the moment about the origin, and then the force.
        """
        sampled = self._sampled
        turns = frames[..., :3]
        time_s = np.arange(len(frames)) / rate_hz

        def derivative(signal: np.ndarray, order: int) -> np.ndarray:
            return make_interp_spline(time_s, signal, k=5)(time_s, order)

        centres_m = np.einsum("tbij,bj->tbi", turns, sampled["mass_centres_m"][bodies]) + frames[..., 3]
        forces_n = sampled["masses_kg"][bodies, None] * (derivative(centres_m, 2) - sampled["gravity_m_s2"])
        spin_matrices = derivative(turns, 1) @ turns.swapaxes(-1, -2)  # skew-symmetric
        spins_rad_s = spin_matrices[..., [2, 0, 1], [1, 2, 0]]
        inertias = turns @ sampled["inertias_kg_m2"][bodies] @ turns.swapaxes(-1, -2)
        moments_nm = derivative(np.einsum("tbij,tbj->tbi", inertias, spins_rad_s), 1) + np.cross(centres_m, forces_n)

        needed = np.concatenate([moments_nm, forces_n], axis=-1)
        needed[:, bodies.tolist().index(sampled["bodies"].index(foot))] -= np.roll(wrench, 3, axis=1)
        return needed

    def locked(self, values: np.ndarray) -> np.ndarray:
        """Return the `values` with each locked coordinate at its default, where the chain takes it to be."""
        return np.where(self._sampled["sources"] == -1, self._sampled["defaults"], values)

    def coupled(self, values: np.ndarray) -> np.ndarray:
        """Set each coordinate that follows another from that one, in place, and return the `values`."""
        for index, (source, curve) in enumerate(zip(self._sampled["sources"], self._sampled["couplings"], strict=True)):
            if source not in (-1, index):
                values[:, index] = self._spline(source, curve)(values[:, source])
        return values

    def _starts(self, targets_m: np.ndarray, markers: np.ndarray) -> np.ndarray:
        """Return poses to start from, where the subject is: turned four ways, each with straight and bent legs."""
        sampled = self._sampled
        names = np.array(sampled["coordinates"])
        low, high = sampled["ranges"].T
        flexed = np.char.startswith(names, "hip_flexion") * 0.7
        flexed += np.isin(names, ["knee_angle_r", "knee_angle_l"]) * np.sign(low + high)
        turns = product((0, np.pi / 2, -np.pi / 2, np.pi), (0, 1))
        poses = np.array(
            [sampled["defaults"] + turn * (names == "pelvis_rotation") + bent * flexed for turn, bent in turns]
        )
        shifts_m = np.nanmean(targets_m - self._markers_m(self._frames(poses), markers), axis=1)
        return poses + shifts_m @ np.equal.outer(["pelvis_tx", "pelvis_ty", "pelvis_tz"], names)

    def _feet_m(self, frames: np.ndarray) -> np.ndarray:
        """Return the feet's points, (time, right and left, heel and ball, xyz)."""
        feet = [[self._sampled["bodies"].index(f"{body}_{side}") for body in ("calcn", "toes")] for side in "rl"]
        return frames[..., 3][:, feet]

    def _unposed(self, count: int) -> np.ndarray:
        return np.tile(np.eye(3, 4), (count, len(self._sampled["bodies"]), 1, 1))

    def _frames(self, poses: np.ndarray, twists: np.ndarray | None = None) -> np.ndarray:
        """Return the bodies' frames, (time, body, 3, 4), and fill in any `twists`, (time, motion, 6)."""
        frames = self._unposed(len(poses))
        spare = np.empty((len(self._motions), 6))
        for index, (q, frame) in enumerate(zip(np.ascontiguousarray(poses), frames, strict=True)):
            chain_kernels.pose(q, *self._arrays, frame, spare if twists is None else twists[index])
        return frames

    def _markers_m(self, frames: np.ndarray, markers: Sequence[int] | np.ndarray) -> np.ndarray:
        carriers = frames[:, self._sampled["marker_bodies"][markers]]
        places_m = self._sampled["marker_places_m"][markers]
        return np.einsum("tmij,mj->tmi", carriers[..., :3], places_m) + carriers[..., 3]

    def _spline(self, source: int, curve: np.ndarray) -> Any:
        """Interpolate a curve that was sampled evenly over the range of the coordinate `source`."""
        low, high = self._sampled["ranges"][source]
        return CubicSpline(np.linspace(low, high, len(curve)), curve)

    def _table(self, source: int, curve: np.ndarray) -> np.ndarray:
        """Tabulate a curve and its slope for the kernels."""
        spline = self._spline(source, curve)
        return tabulate(lambda q: np.array([spline(q), spline(q, 1)]), spline.x[0], spline.x[-1], len(curve) - 1)
