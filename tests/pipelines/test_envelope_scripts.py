import re

import pandas as pd
import pytest
import tomli_w
from skeletons import mechanics
from support import run_script

from nmsgarment import Study
from nmsgarment.io.toml import read_toml


@pytest.mark.parametrize(
    ("script", "methods"), [("simonetti2022", {"nnmf"}), ("rispens2024", {"cnn", "edn", "nnmf-knn"})]
)
@pytest.mark.slow
def test_the_papers_scripts(synthetic, tmp_path, script, methods):
    text = re.sub(r'\[garment.thigh\]\n.*\n.*\n|, thigh = "[^"]*"', "", synthetic.read_text("utf-8"))
    brief = (
        "[methods.hill]\niterations = 10\n[methods.cnn]\nsample_rate_hz = 200\n[methods.edn]\nsample_rate_hz = 200\n"
    )
    (study := synthetic.with_name(f"{script}.toml")).write_text(text + brief, "utf-8")
    said = run_script(script, study, "--out", tmp_path)
    assert set(pd.read_csv(tmp_path / "envelopes.csv")["method"]) == methods
    assert "synthetic" in said


def shank_alone(synthetic, name, calibration_s):
    """The demo's shank, with one calibrate trial of that window."""
    tables = read_toml(synthetic)
    del tables["garment"]["thigh"]
    for trial in tables["trial"]:
        del trial["garment"]["thigh"]
    tables["trial"][0]["window_s"] = calibration_s
    tables["trial"][1]["use"] = "validate"
    tables["methods"] = {"hill": {"iterations": 10}}
    (study := synthetic.with_name(f"{name}.toml")).write_text(tomli_w.dumps(tables), "utf-8")
    return study


@pytest.mark.slow
def test_nnmf_borrows_walking_for_a_calibration_of_two_cycles_and_says_so(synthetic, tmp_path):
    strikes_s = mechanics(Study.from_file(synthetic), ["walk1"])[0].foot_strikes_s
    study = shank_alone(synthetic, "two-cycles", [strikes_s[0] - 0.2, strikes_s[2] + 0.2])
    print(strikes_s)
    run_script("simonetti2022", study, "--out", tmp_path)
    held_out = pd.read_csv(tmp_path / "metrics.csv").query("held_out").groupby("envelopes")["trial"].nunique()
    assert held_out.to_dict() == {"pairs": 2, "nnmf": 1}

    opened = Study.from_file(study)  # by default it makes do with two cycles, and reads no validate trial
    model = opened.fit(envelopes="nnmf", torque=None)
    assert [model.predict(trial).held_out for trial in opened.trials] == [False, True, True]


@pytest.mark.slow
def test_simonettis_script_survives_a_method_that_fails(synthetic, tmp_path):
    study = shank_alone(synthetic, "no-cycles", [1.0, 2.4])
    tables = read_toml(study)
    tables["trial"] = [trial | {"foot_strikes_s": []} for trial in tables["trial"][:2]]
    study.write_text(tomli_w.dumps(tables), "utf-8")
    said = run_script("simonetti2022", study, "--out", tmp_path)
    assert "Failed: 1-no-cycles, nnmf+hill" in said
    assert "Third test" in said
