import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support import ROOT, nmsgarment, series, table

from nmsgarment import AngleModel, AngleStudy, InputError, Model
from nmsgarment.angles.settings import AngleSettings
from nmsgarment.angles.study import parts_between
from nmsgarment.evaluation.metrics import score
from nmsgarment.garment.layout import Garment

BRIEF = {"fewest_steps": 30, "width": 4}


@pytest.fixture
def thigh(synthetic):
    truth = synthetic.parent / "truth/walk1_true_joints.csv"
    return AngleStudy.from_file(
        synthetic.with_name("walk1_thigh.poly5"), "knee_angle_r", target_file=truth, layout="thigh-8x8"
    )


@pytest.mark.slow
def test_the_command_on_a_real_knee(data, tmp_path):
    path = data / "uci-knee/5Nsen.txt"
    assert nmsgarment("angles", path, "--target", "FX", "--model", "3dcnn-bm", "--out", tmp_path).status == 0
    angles, degrees = table(tmp_path / "angles.sto"), np.loadtxt(path, skiprows=7, max_rows=13400)[:, 4]
    assert angles.channels == ("measured", "predicted")
    assert 0.8 * 13.4 + 0.19 < angles.start_s < 11.1
    np.testing.assert_allclose(angles["measured"][:200], degrees[np.round(1000 * angles.time_s[:200]).astype(int)])
    scores = pd.read_csv(tmp_path / "metrics.csv", index_col="model")["r2"]
    assert scores["3dcnn-bm"] == pytest.approx(score(angles["predicted"], angles["measured"]).r2, abs=1e-4)
    assert scores["3dcnn-bm"] > max(0.5, scores["ridge"])

    assert nmsgarment("predict", tmp_path / "model", path, "--out", tmp_path).status == 0
    again = table(tmp_path / "predicted.sto").at(angles.time_s)[:, 0]
    np.testing.assert_allclose(again[80:-80], angles["predicted"][80:-80], atol=0.5)  # the filters' edges differ
    with pytest.raises(InputError, match="a model of angles"):
        Model.load(tmp_path / "model")


@pytest.mark.slow
def test_the_test_part_touches_nothing_that_is_fitted(thigh):
    def changed(series):
        return replace(series, data=np.where(series.time_s[:, None] > 3.21, 7 * series.data + 1e-4, series.data))

    other = AngleStudy(changed(thigh.emg), changed(thigh.target), layout="thigh-8x8")
    first, second = (study.fit(settings=BRIEF | {"target_lowpass_hz": 5}).model for study in (thigh, other))
    np.testing.assert_array_equal(first.predict(thigh.emg).data, second.predict(thigh.emg).data)


def test_folds_share_no_sample(thigh):
    parts = parts_between(thigh.emg, thigh.target, np.linspace(0, 1, 6), AngleSettings.model_validate({}))
    np.testing.assert_array_equal(np.concatenate([emg.data for emg, _ in parts]), thigh.emg.data)


def test_the_three_data_sets_give_their_emg_and_their_target(data, tmp_path):
    db2 = {"emg": np.ones((4000, 12)), "glove": np.ones((4000, 22)), "acc": np.ones((4000, 36))}
    savemat(tmp_path / "db2.mat", db2 | {"restimulus": np.zeros((4000, 1)), "subject": 1})
    for path, target, expected in [
        (data / "uci-knee/7Nmar.txt", "flexo-extension", (1000, 8147, 4, "deg")),
        (data / "ninapro-db1/S1_A1_E1.mat", "glove_6", (100, 101014, 10, "")),
        (tmp_path / "db2.mat", "glove21", (2000, 4000, 10, "")),
        (data / "vastus-grid/otb_testfile.mat", "acquired data[ %(MVC)]", (2048, 66560, 64, "%(MVC)")),
    ]:
        study = AngleStudy.from_file(path, target)
        assert (study.emg.rate_hz, *study.emg.data.shape, study.target.units[0]) == expected


def test_the_wiring_of_the_real_grid_puts_alike_signals_side_by_side(data):
    study = AngleStudy.from_file(data / "vastus-grid/otb_testfile.mat", "75")
    garment = Garment.named("GR08MM1305")
    grid = garment.layout.grid(garment.electrodes(study.emg.crop(20, 21)).data)[:, 1:-1]
    straight, flipped = (np.mean((grid[..., :-1] - other[..., 1:]) ** 2) for other in (grid, grid[:, ::-1]))
    assert straight < 0.5 * flipped


@pytest.mark.slow
def test_random_pairs_beat_the_middle_pair_over_the_whole_garment(thigh, tmp_path):
    settings = {"fewest_steps": 150, "width": 8, "window_s": 0.25, "sample_rate_hz": 512}
    found = thigh.compare_placements(tmp_path, folds=2, settings=settings)
    errors = found.errors.groupby(["model", "condition"])["all_pairs_rmse"].mean()["tcn"]
    assert errors["random"] < errors["middle"]
    assert "too few cycles" in found.notes[0]
    assert len(pd.read_csv(tmp_path / "tests.csv")) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "FY"], "there is no channel 'FY'"),
        (["--model", "3dcnn"], "Did you mean '3dcnn-bm'?"),
        (["--window", "2"], "too short for a window of 2 s"),
        (["--layout", "13x5"], "4 channels do not fit a layout of 65"),
        (["--channels", "RF,FX"], "is among the EMG channels"),
        (["--model", "tcn", "--layout", "2x2", "--pair", "1,3"], "no valid pair"),
    ],
)
def test_bad_input(data, tmp_path, options, message):
    ended = nmsgarment("angles", data / "uci-knee/3Nmar.txt", "--target", "FX", "--out", tmp_path, *options)
    assert ended.status == 2
    assert re.search(rf"3Nmar.txt: .*{re.escape(message)}", ended.err)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/saved").glob("angles*")), ids=lambda folder: folder.name)
def test_a_saved_angle_model_predicts_as_it_did(folder):
    found = AngleModel.load(folder / "model").predict(folder.with_name("format1") / "grid.poly5")
    np.testing.assert_allclose(found.data, table(folder / "predicted.sto").data, atol=1e-3)


def test_a_model_from_a_grid_reads_one_sensor_with_another_gain_and_rate(tmp_path):
    def recorded(rate_hz, channels, seed):
        knee = np.sin(np.pi * np.arange(20 * rate_hz) / rate_hz) ** 2
        volts = 1e-4 * (0.1 + knee[:, None]) * np.random.default_rng(seed).normal(size=(len(knee), channels))
        return series(volts, rate_hz, unit="V"), series(knee, rate_hz)

    grid = AngleStudy(*recorded(1000, 6, 0), layout="3x2")
    grid.fit("tcn", settings={"fewest_steps": 100, "window_s": 0.2, "width": 4}).model.save(tmp_path / "model")
    sensor, knee = recorded(1259, 1, 1)
    columns = pd.DataFrame({"time": sensor.time_s, "RF (mV)": 7e3 * sensor["c0"]})
    columns.to_csv(tmp_path / "one.csv", index=False)
    columns.assign(**{"BF (mV)": 0.0}).to_csv(tmp_path / "two.csv", index=False)
    for file, options in (("one.csv", []), ("two.csv", ["--channel", "RF"])):
        assert nmsgarment("predict", tmp_path / "model", tmp_path / file, "--out", tmp_path, *options).status == 0
        predicted = table(tmp_path / "predicted.sto")
        assert np.sqrt(np.mean((predicted.data - knee.at(predicted.time_s)) ** 2)) < 0.6 * knee.data.std()
    flat = nmsgarment("predict", tmp_path / "model", tmp_path / "two.csv", "--out", tmp_path, "--channel", "BF")
    assert "the sensor's EMG is flat" in flat.err


def test_neither_the_target_nor_another_angle_is_taken_for_emg_and_another_unit_is_refused(tmp_path):
    values = np.random.default_rng(0).normal(size=(600, 5))
    columns = pd.DataFrame(values, columns=["Frame", "TA", "x", "hip", "y"]).assign(time=np.arange(600) / 100)
    columns.to_csv(tmp_path / "a.csv", index=False)
    study = AngleStudy.from_file(tmp_path / "a.csv", "y", target_file=tmp_path / "a.csv")
    assert study.emg.channels == ("TA", "x")
    with pytest.raises(InputError, match="times as large as in training"):
        study.fit("ridge").model.predict(replace(study.emg, data=1e3 * study.emg.data))
