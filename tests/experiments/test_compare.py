import pandas as pd
import pytest
from support import QUICK, edited, nmsgarment

from nmsgarment import Study


@pytest.mark.slow
def test_compare_writes_one_report_and_goes_on_after_a_failure(synthetic, tmp_path):
    study = edited(synthetic, synthetic.with_name("compared.toml"), extra=QUICK)
    with study.open("a") as file:
        file.write("[methods.nnmf]\ndorsiflexor_r = 0.9999\nplantar_flexor_r = 0.9999\nmost_rounds = 1\n")
    ended = nmsgarment("compare", study, "--out", tmp_path, "--envelopes", "pairs,edn,nnmf,auto")
    assert "Failed: nnmf+hill: the rules of `nnmf` name no muscle" in ended.out
    metrics, envelopes, sites = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("metrics", "envelopes", "sites"))
    of_auto = pd.read_csv(tmp_path / "auto+hill/metrics.csv")
    assert metrics[metrics["envelopes"] == "auto"]["r2"].tolist() == of_auto["r2"].tolist()
    assert envelopes[envelopes["method"] == "auto"]["cycle_r_squared"].median() > 0.95
    assert sites[sites["method"] == "auto"]["distance_to_pair"].median() < 0.8
    assert pd.read_csv(tmp_path / "synergies.csv")["method"].unique().tolist() == ["edn"]
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 5
    assert "Did you mean 'nnmf'" in nmsgarment("compare", study, "--out", tmp_path, "--envelopes", "nnfm").err


@pytest.mark.slow
def test_compare_skips_a_default_method_that_does_not_suit_and_scores_envelopes_before_training(quick, tmp_path):
    settings = {"emg": {"causal": True}, "methods": {"hybrid": {"fewest_steps": 20}, "edn": {"device": "cuda:99"}}}
    study = Study.from_file(quick, settings=settings)
    trained, staged = (
        study.compare(tmp_path, envelopes=methods, torque=[torque])
        for methods, torque in ((None, "hybrid"), (["pairs", "auto", "cnn"], None))
    )
    assert trained.failures["method"].tolist() == ["edn+hybrid", "nnmf+hybrid", "nnmf-knn+hybrid"]
    pd.testing.assert_frame_equal(trained.envelopes, staged.envelopes)
