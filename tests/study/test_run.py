"""Whole studies on the public recordings. The Padova garment is semi-synthetic."""

import re

import numpy as np
import pandas as pd
import pytest
from support import edited, nmsgarment, rms, table

from nmsgarment.io import c3d, read


def held_out(study, out, *options):
    assert nmsgarment("run", study, "--out", out, *options).status == 0
    fibres = np.array(re.findall(r">(\d\.\d\d) to (\d\.\d\d)<", (out / "report.html").read_text("utf-8")), float)
    assert 0.4 <= fibres.min() < fibres.max() <= 1.5
    scores = pd.read_csv(out / "metrics.csv")
    return scores[scores["held_out"]].groupby("joint")[["r2", "stance_r2"]].min()


@pytest.fixture(scope="module")
def padova(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("padova")
    return out, held_out(data / "padova-walk/bipolar.toml", out)


@pytest.mark.slow
def test_padova_bipolar(padova):
    out, scores = padova
    peaks_nm = [-table(out / f"walk{n}/inverse_dynamics.sto")["ankle_angle_r_moment"].min() for n in range(1, 6)]
    print(f"peak plantar-flexion torque: {np.round(peaks_nm, 1)} N·m")
    assert 105 < min(peaks_nm) <= max(peaks_nm) < 140
    assert (scores["stance_r2"] >= [0.90, 0.80]).all()


@pytest.mark.parametrize("envelopes", ["pairs", "cnn"])
@pytest.mark.slow
def test_padova_garment(data, tmp_path, envelopes, request):
    scores = held_out(data / "padova-walk/garment.toml", tmp_path, "--envelopes", envelopes)
    assert (scores["stance_r2"] >= [0.87, 0.65]).all()
    request.applymarker(pytest.mark.xfail(reason="The knee misses its target: benchmarks/README.md, Known misses"))
    assert (scores["stance_r2"] >= [0.87, 0.77]).all()


@pytest.mark.parametrize("edits", [{}, {"# model": "model"}], ids=["built-in", "Rajagopal2016"])
@pytest.mark.parametrize(("task", "least"), [("run", [0.97, 0.93]), ("walk", [0.95, 0.75])])
@pytest.mark.slow
def test_rajagopal(data, tmp_path, task, least, edits, request):
    scores = held_out(edited(data / f"rajagopal/{task}.toml", tmp_path / "study.toml", edits), tmp_path)
    assert ("vaslat_r" in table(next(tmp_path.glob("*/muscle_forces.sto"))).channels) == bool(edits)
    if edits and task == "walk":
        assert (scores.min(axis=1) >= [0.94, 0.72]).all()
        request.applymarker(
            pytest.mark.xfail(reason="Both joints miss their targets: benchmarks/README.md, Known misses")
        )
    assert (scores.min(axis=1) >= least).all()


@pytest.mark.slow
def test_predict_without_force_plates_reproduces_the_held_out_torques(data, padova, tmp_path):
    study = data / "padova-walk/bipolar.toml"
    edits = {}
    for n in range(1, 6):
        file = read(study.with_name(f"Walking{n}.c3d"))
        c3d.write(tmp_path / f"m{n}.c3d", file.markers, None, None)
        file.analog.select(file.analog.channels[12:]).to_dataframe().to_csv(tmp_path / f"e{n}.csv")
        edits[f'"Walking{n}.c3d"'] = f'"m{n}.c3d"\nemg = "e{n}.csv"'
    ended = nmsgarment("predict", padova[0] / "model", edited(study, tmp_path / "s.toml", edits), "--out", tmp_path)
    assert "Not validated" in ended.out
    for walk in ("walk4", "walk5"):
        assert not (tmp_path / walk / "inverse_dynamics.sto").exists()
        predicted, ran = (table(folder / walk / "torques.sto") for folder in (tmp_path, padova[0]))
        np.testing.assert_allclose(predicted.time_s, ran.time_s)
        np.testing.assert_allclose(predicted.data, ran.data, atol=1e-6)


@pytest.mark.slow
def test_a_study_without_emg_stops_at_inverse_dynamics(data, tmp_path):
    ended = nmsgarment("run", data / "gait2392/kinetics.toml", "--out", tmp_path)
    assert ended.status == 0
    assert "no EMG" in ended.out
    assert not (tmp_path / "walk1/torques.sto").exists()
    assert len(table(tmp_path / "walk1/moment_arms_knee_angle_r.sto").channels) == 23
    # Scaling and marker placement are ours here, so this is looser than the match given OpenSim's own motion.
    ours = table(tmp_path / "walk1/inverse_dynamics.sto")
    stored = table(data / "gait2392/reference/InverseDynamicsOutput.sto").select(ours.channels).crop(0.5, 1.6)
    errors = rms(ours.at(stored.time_s) - stored.data, axis=0) / np.abs(stored.data).max(axis=0)
    print(f"from markers, RMS difference over peak: ankle {errors[0]:.1%}, knee {errors[1]:.1%}, hip {errors[2]:.1%}")
    assert (errors[:2] < [0.05, 0.15]).all()  # the hip is no check here: the stored model's centre is 34 mm behind ours
