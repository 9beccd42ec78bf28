"""Trials with `angles` and `torques`: real recordings, and synthetic tables with a known answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import edited, nmsgarment, rms, table

from nmsgarment import InputError, Model, Study
from nmsgarment.io import storage
from nmsgarment.io.toml import read_toml

SUBJECT = {"mass_kg": 75, "height_m": 1.78, "side": "right"}
TIME_S = np.arange(0, 4, 0.002)


def on_dynamometer(name, use, angle_deg, torque_nm, joint="ankle_dorsiflexion", **keys):
    motion = pd.DataFrame({"time": TIME_S, "angle": angle_deg, "torque": torque_nm})
    trial = {"name": name, "use": use, "motion": motion, "angles": {joint: "angle"}, "torques": {joint: "torque"}}
    return trial | {"pose_deg": {"hip_flexion": 90} | ({} if "knee" in joint else {"knee_flexion": 90})} | keys


def analysed(*trials):
    study = Study.from_data(trials, subject=SUBJECT)
    return study.fit().predict(study.trials[-1])


def codes(result):
    return {note.code for note in result.typed_notes}


@pytest.fixture(scope="module")
def real(data):
    return data / "ta-dynamometer/study.toml"


@pytest.fixture(scope="module")
def ran(real, tmp_path_factory):
    out = tmp_path_factory.mktemp("dynamometer")
    assert nmsgarment("run", real, "--out", out).status == 0
    return out


def length_errors_m(result, real):
    fascicles = table(real.with_name(f"{result.name}_fascicles.sto"))
    return result.fibre_lengths_m.at(fascicles.time_s)[:, 0] - fascicles["length_m_1"]


def test_the_real_dynamometer_is_predicted_and_its_knee_is_unknown(ran):
    scores = pd.read_csv(ran / "metrics.csv").query("held_out")
    assert list(scores["joint"]) == ["ankle", "ankle"]
    assert (scores["r2"] > 0.96).all()
    reference = table(ran / "PL_0_02/inverse_dynamics.sto")
    assert np.isnan(reference["knee_angle_r_moment"]).all()
    at_rest = reference.at(np.array([2.0, 16.0]))[:, 0]  # the raw torque is -18 and -6 N·m
    assert np.abs(at_rest).max() < 2
    assert not (ran / "Pas_Long2Sho").exists()


def test_ultrasound_in_the_calibration_brings_held_out_fibres_nearer(real, ran):
    trials = read_toml(real)["trial"]
    for trial in trials[2:6]:
        trial |= {"ultrasound": f"{trial['name']}_fascicles.sto", "fascicles": {"tib_ant": "length_m_1"}}
    study = Study.from_file(real, settings={"trial": trials})
    without, scanned = (model.predict(study.trial("PL_0_02")) for model in (Model.load(ran / "model"), study.fit()))
    assert rms(length_errors_m(scanned, real)) < 0.6 * rms(length_errors_m(without, real))
    assert scanned.score()["r2"][0] > 0.96


@pytest.mark.slow
def test_a_reversed_torque_is_refused_in_calibration_and_named_in_prediction(real, ran, tmp_path):
    reversed_study = edited(real, tmp_path / "study.toml", {'"Torque" }': '"Torque", scale = -1 }'})
    ended = nmsgarment("run", reversed_study, "--out", tmp_path / "out")
    assert ended.status == 2
    assert "ankle torque" in ended.err
    assert "reversed" in ended.err
    notes = Model.load(ran / "model").predict(Study.from_file(reversed_study).trial("PL_0_02")).typed_notes
    assert any(note.code == "sign-reversed" and "`torques`" in note.remedy for note in notes)


def test_a_reversed_ankle_angle_is_named(real, ran, tmp_path):
    study = Study.from_file(edited(real, tmp_path / "study.toml", {"scale = -1": "scale = 1"}))
    model = Model.load(ran / "model")
    assert "sign-reversed" in codes(model.predict(study.trial("PL_0_02")))
    assert "sign-reversed" not in codes(model.predict(Study.from_file(real).trial("PL_0_02")))


@settings(max_examples=6)
@given(
    direction=st.sampled_from([("ankle_dorsiflexion", 1), ("ankle_plantar_flexion", -1)]),
    gravity_nm=st.floats(-15, 15),
    held_deg=st.floats(-25, 15),
)
def test_gravity_and_passive_tissue_are_taken_out_at_any_angle(direction, gravity_nm, held_deg):
    joint, sign = direction

    def relaxed_nm(dorsiflexion_deg):
        return gravity_nm * np.cos(np.radians(dorsiflexion_deg)) - 4 * np.exp(dorsiflexion_deg / 15)

    swept_deg, active_nm = np.linspace(-30, 20, len(TIME_S)), 30 * np.sin(np.pi * TIME_S / 4) ** 2
    passive = on_dynamometer("relaxed", "passive", sign * swept_deg, sign * relaxed_nm(swept_deg), joint)
    held = on_dynamometer("held", "validate", sign * held_deg, sign * (active_nm + relaxed_nm(held_deg)), joint)
    result = analysed(passive, held)
    expected_nm = np.interp(result.reference.time_s, TIME_S, active_nm)
    np.testing.assert_allclose(result.reference["ankle_angle_r_moment"], expected_nm, atol=0.1)
    np.testing.assert_allclose(np.degrees(result.kinematics["ankle_angle_r"]), held_deg, atol=1e-6)


def test_angles_that_no_passive_trial_reaches_are_not_scored():
    passive = on_dynamometer("relaxed", "passive", np.linspace(-30, 0, len(TIME_S)), -TIME_S)
    result = analysed(passive, on_dynamometer("far", "validate", np.linspace(-20, 20, len(TIME_S)), 10 * TIME_S))
    assert result.reference.end_s == pytest.approx(2.5, abs=0.1)  # where it passes 5°, give or take a step
    assert "frames-not-scored" in codes(result)


def test_knee_extension_has_the_models_sign_and_no_passive_trial_is_noted():
    result = analysed(on_dynamometer("held", "validate", -60.0, 20 * TIME_S, "knee_extension"))
    assert result.reference.at(2.0)[0, 1] == pytest.approx(40, abs=0.1)  # extension is positive in the built-in model
    assert np.degrees(result.kinematics["knee_angle_r"]) == pytest.approx(-60)
    assert "no-passive-trial" in codes(result)


def test_a_goniometer_alone_gives_the_free_legs_weight_and_no_hip():
    def held_at(flexion_deg):
        trial = on_dynamometer("held", "validate", flexion_deg, 0.0, "knee_flexion")
        return analysed(trial | {"torques": {}}).inverse_dynamics

    # By hand from the model's table: shank and foot are 5.27 of 75.2 kg, and their centre is 0.27 m from the knee.
    straight, bent = held_at(0.0), held_at(60.0)
    assert np.nanmean(straight["knee_angle_r_moment"]) == pytest.approx(5.26 * 9.81 * 0.27 * 1.03, rel=0.08)
    assert np.nanmean(bent["knee_angle_r_moment"]) == pytest.approx(np.nanmean(straight.data[:, 1]) / 2, rel=0.15)
    assert np.isnan(straight["hip_flexion_r_moment"]).all()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"angles": {"ankle_dorsiflexoin": "angle"}}, "Did you mean 'ankle_dorsiflexion'"),
        ({"pose_deg": {"ankle_plantar_flexion": 10}}, "one joint twice"),
        ({"ground_contact": True}, "no ground contact"),
        ({"use": "passive", "torques": {}}, "Add its `torques`"),
        ({"torques": {"ankle_dorsiflexion": {"channel": "torque", "scale": 0}}}, "Leave out what was not measured"),
        ({"angles": {"ankle_dorsiflexion": {"channel": "angle", "scale": 100}}}, "reaches 1000°"),
        ({"angles": {"knee_extension": "angle"}, "pose_deg": {}}, "sign of its angle seems reversed"),
        ({"angles": {"ankle_dorsiflexion": "angel"}}, "no channel 'angel'"),
    ],
)
def test_a_mistake_in_the_columns_is_named(keys, said):
    with pytest.raises(InputError, match=said):
        analysed(on_dynamometer("held", "validate", 10.0, TIME_S) | keys)


@pytest.mark.slow
def test_a_placeholder_of_zero_is_unknown_and_leaves_the_gastrocnemii_on(data, tmp_path):
    folder = data / "cerebral-palsy"
    torque = table(folder / "gait_right_id.sto")
    zeroed = replace(torque, data=np.where(np.equal(torque.channels, "knee_angle_r_moment"), 0.0, torque.data))
    storage.write(tmp_path / "zeroed.sto", zeroed)
    storage.write(tmp_path / "ankle.sto", torque.select(["ankle_angle_r_moment"]))

    results = []
    for reference in (folder / "gait_right_id.sto", tmp_path / "zeroed.sto", tmp_path / "ankle.sto"):
        trial = read_toml(folder / "right.toml")["trial"][0] | {"reference": str(reference)}
        results += Study.from_file(folder / "right.toml", settings={"trial": [trial]}).run(tmp_path / "out")
    whole, placeholder, absent = results
    np.testing.assert_allclose(placeholder.torque.data, absent.torque.data)
    assert np.nanmax(placeholder.muscle_forces["gastroc_r"]) > 0.7 * np.nanmax(whole.muscle_forces["gastroc_r"])
    assert list(placeholder.score()["frames"] > 0) == [True, False]
    assert {"torque-unknown", "joint-not-fitted"} <= codes(placeholder)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fused", "hybrid"])
def test_a_dynamometer_beside_gait_calibrates_one_model(adult, tmp_path, method):
    """The walks are real. The table is synthetic, and has only the ankle's torque."""
    effort = np.sin(np.pi * TIME_S / 4) ** 2
    noise = np.random.default_rng(0).normal(size=(len(TIME_S), 6)) * 1e-6
    channels = read_toml(adult)["bipolar"]
    loud = np.isin(list(channels), ["SOL", "GM"])
    columns = dict(zip(channels.values(), (noise * (1 + 60 * effort[:, None] * loud)).T, strict=True))
    pd.DataFrame({"time": TIME_S, "torque": 60 * effort} | columns).to_csv(tmp_path / "held.csv", index=False)
    held = {"name": "held", "use": "calibrate", "motion": str(tmp_path / "held.csv")}
    held |= {"pose_deg": {"knee_flexion": 10}, "torques": {"ankle_plantar_flexion": "torque"}}
    study = Study.from_file(adult, settings={"trial": [*read_toml(adult)["trial"], held]})
    _, fast, on_table = study.run(tmp_path / "out", torque=method)
    assert fast.score()["stance_r2"][0] > 0.7
    assert list(on_table.score()["frames"] > 0) == [True, False]
    assert on_table.score()["r2"][0] > 0.7


@pytest.mark.slow
def test_a_real_seated_task_has_a_band_of_its_own_size(data):
    study = Study.from_file(data / "uci-knee/seated6.toml")
    result = study.fit(torque="hybrid").predict(study.trial("late"))
    (scores,) = result.score().to_dict("records")
    assert scores["nrmse"] < 0.12
    assert 0.8 < scores["band_coverage"] < 0.97
