"""Windows of several studies, and scoring a user's own prediction."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, run_script

from nmsgarment import HillLayer, InputError, Study, StudyWindows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pooled(data, adult, quick):
    """Bipolar EMG, a left leg in a model whose knee has the other sign, and two synthetic garments."""
    brief = {"methods": {"hill": {"iterations": 3}}}
    studies = [Study.from_file(path, settings=brief) for path in (adult, data / "stanford-walk/study.toml", quick)]
    return studies, StudyWindows(studies, use="validate")


def test_windows_of_unlike_studies_make_one_batch_for_the_hill_layer(pooled):
    _, windows = pooled
    batch = next(iter(torch.utils.data.DataLoader(windows, batch_size=len(windows))))
    assert batch["study"].unique().tolist() == [0, 1, 2]
    assert batch["grid"]["shank"].shape == (len(windows), 150, 8, 8)
    assert torch.equal(batch["grid"]["shank"].flatten(1).any(dim=1), batch["has_grid"]["shank"])
    assert torch.equal(batch["envelopes"].any(dim=1), batch["has_signal"])
    assert torch.equal(batch["moment_arms"].any(dim=1).any(dim=-1), batch["has_muscle"])
    vastus = [muscle.name for muscle in windows.muscles].index("vas_med")
    assert (batch["moment_arms"][:, :, vastus, 1] < 0).all()  # it extends the knee in every model
    excitation = (0.3 * batch["envelopes"] @ batch["drive"]).clamp(0, 1)
    torque_nm = HillLayer(windows.muscles)(excitation, batch["lengths"], batch["moment_arms"], batch["parameters"])
    for study in range(3):
        scored = batch["mask"][..., 0] & (batch["study"] == study)[:, None]
        assert np.corrcoef(torque_nm[scored][:, 0].detach(), batch["reference"][scored][:, 0])[0, 1] > 0.6


def test_each_frame_with_a_reference_is_scored_in_one_window(pooled):
    studies, windows = pooled
    (row, _) = studies[0].fit().predict(studies[0].trial("fast")).score().itertuples()
    counted = sum(int(window["mask"][:, 0].sum()) for window in windows if window["study"] == 0)
    assert counted == pytest.approx(row.frames, abs=2)


def test_a_prediction_is_scored_with_each_studys_own_signs_and_never_sees_the_reference(pooled):
    studies, windows = pooled
    result = studies[1].fit().predict(next(trial for trial in studies[1].trials if trial.use == "validate"))

    def constant(batch):
        assert not {"reference", "mask"} & set(batch)
        return torch.tensor([-30.0, -10.0]).expand(*batch["lengths"].shape[:2], 2)

    scores = windows.score(constant, [1])
    expected = np.sqrt(np.nanmean((result.reference.data - [-30, -10]) ** 2, axis=0))  # flexion is positive there
    np.testing.assert_allclose(scores["rmse_nm"], expected, rtol=0.01)
    np.testing.assert_allclose(scores["hill_stance_r2"], result.score()["stance_r2"])
    with pytest.raises(InputError, match="gave the shape"):
        windows.score(lambda batch: batch["envelopes"], [0])


def test_a_result_scores_any_series_against_its_reference(pooled):
    study = pooled[0][0]
    result = study.fit().predict(study.trial("fast"))
    knee = result.reference.select(["knee_angle_r_moment"])
    (row,) = result.score(replace(knee, data=knee.data + 2)).itertuples()
    assert (row.joint, row.rmse_nm) == ("knee", pytest.approx(2))
    assert row.mean_curve_r2 == pytest.approx(result.score()["mean_curve_r2"][1], abs=0.01)
    with pytest.raises(InputError, match="Did you mean 'knee_angle_r_moment'"):
        result.score(replace(knee, channels=("knee_angle_r_momnt",)))
    with pytest.raises(InputError, match="known at no time"):
        result.score(replace(knee, start_s=99))


def test_the_short_script_trains_across_people(data, tmp_path):
    studies = [data / f"schreiber/{name}/study.toml" for name in ("2014015", "2014025", "2014030", "2014019")]
    assert "hill_stance_r2" in run_script("train_hybrid", *studies, "--out", tmp_path, "--steps", 100)
    scores = pd.read_csv(tmp_path / "metrics.csv").query("joint == 'ankle'")
    assert scores["study"].tolist() == [3, 3]
    assert scores["stance_r2"].min() > 0.7
    assert len((ROOT / "pipelines/train_hybrid.py").read_text("utf-8").splitlines()) < 60
