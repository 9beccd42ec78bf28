"""Loading and posing a model."""

import math
import re
import runpy
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.runtime import assets

_FORCES = re.compile(r"<(ForceSet|ControllerSet|ProbeSet)\b[^>]*(?<!/)>.*?</\1>", re.DOTALL)

osim.Logger.removeFileSink()
osim.Logger.setLevelString("error")


def load(xml: str | None, *, muscles: bool = True) -> Any:
    """Load a model from its XML, or the built-in one for None. Without its muscles a model poses much faster."""
    xml = _built_in() if xml is None else xml
    # Most of the text is the muscles', which need not be read at all.
    Path("model.osim").write_text(xml if muscles else _FORCES.sub("", xml), "utf-8")
    model = osim.Model("model.osim")
    if not muscles:
        for components in (model.updControllerSet(), model.updProbeSet(), model.updForceSet()):
            components.clearAndDestroy()
    return model


@cache
def _built_in() -> str:
    return to_xml(runpy.run_path(str(assets.folder("osim_assets") / "leg_model.py"))["build"]())


def to_xml(model: Any) -> str:
    """Return the text of a model's .osim file."""
    model.finalizeConnections()
    model.printToXML("written.osim")
    return Path("written.osim").read_text("utf-8")


def names(components: Any) -> list[str]:
    """Return the names in one of OpenSim's sets."""
    return [components.get(index).getName() for index in range(components.getSize())]


def path_of_points(muscle: Any) -> Any:
    """Return a muscle's GeometryPath, or None if its path is of another kind, such as a function of the angles."""
    return osim.GeometryPath.safeDownCast(muscle.getPath())


def poses(model: Any, coordinates: Sequence[str], values: np.ndarray) -> Iterator[Any]:
    """Yield the state in each row of `values`. Coupled coordinates must be among them, as nothing is assembled."""
    if not len(values):
        return
    handles = [model.updCoordinateSet().get(name) for name in coordinates]
    for handle in handles:
        handle.setDefaultLocked(False)
        handle.setDefaultClamped(False)
    state = model.initSystem()
    before = [math.nan] * len(handles)
    for row in np.asarray(values, float).tolist():
        for handle, value, old in zip(handles, row, before, strict=True):
            if value != old:
                handle.setValue(state, value, False)
        before = row
        model.realizePosition(state)
        yield state


def origin(model: Any, state: Any, body: str) -> np.ndarray:
    """Return a body's origin in the ground's frame."""
    return model.getBodySet().get(body).getPositionInGround(state).to_numpy()


def in_body(model: Any, state: Any, body: str, in_ground_m: Any) -> Any:
    """Express a point of the ground's frame in a body's frame."""
    point = osim.Vec3(*map(float, in_ground_m))
    return model.getGround().findStationLocationInAnotherFrame(state, point, model.getBodySet().get(body))


def add_marker(model: Any, name: str, body: str, location: Any) -> None:
    """Fix a new marker to a body, at a `location` in the body's frame."""
    model.addMarker(osim.Marker(name, model.getBodySet().get(body), location))


def followed(coupler: Any, values: np.ndarray) -> np.ndarray:
    """Return a coupler's dependent coordinate at these values of the one that it follows."""
    factor = osim.PropertyHelper.getValueDouble(coupler.getPropertyByName("scale_factor"))
    return factor * applied(coupler.getFunction(), values)


def applied(function: Any, values: np.ndarray) -> np.ndarray:
    """Apply one of OpenSim's functions, once for each distinct value."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([function.calcValue(osim.Vector(1, value)) for value in distinct.tolist()])[places]
