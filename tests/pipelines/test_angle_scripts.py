import re

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support import run_script


@pytest.mark.slow
def test_weis_script(data, tmp_path):
    files = [data / f"uci-knee/{number}Nmar.txt" for number in (3, 4)]
    said = run_script("wei_synergies", *files, "--target", "5", "--out", tmp_path, "--steps", 3, "--models", "3dcnn-bm")
    assert len(pd.read_csv(tmp_path / "scores.csv")) == 4
    assert re.search(r"(?s)trustworthiness.*ANOVA of NRMSE: p = 0\.\d.*Tukey", said)


@pytest.mark.slow
def test_hodossys_script(tmp_path):
    time_s, rng = np.arange(5000) / 600, np.random.default_rng(0)
    knee = np.sin(np.pi * time_s * 1.5) ** 4
    savemat(tmp_path / "a.mat", {"emg": (0.2 + knee[:, None]) * rng.normal(size=(5000, 4)), "knee": knee, "fs": 600})
    said = run_script(
        "hodossy2023", tmp_path / "a.mat", "--target", "knee", "--layout", "2x2", "--out", tmp_path, "--steps", 1
    )
    assert said.count("wilcoxon_p") == 4
    assert len(pd.read_csv(tmp_path / "1-a/0.5s/consistency.csv")) == 5 * 4
