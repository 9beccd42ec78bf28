"""A walk, real or simulated, and the means to write it as other labs would."""

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from skeletons import scaled
from support import QUICK, cached, edited, rms, series, write_trc

from nmsgarment import Study, TimeSeries
from nmsgarment.io import read, storage
from nmsgarment.simulation import movement, muscles
from nmsgarment.simulation.person import AVERAGE
from nmsgarment.simulation.tasks import TASKS
from nmsgarment.skeleton import dynamics, ground, motion
from nmsgarment.skeleton.solvers import Solvers

RIGHT_NM = 2.5  # RMS: how near a right reference is to that of the unchanged files
WEIGHT_N = 9.81 * AVERAGE.mass_kg  # of the simulated person
STRIKE_S = 0.25  # when the simulated right foot first lands

_RATE_HZ, _FRAMES_PER_MARKER = 1000, 10
_SETTLING_CYCLES = 4  # simulated before and after what is recorded
# Shares of the body's mass by the markers that stand for it, so that the forces owe nothing to the skeleton under test
_MASS_SHARES = {"ASI": 0.17, "PSI": 0.17, "THI": 0.1, "TIB": 0.046, "MT5": 0.014}
_MUSCLES = ("SOL", "GM", "GL", "TA", "ST", "BF", "VL", "VM", "RF")


@dataclass(repr=False)
class Walk:
    folder: Path
    mass_kg: float
    standing: TimeSeries
    markers: TimeSeries
    forces: TimeSeries  # the right foot's, and then the left's
    emg: TimeSeries
    solvers: Solvers = None
    motion: "motion.Motion" = None
    torque: TimeSeries = None

    @classmethod
    def of(cls, folder):
        """The recordings that walk.toml in `folder` names, analysed."""
        study = tomllib.loads((folder / "walk.toml").read_text("utf-8"))
        person, trial = study["subject"], study["trial"][0]
        standing, markers = (read(folder / name).markers for name in (person["static"], trial["motion"]))
        emg = read(folder / trial["emg"]).analog.select(list(dict.fromkeys(study["bipolar"].values())))
        return cls(folder, person["mass_kg"], standing, markers, read(folder / trial["forces"]).forces, emg).analysed()

    def analysed(self, **changes):
        walk = replace(self, **changes)
        if "standing" in changes or walk.solvers is None:
            walk.solvers = Solvers(scaled(walk.standing, walk.mass_kg), cached)
        walk.motion = motion.track(walk.solvers, walk.markers, forward=None, cutoff_hz=None, upright=True)
        walk.torque = walk.reference(walk.forces).torque.select(["ankle_angle_r_moment", "knee_angle_r_moment"])
        return walk

    def reference(self, forces):
        return dynamics.reference(self.solvers.skeleton, self.motion, forces, None, plates=None, call=cached)

    def load(self, forces, empty_s=None):
        """The contact and all notes on it, with no inverse dynamics, which is the slow part."""
        options = {"plates": None, "empty_s": empty_s, "find_lag": True, "synthetic": False}
        found, doubts = ground.load(self.solvers.skeleton, self.motion, forces, None, **options)
        return found, doubts + found.notes

    def apart_nm(self, torque):
        return rms(torque.select(self.torque.channels).at(self.torque.time_s) - self.torque.data, axis=0).max()

    def study(self, folder, edits=None, extra="", **files):
        """walk.toml in `folder`. A series given by its file's name is written there."""
        for name, table in files.items():
            storage.write(folder / f"{name}.sto", table)
        return Study.from_file(edited(self.folder / "walk.toml", folder / "study.toml", edits, QUICK + extra))


@dataclass(repr=False)
class Gait:
    """The average simulated person, moving as the ground's forces move a body. x is forward and y up."""

    markers: TimeSeries
    forces: TimeSeries  # the right foot's, and then the left's
    emg: TimeSeries = None

    @classmethod
    def simulate(cls, task=TASKS["walk"], speed_m_s=1.1, seconds=2.4, *, with_emg=False):
        """At a speed of 0 it is on a treadmill."""
        rng, around_s = np.random.default_rng(0), _SETTLING_CYCLES * task.cycle_s
        moved = movement.move(AVERAGE, task, np.arange(0, seconds + 2 * around_s, 1 / _RATE_HZ), rng)
        strikes = np.flatnonzero(np.diff(moved.phase) < 0) + 1
        first = strikes[_SETTLING_CYCLES - 1] - round(STRIKE_S * _RATE_HZ)
        kept = slice(first, first + round(seconds * _RATE_HZ))

        force_n, shift_m = _balanced(moved, task.cycle_s)
        shift_m += np.outer(speed_m_s * (moved.time_s - moved.time_s[first]), [1, 0, 0]) - shift_m[kept].mean(axis=0)
        point_m = parts(series(moved.wrenches))[1] + shift_m[:, None] * [1, 0, 1]
        wrenches = np.concatenate([force_n, np.cross(point_m, force_n)], axis=-1)
        gait = cls(
            _filmed({name: (at_m + shift_m)[kept] for name, at_m in moved.markers_m.items()}),
            series(wrenches[kept], _RATE_HZ, channels=("right", "left")),
        )
        if with_emg:
            drive = muscles.drive(AVERAGE, muscles.activations(AVERAGE, task, moved, rng)[0], moved.time_s)[kept]
            volts = 1e-3 * drive * rng.normal(size=drive.shape)
            gait.emg = series(volts, _RATE_HZ, channels=AVERAGE.bellies, unit="V").select(_MUSCLES)
        return gait


def _balanced(moved, cycle_s):
    """Forces (time, foot, xyz) and a shift of the whole body (time, xyz), with which Newton's second law holds.

    The centre of mass goes where the simulation's forces take it, but for their slow part, which would carry it off.
    """

    def without_drift(values):
        return values - gaussian_filter1d(values, 0.5 * cycle_s * _RATE_HZ, axis=0)

    def integral(values):
        return without_drift(cumulative_trapezoid(values, moved.time_s, axis=0, initial=0))

    force_n = moved.wrenches[..., :3]
    path_m = integral(integral(without_drift(force_n.sum(axis=1)) / AVERAGE.mass_kg))
    acceleration = np.gradient(np.gradient(path_m, moved.time_s, axis=0), moved.time_s, axis=0)
    lacking_n = AVERAGE.mass_kg * acceleration + [0, WEIGHT_N, 0] - force_n.sum(axis=1)
    shares = force_n[..., 1:2] / np.maximum(force_n[..., 1:2].sum(axis=1, keepdims=True), 1e-6)
    centre_m = sum(share * moved.markers_m[side + name] for name, share in _MASS_SHARES.items() for side in "RL")
    return force_n + shares * lacking_n[:, None], path_m - centre_m


def _filmed(positions_m):
    frames_m = np.stack(list(positions_m.values()), axis=1)[::_FRAMES_PER_MARKER]
    noisy_m = frames_m + np.random.default_rng(1).normal(0, 0.0005, frames_m.shape)
    return series(noisy_m, _RATE_HZ / _FRAMES_PER_MARKER, channels=positions_m, unit="m")


def simulated_standing():
    """The static trial of the person in a `Gait`."""
    return _filmed(movement.stand(AVERAGE, _RATE_HZ // 2))


def write_walk(folder):
    """Two simulated strides over the ground, as a study that does not say that it is synthetic and so is checked."""
    gait = Gait.simulate(with_emg=True)
    write_trc(folder / "static.trc", simulated_standing())
    write_trc(folder / "markers.trc", gait.markers)
    storage.write(folder / "forces.sto", as_table(gait.forces))
    storage.write(folder / "emg.sto", gait.emg)
    lines = ["[subject]", f"mass_kg = {AVERAGE.mass_kg}", 'side = "right"', 'static = "static.trc"']
    lines += ["[bipolar]", *(f'{name} = "{name}"' for name in _MUSCLES)]
    for name, use, window_s in (("first", "calibrate", [0.24, 1.32]), ("second", "validate", [1.32, 2.3])):
        lines += ["[[trial]]", f'name = "{name}"', f'use = "{use}"', f"window_s = {window_s}"]
        lines += ['motion = "markers.trc"', 'forces = "forces.sto"', 'emg = "emg.sto"']
    (folder / "walk.toml").write_text("\n".join(lines), "utf-8")
    return folder


def as_table(forces):
    """With OpenSim's columns for ground forces."""
    kinds = ("force_v", "force_p", "torque_")
    columns = tuple(f"{plate}_{kind}{axis}" for plate in forces.channels for kind in kinds for axis in "xyz")
    values = np.concatenate(parts(forces), axis=-1).reshape(len(forces), -1)
    return series(values, forces.rate_hz, forces.start_s, columns)


def changed(forces, vertical=1.0, forward=1.0, sideways=1.0, moved_m=(0, 0, 0)):
    """With each component times a factor and the centre of pressure moved, on a floor at y = 0."""
    force_n, point_m, torque_nm = parts(forces)
    force_n = force_n * np.stack(np.broadcast_arrays(forward, vertical, sideways), axis=-1)
    return replace(forces, data=np.concatenate([force_n, np.cross(point_m + moved_m, force_n) + torque_nm], axis=-1))


def parts(forces):
    """Force, centre of pressure and free torque."""
    force_n, moment_nm = forces.data[..., :3], forces.data[..., 3:]
    vertical_n = np.where(np.abs(force_n[..., 1:2]) > 1e-6, force_n[..., 1:2], np.inf)
    point_m = moment_nm[..., ::-1] * [1, 0, -1] / vertical_n
    return force_n, point_m, moment_nm - np.cross(point_m, force_n)
