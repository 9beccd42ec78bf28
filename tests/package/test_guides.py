"""Each how-to guide, followed from top to bottom in an empty folder. What it says of its result is checked."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from support import ROOT, nmsgarment, python, table

from nmsgarment import datasets

pytestmark = pytest.mark.slow
ADULTS = "2014007", "2014015", "2014019", "2014025"  # in place of all ten


@pytest.fixture
def follow(mirror, tmp_path, monkeypatch):
    """`follow(page)` saves its files and runs its commands and scripts. It returns their output and their names."""
    fewer = {
        file: place for file, place in datasets._files().items() if file.split("/")[1] in ADULTS or "dynamo" in file
    }
    studies = {
        path: tables
        for path, tables in datasets.studies.all_of(list(datasets._files())).items()
        if path.split("/")[1] in (*ADULTS, "study.toml")
    }
    monkeypatch.setattr(datasets, "_files", lambda: fewer)
    monkeypatch.setattr(datasets.studies, "all_of", lambda files: studies)
    monkeypatch.setattr(datasets, "_GITHUB", mirror)
    monkeypatch.chdir(tmp_path)

    def followed(page):
        printed, names = "", {}
        for before, kind, block in re.findall(
            r"(.*?)```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S
        ):
            if kind == "toml":
                Path(re.search(r"Save \w+ as `(.+?)`", before)[1]).write_text(block, "utf-8")
            elif "import opensim" in block:  # which must not share a process with CasADi
                printed += python("-c", block, cwd=tmp_path)
            elif kind == "python":
                exec(block, names)
            else:
                for line in block.splitlines():
                    ended = nmsgarment(*line.removeprefix("nmsgarment ").split())
                    assert ended.status == 0, ended.err
                    printed += ended.out
        return printed, names

    yield followed
    pyplot.close("all")


def test_compare_conditions(follow):
    printed, names = follow("compare-conditions.md")
    assert "fast minus preferred (4 subjects)" in printed
    masses_kg = dict(zip(ADULTS, (65, 67, 73.8, 80.5), strict=True))
    peaks = {
        trial: [
            -np.nanmin(table(Path("group", a, trial, "inverse_dynamics.sto"))["ankle_angle_r_moment"]) / masses_kg[a]
            for a in ADULTS
        ]
        for trial in ("preferred", "fast")
    }
    theirs = stats.ttest_rel(peaks["fast"], peaks["preferred"])
    for tests in (pd.read_csv("group/comparisons.csv"), names["tests"]):
        row = tests.set_index(["measure", "source"]).loc["peak_plantar_flexion_nm_kg", "inverse_dynamics"]
        assert [row["ci_low"], row["ci_high"], row["p"]] == pytest.approx(
            [*theirs.confidence_interval(), theirs.pvalue], 1e-3
        )
    assert len(names["tests"]) == 4
    assert len(pd.read_csv("group/spm.csv")) > 1000
    assert all(Path(file).is_file() for file in ("figure1.pdf", "group/figures/torques.svg", "group/figures/loads.pdf"))


def test_dynamometer(follow):
    printed, _ = follow("dynamometers.md")
    assert all(said in printed for said in ("EMG_TA", "Good:", "EMG for one direction only"))


def test_patient(follow):
    _, names = follow("patient.md")
    assert names["shares"]["patient"] > 1.1 * names["shares"]["control"]
    assert "Peak plantar flexion symmetry" in Path("legs/report.html").read_text("utf-8")


def test_without_plates(follow):
    printed, _ = follow("without-plates.md")
    assert all(said in printed for said in ("Nothing was fitted", "Ankle: good", "Knee: poor"))


def test_knee_loads(follow):
    _, names = follow("knee-loads.md")
    total = names["body_weights"].loc["peak_knee_contact_n_kg"]
    assert 2.5 < total["preferred"] < min(3.5, total["fast"])
    assert "Loads inside the leg" in Path("results/report.html").read_text("utf-8")


def test_across_people(follow):
    printed, names = follow("across-people.md")
    assert "population = " in printed
    ours, built_in = (names["scores"][name]["stance_r2"] for name in ("ours", "built-in"))
    assert ours[0] > 0.8
    assert not np.allclose(ours, built_in)


def test_opensim(follow):
    follow("opensim.md")
    ours, theirs = (table(Path("results", folder, "inverse_dynamics.sto")) for folder in ("fast", "opensim/fast"))
    joints = ["ankle_angle_r_moment", "knee_angle_r_moment"]
    assert np.nanmax(np.abs(theirs.select(joints).at(ours.time_s) - ours.select(joints).data)) < 1
