"""End-to-end training. The garments are semi-synthetic or synthetic."""

import numpy as np
import pandas as pd
import pytest
from support import edited, run_script, series, table

from nmsgarment import Model, Study
from nmsgarment.evaluation.metrics import score
from nmsgarment.simulation.recorded import opened, write_garments
from nmsgarment.study.config.reading import read_study
from nmsgarment.study.saving import models
from nmsgarment.torque.hybrid import taught_and_held


def judged(study, model, truth, muscles):
    """The mean RMS error, and the envelopes' mean r² against the true drive."""
    errors_nm, r_squared = [], []
    for result in (model.predict(trial) for trial in study.trials if trial.use == "validate"):
        found = result.envelopes.crop(result.envelopes.start_s + 0.25, result.envelopes.end_s - 0.25)
        drive = table(truth / f"{result.name}_true_drive.csv").resample_like(found)
        r_squared += [score(found[muscle], drive[muscle]).r_squared for muscle in muscles]
        errors_nm.append(result.score()["rmse_nm"].mean() if result.torque else np.nan)
    return np.mean(errors_nm), np.mean(r_squared)


@pytest.mark.slow
def test_training_the_network_lowers_the_error_and_mends_misplaced_pairs(data, tmp_path):
    path = write_garments(opened(data / "padova-walk/bipolar.toml", None), tmp_path, 11, misplaced=1 / 3)
    methods = {"cnn": {"fewest_steps": 200}, "hill": {"iterations": 40}}
    study, truth = Study.from_file(path, settings={"methods": methods}), tmp_path / "truth"
    paired = [muscle for garment in read_study(path, {}).garment.values() for muscle in garment.pairs]

    def trained(**settings):
        model = Study.from_file(path, settings={"methods": methods | {"hybrid": settings}}).fit(torque="hybrid")
        return judged(study, model, truth, paired)

    (frozen_nm, _), (untaught_nm, _), (whole_nm, r_squared) = (
        trained(network_rate=0, network_share=0),  # with no second reading, and without the shared network
        trained(network_rate=1e-9, network_share=0),
        trained(),
    )
    assert whole_nm < 0.9 * frozen_nm
    assert whole_nm < 0.97 * untaught_nm  # so it is torque that helps, and not the second reading alone
    assert r_squared > judged(study, study.fit(envelopes="pairs", torque=None), truth, paired)[1] + 0.05


@pytest.mark.slow
def test_a_muscle_with_no_pair_is_read_and_a_wrong_pair_is_pointed_out(quick, tmp_path):
    pairs = {"TA = [6, 7], ": "", "PL = [22, 23]": "PL = [6, 7]"}
    steps = {"methods": {"cnn": {"fewest_steps": 200}, "hybrid": {"fewest_steps": 5}}}
    study = Study.from_file(edited(quick, tmp_path / "s.toml", pairs), settings=steps)
    (model := study.fit(torque="hybrid")).save(tmp_path / "model")
    result = Model.load(tmp_path / "model").predict(study.trial("walk3"))
    np.testing.assert_array_equal(result.torque.data, model.predict(study.trial("walk3")).torque.data)
    assert judged(study, model, quick.parent / "truth", ["TA"])[1] > 0.7
    assert any("With no pair for TA" in note for note in result.notes)
    assert any("disagree on PL" in note for note in result.notes)


@pytest.mark.slow
def test_the_script_and_the_convolutions_can_learn_too(quick, tmp_path):
    study = edited(quick, tmp_path / "s.toml", extra="[methods.hybrid]\nconvolution_share = 0.01\n")
    assert "synthetic" in run_script("train_hybrid", study, "--out", tmp_path, "--steps", 40)
    staged, hybrid = (Model.load(tmp_path / f"cnn+{name}/model") for name in ("hill", "hybrid"))
    assert staged.muscles != hybrid.muscles
    saved = [models.read(tmp_path / f"cnn+{name}/model") for name in ("hill", "hybrid")]
    weights = [model.envelopes.garments["shank"].state["network.1.weight"] for model in saved]
    assert not np.array_equal(*weights)
    errors = pd.read_csv(tmp_path / "metrics.csv").query("held_out").groupby("torque")["nrmse"].mean()
    assert errors["hybrid"] < errors["hill"]


@pytest.mark.parametrize(("seconds", "share", "held_s"), [(10, 0.15, 3), (8, 0.15, 0), (10, 0, 0)])
def test_what_decides_when_to_stop_is_no_part_of_the_start(seconds, share, held_s):
    taught, held = taught_and_held([(None, series(np.arange(100 * seconds)))] * 2, share)
    assert sum(np.isfinite(reference.data).sum() for _, reference in held) == 100 * held_s
    assert sum(np.isfinite(reference.data).sum() for _, reference in taught) == 100 * (2 * seconds - held_s)
    assert not any(np.isfinite(a.data + b.data).any() for (_, a), (_, b) in zip(taught, held, strict=False))
