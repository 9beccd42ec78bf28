"""Studies whose calibration has no force plates, or no lab at all. The people are real, and left out."""

import shutil
import tomllib

import numpy as np
import pytest
import tomli_w
from support import nmsgarment

from nmsgarment import InputError, Model, Study

pytestmark = pytest.mark.slow


def vermont(data, keys, walks=(1, 2, 5), **tables):
    """Vermont's walks with only these of their files. Walk 5 validates."""
    files = {"motion": "{}.trc", "forces": "{}_grf.mot", "emg": "{}_emg.csv", "imu": "{}_imu.csv"}
    trials = []
    for number in walks:
        name = f"walk{number}"
        named = {key: str(data / "vermont" / files[key].format(name)) for key in keys}
        trials.append({"name": name, "use": "validate" if number == 5 else "calibrate", **named})
    subject = {"mass_kg": 65.9, "side": "right", "static": str(data / "vermont/static.trc")}
    bipolar = tomllib.loads((data / "vermont/study.toml").read_text("utf-8"))["bipolar"]
    return {"subject": subject, "bipolar": bipolar, "trial": trials} | tables


def opened(tables):
    return Study.from_data(tables["trial"], **{name: table for name, table in tables.items() if name != "trial"})


@pytest.fixture(scope="module")
def in_the_lab(data):
    """The held-out walk with its inverse dynamics."""
    study = opened(vermont(data, ("motion", "forces", "emg")))
    return study.fit(torque=None).predict(study.trial("walk5"))


def test_init_drafts_a_study_with_no_plates_and_its_report_says_so(data, in_the_lab, tmp_path):
    for name in ("static.trc", "walk4.trc", "walk4_emg.csv", "walk5.trc", "walk5_emg.csv"):
        shutil.copyfile(data / "vermont" / name, tmp_path / name)
    assert nmsgarment("init", tmp_path, "--mass", 65.9).status == 0
    assert "No ground forces were found" in (tmp_path / "study.toml").read_text("utf-8")
    ended = nmsgarment("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert ended.status == 0
    assert "Nothing was fitted or validated" in ended.out
    assert "left out of that population" in (tmp_path / "out/report.html").read_text("utf-8")
    result = Model.load(tmp_path / "out/model").predict(Study.from_file(tmp_path / "study.toml").trial("walk5"))
    assert (in_the_lab.score(result.torque)["stance_r2"] > [0.85, 0.5]).all()
    assert np.isfinite(result.torque_margin.data).all()


@pytest.mark.parametrize("method", ["hill", "fused", "study"])
def test_a_reference_that_is_not_used_changes_nothing_and_the_band_is_wider(data, method):
    bare = opened(vermont(data, ("motion", "emg")))
    tables = vermont(data, ("motion", "forces", "emg"))
    calibrated = opened(tables)
    tables["trial"][:2] = vermont(data, ("motion", "emg"))["trial"][:2]
    scored = opened(tables)
    first, second = (study.fit(torque=method).predict(study.trial("walk5")) for study in (bare, scored))
    np.testing.assert_array_equal(first.torque.data, second.torque.data)
    assert "not-fitted" in [note.code for note in second.typed_notes]
    assert second.score()["band_coverage"].mean() > 0.75
    if method == "hill":
        margin = calibrated.fit().predict(calibrated.trial("walk5")).torque_margin
        assert np.nanmean(margin.data) < np.nanmean(second.torque_margin.data)
    if method == "study":  # which names no method
        assert second.score()["stance_r2"].min() > 0.5


def test_plates_that_are_in_the_file_can_be_done_without(adult):
    trials = tomllib.loads(adult.read_text("utf-8"))["trial"]
    study = Study.from_file(adult, settings={"trial": [trials[0] | {"plates": []}, trials[1]]})
    model = study.fit()
    assert model.predict(study.trial("preferred")).reference is None
    assert (model.predict(study.trial("fast")).score()["stance_r2"] > [0.85, 0.5]).all()
    with pytest.raises(InputError, match="choose `hybrid`"):
        study.fit(torque="direct")


def test_a_trial_with_no_plates_beside_one_with_plates_only_sets_the_scale(data):
    tables = vermont(data, ("motion", "forces", "emg"))
    del tables["trial"][0]["forces"]
    study = opened(tables)
    result = study.fit().predict(study.trial("walk5"))
    assert not {"not-fitted", "trial-left-out"} & {note.code for note in result.typed_notes}
    assert result.score()["stance_r2"][0] > 0.85


def test_standing_alone_gives_the_emg_no_scale(data):
    tables = vermont(data, ("motion", "emg"), walks=(1,))
    tables["trial"][0]["motion"] = tables["subject"]["static"]
    with pytest.raises(InputError, match="Add a walk at the subject's own speed"):
        opened(tables).fit()


def test_emg_two_sensors_mass_and_height_are_enough(data, in_the_lab, tmp_path):
    subject = {"mass_kg": 65.9, "side": "right", "static_imu": str(data / "vermont/static_imu.csv")}
    tables = vermont(data, ("emg", "imu"), subject=subject)
    with pytest.raises(InputError, match="Give mass_kg and height_m"):
        opened(tables).fit()
    subject["height_m"] = 1.75
    with pytest.raises(InputError, match="Choose `hybrid`"):
        opened(tables).fit(torque="direct")
    (tmp_path / "study.toml").write_text(tomli_w.dumps(tables), "utf-8")
    assert "Nothing was fitted" in nmsgarment("run", tmp_path / "study.toml", "--out", tmp_path / "out").out
    model = Model.load(tmp_path / "out/model")
    result = model.predict(Study.from_file(tmp_path / "study.toml").trial("walk5"))
    assert (in_the_lab.score(result.torque)["stance_r2"] > [0.8, 0.65]).all()
    angles = result.kinematics.resample_like(in_the_lab.kinematics)
    assert np.degrees(np.nanmean(abs(angles["knee_angle_r"] - in_the_lab.kinematics["knee_angle_r"]))) < 6
    assert model.live(250).joints == result.torque.channels
