"""The net torque, with OpenSim's tool for inverse dynamics."""

from pathlib import Path
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.forces import every_force, on_joints
from nmsgarment.skeleton.osim.model import load


def inverse_dynamics(
    xml: str,
    coordinates: list[str],
    values: np.ndarray,
    wrench: np.ndarray,
    foot: str,
    joints: list[str],
    rate_hz: float,
    intervals: list[list[int]],
) -> dict[str, Any]:
    """Compute the torques at the `joints` in each of the `intervals`, from `values` of (time, coordinate).

    `wrench` acts on the body `foot`, about the origin. What the other foot bears does not reach this leg.
    """
    force = osim.ExternalForce()
    force.setName("ground_reaction")
    force.set_applied_to_body(foot)
    force.set_force_expressed_in_body("ground")
    force.set_point_expressed_in_body("ground")
    force.set_force_identifier("force_")
    force.set_torque_identifier("torque_")
    force.set_point_identifier("point_")
    loads = osim.ExternalLoads()
    loads.cloneAndAppend(force)
    loads.setDataFileName("loads.sto")
    loads.printToXML("loads.xml")
    load_columns = [f"{quantity}_{axis}" for quantity in ("force", "torque", "point") for axis in "xyz"]

    torque_nm = np.full((len(values), len(joints)), np.nan)
    for start, stop in intervals:
        time_s = np.arange(stop - start) / rate_hz
        _stage("motion.sto", coordinates, time_s, values[start:stop])
        _stage("loads.sto", load_columns, time_s, np.pad(wrench[start:stop], ((0, 0), (0, 3))))
        model = load(xml, muscles=False)
        for own in every_force(model):  # any that are outside the force set
            own.set_appliesForce(False)
        tool = osim.InverseDynamicsTool()
        tool.setModel(model)
        tool.setCoordinatesFileName("motion.sto")
        tool.setExternalLoadsFileName("loads.xml")
        tool.setStartTime(0.0)
        tool.setEndTime(float(time_s[-1]) + 1)
        tool.setResultsDir(".")
        tool.setOutputGenForceFileName("torque.sto")
        tool.run()
        table = osim.TimeSeriesTable("torque.sto")
        labels = {label.rpartition("_")[0]: label for label in table.getColumnLabels()}  # NAME_moment or NAME_force
        generalised = np.column_stack([table.getDependentColumn(labels[name]).to_numpy() for name in coordinates])
        torque_nm[start:stop] = on_joints(model, coordinates, values[start:stop], generalised, joints)
    return {"torque_nm": torque_nm}


def _stage(name: str, columns: list[str], time_s: np.ndarray, values: np.ndarray) -> None:
    """Write a table for the tool, in radians at full precision. `io.storage` would make the worker load the readers."""
    header = f"staged\nversion=1\nnRows={len(time_s)}\nnColumns={len(columns) + 1}\ninDegrees=no\nendheader\n"
    header += "\t".join(["time", *columns])
    np.savetxt(Path(name), np.column_stack([time_s, values]), delimiter="\t", header=header, comments="")
