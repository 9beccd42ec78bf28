"""Bad input gets one message and status 2, and changes nothing."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import edited, nmsgarment, series, table, write_trc

from nmsgarment.io import c3d, poly5, read, storage

BIPOLAR = {'name = "walk': 'emg = "emg.sto"\nname = "walk', "[garment.shank]": '[bipolar]\nEHL = "c0"\n[garment.shank]'}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def refused(quick, quick_run, tmp_path):
    def run(edits, *messages, options=()):
        out = shutil.copytree(quick_run, tmp_path / "out")
        study = edited(quick, tmp_path / "study.toml", edits)
        before = snapshot(tmp_path)
        ended = nmsgarment("run", study, "--out", out, *options)
        assert ended.status == 2
        (error,) = (line for line in ended.err.splitlines() if line.startswith("Error: "))
        assert all(message in error for message in messages), error
        assert snapshot(tmp_path) == before

    return run


@pytest.fixture
def left_out(quick, quick_run, tmp_path):
    """One trial's fault is a warning at the top, and the trial's earlier results do not stay."""

    def run(edits, trial, *messages):
        out = shutil.copytree(quick_run, tmp_path / "out")
        ended = nmsgarment("run", edited(quick, tmp_path / "study.toml", edits), "--out", out)
        assert ended.status == 0
        warning = ended.out.splitlines()[0]
        assert all(message in warning for message in (f"Warning: Left out: trial '{trial}'", *messages)), warning
        page = (out / "report.html").read_text("utf-8")
        assert page.index(messages[0]) < page.index('id="verdict"')
        assert str(tmp_path) not in page
        assert [path.parent.name for path in sorted(out.glob("*/torques.sto"))] == sorted(
            {"walk1", "walk2", "walk3"} - {trial}
        )
        assert trial not in [
            fitted["name"] for fitted in json.loads((out / "model/model.json").read_bytes())["fitted_on"]
        ]

    return run


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mass_kg", "mass_kgs", "study.toml: in subject, unknown key 'mass_kgs'. Did you mean 'mass_kg'?"),
        ("window_s", "window", "in trial 1, unknown key 'window'. Did you mean 'window_s'?"),
        ("iterations", "iteration", "Did you mean 'iterations'?"),
        ("iterations = 10", 'preset = "nope"', "'nope' is not a preset of hill"),
        ("mass_kg = 75.0", "", "subject.mass_kg is missing"),
        ("75.0", "75 kg", "not valid TOML"),
        ('"validate"', '"test"', "trial 3.use cannot be 'test'"),
        ('"calibrate"', '"validate"', "no trial calibrates"),
        ('name = "walk2"', 'name = "../walk2"', "cannot name a results folder"),
        ('name = "walk2"', 'name = "Walk1"', "two trials are named"),
        ("shank-8x8", "shank8x8", "Did you mean 'shank-8x8'?"),
        ("[6, 7]", "[6, 65]", "from 1 to 64"),
        ("SOL =", "SOLE =", "Did you mean 'SOL'?"),
        ("walk3.c3d", "absent.c3d", "absent.c3d: there is no such file"),
        (', thigh = "walk3_thigh.poly5"', "", "trial 'walk3' has no thigh EMG"),
        ("walk3_thigh", "walk3_shank", "gives two garments one file"),
        ('use = "calibrate"', 'use = "calibrate"\nforward = "-y"', "faces +y, away from -y"),
        ("[methods.hill]", '[[trial]]\nname = "m"\nuse = "mvc"\n[methods.hill]', "the trial has no file"),
        ("[methods.hill]", '[bipolar]\nEHL = "Fz1"\n[methods.hill]', "'Fz1' is in N, so it is not EMG"),
        ('use = "calibrate"', 'use = "calibrate"\nground_contact = false', "the subject loads a plate with that foot"),
        ("[methods.hill]", '[files."*.mat"]\nrate_hz = 9\n[methods.hill]', "no file fits"),
        ("walk3.c3d", "raw\\trial.c3d", "in 'single quotes'"),
        ("iterations = 10", "fibre_length_range = [1.4, 0.5]", "the range is empty"),
        ("[1.0, 2.4]", "[11.0, 12.4]", "Correct `window_s`"),
        ("[methods.hill]", "[emg]\nlatency_s = 30\n[methods.hill]", "does not overlap the markers"),
        ("[methods.hill]", '[markers]\nRKNE = "right_knee"\n[methods.hill]', "unknown place 'right_knee'"),
        ("[methods.hill]", '[bipolar]\nEHL = "Fx11"\n[methods.hill]', "walk1.c3d: there is no channel 'Fx11'. Did you"),
    ],
)
def test_faults_in_the_study_file(refused, old, new, message):
    refused({old: new}, message)


def test_an_unknown_method(refused):
    refused({}, "Did you mean 'cnn'?", options=["--envelopes", "cn"])


@pytest.mark.parametrize(("value", "message"), [(np.nan, "the EMG of EHL is NaN"), (0.25, "the EMG of EHL is flat")])
def test_nan_or_flat_bipolar_emg(refused, tmp_path, value, message):
    storage.write(tmp_path / "emg.sto", series(np.full(4000, value), 1000))
    refused(BIPOLAR, "emg.sto", message)


@pytest.mark.slow
def test_a_motion_file_with_no_motion(left_out):
    left_out({'"walk3.c3d"': '"walk3_shank.poly5"'}, "walk3", "holds no markers")


@pytest.mark.parametrize("trial", ["walk1", "walk3"])
@pytest.mark.slow
def test_a_flat_garment(left_out, quick, tmp_path, trial):
    raw = table(quick.with_name("walk3_shank.poly5"))
    poly5.write(tmp_path / "off.poly5", replace(raw, data=0 * raw.data))
    left_out({f"{trial}_shank": "off"}, trial, "off.poly5", "64 of 64 electrodes are bad")


@pytest.mark.slow
def test_missing_markers(left_out, quick, tmp_path):
    markers = read(quick.with_name("walk1.c3d")).markers
    write_trc(
        tmp_path / "few.trc", markers.select([name for name in markers.channels if name[1:] not in ("TOE", "MT5")])
    )
    left_out({"walk1.c3d": "few.trc"}, "walk1", "few.trc", "needs 1 of the markers RTOE, RMT5")


def test_a_trial_in_another_unit(refused, quick, tmp_path):
    markers = read(quick.with_name("walk1.c3d")).markers
    write_trc(tmp_path / "cm.trc", replace(markers, data=100 * markers.data))
    refused(
        {"walk1.c3d": "cm.trc", "walk2.c3d": "cm.trc"}, "cm.trc", "Correct the length unit", "No other trial is left"
    )


@pytest.mark.slow
def test_no_valid_contact(left_out, quick, tmp_path):
    file = read(quick.with_name("walk1.c3d"))
    left_only = replace(file.forces, data=file.forces.data * np.array([0, 1])[:, None])
    c3d.write(tmp_path / "missed.c3d", file.markers, left_only, file.plate_corners_m)
    left_out({"walk1.c3d": "missed.c3d"}, "walk1", "missed.c3d", "no valid contact of the right foot")


@pytest.mark.slow
def test_forces_on_another_clock(left_out, quick, tmp_path):
    file = read(quick.with_name("walk1.c3d"))
    c3d.write(tmp_path / "late.c3d", replace(file.markers, start_s=50), file.forces, file.plate_corners_m)
    left_out({'"walk1.c3d"': '"walk1.c3d"\nforces = "late.c3d"'}, "walk1", "late.c3d", "do not overlap the markers")


@pytest.mark.parametrize(
    "text", ["<OpenSim", '<OpenSimDocument Version="40000"><Model name="empty"/></OpenSimDocument>']
)
def test_a_model_that_opensim_cannot_use(refused, tmp_path, text):
    (tmp_path / "bad.osim").write_text(text)
    refused({"[subject]": '[subject]\nmodel = "bad.osim"'}, "bad.osim")


@pytest.mark.slow
def test_a_result_never_replaces_an_input(quick, tmp_path):
    storage.write(tmp_path / "emg.sto", series(np.random.default_rng(0).normal(size=4000), 1000))
    (tmp_path / "walk1").mkdir()
    (tmp_path / "emg.sto").rename(tmp_path / "walk1/envelopes.sto")
    study = edited(quick, tmp_path / "study.toml", BIPOLAR | {"emg.sto": "walk1/envelopes.sto"})
    before = snapshot(tmp_path)
    assert "a result would replace this" in nmsgarment("run", study, "--out", tmp_path).err
    assert snapshot(tmp_path) == before


def test_bad_folders(quick, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/walk1.c3d").write_text("somebody's recording")
    for arguments, message in [
        (["run", quick, "--out", tmp_path / "data/walk1.c3d"], "cannot be written"),
        (["run", tmp_path / "absent.toml", "--out", tmp_path], "cannot be read"),
        (["predict", tmp_path, quick, "--out", tmp_path], "no model.json"),
        (["demo", "--out", tmp_path], "not the demo's"),
    ]:
        ended = nmsgarment(*arguments)
        assert ended.status == 2
        assert message in ended.err


@pytest.mark.parametrize("name", ["CON", "nul.1", "com3"])
def test_a_trial_named_as_a_device_of_windows(refused, name):
    refused({'name = "walk1"': f'name = "{name}"'}, "Windows keeps it for a device")


@pytest.mark.parametrize("allocate", [lambda: np.empty(2**58), lambda: torch.empty(2**58)])
def test_memory_that_runs_out(quick, tmp_path, monkeypatch, allocate):
    monkeypatch.setattr("nmsgarment.study.fitting.fit", lambda *_: allocate())
    ended = nmsgarment("run", quick, "--out", tmp_path)
    assert (ended.status, ended.err.count("Error: the memory ran out")) == (2, 1)
