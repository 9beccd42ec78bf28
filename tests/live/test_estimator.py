"""The causal estimator, on the synthetic study."""

from functools import cache

import numpy as np
import pytest
from support import rms, run_script

from nmsgarment import InputError, Model, Study
from nmsgarment.study.config.reading import read_study


@cache
def prepared(path, method="pairs"):
    study = Study.from_file(path, settings={"emg": {"causal": True}})
    model, trial = study.fit(envelopes=method), study.trial("walk3")
    offline = model.predict(trial)
    raw = {name: trial.emg(name).crop(0.5, 2.4) for name in ("shank", "thigh")}
    time_s = raw["shank"].time_s
    angles = offline.kinematics.select(model.live(2048).coordinates).at(time_s.clip(1.0, 2.4))
    return model, offline, {name: series.data for name, series in raw.items()}, angles


def streamed(model, emg, angles, size, dropped=()):
    live, parts = model.live(2048), []
    for first in (first for first in range(0, len(angles), size) if first not in dropped):
        block = {name: data[first : first + size] for name, data in emg.items()}
        parts.append(live.step(block, angles[first : first + size], first_sample=first))
    time_s, torque_nm = (np.concatenate([getattr(part, name) for part in parts]) for name in ("time_s", "torque_nm"))
    return 0.5 + time_s, torque_nm, [note for part in parts for note in part.notes]


@pytest.mark.parametrize("method", ["pairs", "cnn", "auto"])
@pytest.mark.slow
def test_live_equals_offline_with_causal_filters_whatever_the_block_size(quick, method):
    model, offline, emg, angles = prepared(quick, method)
    time_s, torque_nm, _ = streamed(model, emg, angles, 20)
    assert rms((torque_nm - offline.torque.at(time_s))[time_s > 1.3]) < 0.5
    for size in (7, 1000):
        np.testing.assert_array_equal(streamed(model, emg, angles, size)[1], torque_nm)


@pytest.mark.slow
def test_a_model_with_zero_lag_filters_runs_live_and_is_not_late(quick, quick_run):
    _, _, emg, angles = prepared(quick)
    model = Model.load(quick_run / "model")
    offline = model.predict(Study.from_file(quick).trial("walk3")).torque
    time_s, torque_nm, _ = streamed(model, emg, angles, 200)
    errors_nm = [rms((torque_nm - offline.at(time_s - lag_s))[time_s > 1.3]) for lag_s in (0, 0.037)]
    assert errors_nm[0] < min(0.5 * errors_nm[1], 0.05 * np.ptp(torque_nm))


@pytest.mark.slow
def test_hybrid_runs_live_with_its_second_reading(quick):
    _, _, emg, angles = prepared(quick)
    study = Study.from_file(quick, settings={"methods": {"hybrid": {"fewest_steps": 40}}})
    model = study.fit(torque="hybrid")
    time_s, torque_nm, _ = streamed(model, emg, angles, 200)
    offline_nm = model.predict(study.trial("walk3")).torque.at(time_s)
    assert rms((torque_nm - offline_nm)[time_s > 1.3]) < 0.06 * np.ptp(torque_nm)


@pytest.mark.parametrize("method", ["pairs", "auto"])
@pytest.mark.slow
def test_a_garment_that_is_turned_by_two_columns_is_corrected(quick, method):
    model, _, emg, angles = prepared(quick, method)
    turned = {name: np.roll(data, 16, axis=1) for name, data in emg.items()}
    live = model.live(2048)
    notes = live.redon(
        {name: np.roll(Study.from_file(quick).trial("walk3").emg(name).data, 16, axis=1) for name in emg}
    )
    assert all("turned by -2." in note or "turned by -1.9" in note for note in notes)
    usual_nm, wrong_nm = (streamed(model, given, angles, 500)[1] for given in (emg, turned))
    assert rms(live.step(turned, angles).torque_nm - usual_nm) < 0.3 * rms(wrong_nm - usual_nm)


def test_the_future_changes_nothing(quick):
    model, _, emg, angles = prepared(quick)
    cut = streamed(model, {name: data[:2000] for name, data in emg.items()}, angles[:2000], 500)[1]
    np.testing.assert_array_equal(streamed(model, emg, angles, 500)[1][: len(cut)], cut)


@pytest.mark.parametrize("method", ["pairs", "cnn"])
@pytest.mark.parametrize("value", [0.0, np.nan])
def test_it_survives_a_dying_electrode_and_a_dropped_block_and_says_so(quick, method, value):
    model, _, emg, angles = prepared(quick, method)
    _, sound_nm, _ = streamed(model, emg, angles, 40)
    electrode = read_study(quick, {}).garment["shank"].pairs["SOL"][0]
    dying = emg | {"shank": emg["shank"].copy()}
    dying["shank"][1500:, electrode - 1] = value
    _, torque_nm, notes = streamed(model, dying, angles, 40, dropped=[2400])
    assert f"Channel {electrode} of the shank failed, and is worked around." in notes
    assert "20 ms of samples were dropped." in notes
    assert 0 < rms(torque_nm - sound_nm) < 0.1 * np.ptp(sound_nm)


def test_a_long_gap_keeps_the_clock_and_misuse_is_explained(quick):
    model, _, emg, angles = prepared(quick)
    live, block = model.live(2048), {name: data[:100] for name, data in emg.items()}
    live.step(block, angles[0], first_sample=0)
    assert live.step(block, angles[0], first_sample=2048 * 3600).time_s[-1] == pytest.approx(3600.04)
    for attempt, message in [
        (lambda: live.step(block, angles[0], first_sample=0), "goes back"),
        (lambda: live.step({"shank": block["shank"]}, angles[0]), "has the shapes"),
        (lambda: live.step(block, angles[0, :2]), "hip_flexion_r"),
        (lambda: Study.from_file(quick).fit(torque=None).live(2048), "does not run live"),
        (lambda: live.redon(block), "at least 2 s"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


@pytest.mark.slow
def test_the_replay_script(quick):
    assert float(run_script("replay_live", quick, "walk3").split("ankle_angle_r_moment: R² ")[1][:5]) > 0.8
