"""Synthetic movement on a treadmill or a seat: markers, ground forces, and the torques that they imply.

Positions are in metres, with x forward, y up and z right.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from nmsgarment.simulation.person import Person
from nmsgarment.simulation.tasks import MotorTask

_GRAVITY_M_S2 = np.array([0, -9.81, 0])
_THIGH_M, _SHANK_M = 0.42, 0.42
_HALF_HIPS_M = 0.088
_SEAT_M = 0.8
_HEEL_M, _BALL_M = np.array([-0.06, -0.08, 0]), np.array([0.14, -0.08, 0])  # the sole, from the ankle
# The share of body mass, the centre of mass from the joint above, and the radius of gyration
_INERTIA = {"foot": (0.02, [0.06, -0.025, 0], 0.07), "shank": (0.049, [0, -0.185, 0], 0.12)}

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


# The right leg's pitch, and the place of a sensor on it (time, xyz), by segment
Segments = dict[str, tuple[np.ndarray, np.ndarray]]
_SENSORS_M = {"thigh": [0.07, -0.22, 0], "shank": [0, -0.3, 0.04]}


@dataclass(frozen=True)
class Movement:
    """The motion and the loads of one trial, all sampled at `time_s`."""

    time_s: np.ndarray
    markers_m: dict[str, np.ndarray]
    wrenches: np.ndarray  # (time, right and left belt, 6), about the origin
    phase: np.ndarray  # of the right leg, from 0 to 1
    ankle_nm: np.ndarray  # plantar flexion
    knee_nm: np.ndarray  # extension
    knee_rad: np.ndarray  # flexion
    ankle_rad: np.ndarray  # dorsiflexion
    segments: Segments


def stand(person: Person, frames: int) -> dict[str, np.ndarray]:
    """Return each marker's positions (time, xyz) while the person stands upright."""
    hips_m = np.tile([0, person.size * (_THIGH_M + _SHANK_M - _HEEL_M[1]), 0], (frames, 1))
    legs = {side: _MovingLeg(np.zeros((3, frames)), side, person.size) for side in "RL"}
    return _markers(legs, hips_m)


def move(person: Person, task: MotorTask, time_s: np.ndarray, rng: np.random.Generator) -> Movement:
    """Simulate the person repeating the task's cycle, with the legs half a cycle apart."""

    def wander(size: float) -> np.ndarray:
        """Draw a slow sine of that amplitude, so that no two cycles are alike."""
        return size * np.sin(2 * np.pi * rng.uniform(0.15, 0.3) * time_s + rng.uniform(0, 2 * np.pi))

    cycles = time_s / (task.cycle_s * person.size**0.5) + rng.uniform() + wander(0.03)
    phases = {"R": cycles % 1, "L": (cycles + (0 if task.stands else 0.5)) % 1}
    if task.backwards:
        phases = {side: (task.stance - phase) % 1 for side, phase in phases.items()}
    curves = _periodic(task.swing * np.radians([task.hip_deg, task.knee_deg, task.ankle_deg]))
    legs = {side: _MovingLeg(curves(phase) * (1 + wander(0.05)), side, person.size) for side, phase in phases.items()}
    right = legs["R"]
    hips_m = np.outer(_hip_height_m(task, legs, phases, time_s), [0, 1, 0])
    if task.stands:  # the feet keep their place, and the hips move
        hips_m[:, 0] = -right.place("foot", np.zeros(3))[:, 0]
    weight_n = -person.mass_kg * (1 + task.carried) * _GRAVITY_M_S2[1]
    wrenches = [_ground(task, legs[side], phases[side], hips_m, weight_n * (1 + wander(0.06))) for side in "RL"]
    ankle_nm, knee_nm = _torques_nm(person, right, hips_m, wrenches[0], time_s)
    if task.resisted:
        resisted_nm = person.mass_kg * _periodic(np.array(task.resisted))(phases["R"]) * (1 + wander(0.2))
        ankle_nm, knee_nm = ankle_nm + resisted_nm[0], knee_nm + resisted_nm[1]
    _, knee_rad, ankle_rad = right.angles_rad
    segments = {
        segment: (right.pitch_rad[segment], hips_m + right.place(segment, np.array(sensor_m)))
        for segment, sensor_m in _SENSORS_M.items()
    }
    return Movement(
        time_s=time_s,
        markers_m=_markers(legs, hips_m),
        wrenches=np.stack(wrenches, axis=1),
        phase=cycles % 1,
        ankle_nm=ankle_nm,
        knee_nm=knee_nm,
        knee_rad=knee_rad,
        ankle_rad=ankle_rad,
        segments=segments,
    )


def _periodic(tenths: np.ndarray) -> CubicSpline:
    """Join values (curve, tenth of the cycle) into smooth curves of the phase, which end where they began."""
    return CubicSpline(np.linspace(0, 1, 11), tenths[:, [*range(10), 0]], axis=1, bc_type="periodic")


class _MovingLeg:
    """A planar chain below the middle of the hips."""

    def __init__(self, angles_rad: np.ndarray, side: str, size: float) -> None:
        self.angles_rad = angles_rad
        hip, knee, ankle = angles_rad
        self._scale = size * np.array([1, 1, 1 if side == "R" else -1])
        self.pitch_rad = {"pelvis": 0 * hip, "thigh": hip, "shank": hip - knee, "foot": hip - knee + ankle}
        self._origin_m = dict.fromkeys(("pelvis", "thigh"), self._scale * [0, 0, _HALF_HIPS_M])
        self._origin_m["shank"] = self.place("thigh", np.array([0, -_THIGH_M, 0]))
        self._origin_m["foot"] = self.place("shank", np.array([0, -_SHANK_M, 0]))

    def place(self, segment: str, point_m: np.ndarray) -> np.ndarray:
        """Return where a point on a segment is (time, xyz), from the middle of the hips.

        `point_m` is from the joint above the segment, on a right leg of the average size.
        """
        x, y, z = point_m * self._scale
        turned = (x + 1j * y) * np.exp(1j * self.pitch_rad[segment])
        return self._origin_m[segment] + np.column_stack([turned.real, turned.imag, np.full(len(turned), z)])


def _hip_height_m(
    task: MotorTask, legs: dict[str, _MovingLeg], phases: dict[str, np.ndarray], time_s: np.ndarray
) -> np.ndarray:
    """Return the hips' height. They ride on the lowest point of the feet that bear weight, and glide through flight."""
    if not task.stance:
        return np.full(len(time_s), _SEAT_M)
    soles_m = []
    for side, leg in legs.items():
        in_stance = phases[side] < task.stance
        for point_m in (_HEEL_M, _BALL_M):
            soles_m.append(np.where(in_stance, leg.place("foot", point_m)[:, 1], 0))
    height_m = -np.min(soles_m, axis=0)
    bridged_m = np.interp(time_s, time_s[height_m > 0], height_m[height_m > 0])
    return gaussian_filter1d(bridged_m, 0.03 / (time_s[1] - time_s[0]))


def _ground(
    task: MotorTask, leg: _MovingLeg, phase: np.ndarray, hips_m: np.ndarray, weight_n: np.ndarray
) -> np.ndarray:
    """Return the ground's force on one foot and its moment about the origin, as (time, 6)."""
    if not task.stance:
        return np.zeros((len(phase), 6))
    if task.stands:  # half of the weight, straight under the trunk
        pressure_m = (hips_m + leg.place("thigh", np.array([0.03, 0, 0]))) * [1, 0, 1]
        force_n = np.outer(weight_n / 2, [0, 1, 0])
        return np.hstack([force_n, np.cross(pressure_m, force_n)])
    stance = np.minimum(phase / task.stance, 1)
    first, third = task.load
    upward_n = weight_n * (first * np.sin(np.pi * stance) + third * np.sin(3 * np.pi * stance))
    rolled = task.landing + (1 - task.landing) * np.sin(np.pi / 2 * np.minimum(stance / 0.85, 1))[:, None]
    sole_m = hips_m + leg.place("foot", _HEEL_M) * (1 - rolled) + leg.place("foot", _BALL_M) * rolled
    pressure_m = sole_m * [1, 0, 1]
    towards_m = hips_m + np.array([0.03, 0.3, 0]) - pressure_m  # the force points at the trunk
    force_n = upward_n[:, None] * towards_m / towards_m[:, 1:2]
    return np.hstack([force_n, np.cross(pressure_m, force_n)])


def _torques_nm(
    person: Person, leg: _MovingLeg, hips_m: np.ndarray, ground: np.ndarray, time_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the torques of plantar flexion and knee extension, by Newton and Euler from the ground upwards."""

    def acceleration(values: np.ndarray) -> np.ndarray:
        return np.gradient(np.gradient(values, time_s, axis=0, edge_order=2), time_s, axis=0, edge_order=2)

    force_n = ground[:, :3]
    moment_nm = ground[:, 5]  # about z, at the origin
    about_joints_nm = []
    for segment, (share, centre_m, gyration_m) in _INERTIA.items():
        mass_kg = share * person.mass_kg
        position_m = hips_m + leg.place(segment, np.array(centre_m))
        segment_n = mass_kg * (_GRAVITY_M_S2 - acceleration(position_m))
        spin_nm = mass_kg * (gyration_m * person.size) ** 2 * acceleration(leg.pitch_rad[segment])
        force_n = force_n + segment_n
        moment_nm = moment_nm + np.cross(position_m, segment_n)[:, 2] - spin_nm
        joint_m = hips_m + leg.place(segment, np.zeros(3))
        about_joints_nm.append(moment_nm - np.cross(joint_m, force_n)[:, 2])
    about_ankle_nm, about_knee_nm = about_joints_nm
    return about_ankle_nm, -about_knee_nm


def _markers(legs: dict[str, _MovingLeg], hips_m: np.ndarray) -> dict[str, np.ndarray]:
    """Return each marker's positions (time, xyz) by its label, such as RKNE."""
    return {
        side + name: hips_m + leg.place(segment, np.array(point_m))
        for side, leg in legs.items()
        for name, (segment, point_m) in _MARKERS.items()
    }
