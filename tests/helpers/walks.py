"""A real walk, and the means to write it as other labs would."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from support import QUICK, cached, edited, rms

from nmsgarment import Study, TimeSeries
from nmsgarment.io import read, storage
from nmsgarment.notes import texts
from nmsgarment.skeleton import dynamics, ground, motion, static, subject
from nmsgarment.skeleton.solvers import Solvers

MASS_KG = 85.07
WEIGHT_N = 9.81 * MASS_KG
RIGHT_NM = 2.5  # RMS: how near a right reference is to that of the unchanged files


@dataclass(repr=False)
class Walk:
    folder: Path
    standing: TimeSeries
    markers: TimeSeries
    forces: TimeSeries  # the right foot's, and then the left's
    emg: TimeSeries
    solvers: Solvers = None
    motion: "motion.Motion" = None
    torque: TimeSeries = None

    @classmethod
    def of(cls, folder):
        standing, markers = (read(folder / f"{name}.trc").markers for name in ("static_walk_1", "motion_capture_walk"))
        emg = read(folder / "emg_walk_raw.anc").analog.select(["SOL", "GAS", "TA", "MH", "BF", "VL", "VM", "RF"])
        return cls(folder, standing, markers, read(folder / "grf_walk.mot").forces, emg).analysed()

    def analysed(self, **changes):
        walk = replace(self, **changes)
        if "standing" in changes or walk.solvers is None:
            standing = static.analyse(walk.standing, "right", roles={}, up=None)
            walk.solvers = Solvers(
                subject.scale(standing, side="right", mass_kg=MASS_KG, xml=None, call=cached), cached
            )
        walk.motion = motion.track(walk.solvers, walk.markers, forward=None, cutoff_hz=None, upright=True)
        walk.torque = walk.reference(walk.forces).torque
        return walk

    def reference(self, forces):
        return dynamics.reference(self.solvers.skeleton, self.motion, forces, None, plates=None, call=cached)

    def load(self, forces, empty_s=None):
        """The contact and all notes on it, with no inverse dynamics, which is the slow part."""
        options = {"plates": None, "empty_s": empty_s, "find_lag": True, "synthetic": False}
        found, doubts = ground.load(self.solvers.skeleton, self.motion, forces, None, **options)
        return found, texts(doubts + found.notes)

    def apart_nm(self, torque):
        return rms(torque.at(self.torque.time_s) - self.torque.data, axis=0).max()

    def study(self, folder, edits=None, extra="", **files):
        """walk.toml in `folder`. A series given by its file's name is written there."""
        for name, series in files.items():
            storage.write(folder / f"{name}.sto", series)
        return Study.from_file(edited(self.folder / "walk.toml", folder / "study.toml", edits, QUICK + extra))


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
