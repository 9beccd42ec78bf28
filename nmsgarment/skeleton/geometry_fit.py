"""Fitting a `Geometry` to the lengths and moment arms that OpenSim gives for one scaled model.

A moment arm is minus the slope of the length, unless OpenSim's own two disagree. Then each follows OpenSim. They
differ by 1 cm for the gastrocnemii of Rajagopal's model near full extension.

The terms are polynomials in the joints that a muscle spans, splines in the estimated coordinates, and steps where a via
point comes or goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline

from nmsgarment.numerics.splines import tabulate
from nmsgarment.runtime.worker import Call, Message
from nmsgarment.skeleton.coordinates import OF_THE_HIP
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.subject import Skeleton, sampled_lengths
from nmsgarment.skeleton.unsupported import UnsupportedModelError

_DEGREES = {1: 3, 2: 12, 3: 9, 4: 8, 5: 6}  # of the polynomial, by the number of coordinates that a muscle spans
_CORNER_DEGREE = 3
_KNOTS = 32  # of the spline in one joint alone
_BASIS_SIZE = _KNOTS + 3
_BASIS = BSpline(np.linspace(-1 - 6 / _KNOTS, 1 + 6 / _KNOTS, _KNOTS + 7), np.eye(_BASIS_SIZE), 3)
_ALWAYS = (0, -np.inf)  # the gate of a term that always counts
_LONGEST_ARM_M = 0.1
_LARGEST_ERROR_M = 1.5e-3  # RMS over the whole range, in any muscle; beyond this OpenSim is asked instead
# In deep flexion the paths of the psoas and the glutei have kinks, which no smooth fit follows.
_LARGEST_AT_THE_HIP_M = 2.5e-3


def fit_geometry(skeleton: Skeleton, call: Call) -> Geometry:
    """Fit the skeleton's muscles. Raise `UnsupportedModelError` unless that agrees with OpenSim on unseen poses."""
    sampled = sampled_lengths(skeleton.xml, skeleton.joints, skeleton.crossed, call)
    if "unsupported" in sampled:
        raise UnsupportedModelError(sampled["unsupported"])
    for coordinate in skeleton.coordinates:
        if coordinate.name not in sampled["coordinates"]:
            raise UnsupportedModelError(f"its {coordinate.words} is not free")
    geometry = _Fit(sampled, list(skeleton.crossed), skeleton.joints).geometry()
    unseen = slice(-len(sampled["moment_arms_m"]), None)
    lengths_m, arms_m = geometry(sampled["values"][unseen])
    errors_m = (lengths_m - sampled["lengths_m"][unseen], arms_m - sampled["moment_arms_m"])
    rms_m = np.column_stack([np.sqrt(np.mean(error_m**2, axis=0)) for error_m in errors_m])
    of_arms_m = [_LARGEST_AT_THE_HIP_M if stem in OF_THE_HIP else _LARGEST_ERROR_M for stem in skeleton.stems]
    if not (rms_m < [_LARGEST_ERROR_M, *of_arms_m]).all():
        raise UnsupportedModelError(f"a fit to its muscles is {1000 * rms_m.max():.1f} mm off")
    return geometry


@dataclass(frozen=True)
class _Group:
    """Muscles that span the same coordinates, and so share their terms: polynomials, then splines, then corners."""

    muscles: np.ndarray
    coordinates: np.ndarray
    splined: list[int]  # those of the coordinates that are joints, each of which has a spline
    exponents: np.ndarray  # (term, coordinate)
    corners: list[tuple[int, float]]  # a coordinate and its scaled value, where OpenSim's lengths jump or bend


class _Fit:
    """The least-squares fit to the poses of `osim.sampling.lengths`, without its last few, which check the fit."""

    def __init__(self, sampled: Message, muscles: list[str], joints: list[str]) -> None:
        self._sampled, self._muscles, self._joints = sampled, muscles, joints
        self._coordinates = list(sampled["coordinates"])
        self._joint_columns = [self._coordinates.index(joint) for joint in joints]
        self._per_rad = 2 / np.ptp(sampled["ranges"], axis=1)
        self._poses = len(sampled["values"]) - len(sampled["moment_arms_m"])

    def geometry(self) -> Geometry:
        """Fit each group of muscles, and lay out all terms for the kernel."""
        groups = [self._group(spans) for spans in np.unique(self._sampled["spans"], axis=0)]
        widest = max(len(group.muscles) for group in groups)
        splines = np.zeros((len(self._muscles), 2, len(self._joints), _BASIS_SIZE))
        rows = []
        for group in groups:
            weights = self._weights(group)
            first = len(group.exponents)
            for column in group.splined:
                joint = self._joint_columns.index(column)
                of_spline = weights[first : first + _BASIS_SIZE]
                splines[group.muscles, 0, joint] = of_spline[:, 0].T
                splines[group.muscles, 1, joint] = of_spline[:, 1 + joint].T
                first += _BASIS_SIZE
            of_terms = np.delete(weights, slice(len(group.exponents), first), axis=0)
            rows += self._rows(group, of_terms, widest)
        exponents, gates, grouped, weights = map(np.array, zip(*rows, strict=True))
        tables = np.array([_spline_table(spline) for spline in splines.reshape(-1, _BASIS_SIZE)])
        names = self._muscles, self._coordinates, self._joints
        return Geometry(*names, np.array(self._sampled["ranges"]), exponents, gates, grouped, weights, tables)

    def _group(self, spans: np.ndarray) -> _Group:
        """Gather the muscles that span just the coordinates in this mask, and choose their terms."""
        muscles = np.flatnonzero((self._sampled["spans"] == spans).all(axis=1))
        spanned = np.flatnonzero(spans)
        degree = _DEGREES.get(len(spanned), 4)
        exponents = [powers for powers in product(range(degree + 1), repeat=len(spanned)) if sum(powers) <= degree]
        splined = [int(column) for column in spanned if column in self._joint_columns]
        corners = self._corners([self._muscles[index] for index in muscles])
        return _Group(muscles, spanned, splined, np.array(exponents), corners)

    def _corners(self, muscles: Sequence[str]) -> list[tuple[int, float]]:
        """Find where, inside a joint's range, a via point of one of these muscles comes or goes."""
        places = {(joint, at_rad) for muscle, joint, at_rad in self._sampled["corners"] if muscle in muscles}
        corners = []
        for joint, at_rad in sorted(places):
            if joint in self._joints:
                column = self._coordinates.index(joint)
                corners.append((column, self._scaled(np.array(at_rad))[column]))
        return [(column, at) for column, at in corners if abs(at) < 1]

    def _weights(self, group: _Group) -> np.ndarray:
        """Fit the group's weights (term, 1 + joint, muscle): those for the length, and those for each moment arm."""
        sampled = self._sampled
        scaled = self._scaled(sampled["values"][: self._poses])
        terms = [_terms(group, scaled, None)]
        targets_m = [sampled["lengths_m"][: self._poses, group.muscles]]
        for column in group.splined:
            slopes_m = sampled["slopes_m"][: self._poses, group.muscles, self._joint_columns.index(column)]
            smooth = np.abs(slopes_m).max(axis=1) < _LONGEST_ARM_M  # not taken across a jump
            terms.append(_terms(group, scaled[smooth], column) * self._per_rad[column])
            targets_m.append(slopes_m[smooth])
        of_length = _least_squares(np.vstack(terms), np.vstack(targets_m))

        weights = np.zeros((len(of_length), 1 + len(self._joints), len(group.muscles)))
        weights[:, 0] = of_length
        _, in_group, in_odd = np.intersect1d(group.muscles, sampled["at_odds"], return_indices=True)
        for column in group.splined:
            joint = self._joint_columns.index(column)
            weights[:, 1 + joint] = of_length
            if len(in_group):  # these muscles' moment arms are not the slopes of their lengths
                slopes = _terms(group, scaled, column) * self._per_rad[column]
                weights[:, 1 + joint, in_group] = _least_squares(slopes, -sampled["odd_arms_m"][:, in_odd, joint])
        return weights

    def _rows(self, group: _Group, weights: np.ndarray, widest: int) -> list[tuple]:
        """List the exponents, gate, muscles and weights of each of the group's polynomial and corner terms."""
        exponents = group.exponents @ np.eye(len(self._coordinates), dtype=int)[group.coordinates]
        terms = [(powers, _ALWAYS) for powers in exponents]
        for corner in group.corners:
            terms += [(powers, corner) for powers in exponents if powers.sum() <= _CORNER_DEGREE]
        spare = widest - len(group.muscles)
        members = np.pad(group.muscles, (0, spare), constant_values=-1)
        padded = np.pad(weights, ((0, 0), (0, 0), (0, spare)))
        return [(powers, gate, members, of_term) for (powers, gate), of_term in zip(terms, padded, strict=True)]

    def _scaled(self, angles_rad: np.ndarray) -> np.ndarray:
        return (angles_rad - self._sampled["ranges"][:, 0]) * self._per_rad - 1


def _terms(group: _Group, scaled: np.ndarray, slope_in: int | None) -> np.ndarray:
    """Return the group's terms (pose, term) in these poses, or their slopes in the coordinate `slope_in`."""
    polynomials = np.ones((len(group.exponents), len(scaled)))
    degree = group.exponents.max()
    for column, exponents in zip(group.coordinates, group.exponents.T, strict=True):
        values = chebyshev.chebvander(scaled[:, column], degree).T
        if column == slope_in:
            values = chebyshev.chebder(np.eye(degree + 2))[:, :-1].T @ values
        polynomials *= values[exponents]
    splines = []
    for column in group.splined:
        values = _BASIS(scaled[:, column], int(column == slope_in)).T
        splines.append(values if slope_in in (None, column) else np.zeros_like(values))
    low = polynomials[group.exponents.sum(axis=1) <= _CORNER_DEGREE]
    corners = [low * (scaled[:, column] > at) for column, at in group.corners]
    return np.vstack([polynomials, *splines, *corners]).T


def _spline_table(weights: np.ndarray) -> np.ndarray:
    return tabulate(lambda x: np.array([_BASIS(x, order) @ weights for order in (0, 1)]), -1, 1, _KNOTS)


def _least_squares(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    ridge = 1e-7 * np.eye(terms.shape[1])  # the splines repeat the lowest polynomials
    return np.linalg.solve(terms.T @ terms + ridge, terms.T @ targets)
