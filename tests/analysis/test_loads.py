"""The loads inside the leg and the hand-over, against OpenSim's own tools and a measured contact force."""

import os

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import ROOT, rms, table

from nmsgarment import Model, Study
from nmsgarment.io.toml import read_toml
from nmsgarment.runtime import resident, startup, worker

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tool():
    """Calls a function of benchmarks/opensim_tools.py, in a worker that can import it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT / "benchmarks"), os.environ["PYTHONPATH"]]))
        resident.end_idle(startup.WORKER)
        yield lambda name, **arguments: worker.call(f"opensim_tools:{name}", arguments)


@pytest.fixture(scope="module")
def implant(data, tmp_path_factory):
    """A left leg on the built-in model, in a lab whose up is z."""
    out = tmp_path_factory.mktemp("implant")
    return Study.from_file(data / "knee-implant/a/study.toml").run(out, torque="hybrid")[-1], out


@pytest.fixture(scope="module")
def patella(data, tmp_path_factory):
    """A right leg on Rajagopal's model, which has wrapping surfaces and a patella."""
    out = tmp_path_factory.mktemp("patella")
    settings = {"subject": {"model": "Rajagopal2016.osim"}}
    return Study.from_file(data / "rajagopal/walk.toml", settings=settings).run(out)[-1], out


@pytest.fixture(params=["implant", "patella"])
def either(request):
    return request.getfixturevalue(request.param)


def test_the_contact_force_is_opensims_joint_reaction(either, tool):
    result, out = either
    forces = result.muscle_forces
    given = {"given": list(forces.channels), "time_s": forces.time_s, "force_n": forces.data}
    theirs = tool("joint_reaction", folder=str(out / "opensim" / result.name), side=result.side[0], **given)
    ours_n = table(out / result.name / "joint_loads.sto").at(theirs["time_s"])
    known = np.isfinite(ours_n[:, 0])
    assert known.sum() > 50

    total_n = -theirs["load"][:, 1]
    outwards = 1 if result.side == "right" else -1
    medial_n = (total_n / 2 - outwards * theirs["load"][:, 3] / result.condyles_apart_m).clip(0, total_n)
    expected_n = np.column_stack([total_n, medial_n, total_n - medial_n])
    assert np.abs(ours_n[known, :3] - expected_n[known]).max() < 0.02 * total_n[known].max()
    assert np.nanmean(ours_n[:, 1]) > np.nanmean(ours_n[:, 2])  # walking loads the medial side


def test_opensim_repeats_the_inverse_dynamics_from_the_files(either, tool):
    result, out = either
    folder = out / "opensim" / result.name
    assert tool("inverse_dynamics", folder=str(folder))["succeeded"]
    ours = table(out / result.name / "inverse_dynamics.sto")
    theirs_nm = table(folder / "inverse_dynamics.sto").select(ours.channels).at(ours.time_s)
    known = np.isfinite(ours.data)
    assert len(ours.channels) == 5
    assert np.abs(theirs_nm - ours.data)[known].max() < 1


def test_opensim_loads_the_calibrated_muscles(either, tool):
    result, out = either
    loaded = tool("muscles", folder=str(out / "opensim"))
    for muscle in result.muscles:
        ours = [muscle.max_isometric_force_n, muscle.optimal_fibre_length_m, muscle.tendon_slack_length_m]
        assert list(loaded[muscle.name]) == pytest.approx(ours)


def test_the_contact_force_follows_the_implants(implant, data):
    result, _ = implant
    measured = table(data / f"knee-implant/a/{result.name}_contact.sto")
    errors_n = result.joint_loads.at(measured.time_s)[:, 0] - measured["total"]
    known = np.isfinite(errors_n)
    assert rms(errors_n) < 0.7 * measured["total"][known].std()
    assert np.mean(np.abs(errors_n[known]) < result.joint_load_margins.at(measured.time_s)[known, 0]) > 0.8


def test_fibres_and_tendons_add_up_to_the_muscles_lengths(patella):
    result, out = patella
    fibres_m, strains = (table(out / result.name / f"{name}.sto") for name in ("fibre_lengths", "tendon_strains"))
    for muscle in result.muscles:
        thickness_m = muscle.optimal_fibre_length_m * np.sin(muscle.pennation_rad)
        along_m = np.sqrt(fibres_m[muscle.name] ** 2 - thickness_m**2)
        whole_m = along_m + muscle.tendon_slack_length_m * (1 + strains[muscle.name])
        taut = strains[muscle.name] > 1e-3
        np.testing.assert_allclose(whole_m[taut], result.lengths.resample_like(fibres_m)[muscle.name][taut], atol=2e-4)

    moved_m = np.trapezoid(result.fibre_velocities.data, dx=1 / fibres_m.rate_hz, axis=0)
    np.testing.assert_allclose(moved_m, fibres_m.data[-1] - fibres_m.data[0], atol=1e-3)
    triceps_n = result.muscle_forces.select(["soleus_r", "gasmed_r", "gaslat_r"]).data.sum(axis=1)
    np.testing.assert_allclose(result.joint_loads["achilles_r"], triceps_n)


def test_the_power_of_the_muscles_that_pass_no_hip_reaches_the_joints(data):
    path = data / "padova-walk/bipolar.toml"
    only = {"methods": {"hill": {"muscles": ["soleus", "med_gas", "tib_ant", "vas_lat", "bifemsh"]}}}
    study = Study.from_file(path, settings=only)
    result = study.fit().predict(study.trials[0])
    of_muscles_w, of_joints_w = result.muscle_powers.data.sum(axis=1), result.joint_powers.data.sum(axis=1)
    assert np.nanmax(of_joints_w) > 100
    assert rms(of_muscles_w - of_joints_w) < 0.01 * np.nanmax(of_joints_w)


def test_without_plates_there_are_tendon_forces_and_no_contact_force(implant, data):
    _, out = implant
    path = data / "knee-implant/a/study.toml"
    study = Study.from_file(path, settings={"trial": [read_toml(path)["trial"][-1] | {"plates": []}]})
    result = Model.load(out / "model").predict(study.trials[0])
    assert result.joint_loads.channels == ("achilles_l", "patellar_tendon_l")


@pytest.mark.parametrize(
    "name", ["joint_loads", "fibre_lengths_m", "fibre_velocities", "joint_powers", "co_contraction", "joint_stiffness"]
)
def test_an_output_has_a_panel_for_each_channel(implant, name):
    result, _ = implant
    figure = result.plot(name)
    assert [axes.get_title("left") for axes in figure.axes] == list(getattr(result, name).channels)
    pyplot.close(figure)


@pytest.mark.parametrize("tendon", ["elastic", "stiff"])
def test_stiffness_is_the_slope_of_the_settled_torque(tendon):
    """Synthetic: steady envelopes in poses that are half a degree apart."""
    time_s = np.arange(0, 3, 0.01)
    ripple = 1e-7 * np.sin(40 * time_s)  # a flat channel would count as lost
    steady = pd.DataFrame(
        {"time": time_s} | {name: level + ripple for name, level in (("SOL", 0.3), ("TA", 0.2), ("VL", 0.4))}
    )
    moving = steady * np.column_stack([np.ones_like(time_s), *[np.sin(time_s) ** 2 * 2] * 3])
    centre = {"ankle_dorsiflexion": 0.0, "knee_flexion": 40.0}
    turned = [centre | {joint: centre[joint] + step} for joint in centre for step in (-0.25, 0.25)]
    trials = [{"name": "scale", "use": "calibrate", "motion": moving, "pose_deg": centre}]
    trials += [
        {"name": f"p{n}", "use": "validate", "motion": steady, "pose_deg": p} for n, p in enumerate([centre, *turned])
    ]
    study = Study.from_data(
        trials,
        subject={"mass_kg": 75, "height_m": 1.78, "side": "left"},
        bipolar={name: name for name in ("SOL", "TA", "VL")},
        emg={"signal": "envelope"},
        methods={"hill": {"tendon": tendon, "iterations": 0}},
    )
    model = study.fit()
    held, *around = (model.predict(trial) for trial in study.trials[1:])
    for index, (before, after) in enumerate((around[:2], around[2:])):
        joint = held.coordinates[index].name
        step_rad = after.kinematics[joint][-1] - before.kinematics[joint][-1]
        slope = (after.torque.data[-1, index] - before.torque.data[-1, index]) / step_rad
        assert abs(slope) > 1
        assert held.joint_stiffness.data[-1, index] == pytest.approx(-slope, rel=0.02)

    # The ankle has muscles on both sides, and the knee has only extensors.
    torques_nm = held.muscle_forces.data[-1] * held.moment_arms.select(held.muscle_forces.channels).data[-1, :, 0]
    weaker_nm = min(torques_nm.clip(0).sum(), -torques_nm.clip(max=0).sum())
    assert held.co_contraction.data[-1] == pytest.approx([2 * weaker_nm / np.abs(torques_nm).sum(), 0])
