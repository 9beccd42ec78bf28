"""A study of series and DataFrames, against the same study in files."""

import numpy as np
import pandas as pd
import pytest
from support import series, table

from nmsgarment import InputError, Study, read
from nmsgarment.study.config.reading import read_study
from nmsgarment.study.recordings.in_memory import recordings_of


@pytest.mark.slow
def test_dataframes_give_what_their_files_give(data):
    methods = {"hill": {"use_population": False}}  # which knows this runner by the files, and would leave them out
    folder, from_files = data / "rajagopal", Study.from_file(data / "rajagopal/run.toml", settings={"methods": methods})
    config = read_study(folder / "run.toml", {})
    forces = pd.read_csv(folder / "grf_run.mot", sep=r"\s+", skiprows=5)
    markers = read(folder / "motion_capture_run.trc").markers.to_dataframe() * 1000  # in mm, which their size tells
    trials = [
        entry.model_dump(include={"name", "use", "window_s"})
        | {"motion": markers.copy(), "forces": forces, "emg": pd.read_csv(folder / "emg_run_raw.csv")}
        for entry in config.trial
    ]
    subject = config.subject.model_dump() | {"static": read(folder / config.subject.static).markers}
    study = Study.from_data(trials, subject=subject, bipolar=config.bipolar, methods=methods)
    forces.iloc[:, 1:] = 0  # the study has its own copy
    found, expected = (each.fit().predict(each.trial("late")) for each in (study, from_files))
    np.testing.assert_allclose(found.reference.data, expected.reference.data, atol=0.01)
    np.testing.assert_allclose(found.torque.data, expected.torque.data, atol=0.1)
    assert found.held_out


def test_a_faulty_trial_is_left_out_and_one_that_was_fitted_is_not_held_out(quick, tmp_path, caplog):
    raw = table(quick.with_name("walk1_shank.poly5")).crop(1, 3)
    uses = {
        "first": ("calibrate", raw),
        "again": ("validate", raw.to_dataframe()),
        "off": ("validate", raw.select(raw.channels[:5])),
    }
    trials = [{"name": name, "use": use, "garment": {"shank": emg}} for name, (use, emg) in uses.items()]
    study = Study.from_data(trials, garment={"shank": {"layout": "shank-8x8", "pairs": {"TA": [6, 7]}}})
    assert [result.held_out for result in study.run(tmp_path, torque=None)] == [False, False]
    assert "Left out: trial 'off': off.garment.shank: its 5 channels do not fit" in caplog.text


@pytest.mark.parametrize("degrees", [False, True])
def test_joint_angles_in_either_unit_and_times_in_milliseconds(quick_run, degrees):
    angles = table(quick_run / "walk3/kinematics.mot")
    frame = angles.to_dataframe()
    turns = [name for name, unit in zip(angles.channels, angles.units, strict=True) if unit == "rad"]
    frame[turns] *= 180 / np.pi if degrees else 1
    frame = frame.reset_index(drop=True).assign(**{"time (ms)": 1000 * angles.time_s})
    tables = {"subject": {"side": "right", "mass_kg": 75, "height_m": 1.8}}
    tables["trial"] = [{"name": "walk", "use": "validate", "motion": frame}]
    recordings = recordings_of(tables)["right"]
    found = recordings.motion(recordings.config.trial[0])
    assert (found.start_s, found.rate_hz) == pytest.approx((angles.start_s, angles.rate_hz))
    np.testing.assert_allclose(found.data, angles.data)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.ones((50, 2)), "walk.emg: a ndarray has no times and no channel names"),
        (pd.DataFrame(np.ones((50, 2))), "walk.emg: it has no times"),
        (pd.DataFrame({"time": [0, 0.1, 0.2], "TA": list("abc")}), "more than numbers"),
        (pd.DataFrame({"time": pd.date_range("2020", periods=3), "TA": 1.0}), "its times are dates"),
        (series(np.ones((50, 2, 4))), r"the shape \(50, 2, 4\)"),
    ],
)
def test_data_that_cannot_be_used(given, message):
    with pytest.raises(InputError, match=message):
        Study.from_data([{"name": "walk", "use": "calibrate", "emg": given}], bipolar={"TA": "TA"})
