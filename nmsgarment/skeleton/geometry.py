"""Muscle-tendon lengths and moment arms as smooth functions of the joint angles. geometry_fit.py fits them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmsgarment.notes import Note
from nmsgarment.skeleton.geometry_kernel import evaluate

_SLACK_RAD = np.radians(1)


@dataclass(frozen=True)
class Geometry:
    """One scaled model's muscle geometry as plain values, which need no OpenSim.

    A length is a sum of polynomial terms in the coordinates, plus a spline in each of the `joints`. Each coordinate is
    first scaled to run from −1 to 1 over its range.

    Attributes
    ----------
    muscles : list of str
    coordinates : list of str
        All that any length depends on.
    joints : list of str
        Those of the coordinates that have moment arms.
    ranges_rad : numpy.ndarray
        (coordinate, lowest and highest)
    exponents, gates, grouped, weights, splines : numpy.ndarray
        The terms and the splines, as `geometry_kernel.evaluate` describes them.
    """

    muscles: list[str]
    coordinates: list[str]
    joints: list[str]
    ranges_rad: np.ndarray
    exponents: np.ndarray
    gates: np.ndarray
    grouped: np.ndarray
    weights: np.ndarray
    splines: np.ndarray

    def __call__(self, angles_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn angles (time, coordinate) into lengths (time, muscle) and moment arms (time, muscle, joint).

        Beyond its range, a joint goes on with its last moment arm, and any other coordinate counts as at its limit.
        """
        lengths_m = np.zeros((len(angles_rad), len(self.muscles)))
        arms_m = np.zeros((*lengths_m.shape, len(self.joints)))
        terms = self.exponents, self.gates, self.grouped, self.weights
        angles_rad = np.ascontiguousarray(angles_rad, float)
        evaluate(angles_rad, self.ranges_rad, self._joint_columns, *terms, self.splines, lengths_m, arms_m)
        return lengths_m, arms_m

    def beyond(self, angles_rad: np.ndarray) -> list[Note]:
        """Warn of each coordinate that leaves the fitted range by over a degree in these angles (time, coordinate)."""
        lowest_rad, highest_rad = self._limits_rad
        _, outside = ((angles_rad < lowest_rad) | (angles_rad > highest_rad)).nonzero()
        notes = []
        for index in sorted(set(outside.tolist())):
            name = self.coordinates[index]
            fitted = "{:.0f}° to {:.0f}°".format(*np.degrees(self.ranges_rad[index]))
            message = f"{name} leaves the range of the muscle geometry, {fitted}, so lengths are less sure."
            notes.append(Note("beyond-geometry", message, signals=(name,)))
        return notes

    @cached_property
    def _joint_columns(self) -> np.ndarray:
        return np.array([self.coordinates.index(joint) for joint in self.joints])

    @cached_property
    def _limits_rad(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ranges_rad[:, 0] - _SLACK_RAD, self.ranges_rad[:, 1] + _SLACK_RAD
