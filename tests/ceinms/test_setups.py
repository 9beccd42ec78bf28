import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import nmsgarment, rms, table
from tracking import ceinms_objective

from nmsgarment import InputError
from nmsgarment.ceinms import calibration
from nmsgarment.ceinms.files import CeinmsSubject
from nmsgarment.ceinms.setups import Setup
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import storage


@pytest.fixture
def folder(data, tmp_path):
    return shutil.copytree(data / "ceinms-run", tmp_path / "run", copy_function=shutil.copyfile)


def change(path, old, new, count=-1):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, count))


def r2(out, folder):
    ours, wanted = table(out / "Torques.sto"), table(folder / "heldout/inverse_dynamics.sto")
    return np.array([score(ours[joint], wanted[f"{joint}_moment"]).r2 for joint in ours.channels])


@pytest.mark.parametrize(
    "case", ["uncalibrated_stiff", "calibrated_stiff", "uncalibrated_elastic", "calibrated_elastic"]
)
def test_execution_gives_ceinmss_own_outputs(data, tmp_path, case):
    assert "Note" not in nmsgarment("ceinms", data / f"ceinms-run/setup_{case}.xml", "--out", tmp_path).out
    for name, limit in {"Torques": 0.01, "MuscleForces": 0.1, "Activations": 1e-6, "FiberLenghts": 1e-6}.items():
        ours, theirs = (table(folder / f"{name}.sto") for folder in (tmp_path, data / "ceinms-run/expected" / case))
        assert (ours.channels, ours.start_s) == (theirs.channels, theirs.start_s)
        np.testing.assert_allclose(ours.data, theirs.data, atol=limit, rtol=0)


@pytest.mark.parametrize(
    ("tendon", "objective", "held_out"), [("stiff", 0.1826, [0.870, 0.910]), ("elastic", 0.0310, [0.988, 0.959])]
)
@pytest.mark.slow
def test_calibration_reaches_ceinmss_objective_and_held_out_score(folder, tmp_path, tendon, objective, held_out):
    said = nmsgarment("ceinms", folder / f"setup_calibrate_{tendon}.xml", "--out", tmp_path).out
    assert float(said.split(" to ")[1].split(".\n")[0]) < 1.02 * objective
    shutil.copy(tmp_path / f"calibrated_{tendon}.xml", folder)
    nmsgarment("ceinms", folder / f"setup_calibrated_{tendon}.xml", "--out", tmp_path)
    assert (r2(tmp_path, folder) > np.array(held_out) - 0.005).all()


def test_the_objective_is_ceinmss_own(data):
    setup = Setup(data / "ceinms-run/setup_calibrate_stiff.xml")
    theirs = CeinmsSubject(data / "ceinms-run/calibrated_stiff.xml").values
    assert setup.read_step(setup.task.all("calibrationSteps/step")[0]).objective(theirs) == pytest.approx(
        0.1826, abs=1e-4
    )


def test_groups_share_a_value_within_its_range_and_others_keep_theirs(folder, tmp_path):
    text = (folder / "calibration_stiff.xml").read_text()
    groups = "<muscleGroups><muscles>gasmed_r gaslat_r</muscles><muscles>soleus_r</muscles></muscleGroups>"
    parameter = f"""<parameter><name>tendonSlackLength</name>{groups}<relativeToSubjectValue><range>0.9 1.1</range>
        </relativeToSubjectValue></parameter><parameter><name>damping</name><global/><absolute><range>0.01 0.05</range>
        </absolute></parameter>"""
    (folder / "calibration_stiff.xml").write_text(
        text[: text.index("<parameter>")] + parameter + text[text.index("</parameterSet>") :]
    )
    nmsgarment("ceinms", folder / "setup_calibrate_stiff.xml", "--out", tmp_path)
    before, after = (
        CeinmsSubject(folder / "subject.xml").values,
        CeinmsSubject(tmp_path / "calibrated_stiff.xml").values,
    )
    factors = after["tendonSlackLength"] / before["tendonSlackLength"]
    assert factors[0] == pytest.approx(factors[1]) != pytest.approx(factors[2])
    assert (factors[3:] == 1).all()
    assert np.ptp(after["damping"]) == 0
    assert 0.01 <= after["damping"][0] <= 0.05
    assert "would replace" in nmsgarment("ceinms", _writing_over_its_subject(folder), "--out", folder).err


def _writing_over_its_subject(folder):
    change(folder / "setup_calibrate_stiff.xml", "calibrated_stiff.xml", "subject.xml")
    return folder / "setup_calibrate_stiff.xml"


@pytest.mark.parametrize("tendon", ["stiff", "elastic"])
@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_hybrid_mode_finds_a_planted_change_with_the_named_muscles_alone(folder, tmp_path, tendon, solver):
    def run(out):
        ended = nmsgarment(
            "ceinms", folder / f"setup_calibrated_{tendon}.xml", "--out", tmp_path / out, "--solver", solver
        )
        return ended.out, table(tmp_path / out / "Torques.sto"), table(tmp_path / out / "Activations.sto")

    change(folder / "heldout/trial.xml", "</inputData>", "<startStopTime>2.92 3.2</startStopTime></inputData>")
    change(folder / f"execution_{tendon}.xml", "<offline />", "<online />")
    _, open_nm, measured = run("open")
    change(folder / "excitationGenerator.xml", '"1">soleus_r', '"0.7">soleus_r')
    _, wanted_nm, planted = run("planted")
    change(folder / "excitationGenerator.xml", '"0.7">soleus_r', '"1">soleus_r')
    moments = tuple(f"{joint}_moment" for joint in wanted_nm.channels)
    storage.write(folder / "heldout/inverse_dynamics.sto", replace(wanted_nm, channels=moments, unit=""))
    weights = "<alpha>1</alpha><beta>0</beta><gamma>20</gamma><synthMTUs/><adjustMTUs>soleus_r vaslat_r</adjustMTUs>"
    change(folder / f"execution_{tendon}.xml", "<openLoop />", f"<hybrid>{weights}</hybrid>")
    said, found_nm, found = run("hybrid")
    assert "no prediction" in said
    assert rms(found_nm.data - wanted_nm.data) < 0.1 * rms(open_nm.data - wanted_nm.data)
    assert rms(found["soleus_r"] - planted["soleus_r"]) < 0.5 * rms(measured["soleus_r"] - planted["soleus_r"])
    np.testing.assert_allclose(found["gaslat_r"], measured["gaslat_r"], atol=1e-8)
    assert len(table(tmp_path / "hybrid/AdjustedEmgs.sto")) == 29


def test_the_later_releases_elements_are_accepted_and_named(folder, tmp_path):
    change(folder / "calibrated_stiff.xml", "</mtu>", "<activationScale>1</activationScale></mtu>")
    change(folder / "calibrated_stiff.xml", "</subject>", "<opensimModelFile>a.osim</opensimModelFile></subject>")
    change(folder / "execution_stiff.xml", "<offline />", "<stiffness />")
    said = nmsgarment("ceinms", folder / "setup_calibrated_stiff.xml", "--out", tmp_path).out
    assert "left out: <opensimModelFile>" in said
    assert "left out: <stiffness>" in said
    assert table(tmp_path / "MuscleForces.sto").data.min() == 0
    assert r2(tmp_path, folder) == pytest.approx([0.870, 0.910], abs=0.03)  # offline, and with forces below zero


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("subject.xml", "<subject>", '<!DOCTYPE s [<!ENTITY a "b">]><subject>', "defines XML entities"),
        ("subject.xml", "<c1>-0.5", "<c1>-0,5", "<c1> cannot be '-0,5'"),
        ("subject.xml", "0.165682", "9.5", "<pennationAngle> of gasmed_r is 9.5"),
        ("subject.xml", "</mtuSet>", "", "not valid XML"),
        ("execution_stiff.xml", "<stiff />", "<integrationElastic />", "<integrationElastic> in"),
        ("execution_stiff.xml", "<exponential />", "<piecewise />", "knee of <piecewise>"),
        ("excitationGenerator.xml", 'id="soleus_r"', 'id="sol"', "differ in the muscle sol"),
        ("heldout/trial.xml", "emg.mot", "../calibration/emg.mot", "slower or shorter"),
        ("heldout/trial.xml", "lengths.sto", "absent.sto", "absent.sto"),
    ],
)
def test_faults_are_explained(folder, tmp_path, file, old, new, message):
    change(folder / file, old, new, 1)
    ended = nmsgarment("ceinms", folder / "setup_uncalibrated_stiff.xml", "--out", tmp_path / "out")
    assert ended.status == 2
    assert message in ended.err


def test_an_exported_model_gives_nearly_the_same_torque(quick_run, folder, tmp_path):
    assert nmsgarment("export", quick_run / "model", "--out", folder, "--rate", 60).status == 0
    for path in (quick_run / "walk3").iterdir():
        shutil.copy(path, folder / "heldout")
    change(
        folder / "heldout/trial.xml",
        "emg.mot</excitationsFile>",
        "envelopes.sto</excitationsFile><startStopTime>1.1 2.3</startStopTime>",
    )
    change(folder / "heldout/trial.xml", "inverse_dynamics.sto", "torques.sto")
    ended = nmsgarment("ceinms", folder / "setup_uncalibrated_elastic.xml", "--out", tmp_path)
    theirs = table(tmp_path / "Torques.sto")
    ours = table(quick_run / "walk3/torques.sto").at(theirs.time_s)
    assert min(score(theirs.data[:, joint], ours[:, joint]).r2 for joint in (0, 1)) > 0.97, ended.out


def test_hybrid_mode_beats_ceinmss_own_result_by_its_own_objective(data, tmp_path):
    setup = data / "ceinms-hybrid/setup.xml"
    assert "not settled" not in nmsgarment("ceinms", setup, "--out", tmp_path / "whole").out
    assert ceinms_objective(setup, tmp_path / "whole") < ceinms_objective(setup, setup.with_name("expected"))
    assert "--iterations allows more" in nmsgarment("ceinms", setup, "--out", tmp_path / "cut", "--iterations", 1).out


def test_the_later_releases_penalty_keeps_the_named_fibres_in_its_range(folder, monkeypatch):
    monkeypatch.setattr(calibration, "_HOPS", 3)

    def soleus_and_others():
        (setup := Setup(folder / "setup_calibrate_stiff.xml")).calibrate(0)
        fibre = setup.model.run(setup.subject.values, setup.trials[0].excitation, setup.trials[0].lengths).fibre
        return fibre[:, list(setup.subject.muscles).index("soleus_r")], fibre

    free, _ = soleus_and_others()
    low, high = free.min() + 0.06, free.max() + 0.3
    penalty = f"<targets>soleus_r</targets><targetsType>normalisedFibreLength</targetsType><range>{low} {high}</range>"
    penalty = f"<penalty>{penalty}<weight>100</weight><exponent>2</exponent></penalty>"
    change(folder / "calibration_stiff.xml", "</objectiveFunction>", f"{penalty}</objectiveFunction>")
    held, fibres = soleus_and_others()
    assert held.min() > low - 0.005
    assert fibres.min() < low - 0.05 or fibres.max() > high + 0.05
    change(folder / "calibration_stiff.xml", "<targets>soleus_r", "<targets>soleus")
    with pytest.raises(InputError, match="soleus_r"):
        soleus_and_others()


def test_a_calibration_for_the_later_optimiser_is_named_as_that(folder, tmp_path):
    for path in folder.glob("calibration_*.xml"):
        path.write_text("<calibration><optimiser/><calibrationTargets/><trialSet>a.xml</trialSet></calibration>")
    setup = next(path for path in folder.glob("setup_*.xml") if "ceinmsCalibration" in path.read_text())
    assert (
        "<optimiser> and <calibrationTargets> are not supported" in nmsgarment("ceinms", setup, "--out", tmp_path).err
    )
