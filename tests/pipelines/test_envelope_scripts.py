import re

import pandas as pd
import pytest
from support import run_script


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
