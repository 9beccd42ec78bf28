"""Inverse kinematics and muscle geometry for one skeleton: compiled where the model allows, else by OpenSim."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.runtime.worker import Call, Message, pack
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.geometry_fit import fit_geometry
from nmsgarment.skeleton.lines import KneeLines
from nmsgarment.skeleton.markers import BODIES
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.unsupported import UnsupportedModelError

_LEG = {"hip": "femur", "knee": "tibia", "ankle": "talus"}  # each joint is at the origin of a body
_CHUNK_FRAMES = 20_000
_AS_JSON = ".json"
_STEP_RAD = 1e-4
_STEEPEST_M_RAD = 0.5  # of a moment arm. A steeper one has jumped, as a via point comes or goes.


@dataclass(frozen=True)
class CompiledSkeleton:
    """A skeleton's joints and muscle geometry in the form that needs no OpenSim. A saved model keeps them.

    Each is None where it has not been worked out, or cannot be for that model.
    """

    chain: Chain | None = None
    geometry: Geometry | None = None
    lines: KneeLines | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all of it as arrays of numbers. A list of names becomes the bytes of its JSON."""
        parts = {}
        if self.chain:
            parts["chain"] = self.chain.description()
        for part, fitted in (("geometry", self.geometry), ("lines", self.lines)):
            if fitted:
                parts[part] = {field.name: getattr(fitted, field.name) for field in fields(fitted)}
        arrays = {}
        for part, values in parts.items():
            for name, value in values.items():
                if isinstance(value, np.ndarray):
                    arrays[f"{part}.{name}"] = value
                else:
                    arrays[f"{part}.{name}{_AS_JSON}"] = np.frombuffer(json.dumps(value).encode(), np.uint8)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "CompiledSkeleton":
        """Rebuild it from its `arrays`."""
        parts: dict[str, dict[str, Any]] = {}
        for key, array in arrays.items():
            part, name = key.removesuffix(_AS_JSON).split(".")
            parts.setdefault(part, {})[name] = json.loads(array.tobytes()) if key.endswith(_AS_JSON) else array
        chain = Chain(parts["chain"]) if "chain" in parts else None
        geometry = Geometry(**parts["geometry"]) if "geometry" in parts else None
        return cls(chain, geometry, KneeLines(**parts["lines"]) if "lines" in parts else None)


class Solvers:
    """The solvers of one skeleton. What is `known` of it already is not asked of OpenSim again.

    Unless they are `compiled`, OpenSim does inverse kinematics, inverse dynamics and muscle geometry frame by frame.
    `tracked` holds the inverse kinematics that one leg of a study has solved, until the other leg asks for the same.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        call: Call,
        *,
        compiled: bool = True,
        known: CompiledSkeleton | None = None,
        tracked: dict[str, Message] | None = None,
    ) -> None:
        self.skeleton = skeleton
        self._call, self._tracked = call, tracked
        self._crossed = skeleton.crossed
        self.notes: list[Note] = []
        self.chain: Chain | None = None
        self.geometry: Geometry | None = None
        self._known = known = known or CompiledSkeleton()
        if not compiled:
            return
        with self._or_by_opensim("inverse kinematics"):
            self.chain = known.chain or Chain.of(skeleton.xml, call)
        with self._or_by_opensim("muscle geometry"):
            self.geometry = known.geometry or fit_geometry(skeleton, call)

    @contextmanager
    def _or_by_opensim(self, step: str) -> Iterator[None]:
        """Leave that step to OpenSim, with a note, if the model is not supported."""
        try:
            yield
        except UnsupportedModelError as reason:
            self.notes.append(Note("slow-solver", f"OpenSim gives this model's {step}, which is slow: {reason}."))

    def inverse_kinematics(self, **request: Any) -> Message:
        """Fit the model to markers. `osim.kinematics.inverse_kinematics` describes the request and the reply."""
        if self._tracked is None:
            return self._solved(request)
        key = hashlib.sha256(pack(request | {"xml": self.skeleton.xml})).hexdigest()
        if key in self._tracked:
            return self._tracked.pop(key)
        self._tracked[key] = reply = self._solved(request)
        return reply

    def _solved(self, request: Message) -> Message:
        if self.chain:
            return self.chain.inverse_kinematics(**request)
        return self._call(
            "nmsgarment.skeleton.osim.kinematics:inverse_kinematics", request | {"xml": self.skeleton.xml}
        )

    def posed(self, given: Mapping[str, np.ndarray]) -> Message:
        """Pose the model on the `given` coordinates, as `Chain.posed` does."""
        return self._required_chain().posed(given)

    def orientations(self, coordinates: TimeSeries, segments: Sequence[str]) -> TimeSeries:
        """Return the rotations, (time, segment, 3, 3), of the pelvis, or of the leg's thigh, shank or foot."""
        bodies = [BODIES[name if name == "pelvis" else f"{self.skeleton.side}_{name}"] for name in segments]
        matrices = self._required_chain().orientations(np.nan_to_num(coordinates.data), bodies)
        matrices[~complete(coordinates.data)] = np.nan
        return replace(coordinates, data=matrices, channels=tuple(segments), unit="")

    def body(self, coordinates: TimeSeries, unseen: Sequence[str]) -> TimeSeries | None:
        """Return the centre of mass and the leg's joints, or None if the model cannot be posed.

        `Chain.centre_of_mass_m` explains `unseen`.
        """
        try:
            chain = self._any_chain
        except UnsupportedModelError:
            return None
        values = np.nan_to_num(coordinates.data)
        bodies = [f"{body}_{self.skeleton.side[0]}" for body in _LEG.values()]
        points_m = np.hstack([chain.centre_of_mass_m(values, unseen)[:, None], chain.origins_m(values, bodies)])
        points_m[~complete(coordinates.data)] = np.nan
        return replace(coordinates, data=points_m, channels=("centre", *_LEG), unit="m")

    @cached_property
    def knee_lines(self) -> KneeLines | None:
        """The muscles' lines of action across the knee, or None if the model cannot be posed for them."""
        with suppress(UnsupportedModelError):
            return self._known.lines or KneeLines.of(self.skeleton, self._call)
        return None

    def knee_reaction(self, coordinates: TimeSeries, wrench: np.ndarray) -> TimeSeries | None:
        """Return what the thigh puts on the shank, as `Chain.reaction` does, or None if the model cannot be posed.

        `wrench` is the ground's on the foot, (time, 6).
        """
        try:
            chain = self._any_chain
        except UnsupportedModelError:
            return None
        foot, tibia = (f"{body}_{self.skeleton.side[0]}" for body in ("calcn", "tibia"))
        reaction = np.full((len(coordinates), 6), np.nan)
        for run in runs(complete(coordinates.data) & complete(wrench), shortest=8):
            reaction[run] = chain.reaction(coordinates.data[run], coordinates.rate_hz, wrench[run], foot, tibia)
        return replace(coordinates, data=reaction, channels=("fx", "fy", "fz", "mx", "my", "mz"), unit="")

    def shank_length_m(self, coordinates: TimeSeries) -> float:
        """Return the distance from the knee to the ankle, in the first of these poses that is known."""
        bodies = [f"{body}_{self.skeleton.side[0]}" for body in ("tibia", "talus")]
        knee_m, ankle_m = self._required_chain().origins_m(coordinates.data[complete(coordinates.data)][:1], bodies)[0]
        return float(np.linalg.norm(knee_m - ankle_m))

    def moment_arm_slopes(self, coordinates: TimeSeries, moment_arms: TimeSeries, joint: str) -> TimeSeries:
        """Return how each muscle's moment arm at that joint changes with the joint's own angle, in m/rad."""
        turned = coordinates.data + _STEP_RAD * np.equal(coordinates.channels, joint)
        if self.geometry is None:  # OpenSim is given every coordinate, also those that follow the joint
            with suppress(UnsupportedModelError):
                turned = self._any_chain.coupled(turned)
        _, turned_arms, _ = self.muscle_geometry(replace(coordinates, data=turned))
        index = self.skeleton.joints.index(joint)
        slopes = (turned_arms.data[..., index] - moment_arms.data[..., index]) / _STEP_RAD
        return replace(moment_arms, data=np.where(np.abs(slopes) > _STEEPEST_M_RAD, 0, slopes), unit="m/rad")

    @cached_property
    def _any_chain(self) -> Chain:
        """The chain, also where OpenSim does the solving, since posing the model from given angles needs one."""
        return self.chain or Chain.of(self.skeleton.xml, self._call)

    def _required_chain(self) -> Chain:
        try:
            return self._any_chain
        except UnsupportedModelError as reason:
            cause = f"this model cannot be posed from joint angles: {reason}"
            raise InputError(cause, "Give markers, or another model.") from None

    def muscle_geometry(self, coordinates: TimeSeries) -> tuple[TimeSeries, TimeSeries, list[Note]]:
        """Return the muscle-tendon lengths, the moment arms, and notes on angles beyond the fitted range."""
        tracked = np.flatnonzero(complete(coordinates.data))
        notes = []
        lengths_m = np.full((len(coordinates), len(self._crossed)), np.nan)
        arms_m = np.full((*lengths_m.shape, len(self.skeleton.joints)), np.nan)
        if self.geometry:
            angles_rad = coordinates.select(self.geometry.coordinates).data
            notes = self.geometry.beyond(angles_rad[tracked])
            for frames in np.array_split(tracked, len(tracked) // _CHUNK_FRAMES + 1):
                lengths_m[frames], arms_m[frames] = self.geometry(angles_rad[frames])
        else:
            request = {"xml": self.skeleton.xml, "joints": self.skeleton.joints, "crossed": self._crossed}
            poses = {"coordinates": list(coordinates.channels), "values": coordinates.data[tracked]}
            reply = self._call("nmsgarment.skeleton.osim.muscles:geometry", request | poses)
            lengths_m[tracked], arms_m[tracked] = reply["lengths_m"], reply["moment_arms_m"]
        lengths = replace(coordinates, data=lengths_m, channels=tuple(self._crossed), unit="m")
        return lengths, replace(lengths, data=arms_m), notes
