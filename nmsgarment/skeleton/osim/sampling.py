"""A model's joints and muscle lengths as plain arrays, with OpenSim's own answers to check them against."""

from collections.abc import Sequence
from itertools import compress, cycle
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.model import applied, followed, load, names, path_of_points, poses
from nmsgarment.skeleton.osim.muscles import moment_arms

_X, _Y, _Z = np.eye(3).tolist()
# Whether each of a joint's coordinates turns or slides, and its axis
_MOTIONS: dict[str, list[tuple[bool, list[float]]]] = {
    "WeldJoint": [],
    "PinJoint": [(True, _Z)],
    "SliderJoint": [(False, _X)],
    "PlanarJoint": [(True, _Z), (False, _X), (False, _Y)],
    "UniversalJoint": [(True, _X), (True, _Y)],
    "GimbalJoint": [(True, _X), (True, _Y), (True, _Z)],
    "BallJoint": [(True, _X), (True, _Y), (True, _Z)],
    "FreeJoint": [(turns, axis) for turns in (True, False) for axis in (_X, _Y, _Z)],
}
_SYMMETRIC = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]  # from xx, yy, zz, xy, xz, yz
_KNOTS = 513  # the values in each curve
_CHECKS = 12  # the poses in which the joints are checked
# The range of the muscle fit, where the model's own is wider
_RANGES_DEG = {"hip_flexion": (-40, 120), "hip_adduction": (-35, 35), "hip_rotation": (-40, 40)}
_RANGES_DEG |= {"ankle_angle": (-60, 45), "subtalar_angle": (-30, 30)}
_SAMPLES = 1200  # the poses that the muscles are fitted to
_ARM_CHECKS = 40  # and those in which the fit is checked
_STEP_RAD = 1e-5
_AT_ODDS_M = 3e-4


class Unsupported(Exception):
    """The model cannot be put into these arrays. The message says why, as a clause."""


def joints(xml: str) -> dict[str, Any]:
    """Return the arrays that `chain.Chain` describes, or only the reason why the model is `unsupported`."""
    model = load(xml, muscles=False)
    state = model.initSystem()
    try:
        coordinates = Coordinates(model, state)
        tree = _tree(model, coordinates)
    except Unsupported as reason:
        return {"unsupported": str(reason)}
    bodies = tree.pop("bodies")
    solid = [model.getBodySet().get(name) for name in bodies[1:]]  # all but the ground
    inertias = [[body.get_inertia().get(index) for index in range(6)] for body in solid]
    markers = list(model.getMarkerSet())
    placed = [(m.getParentFrame(), np.append(m.get_location().to_numpy(), 1)) for m in markers]
    tried = coordinates.draw(_CHECKS, coordinates.ranges.clip(-1.5, 1.5))
    unit_of = {osim.Coordinate.Rotational: "rad", osim.Coordinate.Translational: "m"}
    return {
        "bodies": bodies,
        "masses_kg": np.array([0.0, *(body.getMass() for body in solid)]),
        "mass_centres_m": np.array([np.zeros(3), *(body.getMassCenter().to_numpy() for body in solid)]),
        "inertias_kg_m2": np.array([np.zeros(6), *inertias])[:, _SYMMETRIC],
        "gravity_m_s2": model.getGravity().to_numpy(),
        **tree,
        "coordinates": coordinates.names,
        "units": [unit_of.get(handle.getMotionType(), "") for handle in coordinates.handles],
        "defaults": coordinates.defaults,
        "ranges": coordinates.ranges,
        "clamped": np.array([handle.getDefaultClamped() for handle in coordinates.handles]),
        "sources": np.array([coordinates.curve(name, None)[0] for name in coordinates.names]),
        "couplings": np.array([coordinates.curve(name, None)[1] for name in coordinates.names]),
        "markers": names(model.getMarkerSet()),
        "marker_bodies": np.array([bodies.index(frame.findBaseFrame().getName()) for frame, _ in placed], int),
        "marker_places_m": np.array([(_offset(frame) @ place)[:3] for frame, place in placed]).reshape(-1, 3),
        "tried": tried,
        "tried_markers_m": np.array(
            [
                [m.getLocationInGround(pose).to_numpy() for m in markers]
                for pose in poses(model, coordinates.names, tried)
            ]
        ),
    }


def _tree(model: Any, coordinates: "Coordinates") -> dict[str, Any]:
    """Walk the joints from the ground, and return the bodies with their parents, offsets, motions and curves."""
    bodies = ["ground"]
    parents, offsets, motions, curves = [], [], [], []
    waiting = list(model.getJointSet())
    while waiting:
        joint = next((j for j in waiting if j.getParentFrame().findBaseFrame().getName() in bodies), None)
        if joint is None:
            raise Unsupported("a joint is reversed or closes a loop")
        waiting.remove(joint)
        above, below = joint.getParentFrame(), joint.getChildFrame()
        parents.append(bodies.index(above.findBaseFrame().getName()))
        offsets.append([_offset(above), np.linalg.inv(_offset(below))])
        bodies.append(below.findBaseFrame().getName())
        # Slides are along the parent's axes, so they come before the turns.
        for turns, axis, name, function in sorted(_motions(joint), key=lambda motion: motion[0]):
            source, curve = coordinates.curve(name, function)
            if np.any(curve):
                motions.append([len(bodies) - 1, turns, source, *(np.array(axis) / np.linalg.norm(axis))])
                curves.append(curve)
    return {
        "bodies": bodies,
        "parents": np.array(parents),
        "offsets": np.array(offsets),
        "motions": np.array(motions, float),
        "curves": np.array(curves),
    }


def lengths(xml: str, joints: list[str], crossed: dict[str, list[str]]) -> dict[str, Any]:
    """Sample the muscles' lengths over the coordinates that they depend on, and moment arms in a few more poses."""
    model = load(xml)
    try:
        coordinates = Coordinates(model, model.initSystem())
    except Unsupported as reason:
        return {"unsupported": str(reason)}
    muscles = [model.getMuscles().get(name) for name in crossed]
    ranges = coordinates.usual_ranges()

    def measured(values: np.ndarray) -> np.ndarray:
        return np.array([[m.getLength(state) for m in muscles] for state in poses(model, coordinates.names, values)])

    start = coordinates.draw(1, ranges)
    free = np.flatnonzero(coordinates.free)
    nudged = measured(coordinates.coupled(start + 0.1 * np.vstack([0 * start, np.eye(len(ranges))[free]])))
    spans = np.abs(nudged[1:] - nudged[0]).T > 1e-7  # (muscle, free coordinate)
    used = free[spans.any(axis=0)]
    values = np.vstack([coordinates.draw(_SAMPLES, ranges, edges=True), coordinates.draw(_ARM_CHECKS, 0.7 * ranges)])
    values = coordinates.coupled(np.where(np.isin(range(len(ranges)), used), values, coordinates.defaults))
    spanning = [spans[:, np.equal(coordinates.names, joint)[free]].any(axis=1) for joint in joints]
    lengths_m, slopes_m = _lengths_and_slopes(model, coordinates, muscles, values, joints, spanning)
    arms_m = moment_arms(model, coordinates.names, values[_SAMPLES:], joints, crossed)
    # Where a path wraps over two surfaces, OpenSim's moment arm can be a centimetre from the slope of its length.
    at_odds = np.sqrt(np.mean((arms_m + slopes_m[_SAMPLES:]) ** 2, axis=0)).max(axis=1) > _AT_ODDS_M
    odd = {name: crossing for (name, crossing), differs in zip(crossed.items(), at_odds, strict=True) if differs}
    return {
        "corners": sorted({corner for muscle in muscles for corner in _corners(muscle)}),
        "slopes_m": slopes_m,
        "at_odds": np.flatnonzero(at_odds),
        "odd_arms_m": moment_arms(model, coordinates.names, values[: _SAMPLES if odd else 0], joints, odd),
        "coordinates": [coordinates.names[index] for index in used],
        "ranges": ranges[used],
        "spans": spans[:, spans.any(axis=0)],
        "values": values[:, used],
        "lengths_m": lengths_m,
        "moment_arms_m": arms_m,
    }


def _lengths_and_slopes(
    model: Any,
    coordinates: "Coordinates",
    muscles: list[Any],
    values: np.ndarray,
    joints: list[str],
    spanning: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths, (pose, muscle), and their slopes in the joints' angles, (pose, muscle, joint).

    Each pose is followed by a small step in each joint. After it, only the muscles `spanning` that joint are measured.
    """
    steps = _STEP_RAD * np.array([np.equal(coordinates.names, joint) for joint in joints])
    tried = np.stack([coordinates.coupled(values + step) for step in (0, *steps)], axis=1)
    asked = [muscles, *(list(compress(muscles, mask)) for mask in spanning)]
    states = poses(model, coordinates.names, np.concatenate(tried))
    found = [[muscle.getLength(state) for muscle in some] for state, some in zip(states, cycle(asked))]
    lengths_m = np.array(found[:: len(asked)])
    slopes_m = np.zeros((len(values), len(muscles), len(joints)))
    for index, mask in enumerate(spanning):
        slopes_m[:, mask, index] = (found[1 + index :: len(asked)] - lengths_m[:, mask]) / _STEP_RAD
    return lengths_m, slopes_m


class Coordinates:
    """A model's coordinates, each of which is free, locked, or a function of one that is free."""

    def __init__(self, model: Any, state: Any) -> None:
        self.names = names(model.getCoordinateSet())
        self.handles = [model.getCoordinateSet().get(name) for name in self.names]
        self.defaults = np.array([handle.getValue(state) for handle in self.handles])
        self.ranges = np.array([[handle.getRangeMin(), handle.getRangeMax()] for handle in self.handles])
        self._couplers = {}
        for constraint in model.getConstraintSet():
            coupler = osim.CoordinateCouplerConstraint.safeDownCast(constraint)
            if constraint.get_isEnforced():
                if coupler is None or coupler.getIndependentCoordinateNames().getSize() != 1:
                    raise Unsupported(f"it has the constraint {constraint.getName()}")
                self._couplers[coupler.getDependentCoordinateName()] = coupler
        locked = [handle.getDefaultLocked() or handle.getDefaultIsPrescribed() for handle in self.handles]
        self.free = ~np.array(locked) & ~np.isin(self.names, list(self._couplers))

    def usual_ranges(self) -> np.ndarray:
        """Return the `ranges`, narrowed to what people can do where the model allows more."""
        limits = np.radians([_RANGES_DEG.get(name[:-2], (-180, 180)) for name in self.names])
        return self.ranges.clip(limits[:, :1], limits[:, 1:])

    def curve(self, name: str | None, function: Any) -> tuple[int, np.ndarray]:
        """Return the free coordinate (or -1) that decides a function of `name`, and the values over its range."""
        source = self._source(name)
        values = np.tile(self.defaults, (_KNOTS, 1))
        if source >= 0:
            values[:, source] = np.linspace(self.ranges[source, 0], self.ranges[source, 1], _KNOTS)
        given = self._value(name, values) if name else np.zeros(_KNOTS)
        return source, given if function is None else applied(function, given)

    def draw(self, count: int, ranges: np.ndarray, *, edges: bool = False) -> np.ndarray:
        """Draw random poses. With `edges`, they crowd towards each range's ends, where a polynomial would stray."""
        shares = np.random.default_rng(count).uniform(size=(count, len(ranges)))
        shares = np.sin(np.pi / 2 * shares) ** 2 if edges else shares
        return self.coupled(np.where(self.free, ranges[:, 0] + shares * np.ptp(ranges, axis=1), self.defaults))

    def coupled(self, values: np.ndarray) -> np.ndarray:
        """Return the poses with each coordinate that follows another set from that one."""
        return np.column_stack([self._value(name, values) for name in self.names])

    def _source(self, name: str | None) -> int:
        """Return the index of the free coordinate that decides this one, or -1 if none does."""
        if name in self._couplers:
            return self._source(self._couplers[name].getIndependentCoordinateNames().get(0))
        return self.names.index(name) if name and self.free[self.names.index(name)] else -1

    def _value(self, name: str, values: np.ndarray) -> np.ndarray:
        if name in self._couplers:
            coupler = self._couplers[name]
            driver = self._value(coupler.getIndependentCoordinateNames().get(0), values)
            return followed(coupler, driver)
        return values[:, self.names.index(name)]


def _corners(muscle: Any) -> list[tuple[str, str, float]]:
    """List the muscle, coordinate and angle at which each via point comes or goes."""
    path = path_of_points(muscle)
    points = map(osim.ConditionalPathPoint.safeDownCast, path.getPathPointSet() if path else ())
    return [
        (muscle.getName(), point.getCoordinate().getName(), point.get_range(end))
        for point in filter(None, points)
        for end in (0, 1)
    ]


def _motions(joint: Any) -> Sequence[tuple[bool, Any, str | None, Any]]:
    """List a joint's motions. Each has whether it turns, its axis, its coordinate, and any function of that."""
    custom = osim.CustomJoint.safeDownCast(joint)
    if custom:
        axes = [custom.getSpatialTransform().getTransformAxis(index) for index in range(6)]
        driven = [axis.getCoordinateNamesInArray() for axis in axes]
        if any(coordinates.getSize() > 1 for coordinates in driven):
            raise Unsupported(f"an axis of {joint.getName()} follows two coordinates")
        motions = []
        for index, (axis, coordinates) in enumerate(zip(axes, driven, strict=True)):
            if axis.hasFunction():
                turns = index < 3
                name = coordinates.get(0) if coordinates.getSize() else None
                motions.append((turns, axis.get_axis().to_numpy(), name, axis.getFunction()))
        return motions
    kind = joint.getConcreteClassName()
    if kind not in _MOTIONS:
        raise Unsupported(f"{joint.getName()} is of the kind {kind}")
    return [(*motion, joint.get_coordinates(index).getName(), None) for index, motion in enumerate(_MOTIONS[kind])]


def _offset(frame: Any) -> np.ndarray:
    """Return the transform, (4, 4), from a frame to the body that it is fixed to."""
    transform = frame.findTransformInBaseFrame()
    matrix = np.eye(4)
    for row in range(3):
        matrix[row, :3] = [transform.R().get(row, column) for column in range(3)]
        matrix[row, 3] = transform.p().get(row)
    return matrix
