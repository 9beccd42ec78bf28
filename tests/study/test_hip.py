"""The hip and the subtalar joint, and `assisted` for muscles without EMG. The recordings are real."""

import numpy as np
import pytest
from support import cached, nmsgarment, rms, table

from nmsgarment import InputError, Study
from nmsgarment.garment.names import muscle_of
from nmsgarment.io.toml import read_toml
from nmsgarment.signals.filters import lowpass

WITH_HIP = {"subject": {"coordinates": ["ankle_angle", "knee_angle", "hip_flexion"]}}
GLUTEI = {"bipolar": {"GMAX": "R_gluteus_maximus", "GMED": "R_gluteus_medius"}}


@pytest.mark.parametrize(
    ("label", "muscle"),
    [
        ("R_gluteus_maximus", "GMAX"),
        ("Gluet Med", "GMED"),
        ("gmed", "GMED"),
        ("Right Tensor fasciae latae", "TFL"),
        ("Sart", "SAR"),
        ("gracilis", "GRA"),
        ("addmagnus", "ADDM"),
        ("Right Adductor Longus", "ADDL"),
        ("GM", "GM"),
        ("gluteus minimus", ""),
    ],
)
def test_the_hips_emg_is_known_by_its_names(label, muscle):
    assert muscle_of(label)[0] == muscle


@pytest.mark.slow
def test_the_hips_inverse_dynamics_is_twentes_own(data):
    trial = {"name": "walk", "use": "calibrate", "motion": "walk45/ik.sto", "forces": "walk45/XLD.mot"}
    trial |= {"emg": "walk45/emgFilt.sto", "window_s": [20, 40]}
    study = Study.from_file(data / "twente/walk.toml", settings={"trial": [trial]})
    result = study.fit(torque=None).predict(study.trials[0])
    assert result.reference.channels == ("ankle_angle_r_moment", "knee_angle_r_moment")
    ours = result.inverse_dynamics.select(["hip_flexion_r_moment", "hip_adduction_r_moment"])
    theirs = table(data / "twente/walk45/id.sto").select(ours.channels)
    theirs_nm = lowpass(theirs, result.cutoff_hz).at(ours.time_s)  # they filtered nothing
    assert (rms(ours.data - theirs_nm, axis=0) < 0.1 * np.abs(theirs_nm).max(axis=0)).all()


@pytest.mark.slow
def test_the_built_in_hip_muscles_are_those_of_gait2392(data):
    poses = np.random.default_rng(0).uniform([-0.4, -0.3, -0.4], [1.5, 0.3, 0.4], (10, 3))
    hip = ["hip_flexion_l", "hip_adduction_l", "hip_rotation_l"]
    found = []
    for xml in (None, (data / "gait2392/gait2392_thelen2003muscle.osim").read_text("utf-8")):
        request = {"xml": xml, "joints": hip, "knee": "knee_angle_l"}
        muscles = {m["name"]: m for m in cached("nmsgarment.skeleton.osim.muscles:describe", request)["muscles"]}
        request = {"xml": xml, "coordinates": hip, "values": poses, "joints": hip}
        request["crossed"] = dict.fromkeys(sorted(muscles), hip)
        strengths = [muscles[name]["max_isometric_force_n"] for name in sorted(muscles)]
        found.append((sorted(muscles), strengths, cached("nmsgarment.skeleton.osim.muscles:geometry", request)))
    (names, strengths, ours), (their_names, their_strengths, theirs) = found
    assert (names, strengths, len(names)) == (their_names, their_strengths, 27)
    np.testing.assert_allclose(ours["lengths_m"], theirs["lengths_m"], atol=5e-4)
    np.testing.assert_allclose(ours["moment_arms_m"], theirs["moment_arms_m"], atol=5e-4)


@pytest.mark.slow
def test_the_glutei_that_init_finds_change_nothing_until_the_hip_is_named(adult, tmp_path):
    assert nmsgarment("init", adult.parent, "--out", tmp_path / "study.toml").status == 0
    assert GLUTEI["bipolar"].items() <= read_toml(tmp_path / "study.toml")["bipolar"].items()

    studies = [Study.from_file(adult, settings=settings) for settings in ({}, GLUTEI, GLUTEI | WITH_HIP)]
    plain, unused, with_hip = (study.fit().predict(study.trial("fast")) for study in studies)
    np.testing.assert_allclose(unused.torque.data, plain.torque.data, atol=1e-6)
    assert [note.signals for note in unused.typed_notes if note.code == "emg-unused"] == [("GMAX", "GMED")]

    assert {"glut_max1_r", "psoas_r"} <= set(with_hip.muscle_forces.channels)
    assert with_hip.score()["stance_r2"][2] > 0.5
    assert "slow-solver" not in {note.code for note in with_hip.typed_notes}
    # The hip's flexors have no EMG. Their torque must not end up in the rectus femoris.
    assert np.nanmax(with_hip.muscle_forces["rect_fem_r"]) < 1.5 * np.nanmax(plain.muscle_forces["rect_fem_r"])


@pytest.mark.slow
def test_emg_that_drives_no_muscle_changes_nothing_live(adult):
    torques_nm = []
    for settings in ({}, GLUTEI):
        study = Study.from_file(adult, settings=settings)
        raw = study.trial("fast").emg("bipolar")
        live = study.fit().live(raw.rate_hz)
        emg_v = raw.data
        torques_nm.append(live.step({"bipolar": emg_v}, np.zeros(len(live.coordinates))).torque_nm)
    assert np.ptp(torques_nm[0][:, 0]) > 10
    np.testing.assert_allclose(*torques_nm, atol=1e-6)


@pytest.mark.slow
def test_assisted_needs_no_emg_and_no_calibrate_trial(data, tmp_path):
    coordinates = ["ankle_angle", "subtalar_angle", "knee_angle", "hip_flexion", "hip_adduction"]
    trial = read_toml(data / "gait2392/kinetics.toml")["trial"][0] | {"window_s": [0.6, 1.3]}
    settings = {"subject": {"coordinates": coordinates}, "trial": [trial]}
    (result,) = Study.from_file(data / "gait2392/kinetics.toml", settings=settings).run(tmp_path, torque="assisted")
    assert len(result.score()) == 5
    assert (result.score()["r2"] > 0.95).all()
    assert np.ptp(result.kinematics["subtalar_angle_r"]) > np.radians(1)
    assert result.envelopes is None
    assert 1.5 < np.nanmax(result.joint_loads["knee_contact_r"]) / (72.6 * 9.81) < 4.5
    assert (
        nmsgarment("predict", tmp_path / "model", data / "gait2392/kinetics.toml", "--out", tmp_path / "p").status == 0
    )


def test_a_locked_coordinate_is_refused_and_not_taken_as_no_torque(quick, quick_run):
    subject = {"side": "right", "model": quick_run / "model/scaled.osim", "coordinates": ["subtalar_angle"]}
    trial = {"name": "walk", "use": "validate", "motion": quick.with_name("walk1.c3d")}
    with pytest.raises(InputError, match="subtalar_angle_r is locked"):
        Study.from_data([trial], subject=subject).fit()
