from support import cached

from nmsgarment.runtime.worker import call
from nmsgarment.simulation.person import AVERAGE
from nmsgarment.skeleton import dynamics, motion, static, subject
from nmsgarment.skeleton.solvers import Solvers


def scaled(standing_markers, mass_kg=AVERAGE.mass_kg, model=None, side="right"):
    """The skeleton of a static trial. `model` is the path of a generic one, and None the built-in one."""
    standing = static.analyse(standing_markers, side, roles={}, up=None)
    return subject.scale(standing, side=side, mass_kg=mass_kg, xml=model and model.read_text("utf-8"), call=cached)


def analysed(standing_markers, file, side="right"):
    skeleton = scaled(standing_markers, side=side)
    moved = motion.track(Solvers(skeleton, cached), file.markers.crop(0.5, 2.3), forward=None, cutoff_hz=None)
    return moved, dynamics.reference(
        skeleton, moved, file.forces, file.plate_corners_m, plates=None, call=call, synthetic=True
    )


def mechanics(study, trials=None):
    """The results of a study's trials, or of those named, with their motion and reference but no estimate."""
    model = study.fit(torque=None)
    return [model.predict(trial) for trial in (map(study.trial, trials) if trials else study.trials)]


def codes(notes):
    return [note.code for note in notes]
