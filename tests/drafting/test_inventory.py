"""`init` on folders as labs arrange them."""

import shutil
import tomllib
from dataclasses import replace

import pytest
from support import QUICK, nmsgarment, table

from nmsgarment import Study
from nmsgarment.io import poly5


def drafted(folder, tmp_path, *options):
    ended = nmsgarment("init", folder, "--out", tmp_path / "study.toml", *options)
    assert ended.status == 0, ended.err
    return tomllib.loads((tmp_path / "study.toml").read_text("utf-8")), ended.out


def arranged(tmp_path, files):
    for name, source in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, tmp_path / "in" / name)
    return tmp_path / "in"


def scores(tmp_path):
    settings = tomllib.loads(QUICK)
    results = Study.from_file(tmp_path / "study.toml", settings=settings).run(tmp_path / "out")
    assert not [note for note in results[0].notes if note.startswith("Left out")]
    return results[-1].score()


@pytest.mark.slow
def test_a_folder_per_trial(data, tmp_path):
    study, _ = drafted(data / "twente", tmp_path, "--mass", 58, "--height", 1.68)
    assert [trial["name"] for trial in study["trial"]] == ["run81", "walk36", "walk45"]
    for trial in study["trial"]:
        files = [trial[key].split("/")[-2:] for key in ("motion", "forces", "reference", "emg")]
        assert files == [[trial["name"], name] for name in ("ik.sto", "XLD.mot", "id.sto", "emgFilt.sto")]
    assert (study["subject"]["height_m"], len(study["bipolar"])) == (1.68, 9)


@pytest.mark.slow
def test_a_folder_per_device_with_a_file_per_sensor(data, tmp_path):
    source = data / "vermont"
    files = {"Vicon/static.trc": source / "static.trc", "Vicon/walk1.trc": source / "walk1.trc"}
    files |= {"AMTI/Walk01.mot": source / "walk1_grf.mot", "AMTI/Walk02.mot": source / "walk2_grf.mot"}
    files |= {f"BioStamp/{path.name}": path for path in (source / "as-exported").iterdir()}
    study, out = drafted(arranged(tmp_path, files), tmp_path, "--mass", 65.9)
    (trial,) = study["trial"]
    assert (trial["forces"], len(trial["emg"]), study["bipolar"]["GM"]) == (
        "in/AMTI/Walk01.mot",
        10,
        "medial_gastrocnemius_right",
    )
    assert len(trial["imu"]) == 4
    assert "FILL IN" not in out  # the sensors put the EMG on the markers' clock
    assert scores(tmp_path)["stance_r2"].min() > 0.8


@pytest.mark.parametrize("folder", ["schreiber/2014015", "stanford-walk"])
@pytest.mark.slow
def test_a_draft_runs_and_validates(data, tmp_path, folder):
    """Stanford's is one long trial, with a scaled model."""
    study, _ = drafted(data / folder, tmp_path, *(["--mass", 67] if "schreiber" in folder else []))
    assert [trial["use"] for trial in study["trial"]] == ["calibrate", "validate"]
    found = scores(tmp_path)
    assert found["held_out"].all()
    assert found["stance_r2"][0] > 0.7


@pytest.mark.slow
def test_unused_files_take_a_few_lines(data, tmp_path):
    study, out = drafted(data / "vermont", tmp_path, "--mass", 65.9)
    assert [trial["use"] for trial in study["trial"]] == ["mvc"] * 6 + ["validate"] * 3 + ["calibrate"] * 5 + [
        "validate"
    ] * 2
    assert out.count("Not used") == 1
    assert "FILL IN" not in out


def test_a_sagas_file_is_a_garment(synthetic, tmp_path):
    folder = arranged(tmp_path, {name: synthetic.with_name(name) for name in ("static.c3d", "walk1.c3d")})
    raw = table(synthetic.with_name("walk1_shank.poly5"))
    poly5.write(folder / "walk1_shank.poly5", replace(raw, data=raw.data[:, 3:], channels=("CREF", *raw.channels[4:])))
    assert drafted(folder, tmp_path)[0]["garment"] == {"shank": {"layout": "shank-8x8"}}


def test_inertial_files_join_their_trials_and_wearables_alone_make_one(data, tmp_path):
    for name in ("static*", "walk1*", "squats*"):
        for path in (data / "vermont").glob(name):
            shutil.copyfile(path, tmp_path / path.name)
    assert nmsgarment("init", tmp_path, "--mass", 66).status == 0
    study = tomllib.loads((tmp_path / "study.toml").read_text("utf-8"))
    assert study["subject"]["static_imu"] == "static_imu.csv"
    trials = {trial["name"]: (trial["use"], trial["imu"]) for trial in study["trial"]}
    assert trials == {"squats": ("validate", "squats_imu.csv"), "walk1": ("calibrate", "walk1_imu.csv")}
