"""Muscle-tendon lengths as a smooth function of joint angles, fitted to one scaled model.

A moment arm is minus the slope of that length, unless OpenSim's own two disagree. Then each follows OpenSim.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline

from nmsgarment.notes import Note
from nmsgarment.numerics.splines import tabulate
from nmsgarment.runtime.worker import Call, Message
from nmsgarment.skeleton.geometry_kernel import evaluate
from nmsgarment.skeleton.subject import sampled_lengths

_DEGREES = {1: 3, 2: 12, 3: 9, 4: 8, 5: 6}  # of the polynomial, by the number of coordinates that a muscle spans
_CORNER_DEGREE = 3
_KNOTS = 32  # of the spline in the knee or ankle alone
_LONGEST_ARM_M = 0.1
_SLACK_RAD = np.radians(1)
_LARGEST_ERROR_M = 1.5e-3  # RMS over the whole range, in any muscle; beyond this OpenSim is asked instead


@dataclass(frozen=True)
class _Group:
    """Muscles that span the same coordinates."""

    muscles: np.ndarray
    coordinates: np.ndarray
    splined: list[int]  # the coordinates among those that have a spline
    exponents: np.ndarray  # (term, coordinate)
    corners: list[tuple[int, float]]  # a coordinate and its scaled value, where OpenSim's lengths jump or bend


class Geometry:
    def __init__(self, sampled: Message, muscles: Sequence[str], joints: Sequence[str]) -> None:
        self.muscles, self.coordinates, self.ranges_rad = (
            tuple(muscles),
            list(sampled["coordinates"]),
            sampled["ranges"],
        )
        self._joints = [self.coordinates.index(joint) for joint in joints]
        self._per_rad = 2 / np.ptp(self.ranges_rad, axis=1)
        knots = np.linspace(-1 - 6 / _KNOTS, 1 + 6 / _KNOTS, _KNOTS + 7)
        self._splines = BSpline(knots, np.eye(_KNOTS + 3), 3)
        self._groups: list[_Group] = []
        self._weights: list[np.ndarray] = []
        samples = len(sampled["values"]) - len(sampled["moment_arms_m"])
        for spans in np.unique(sampled["spans"], axis=0):
            grouped = np.flatnonzero((sampled["spans"] == spans).all(axis=1))
            spanned, degree = np.flatnonzero(spans), _DEGREES.get(spans.sum(), 4)
            exponents = np.array([e for e in product(range(degree + 1), repeat=len(spanned)) if sum(e) <= degree])
            names = [muscles[index] for index in grouped.tolist()]
            corners = {(c, at) for name, c, at in sampled["corners"] if name in names and c in joints}
            placed = [(self.coordinates.index(c), at) for c, at in sorted(corners)]
            scaled = [(i, self._scaled(np.array(at))[i]) for i, at in placed]
            splined = [int(index) for index in spanned if index in self._joints]
            group = _Group(grouped, spanned, splined, exponents, [(i, at) for i, at in scaled if abs(at) < 1])
            self._groups.append(group)
            self._weights.append(self._fit(group, sampled, samples))
        self._packed = self._pack()
        lengths_m, arms_m = self(sampled["values"][samples:])
        errors_m = (lengths_m - sampled["lengths_m"][samples:], arms_m - sampled["moment_arms_m"])
        self.error_m = max(float(np.sqrt(np.mean(error**2, axis=0)).max()) for error in errors_m)

    @classmethod
    def of(cls, xml: str, joints: list[str], crossed: dict[str, list[str]], call: Call) -> "Geometry | str":
        """The fit, if it agrees with OpenSim on poses that it has not seen. Otherwise the reason why there is none."""
        sampled = sampled_lengths(xml, joints, crossed, call)
        if "unsupported" in sampled or not set(joints) <= set(sampled["coordinates"]):
            return sampled.get("unsupported", "its ankle or knee is not free")
        fit = cls(sampled, list(crossed), joints)
        return fit if fit.error_m < _LARGEST_ERROR_M else f"a fit to its muscles is {1000 * fit.error_m:.1f} mm off"

    def __call__(self, angles_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (time, coordinate) to lengths (time, muscle) and moment arms (time, muscle, joint).

        Beyond its range, the ankle or knee goes on with its last moment arm, and other joints count as at their limit.
        """
        inside_rad = angles_rad.clip(self.ranges_rad[:, 0], self.ranges_rad[:, 1])
        out = np.zeros((len(angles_rad), 3, len(self.muscles)))
        evaluate(np.ascontiguousarray(self._scaled(inside_rad)), *self._packed, out)
        slopes_m = out[:, 1:] * self._per_rad[self._joints, None]
        lengths_m = out[:, 0] + (slopes_m * (angles_rad - inside_rad)[:, self._joints, None]).sum(axis=1)
        return lengths_m, -slopes_m.swapaxes(1, 2)

    def beyond(self, angles_rad: np.ndarray) -> list[Note]:
        """A warning for each coordinate that leaves the fitted range by over a degree."""
        if not (over := (np.abs(self._scaled(angles_rad)) > 1 + _SLACK_RAD * self._per_rad).any(axis=0)).any():
            return []
        return [
            Note(
                "beyond-geometry",
                f"{name} leaves the range of the muscle geometry, {low:.0f}° to {high:.0f}°, so lengths are less sure.",
                signals=(name,),
            )
            for name, (low, high), outside in zip(self.coordinates, np.degrees(self.ranges_rad), over, strict=True)
            if outside
        ]

    def _fit(self, group: _Group, sampled: Message, samples: int) -> np.ndarray:
        """The weights for the lengths, then for each moment arm. A slope that was taken across a jump is left out."""
        scaled, per_rad = self._scaled(sampled["values"][:samples]), self._per_rad
        terms, targets_m = [self._terms(group, scaled, None)], [sampled["lengths_m"][:samples, group.muscles]]
        for index in group.splined:
            slopes_m = sampled["slopes_m"][:samples, group.muscles, self._joints.index(index)]
            smooth = np.abs(slopes_m).max(axis=1) < _LONGEST_ARM_M
            terms.append(self._terms(group, scaled[smooth], index) * per_rad[index])
            targets_m.append(slopes_m[smooth])
        weights = np.array([_least_squares(np.vstack(terms), np.vstack(targets_m))] * len(terms))
        _, ours, theirs = np.intersect1d(group.muscles, sampled["at_odds"], return_indices=True)
        if not len(ours):
            return weights
        for of_arm, index in zip(weights[1:], group.splined, strict=True):
            arms_m = sampled["odd_arms_m"][:, theirs, self._joints.index(index)]
            of_arm[:, ours] = _least_squares(self._terms(group, scaled, index) * per_rad[index], -arms_m)
        return weights

    def _spline_table(self, weights: np.ndarray) -> np.ndarray:
        return tabulate(lambda x: np.array([self._splines(x, order) @ weights for order in (0, 1)]), -1, 1, _KNOTS)

    def _pack(self) -> tuple[np.ndarray, ...]:
        """The terms of all groups, as `evaluate` takes them."""
        widest, rows = max(len(group.muscles) for group in self._groups), []
        splines = np.zeros((len(self.muscles), 4, _KNOTS + 3))
        for group, fitted in zip(self._groups, self._weights, strict=True):
            weights = np.zeros((fitted.shape[1], 3, widest))
            weights[:, [0, *(1 + self._joints.index(i) for i in group.splined)], : len(group.muscles)] = (
                fitted.swapaxes(0, 1)
            )
            first = len(group.exponents)
            for joint in map(self._joints.index, group.splined):
                spline = weights[first : (first := first + _KNOTS + 3), :, : len(group.muscles)]
                splines[group.muscles, joint], splines[group.muscles, 2 + joint] = (
                    spline[:, 0].T,
                    spline[:, 1 + joint].T,
                )
            exponents = group.exponents @ np.eye(len(self.coordinates), dtype=int)[group.coordinates]
            terms = [(powers, (0, -np.inf)) for powers in exponents]
            terms += [
                (powers, gate) for gate in group.corners for powers in exponents if powers.sum() <= _CORNER_DEGREE
            ]
            grouped = np.pad(group.muscles, (0, widest - len(group.muscles)), constant_values=-1)
            kept = np.delete(weights, slice(len(exponents), first), axis=0)
            rows += [(*term, grouped, used) for term, used in zip(terms, kept, strict=True)]
        tables = [self._spline_table(weights) for weights in splines.reshape(-1, _KNOTS + 3)]
        return np.array(self._joints), *map(np.array, zip(*rows, strict=True)), np.array(tables)

    def _scaled(self, angles_rad: np.ndarray) -> np.ndarray:
        return (angles_rad - self.ranges_rad[:, 0]) * self._per_rad - 1

    def _terms(self, group: _Group, scaled: np.ndarray, by: int | None) -> np.ndarray:
        """(time, term), or the slopes of the terms in the coordinate `by`."""
        terms, degree = np.ones((len(group.exponents), len(scaled))), group.exponents.max()
        for index, exponents in zip(group.coordinates, group.exponents.T, strict=True):
            values = chebyshev.chebvander(scaled[:, index], degree).T
            if index == by:
                values = chebyshev.chebder(np.eye(degree + 2))[:, :-1].T @ values
            terms *= values[exponents]
        splines = [self._splines(scaled[:, i], int(i == by)).T * (by in (None, i)) for i in group.splined]
        low = terms[group.exponents.sum(axis=1) <= _CORNER_DEGREE]
        corners = [low * (scaled[:, index] > at) for index, at in group.corners]
        return np.vstack([terms, *splines, *corners]).T


def _least_squares(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    ridge = 1e-7 * np.eye(terms.shape[1])  # the splines repeat the lowest polynomials
    return np.linalg.solve(terms.T @ terms + ridge, terms.T @ targets)
