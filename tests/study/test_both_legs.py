"""Both legs in one study, and planar models."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from support import edited, nmsgarment, rms, table

from nmsgarment import InputError, Model, Study
from nmsgarment.io import storage
from nmsgarment.io.toml import read_toml
from nmsgarment.skeleton.chain import Chain

BOTH = {"subject": {"side": "both"}}


@pytest.fixture(scope="module")
def child(data, tmp_path_factory):
    """The two studies of the child with cerebral palsy, as one."""
    folder = data / "cerebral-palsy"
    trial = {"name": "gait", "use": "calibrate", "emg": str(folder / "gait_emg.mot")}
    tables = {"subject": {"side": "both", "model": str(folder / "planar.osim")}, "trial": [trial]}
    for side in ("right", "left"):
        alone = read_toml(folder / f"{side}.toml")
        tables[side] = {"bipolar": alone["bipolar"]}
        trial[side] = {key: str(folder / alone["trial"][0][key]) for key in ("motion", "reference")}
    path = tmp_path_factory.mktemp("child") / "child.toml"
    path.write_text(tomli_w.dumps(tables), "utf-8")
    return path


@pytest.mark.slow
def test_each_leg_is_what_its_own_study_gives(child, data, tmp_path):
    ended = nmsgarment("run", child, "--out", tmp_path)
    assert ended.status == 0
    assert "The left leg" in ended.out
    assert list(pd.read_csv(tmp_path / "metrics.csv")["side"]) == ["right", "right", "left", "left"]
    assert 'href="left/report.html"' in (tmp_path / "report.html").read_text("utf-8")
    for side in ("right", "left"):
        study = Study.from_file(data / f"cerebral-palsy/{side}.toml")
        alone = study.fit().predict(study.trial("gait"))
        np.testing.assert_allclose(table(tmp_path / side / "gait/torques.sto").data, alone.torque.data, atol=1e-6)
        assert {f"vasti_{side[0]}", f"gastroc_{side[0]}", f"hamstrings_{side[0]}"} <= set(alone.muscle_forces.channels)
        assert alone.score()["r2"][0] > 0.8

    (again,) = Study.from_file(child).predict(Model.load(tmp_path / "left/model"), tmp_path / "again")
    assert again.side == "left"


@pytest.mark.slow
def test_the_legs_share_one_scaling_and_one_inverse_kinematics(data, tmp_path, monkeypatch):
    solved, solve = [], Chain.inverse_kinematics
    monkeypatch.setattr(Chain, "inverse_kinematics", lambda *given, **keys: solved.append(1) or solve(*given, **keys))
    right, left = Study.from_file(data / "gait2392/kinetics.toml", settings=BOTH).run(tmp_path)
    assert len(solved) == 1
    np.testing.assert_array_equal(right.kinematics.data, left.kinematics.data)
    assert len({(tmp_path / side / "model/scaled.osim").read_bytes() for side in ("right", "left")}) == 1

    theirs = table(next((data / "gait2392/reference").glob("*ynamics*.sto")))
    for result in (right, left):
        errors_nm = theirs.select(result.reference.channels).at(result.reference.time_s) - result.reference.data
        assert rms(errors_nm, axis=0).max() < 0.1 * np.nanmax(np.abs(result.reference.data))


@pytest.mark.slow
def test_a_cohort_counts_two_legs_as_one_subject(child, tmp_path):
    tables = read_toml(child)
    gait = tables["trial"][0]
    ends_s = {side: table(Path(gait[side]["motion"])).time_s[[0, 60, -1]].tolist() for side in ("right", "left")}
    tables["trial"] = [
        gait | {"name": use, "use": use} | {side: gait[side] | {"window_s": s[n : n + 2]} for side, s in ends_s.items()}
        for n, use in enumerate(("calibrate", "validate"))
    ]
    (tmp_path / "child.toml").write_text(tomli_w.dumps(tables), "utf-8")
    assert nmsgarment("cohort", tmp_path / "child.toml", "--out", tmp_path / "out", "--jobs", 1).status == 0
    assert set(pd.read_csv(tmp_path / "out/metrics.csv")["subject"]) == {"child/right", "child/left"}
    assert pd.read_csv(tmp_path / "out/summary.csv")["subjects"].max() == 1


def test_what_takes_one_leg_says_how_to_choose(child):
    study = Study.from_file(child)
    with pytest.raises(InputError, match=r'study.legs\["right"\]'):
        study.fit()
    assert study.legs["left"].trial("gait").emg("bipolar").channels[0] == "RF"
    assert list(Study.from_file(child, settings={"subject": {"side": "left"}}).legs) == ["left"]


def test_two_legs_may_not_read_the_same_emg(adult):
    with pytest.raises(InputError, match="both legs would read the channel"):
        Study.from_file(adult, settings=BOTH)


def test_a_mistake_in_one_legs_table_names_that_leg(child, tmp_path):
    with pytest.raises(InputError, match=r"for the left leg, .*unknown key 'bipoler'"):
        Study.from_file(edited(child, tmp_path / "study.toml", {"[left.bipolar]": "[left.bipoler]"}))


def test_init_drafts_both_legs_from_the_channels_names(data, tmp_path):
    folder = data / "cerebral-palsy"
    emg = table(folder / "gait_emg.mot").select(["RSOL", "LSOL", "RGAS", "LGAS"])
    storage.write(tmp_path / "walk_emg.sto", replace(emg, channels=("soleus_r", "soleus_l", "gmax_r", "tibant_l")))
    storage.write(tmp_path / "walk_ik.mot", table(folder / "gait_right_ik.mot"))
    assert nmsgarment("init", tmp_path, "--side", "both", "--mass", 30, "--height", 1.4).status == 0
    tables = read_toml(tmp_path / "study.toml")
    assert tables["right"]["bipolar"] == {"SOL": "soleus_r", "GMAX": "gmax_r"}
    assert tables["left"]["bipolar"] == {"SOL": "soleus_l", "TA": "tibant_l"}
    assert list(Study.from_file(tmp_path / "study.toml").legs) == ["right", "left"]


@pytest.mark.slow
def test_a_planar_model_tracks_markers_on_plates(data):
    path = data / "gait2392/kinetics.toml"
    planar = Study.from_file(path, settings={"subject": {"model": str(data / "cerebral-palsy/planar.osim")}})
    flat, spatial = (study.fit().predict(study.trials[0]) for study in (planar, Study.from_file(path)))
    assert flat.inverse_dynamics.channels == spatial.inverse_dynamics.channels[:3]
    errors_nm = flat.inverse_dynamics.data - spatial.inverse_dynamics.at(flat.inverse_dynamics.time_s)[:, :3]
    assert rms(errors_nm, axis=0).max() < 4
    assert not [note for note in flat.typed_notes if note.severity == "warning"]
