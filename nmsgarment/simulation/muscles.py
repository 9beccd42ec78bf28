"""The neural drive behind a synthetic movement.

These muscles are not the estimators' Hill model. They have straight levers, no tendon, no pennation and no passive
force; their force falls off as a Gaussian of length and a logistic curve of speed; and activation is a power of
the drive, with one time constant.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nmsgarment.simulation.movement import Movement
from nmsgarment.simulation.person import Person
from nmsgarment.simulation.tasks import EFFORTS, MotorTask

_TONE = 0.01  # the activation of a resting muscle
_FIBRE_SHARE = 0.6  # of a change in length; the rest is taken up in series
_RESERVE = 2000.0  # torque that the muscles cannot give is left to a costly reserve


def activations(
    person: Person, task: MotorTask, moved: Movement, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Find the activations that give the movement's torque and are nearest to the task's bursts.

    Return them and the forces in N, each as (time, muscle).
    """
    bellies = list(person.bellies.values())
    step_s = moved.time_s[1] - moved.time_s[0]
    arms_m = np.array([[belly.ankle_arm_m, belly.knee_arm_m] for belly in bellies])
    force_n, fibre_m, slack = np.array([[belly.force_n, belly.fibre_m, belly.slack] for belly in bellies]).T
    length = slack + _FIBRE_SHARE * np.column_stack([moved.ankle_rad, moved.knee_rad]) @ arms_m.T / fibre_m
    speed_per_s = np.gradient(length, step_s, axis=0)
    force_length = np.exp(-(((length - 1) / 0.6) ** 2))
    force_velocity = 0.3 + 1.2 / (1 + np.exp(-0.35 - speed_per_s / 1.5))
    capacity_n = force_n * force_length * force_velocity

    def varied(sd: float) -> np.ndarray:
        """Draw smooth factors about 1 (time, muscle), by which muscles trade work from one cycle to the next."""
        noise = gaussian_filter1d(rng.normal(size=length.shape), 0.15 / step_s, axis=0)
        return np.exp(sd * noise / noise.std())

    wanted = _TONE + _bursts(person, task, moved.phase) * varied(0.2)
    ease = varied(0.25) * [task.favoured.get(name, 1.0) for name in person.bellies] / force_n
    torque_nm = gaussian_filter1d(np.column_stack([moved.ankle_nm, moved.knee_nm]), 0.01 / step_s, axis=0)
    active = _share(torque_nm, capacity_n[..., None] * arms_m, wanted, ease)
    active = gaussian_filter1d(active, 0.01 / step_s, axis=0)
    return active, active * capacity_n


def drive(person: Person, active: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Return the drive that leads to these activations, on the same clock. It falls short of the fastest changes."""
    lagged = active ** (1 / np.array([belly.exponent for belly in person.bellies.values()]))
    neural = (lagged + person.time_constant_s * np.gradient(lagged, time_s, axis=0)).clip(0.3 * lagged, 1)
    return np.column_stack([np.interp(time_s + person.delay_s, time_s, column) for column in neural.T])


def maximal_efforts(person: Person, time_s: np.ndarray) -> np.ndarray:
    """Return the drive (time, muscle) of an MVC trial: each group in turn, with the others tensing a little."""
    turn, within = np.divmod(len(EFFORTS) * time_s / (time_s[-1] + 1e-6), 1)
    effort = np.minimum(1, 1.6 * np.sin(np.pi * within) ** 2)
    in_group = np.array([np.isin(list(person.bellies), group) for group in EFFORTS])
    shares = np.where(in_group, 1.0, 0.06)
    return _TONE + (1 - _TONE) * effort[:, None] * shares[turn.astype(int)]


def _bursts(person: Person, task: MotorTask, phase: np.ndarray) -> np.ndarray:
    """Return the activity (time, muscle) that the task has apart from what its net torque asks for."""
    bursts = dict(task.bursts)
    if person.impaired:
        bursts |= {name: [(0.2, 0.35, 0.15)] for name in ("TA", "ST")} | {"EHL": [(0.05, 0.5, 0.15)]}
        bursts |= {"GM": [(0.15, 0.97, 0.08)], "SOL": [(0.08, 0.05, 0.08)], "RF": [(0.15, 0.72, 0.1)]}
    total = np.zeros((len(phase), len(person.bellies)))
    for column, name in zip(total.T, person.bellies, strict=True):
        for height, centre, width in bursts.get(name, []):
            column += height * np.exp((np.cos(2 * np.pi * (phase - centre)) - 1) / (2 * np.pi * width) ** 2)
    return total


def _share(torque_nm: np.ndarray, full_nm: np.ndarray, wanted: np.ndarray, ease: np.ndarray) -> np.ndarray:
    """Share the torque (time, joint) among the muscles, and return their activations (time, muscle).

    `full_nm` (time, muscle, joint) is each muscle's torque when it is fully active. Activations stay between `wanted`
    and 1, so no burst is cut short, and a muscle with more `ease` takes more. Each frame is a least-squares problem
    within bounds, which is solved by ascent on the two joints' multipliers.
    """
    curvature = np.einsum("tmi,tm,tmj->tij", full_nm, ease, full_nm) + np.eye(2) / _RESERVE
    step = np.linalg.inv(curvature)
    multipliers = np.zeros_like(torque_nm)
    for _ in range(200):
        added = np.maximum(ease * np.einsum("tmj,tj->tm", full_nm, multipliers), 0)
        active = np.minimum(wanted + added, 1)
        missing_nm = torque_nm - np.einsum("tm,tmj->tj", active, full_nm) - multipliers / _RESERVE
        multipliers += 1.5 * np.einsum("tij,tj->ti", step, missing_nm)
    return active
