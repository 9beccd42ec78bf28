"""The leg's joint angles from its envelopes, for a trial with no motion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.angles.estimator import AngleDesign, AngleEstimator
from nmsgarment.angles.frames import Frame
from nmsgarment.angles.settings import AngleSettings
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton import motion
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.skeleton.solvers import Solvers

DEFAULT_NETWORK = "3dcnn-bm"
_NOTE = Note(
    "angles-estimated",
    "The joint angles are predicted from the EMG. That holds only for tasks like those of the calibration.",
)
_COORDINATES = ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")


def fit(
    network: str, settings: AngleSettings, side: str, trials: Sequence[tuple[TimeSeries, TimeSeries]], seed: int
) -> AngleEstimator:
    """Train a network from the envelopes to the leg's joint angles. Each trial is its envelopes and its coordinates."""
    envelopes, coordinates = trials[0]
    names = [Coordinate(stem, side).name for stem in _COORDINATES]
    outputs = [name for name in names if name in coordinates.channels]
    design = AngleDesign(
        network=network,
        settings=settings.model_copy(update={"signal": "envelope"}),
        rate_hz=envelopes.rate_hz,
        channels=list(envelopes.channels),
        outputs=outputs,
        frame=Frame.of_muscles(envelopes.channels),
        equal_branches=True,
    )
    estimator = AngleEstimator(design)
    estimator.fit([(_padded(emg, design), angles.select(outputs)) for emg, angles in trials], seed)
    return estimator


def predict(
    estimator: AngleEstimator, solvers: Solvers, envelopes: TimeSeries, cutoff_hz: float | None
) -> motion.Motion:
    """Estimate the joint angles from the envelopes, and work out the muscles' lengths and moment arms from them."""
    design = estimator.design
    angles = estimator.predict(_padded(envelopes.select(design.channels), design))
    moved = motion.follow(solvers, replace(angles, unit="rad"), grounded=False, cutoff_hz=cutoff_hz, whole=False)
    return replace(moved, coordinates=moved.coordinates.select(design.outputs), notes=[_NOTE, *moved.notes])


def _padded(envelopes: TimeSeries, design: AngleDesign) -> TimeSeries:
    """Repeat the first sample before the start, so that the first frame has a whole window too."""
    before = design.samples - 1
    data = np.pad(envelopes.data, ((before, 0), (0, 0)), "edge")
    return replace(envelopes, data=data, start_s=envelopes.start_s - before / envelopes.rate_hz)
