"""Inverse kinematics and muscle geometry for one skeleton: compiled where the model allows, else by OpenSim."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.runtime.worker import Call, Message
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.chain import Chain
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.markers import BODIES
from nmsgarment.skeleton.subject import Skeleton

_LEG = {"hip": "femur", "knee": "tibia", "ankle": "talus"}  # each joint is at the origin of a body
_CHUNK_FRAMES = 20_000


class Solvers:
    def __init__(self, skeleton: Skeleton, call: Call, *, compiled: bool = True) -> None:
        self.skeleton, self._call = skeleton, call
        self._crossed = skeleton.crossed
        chain = Chain.of(skeleton.xml, call) if compiled else None
        geometry = Geometry.of(skeleton.xml, skeleton.joints, self._crossed, call) if compiled else None
        self.notes = [
            Note("slow-solver", f"OpenSim gives this model's {what}, which is slow: {reason}.")
            for what, reason in (("inverse kinematics", chain), ("muscle geometry", geometry))
            if isinstance(reason, str)
        ]
        self.chain = chain if isinstance(chain, Chain) else None
        self.geometry = geometry if isinstance(geometry, Geometry) else None

    def inverse_kinematics(self, **request: Any) -> Message:
        if self.chain:
            return self.chain.inverse_kinematics(**request)
        return self._call(
            "nmsgarment.skeleton.osim.kinematics:inverse_kinematics", request | {"xml": self.skeleton.xml}
        )

    def posed(self, given: Mapping[str, np.ndarray]) -> Message:
        return self._required_chain.posed(given)

    def orientations(self, coordinates: TimeSeries, segments: Sequence[str]) -> TimeSeries:
        """(time, segment, 3, 3) of the pelvis, or of the leg's thigh, shank or foot."""
        bodies = [BODIES[name if name == "pelvis" else f"{self.skeleton.side}_{name}"] for name in segments]
        matrices = self._required_chain.orientations(np.nan_to_num(coordinates.data), bodies)
        matrices[~complete(coordinates.data)] = np.nan
        return replace(coordinates, data=matrices, channels=tuple(segments), unit="")

    def body(self, coordinates: TimeSeries, unseen: Sequence[str]) -> TimeSeries | None:
        """The centre of mass and the joints of the leg. See `Chain.centre_of_mass_m` for `unseen`."""
        if isinstance(chain := self._any_chain, str):
            return None
        values, bodies = np.nan_to_num(coordinates.data), [f"{body}_{self.skeleton.side[0]}" for body in _LEG.values()]
        points_m = np.hstack([chain.centre_of_mass_m(values, unseen)[:, None], chain.origins_m(values, bodies)])
        points_m[~complete(coordinates.data)] = np.nan
        return replace(coordinates, data=points_m, channels=("centre", *_LEG), unit="m")

    @cached_property
    def _any_chain(self) -> Chain | str:
        return self.chain or Chain.of(self.skeleton.xml, self._call)

    @property
    def _required_chain(self) -> Chain:
        if isinstance(chain := self._any_chain, str):
            raise InputError(
                f"this model cannot be posed from joint angles: {chain}", "Give markers, or another model."
            )
        return chain

    def muscle_geometry(self, coordinates: TimeSeries) -> tuple[TimeSeries, TimeSeries, list[Note]]:
        """Lengths, moment arms and warnings."""
        tracked, notes = np.flatnonzero(complete(coordinates.data)), []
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
