"""OpenSim's own tools on the files that a results folder hands over. These run in a worker process."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.model import names

_MODEL = "../calibrated.osim"
_RESERVE, _RESIDUAL = 1.0, 300.0  # optimal forces: a joint's reserve is dear, and the pelvis's is cheap


@contextmanager
def _inside(folder: str) -> Iterator[None]:
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def inverse_dynamics(folder: str) -> dict[str, Any]:
    """Run the setup file in a trial's folder under `opensim`, as a user would. It writes inverse_dynamics.sto there."""
    with _inside(folder):
        return {"succeeded": osim.InverseDynamicsTool("inverse_dynamics_setup.xml").run()}


def muscles(folder: str) -> dict[str, Any]:
    """Return the calibrated model's maximal force, optimal fibre length and tendon slack length, by muscle."""
    model = osim.Model(str(Path(folder, "calibrated.osim")))
    model.initSystem()
    return {
        muscle.getName(): [muscle.getMaxIsometricForce(), muscle.getOptimalFiberLength(), muscle.getTendonSlackLength()]
        for muscle in model.getMuscles()
    }


def joint_reaction(folder: str, side: str, given: list[str], time_s: np.ndarray, force_n: np.ndarray) -> dict[str, Any]:
    """Run the joint reaction analysis with the `given` muscles' forces, and none in the others.

    The motion is prescribed, since those forces alone would give other accelerations.
    """
    with _inside(folder):
        model = osim.Model(_MODEL)
        state = model.initSystem()
        motion = osim.Storage("kinematics.mot")
        model.getSimbodyEngine().convertDegreesToRadians(motion)
        splines = osim.GCVSplineSet(5, motion)
        for name in [c.getName() for c in model.getCoordinateSet() if not c.isConstrained(state)]:
            coordinate = model.updCoordinateSet().get(name)
            coordinate.setPrescribedFunction(splines.get(name))
            coordinate.setDefaultIsPrescribed(True)
            coordinate.setDefaultClamped(False)  # the model is first assembled at time 0, far outside the splines
        every = names(model.getActuators())  # the analysis ignores a file that lacks one
        header = f"forces\nversion=1\nnRows={len(time_s)}\nnColumns={len(every) + 1}\ninDegrees=no\nendheader\ntime\t"
        table = np.column_stack([time_s, force_n @ np.equal.outer(given, every)])
        np.savetxt("forces.sto", table, delimiter="\t", header=header + "\t".join(every), comments="")
        return _knee_load(model, side, "forces.sto", time_s[0], time_s[-1])


def static_optimisation(folder: str, side: str, start_s: float, end_s: float) -> dict[str, Any]:
    """Run static optimisation on the scaled model with reserves, and then the joint reaction analysis on its forces."""
    with _inside(folder):
        started_s = time.perf_counter()
        model = osim.Model("../../model/scaled.osim")
        # The analysis takes tendons as stiff, yet stops in any frame where it finds no balance for an elastic one.
        osim.DeGrooteFregly2016Muscle.replaceMuscles(model)
        for name in names(model.getMuscles()):
            model.updMuscles().get(name).set_ignore_tendon_compliance(True)
        state = model.initSystem()
        for name in [c.getName() for c in model.getCoordinateSet() if not c.isConstrained(state)]:
            actuator = osim.CoordinateActuator(name)
            actuator.setName(f"{name}_reserve")
            is_this_leg = name.endswith(f"_{side}")
            actuator.setOptimalForce(_RESERVE if is_this_leg else _RESIDUAL)
            model.updForceSet().cloneAndAppend(actuator)

        analysis = osim.StaticOptimization()
        analysis.setName("StaticOptimization")
        analysis.setUseMusclePhysiology(True)
        _analyse(model, analysis, start_s, end_s)
        found = _knee_load(model, side, "run_StaticOptimization_force.sto", start_s, end_s)
        return found | {"took_s": time.perf_counter() - started_s}


def _knee_load(model: Any, side: str, forces_file: str, start_s: float, end_s: float) -> dict[str, Any]:
    """Return the knee's load on the tibia, in the tibia's axes: the force, and the moment about the tibia's origin."""
    (knee,) = (name for name in names(model.getJointSet()) if name.endswith(f"knee_{side}"))
    analysis = osim.JointReaction()
    analysis.setName("JointReaction")
    analysis.setForcesFileName(forces_file)
    analysis.setJointNames(osim.ArrayStr(knee, 1))
    analysis.setOnBody(osim.ArrayStr("child", 1))
    analysis.setInFrame(osim.ArrayStr("child", 1))
    _analyse(model, analysis, start_s, end_s)
    table = osim.TimeSeriesTable("run_JointReaction_ReactionLoads.sto")
    force_n, moment_nm, point_m = np.split(table.getMatrix().to_numpy(), 3, axis=1)
    moment_nm = moment_nm + np.cross(point_m, force_n)  # OpenSim's is about the joint's own frame
    return {"time_s": np.array(table.getIndependentColumn()), "load": np.hstack([force_n, moment_nm])}


def _analyse(model: Any, analysis: Any, start_s: float, end_s: float) -> None:
    """Run one analysis through a setup file, which is the only way in which OpenSim's tool loads all its inputs."""
    model.finalizeConnections()
    model.printToXML("analysed.osim")
    analysis.setStartTime(start_s)
    analysis.setEndTime(end_s)
    tool = osim.AnalyzeTool()
    tool.setName("run")
    tool.setModelFilename("analysed.osim")
    tool.setCoordinatesFileName("kinematics.mot")
    tool.setExternalLoadsFileName("external_loads.xml")
    tool.setInitialTime(start_s)
    tool.setFinalTime(end_s)
    tool.setResultsDir(".")
    tool.updAnalysisSet().cloneAndAppend(analysis)
    tool.printToXML("analysis_setup.xml")
    osim.AnalyzeTool("analysis_setup.xml").run()
