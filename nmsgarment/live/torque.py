"""`hill`, `hybrid` or `fused`, a frame at a time."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live.muscles import Muscles
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.torque import coverage, estimation, movement
from nmsgarment.torque.chain import MEMORY_FRAMES
from nmsgarment.torque.frames import per_kg
from nmsgarment.torque.fused import Fused
from nmsgarment.torque.fusion import Fusion, fading
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.hybrid import Hybrid

_STRIDE_FRAMES = 100


@dataclass(frozen=True)
class Frame:
    torque_nm: np.ndarray
    force_n: np.ndarray
    balanced: bool  # whether every fibre found its equilibrium
    outside: bool  # whether the last second's movement is outside the calibration


class Torque:
    """What is taken over the second around a frame offline is taken over the second before it."""

    def __init__(self, method: Hill, geometry: Geometry, skeleton: Skeleton, lag_s: float) -> None:
        self.method, self.geometry, self._muscles = method, geometry, Muscles(method, lag_s)
        self._mtus = np.array([geometry.muscles.index(name) for name in method.mtus])
        self._joints = np.array([geometry.joints.index(joint) for joint in method.drive.joints])
        self._refine = method.refinement() if isinstance(method, Hybrid) else None
        if isinstance(method, Hybrid) and self._refine is None:
            raise InputError("a `hybrid` model of this age does not run live", "Calibrate it again.")
        self._fusion = Fusion.from_arrays(method.stored("fusion.")) if isinstance(method, Fused) else None
        known = estimation.coverage_of(method)
        self._centres = [known.centres] if known else []
        if self._fusion:
            self._centres += [
                self._fusion.subject.centres,
                np.vstack([self._fusion.population.centres, self._fusion.subject.centres]),
            ]
        self._to_leg = movement.to_leg(geometry.coordinates, skeleton)
        self._envelopes, self._leg_rad = np.empty((0, len(method.signals))), np.empty((0, 3))
        self._apart, self._per_kg = np.empty((0, len(self._centres))), per_kg(method)

    def step(self, envelopes: np.ndarray, angles_rad: np.ndarray) -> Frame:
        if self._refine is not None:
            self._envelopes = np.vstack([self._envelopes[1 - MEMORY_FRAMES :], envelopes])
            with torch.inference_mode():
                envelopes = (
                    self._refine(torch.tensor(self._envelopes[None], dtype=torch.float32))[0, -1].double().numpy()
                )
        (lengths_m,), (arms_m,) = self.geometry(angles_rad[None])
        force_n, balanced = self._muscles.step(envelopes, lengths_m[self._mtus])
        torque_nm = (force_n @ arms_m[self._mtus])[self._joints]
        if not self._centres:  # which models before format 4 lack
            return Frame(torque_nm, force_n, balanced, False)

        self._leg_rad = np.concatenate([self._leg_rad[1 - _STRIDE_FRAMES :], [angles_rad @ self._to_leg]])
        features = movement.latest_features(self._leg_rad, ENVELOPE_RATE_HZ)
        apart = np.array([cdist(features, centres).min() for centres in self._centres])
        self._apart = np.concatenate([self._apart[1 - _STRIDE_FRAMES :], [apart]])
        over_a_stride = np.sqrt(np.square(self._apart).sum(axis=0) / len(self._apart))
        if fusion := self._fusion:
            options = self.method.settings
            share = (
                fusion.trust(features, options)[0] * fading(np.maximum(apart, over_a_stride)[1:], options.reach).mean()
            )
            torque_nm += share * (
                (fusion.population(features) + fusion.subject(features))[0] / self._per_kg - torque_nm
            )
        return Frame(torque_nm, force_n, balanced, bool(over_a_stride[0] > coverage.FAR))
