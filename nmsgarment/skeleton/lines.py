"""The muscles' lines of action across the knee, as smooth functions of the leg's angles that need no OpenSim."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from nmsgarment.runtime.worker import Call
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.subject import Skeleton, sampled_lines
from nmsgarment.skeleton.unsupported import UnsupportedModelError

_KNOTS = 28  # over the knee's range, which is about one in 5°
_HATS = BSpline(np.linspace(-1 - 2 / _KNOTS, 1 + 2 / _KNOTS, _KNOTS + 3), np.eye(_KNOTS + 1), 1)
_DEGREE = 3  # in the knee's angle, of another joint's effect


@dataclass(frozen=True)
class KneeLines:
    """What one newton of each muscle that crosses the knee puts on the shank and the foot.

    Attributes
    ----------
    muscles : list of str
    coordinates : list of str
        The knee, and then the leg's other coordinates.
    knee_range_rad : numpy.ndarray
    weights : numpy.ndarray
        (term, muscle, 2)
    """

    muscles: list[str]
    coordinates: list[str]
    knee_range_rad: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, skeleton: Skeleton, call: Call) -> "KneeLines":
        """Fit the lines to OpenSim's paths. Raise `UnsupportedModelError` if it cannot give them."""
        sampled = sampled_lines(skeleton, call)
        if "unsupported" in sampled:
            raise UnsupportedModelError(sampled["unsupported"])
        values, lines = sampled["values"], sampled["lines"]
        knee_range_rad = values[[0, -1], 0]
        weights, *_ = np.linalg.lstsq(_terms(values, knee_range_rad), lines.reshape(len(lines), -1))
        return cls(sampled["muscles"], sampled["coordinates"], knee_range_rad, weights.reshape(len(weights), -1, 2))

    def __call__(self, coordinates: TimeSeries) -> TimeSeries:
        """Return (time, muscle, 2): the pull up along the tibia, and the moment about its forward axis in metres."""
        angles_rad = coordinates.select(self.coordinates).data
        tracked = complete(angles_rad)
        lines = np.full((len(angles_rad), len(self.muscles), 2), np.nan)
        lines[tracked] = np.tensordot(_terms(angles_rad[tracked], self.knee_range_rad), self.weights, axes=1)
        return replace(coordinates, data=lines, channels=tuple(self.muscles), unit="")


def _terms(angles_rad: np.ndarray, knee_range_rad: np.ndarray) -> np.ndarray:
    """Return the terms (pose, term): a broken line in the knee's angle, and the turn of each other joint.

    A joint moves a muscle's far end on a circle, so its sine and cosine are the natural terms.
    """
    knee = np.interp(angles_rad[:, 0], knee_range_rad, [-1, 1])
    turns = np.hstack([np.sin(angles_rad[:, 1:]), np.cos(angles_rad[:, 1:]) - 1])
    powers = knee[:, None] ** np.arange(_DEGREE + 1)
    return np.hstack([_HATS(knee), *(turn[:, None] * powers for turn in turns.T)])
