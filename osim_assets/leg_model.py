"""Builds the built-in OpenSim model from delp1990.toml: python leg_model.py OUT.osim"""

import math
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import opensim as osim

TABLES = tomllib.loads(Path(__file__).with_name("delp1990.toml").read_text("utf-8"))
MIDLINE = ("ground", "pelvis", "torso")
SIDES = {"_r": 1, "_l": -1}  # the left leg is the right one mirrored in z


def build() -> Any:
    """Build the OpenSim model of the pelvis, the torso and both legs, with the legs' muscles."""
    model = osim.Model()
    model.setName("nmsgarment_leg")
    model.set_credits("Figures from Delp et al. 1990, as revised in gait2392 by Thelen, Seth, Anderson and Delp.")
    frames = _add_skeleton(model)
    model.finalizeFromProperties()
    model.updCoordinateSet().get("pelvis_ty").setDefaultValue(0.95)
    for side, sign in SIDES.items():
        coordinates = {stem: model.getCoordinateSet().get(stem + side) for stem in ("knee_angle", "hip_flexion")}
        for name in TABLES["muscles"]:
            model.addForce(_muscle(name, frames, coordinates, side, sign))
    model.finalizeConnections()
    return model


def _add_skeleton(model: Any) -> dict[str, Any]:
    """Add the bodies and their joints to the model. Return the bodies and the ground by name."""
    frames = {"ground": model.getGround()}
    for name, (parent, child, place, coordinates) in TABLES["joints"].items():
        sides = {"": 1} if child in MIDLINE else SIDES
        for side, sign in sides.items():
            mass_kg, centre, inertia = TABLES["bodies"][child]
            body = osim.Body(child + side, mass_kg, _point(centre, sign), osim.Inertia(*inertia))
            model.addBody(body)
            frames[child + side] = body
            zero = osim.Vec3(0)
            transform = _transform(name, coordinates, side, sign)
            above = frames[_sided(parent, side)]
            joint = osim.CustomJoint(name + side, above, _point(place, sign), zero, body, zero, zero, transform)
            model.addJoint(joint)
            for index, (_, low_deg, high_deg) in enumerate(coordinates.values()):
                coordinate = joint.upd_coordinates(index)
                coordinate.setRangeMin(math.radians(low_deg))
                coordinate.setRangeMax(math.radians(high_deg))
                coordinate.setDefaultClamped(True)
    return frames


def _sided(body: str, side: str) -> str:
    return body if body in MIDLINE else body + side


def _point(xyz: Sequence[float], sign: int) -> Any:
    """Return a point of the right side as a vector, mirrored to the left if `sign` is -1."""
    return osim.Vec3(xyz[0], xyz[1], sign * xyz[2])


def _spline(angles_deg: Sequence[float], values: Sequence[float]) -> Any:
    spline = osim.SimmSpline()
    for angle_deg, value in zip(angles_deg, values, strict=True):
        spline.addPoint(math.radians(angle_deg), value)
    return spline


def _transform(joint: str, coordinates: dict[str, Any], side: str, sign: int) -> Any:
    """Return how a joint's coordinates move its child. Axes 0 to 2 are rotations, and 3 to 5 translations."""
    transform = osim.SpatialTransform()

    def drive(index: int, coordinate: str, function: Any) -> None:
        transform.updTransformAxis(index).append_coordinates(coordinate)
        transform.updTransformAxis(index).set_function(function)

    for index, spare in enumerate([(0, 0, 1), (1, 0, 0), (0, 1, 0)]):  # unused axes must not be parallel
        transform.updTransformAxis(index).set_axis(osim.Vec3(*spare))
    for index, (name, (direction, _, _)) in enumerate(coordinates.items()):
        x, y, z = direction
        size = math.hypot(x, y, z)
        transform.updTransformAxis(index).set_axis(osim.Vec3(sign * x / size, sign * y / size, z / size))
        drive(index, name + side, osim.LinearFunction())
    for index, axis in enumerate("xyz", 3):
        if joint == "ground_pelvis":
            drive(index, f"pelvis_t{axis}", osim.LinearFunction())
        elif joint == "knee" and axis in TABLES["knee_glide"]:
            drive(index, "knee_angle" + side, _spline(*TABLES["knee_glide"][axis]))
    return transform


def _muscle(name: str, frames: dict[str, Any], coordinates: dict[str, Any], side: str, sign: int) -> Any:
    """Return one side's muscle with its path. `coordinates` are that side's, by their names without the side."""
    force_n, fibre_m, tendon_m, pennation_deg = TABLES["muscles"][name]
    muscle = osim.Thelen2003Muscle(name + side, force_n, fibre_m, tendon_m, math.radians(pennation_deg))
    points = [_path_point(row, frames, coordinates, side, sign) for row in TABLES["paths"][name]]
    if name in TABLES["patella"]:
        points.append(_patella_point(TABLES["patella"][name], frames["tibia" + side], coordinates["knee_angle"], sign))
    for number, point in enumerate(points, 1):
        point.setName(f"{name}{side}-P{number}")
        muscle.updGeometryPath().updPathPointSet().adoptAndAppend(point)
        point.thisown = False  # the path frees it now
    return muscle


def _path_point(row: str, frames: dict[str, Any], coordinates: dict[str, Any], side: str, sign: int) -> Any:
    """Return the point in a row of [paths]. With a range of angles, the muscle touches it only in that range."""
    body, *cells = row.split()
    place_mm, range_deg, named = cells[:3], cells[3:5], cells[5:]
    point = osim.ConditionalPathPoint() if range_deg else osim.PathPoint()
    point.setLocation(_point([float(cell) / 1000 for cell in place_mm], sign))
    point.setParentFrame(frames[_sided(body, side)])
    if range_deg:
        point.setCoordinate(coordinates[named[0] if named else "knee_angle"])
        point.setRangeMin(math.radians(float(range_deg[0])))
        point.setRangeMax(math.radians(float(range_deg[1])))
    return point


def _patella_point(place: dict[str, Any], tibia: Any, knee: Any, sign: int) -> Any:
    """Return the point where a head of the quadriceps meets the patella, which moves in the tibia as the knee bends."""
    point = osim.MovingPathPoint()
    point.setParentFrame(tibia)
    point.set_x_location(_spline(TABLES["patella"]["angles"], place["x"]))
    point.set_y_location(_spline(TABLES["patella"]["angles"], place["y"]))
    point.set_z_location(_spline([-120, 10], [sign * place["z"]] * 2))
    for connect in (point.setXCoordinate, point.setYCoordinate, point.setZCoordinate):
        connect(knee)
    return point


if __name__ == "__main__":
    build().printToXML(sys.argv[1])
