"""Asks OpenSim itself, in a worker process, for what the tests compare with."""

import os
import signal

import numpy as np
import opensim as osim

from nmsgarment.skeleton.osim.model import load, names, to_xml


def degroote_force(muscle, time_s, length_m, activation, elastic):
    """The tendon force of a DeGrooteFregly2016Muscle along a prescribed length, by OpenSim's own integrator."""

    def spline(values):
        function = osim.SimmSpline()
        for time, value in zip(time_s.tolist(), values.tolist(), strict=True):
            function.addPoint(time, value)
        return function

    model = osim.Model()
    block = osim.Body("block", 1, osim.Vec3(0), osim.Inertia(1))
    model.addBody(block)
    slider = osim.SliderJoint("slider", model.getGround(), block)
    slider.updCoordinate().setDefaultValue(float(length_m[0]))
    slider.updCoordinate().setPrescribedFunction(spline(length_m))
    slider.updCoordinate().setDefaultIsPrescribed(True)
    model.addJoint(slider)
    unit = osim.DeGrooteFregly2016Muscle()
    unit.setName("unit")
    unit.set_max_isometric_force(muscle["max_isometric_force_n"])
    unit.set_optimal_fiber_length(muscle["optimal_fibre_length_m"])
    unit.set_tendon_slack_length(muscle["tendon_slack_length_m"])
    unit.set_pennation_angle_at_optimal(muscle["pennation_rad"])
    unit.set_fiber_damping(muscle["damping"])
    unit.set_ignore_activation_dynamics(True)
    unit.set_ignore_tendon_compliance(not elastic)
    unit.addNewPathPoint("origin", model.getGround(), osim.Vec3(0))
    unit.addNewPathPoint("insertion", block, osim.Vec3(0))
    model.addForce(unit)
    controller = osim.PrescribedController()
    controller.addActuator(unit)
    controller.prescribeControlForActuator("unit", spline(activation))
    model.addController(controller)
    state = model.initSystem()
    manager = osim.Manager(model)
    manager.setIntegratorAccuracy(1e-8)
    manager.initialize(state)
    force_n = []
    for time in time_s.tolist():
        state = manager.integrate(time) if time else state
        model.realizeDynamics(state)
        force_n.append(unit.getTendonForce(state))
    return {"force_n": np.array(force_n)}


def built_in():
    model = load(None)
    return {
        "mass_kg": model.getTotalMass(model.initSystem()),
        "bodies": names(model.getBodySet()),
        "xml": to_xml(model),
    }


def open_table(path):
    table = osim.TimeSeriesTable(path)
    rows = osim.Storage(path).getSize()
    return {"columns": list(table.getColumnLabels()), "values": table.getMatrix().to_numpy(), "rows": rows}


def crash():
    os.kill(os.getpid(), signal.SIGSEGV)


def own_model(change, xml):
    """That model or the built-in one, with one thing that a user's model may say."""
    model = load(xml)
    knee = model.updCoordinateSet().get("knee_angle_r")
    if change == "prescribed":
        knee.setPrescribedFunction(osim.LinearFunction(-0.5, 0))
        knee.setDefaultIsPrescribed(True)
    elif change == "muscles":
        model.updMuscles().get("gasmed_r").set_appliesForce(False)
        model.updMuscles().get("soleus_r").set_ignore_tendon_compliance(True)
    elif change == "spring":
        spring = osim.SpringGeneralizedForce("ankle_angle_r")
        spring.setStiffness(57.3)
        spring.setViscosity(2)
        model.addForce(spring)
    elif change == "function":
        path = osim.FunctionBasedPath()
        posed = load(xml)
        state = posed.initSystem()
        length_m = posed.getMuscles().get("soleus_r").getLength(state)
        path.appendCoordinatePath(posed.getCoordinateSet().get("ankle_angle_r").getAbsolutePathString())
        path.setLengthFunction(osim.LinearFunction(0.045, length_m))
        model.updMuscles().get("soleus_r").set_path(path)
        model.finalizeFromProperties()
    elif change == "coupled":  # a shank that slides forwards as the knee bends, by a coordinate of its own
        joint = osim.CustomJoint.safeDownCast(knee.getJoint())
        slide = osim.Coordinate("knee_slide_r", osim.Coordinate.Translational, 0, -1, 1)
        joint.append_coordinates(slide)
        axis = joint.updSpatialTransform().updTransformAxis(3)
        axis.setCoordinateNames(osim.ArrayStr("knee_slide_r", 1))
        axis.set_function(osim.LinearFunction(1, 0))
        coupler = osim.CoordinateCouplerConstraint()
        coupler.setIndependentCoordinateNames(osim.ArrayStr("knee_angle_r", 1))
        coupler.setDependentCoordinateName("knee_slide_r")
        coupler.setFunction(osim.LinearFunction(-0.02, 0))
        model.addConstraint(coupler)
    return {"xml": to_xml(model)}
