import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import QUICK, ROOT, nmsgarment, python, run_script, table

from nmsgarment.io import storage


@pytest.mark.slow
def test_the_validation_script(quick, tmp_path):
    python(ROOT / "pipelines/validate_torque.py", quick, "--csv", "scores.csv", cwd=tmp_path)
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert scores["trial"].tolist() == ["walk3", "walk3"]
    assert scores["stance_r2"].min() > 0.7


@pytest.mark.slow
def test_zondags_protocol_on_seated_joint_angles_with_no_markers(tmp_path):
    nmsgarment("simulate", "--out", tmp_path, "--tasks", "knee-extension,mvc", "--seconds", 6)
    folder = tmp_path / "subject01"
    lines = [
        line for line in (folder / "study.toml").read_text().splitlines() if "shank" not in line or "thigh" in line
    ]
    text = "\n".join(line for line in lines if "TA = " not in line).replace('static = "static.c3d"', "height_m = 1.75")
    for name in ("day1-knee-extension", "day1-knee-extension-again", "day2-knee-extension", "day1-mvc"):
        text = text.replace(f'shank = "{name}_shank.poly5", ', "").replace(f"{name}.c3d", f"{name}.mot")
        if name != "day1-mvc":
            joints = table(folder / f"truth/{name}_true_joints.csv").resample(50)
            degrees = np.column_stack([joints.data[:, 2:4], np.full(len(joints), 85)])
            channels = (*joints.channels[2:4], "hip_flexion_r")
            storage.write(
                folder / f"{name}.mot", replace(joints, data=np.radians(degrees), channels=channels, unit="rad")
            )
    brief = "".join(f"[methods.{m}]\nepochs = 8\nsample_rate_hz = 60\n" for m in ("direct", "hybrid-zondag"))
    notch = '[emg]\nmains_hz = "auto"\n'  # the preset has none, and the synthetic hum is as large as the seated EMG
    (folder / "seated.toml").write_text(f"{text}\n{notch}{brief}{QUICK}")
    run_script("zondag2021", folder / "seated.toml", "--out", tmp_path)
    found = pd.read_csv(tmp_path / "nrmse.csv")
    assert found.groupby("method")["day"].apply(list).to_dict() == {
        m: [1, 2] for m in ("direct", "hill", "hybrid-zondag")
    }
    assert found.query("method == 'direct' and day == 1")["nrmse"].item() < 30


def test_the_mixed_model_finds_a_planted_effect_and_no_other():
    rng, rows = np.random.default_rng(0), []
    for leg, level in enumerate(rng.normal(2, 0.5, 8)):
        for method, day, _ in np.ndindex(3, 2, 4):
            nrmse = np.exp(level + 0.4 * (method == 2) + rng.normal(0, 0.1))
            rows.append({"leg": leg, "method": "abc"[method], "day": day + 1, "nrmse": nrmse})
    tests = runpy.run_path(str(ROOT / "pipelines/zondag2021.py"))["contrasts"](pd.DataFrame(rows))
    assert ((tests["sidak_p"] < 1e-4) == (tests["second"] == "c")).all()
    assert tests["ratio"][1] == pytest.approx(np.exp(-0.4), abs=0.04)
