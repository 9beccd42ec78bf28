"""Synthetic treadmill walking: markers, ground forces, and the torques that they imply.

Positions are in metres, with x forward, y up and z right.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

MASS_KG = 75.0
_STRIDE_S, _STANCE = 1.1, 0.62
_THIGH_M, _SHANK_M, _HALF_HIPS_M = 0.42, 0.42, 0.088
_HEEL_M, _BALL_M = np.array([-0.06, -0.08, 0]), np.array([0.14, -0.08, 0])  # the sole, from the ankle

# Round figures for level walking, at each tenth of the stride. Flexion and dorsiflexion are positive.
_HIP_DEG = [25, 24, 15, 4, -5, -12, -9, 8, 23, 28]
_KNEE_DEG = [8, 22, 23, 18, 14, 13, 30, 57, 52, 20]
_ANKLE_DEG = [0, -2, 7, 11, 13, 12, -8, -10, -1, 1]

# Each marker's segment, and its place from the joint above it on the right side
_MARKERS = {
    "ASI": ("pelvis", [0.055, 0.088, 0.035]),
    "PSI": ("pelvis", [-0.125, 0.104, -0.043]),
    "THI": ("thigh", [0.05, -0.22, 0.07]),
    "KNE": ("thigh", [0, -_THIGH_M, 0.055]),
    "KNM": ("thigh", [0, -_THIGH_M, -0.055]),
    "TIB": ("shank", [0.03, -0.2, 0.05]),
    "ANK": ("shank", [0, -_SHANK_M, 0.044]),
    "MED": ("shank", [0, -_SHANK_M, -0.044]),
    "HEE": ("foot", [-0.072, -0.04, 0]),
    "TOE": ("foot", [0.145, -0.035, 0]),
    "MT5": ("foot", [0.11, -0.055, 0.06]),
}


@dataclass(frozen=True)
class Gait:
    """Everything is sampled at the times that were asked for."""

    markers_m: dict[str, np.ndarray]
    wrenches: np.ndarray  # (time, right and left belt, 6), about the origin
    phase: np.ndarray  # of the right leg, from 0 to 1
    ankle_nm: np.ndarray  # plantar flexion, from force times lever arm
    knee_nm: np.ndarray  # extension
    knee_rad: np.ndarray  # flexion
    ankle_rad: np.ndarray  # dorsiflexion


def stand(time_s: np.ndarray) -> dict[str, np.ndarray]:
    hips_m = np.tile([0, _THIGH_M + _SHANK_M - _HEEL_M[1], 0], (len(time_s), 1))
    return _markers({side: _Leg(np.zeros((3, len(time_s))), side) for side in "RL"}, hips_m)


def walk(time_s: np.ndarray, rng: np.random.Generator) -> Gait:
    def wander(size: float) -> np.ndarray:
        """So that no two strides are alike."""
        return size * np.sin(2 * np.pi * rng.uniform(0.15, 0.3) * time_s + rng.uniform(0, 2 * np.pi))

    strides = time_s / _STRIDE_S + rng.uniform() + wander(0.03)
    phases = {"R": strides % 1, "L": (strides + 0.5) % 1}
    angles_deg = np.array([_HIP_DEG, _KNEE_DEG, _ANKLE_DEG])
    curves = CubicSpline(np.linspace(0, 1, 11), angles_deg[:, [*range(10), 0]], axis=1, bc_type="periodic")
    legs = {side: _Leg(np.radians(curves(phase)) * (1 + wander(0.05)), side) for side, phase in phases.items()}
    # The pelvis rides on the lowest point of the feet that bear weight.
    soles_m = [
        np.where(phases[side] < _STANCE, leg.place("foot", point)[:, 1], 0)
        for side, leg in legs.items()
        for point in (_HEEL_M, _BALL_M)
    ]
    hips_m = np.outer(gaussian_filter1d(-np.min(soles_m, axis=0), 0.03 / (time_s[1] - time_s[0])), [0, 1, 0])

    wrenches = []
    for side, leg in legs.items():
        stance = np.minimum(phases[side] / _STANCE, 1)
        upward_n = (
            MASS_KG * 9.81 * (1 + wander(0.06)) * (1.1 * np.sin(np.pi * stance) + 0.36 * np.sin(3 * np.pi * stance))
        )
        rolled = np.sin(np.pi / 2 * np.minimum(stance / 0.85, 1))[:, None]
        pressure_m = (hips_m + leg.place("foot", _HEEL_M) * (1 - rolled) + leg.place("foot", _BALL_M) * rolled) * [
            1,
            0,
            1,
        ]
        towards_m = hips_m + np.array([0.03, 0.3, 0]) - pressure_m  # the force points at the trunk
        force_n = upward_n[:, None] * towards_m / towards_m[:, 1:2]
        wrenches.append(np.hstack([force_n, np.cross(pressure_m, force_n)]))

    def about(segment: str) -> np.ndarray:
        joint_m = hips_m + legs["R"].place(segment, np.zeros(3))
        return (wrenches[0][:, 3:] - np.cross(joint_m, wrenches[0][:, :3]))[:, 2]

    torques_nm = about("foot"), -about("shank")
    return Gait(_markers(legs, hips_m), np.stack(wrenches, axis=1), phases["R"], *torques_nm, *legs["R"].angles_rad[1:])


class _Leg:
    """A planar chain below the middle of the hips."""

    def __init__(self, angles_rad: np.ndarray, side: str) -> None:
        hip, knee, ankle = self.angles_rad = angles_rad
        self._mirror = np.array([1, 1, 1 if side == "R" else -1])
        self._pitch = {"pelvis": 0 * hip, "thigh": hip, "shank": hip - knee, "foot": hip - knee + ankle}
        self._origin_m = dict.fromkeys(("pelvis", "thigh"), self._mirror * [0, 0, _HALF_HIPS_M])
        self._origin_m["shank"] = self.place("thigh", np.array([0, -_THIGH_M, 0]))
        self._origin_m["foot"] = self.place("shank", np.array([0, -_SHANK_M, 0]))

    def place(self, segment: str, point_m: np.ndarray) -> np.ndarray:
        x, y, z = point_m * self._mirror
        turned = (x + 1j * y) * np.exp(1j * self._pitch[segment])
        return self._origin_m[segment] + np.column_stack([turned.real, turned.imag, np.full(len(turned), z)])


def _markers(legs: dict[str, _Leg], hips_m: np.ndarray) -> dict[str, np.ndarray]:
    return {
        side + name: hips_m + leg.place(segment, np.array(point_m))
        for side, leg in legs.items()
        for name, (segment, point_m) in _MARKERS.items()
    }
