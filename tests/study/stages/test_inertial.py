"""Vermont's real wearables, against its markers and plates."""

import re

import numpy as np
import pandas as pd
import pytest
import tomli_w
import wearables
from scipy.spatial.transform import Rotation
from support import QUICK, rms, table

from nmsgarment import InputError, Study, read
from nmsgarment.simulation.study import Planned, write_subject


@pytest.fixture(scope="module")
def measured(data, worn):
    lab = Study.from_file(data / "vermont/study.toml")
    return {name: worn[1].predict(lab.trial(name)) for name in wearables.WALKS}


def later(worn, tmp_path, change, *, standing=False, **keys):
    """Walk 5 in a study of its own, with its sensors' table changed."""
    _, model, folder = worn
    for name in ("walk5", "static"):
        change(pd.read_csv(folder / f"{name}_imu.csv")).to_csv(tmp_path / f"{name}.csv", index=False)
    trial = {"name": "walk5", "use": "validate", "emg": str(folder / "walk5_emg.csv"), "imu": "walk5.csv", **keys}
    tables = {"bipolar": {m: m for m in table(folder / "walk5_emg.csv").channels}, "trial": [trial]}
    tables |= {"subject": {"side": "right", "static_imu": "static.csv"}} if standing else {}
    (tmp_path / "later.toml").write_text(tomli_w.dumps(tables))
    return model.predict(Study.from_file(tmp_path / "later.toml").trial("walk5"))


def turned(seed):
    def change(rows):
        for triple, turn in enumerate(
            np.repeat(Rotation.random(2, rng=np.random.default_rng(seed)).as_matrix(), 2, axis=0)
        ):
            rows.iloc[:, 1 + 3 * triple : 4 + 3 * triple] = (
                rows.iloc[:, 1 + 3 * triple : 4 + 3 * triple].to_numpy() @ turn
            )
        return rows

    return change


def swapped(rows):
    return rows.set_axis([*rows.columns[:1], *rows.columns[7:], *rows.columns[1:7]], axis=1)


def test_held_out_walks_from_wearables_alone(worn, measured):
    study, model, folder = worn
    results = [model.predict(study.trial(name)) for name in measured]
    rows = [wearables.against(result, measured[result.name]) for result in results]
    ankle_deg, knee_deg, ankle_r2, knee_r2, *_, in_band = np.median(rows, axis=0)
    assert (ankle_deg < 6, knee_deg < 5, ankle_r2 > 0.94, knee_r2 > 0.87, in_band > 0.85) == (True,) * 5
    for result, lab in zip(results, measured.values(), strict=True):
        assert result.held_out
        assert not result.flagged
        assert any("the ankle's angle is estimated" in note for note in result.notes)
        assert np.abs(np.subtract(result.foot_strikes_s, lab.reference.time_s[lab.stance][0])).min() < 0.03
        ours, theirs = (r.torque_margin.resample_like(lab.reference).data[lab.stance] for r in (result, lab))
        assert np.mean(ours - theirs) > 0.1
    assert "Torque from the wearables alone" in (folder / "out/report.html").read_text("utf-8")
    assert len(pd.read_csv(folder / "out/without_motion.csv")) == 8


def test_the_treadmill_walk_has_the_gyroscopes_strides_and_other_tasks_are_flagged(worn):
    study, model, folder = worn
    strides, gyroscope = (
        pd.read_csv(folder / "out/treadmill_walk/strides.csv"),
        table(folder / "treadmill_walk_imu.csv"),
    )
    spectrum = np.abs(np.fft.rfft(gyroscope["shank_gyr_z"], 2**18))[:1200]  # to 1.14 Hz, under the second harmonic
    assert strides["duration_s"].mean() == pytest.approx(2**18 / gyroscope.rate_hz / spectrum.argmax(), rel=0.02)
    assert len(strides) == 23
    assert 0.55 < (strides["stance_s"] / strides["duration_s"]).median() < 0.68
    results = [model.predict(study.trial(name)) for name in wearables.OTHERS]
    assert [result.flagged for result in results] == [False, True, True]
    assert not any("disagrees" in note for result in results for note in result.notes)
    first, last = (results[0].kinematics.crop(*np.take(results[0].foot_strikes_s, ends)) for ends in ((0, 5), (-6, -1)))
    assert np.degrees(abs(first.data.mean(axis=0) - last.data.mean(axis=0))).max() < 2


def test_wearables_as_they_were_exported_are_put_on_the_cameras_clock(worn, tmp_path):
    study, model, _ = worn
    files = {"emg": "as-exported/walk1.*.elec.csv", "imu": ["as-exported/*.accel.csv", "as-exported/*.gyro.csv"]}
    result = model.predict(Study.from_file(wearables.variant(tmp_path, {"walk1": files})).trial("walk1"))
    (found_s,) = re.findall(r"0 s is (\S+) s on the clock of the inertial sensors and the bipolar", str(result.notes))
    assert float(found_s) == pytest.approx(wearables.CAMERAS_ZERO_S, abs=0.01)
    assert rms(result.torque.data - model.predict(study.trial("walk1")).torque.at(result.torque.time_s)) < 1


@pytest.mark.parametrize(("seed", "keys"), [(0, {"donning": 2}), (1, {"standing": True}), (2, {})])
def test_sensors_that_were_put_on_again_at_any_angle(worn, measured, tmp_path, seed, keys):
    result = later(worn, tmp_path, turned(seed), **keys)
    assert "placed anew" in str(result.notes)
    ankle_deg, knee_deg, ankle_r2, knee_r2, *_ = wearables.against(result, measured["walk5"])
    assert (ankle_deg < 4, knee_deg < 4, ankle_r2 > 0.93, knee_r2 > 0.87) == (True,) * 4


@pytest.mark.parametrize("keys", [{}, {"donning": 2}])
def test_swapped_sensors_are_named(worn, tmp_path, keys):
    with pytest.raises(InputError, match="seem to be swapped"):
        later(worn, tmp_path, swapped, **keys)


def test_a_new_donning_with_no_strides_is_refused_and_a_dropout_costs_only_its_time(worn, measured, tmp_path):
    with pytest.raises(InputError, match="no walk shows how they sit"):
        later(worn, tmp_path, lambda rows: rows[:200], donning=2)
    result = later(worn, tmp_path, lambda rows: rows[~rows.iloc[:, 0].between(2.0, 2.4)])
    assert np.isnan(result.torque.at(2.2)).all()
    assert wearables.against(result, measured["walk5"])[1] < 5


def test_a_run_alone_places_no_sensors(worn, tmp_path):
    study = Study.from_file(wearables.variant(tmp_path, {"treadmill_run": {"donning": 2}}))
    with pytest.raises(InputError, match="no walk shows how they sit"):
        worn[1].predict(study.trial("treadmill_run"))


@pytest.mark.slow
def test_a_calibration_trial_with_swapped_sensors_or_another_trials_is_left_out(worn, tmp_path):
    path = wearables.variant(tmp_path, {"walk2": {"imu": "squats_imu.csv"}}, methods={"hill": {"iterations": 0}})
    swapped(pd.read_csv(tmp_path / "walk1_imu.csv")).to_csv(tmp_path / "walk1_imu.csv", index=False)
    study = Study.from_file(path)
    notes = study.fit().predict(study.trial("walk5")).notes
    assert re.search("Left out: trial 'walk1'.*swapped", notes[0])
    assert re.search("Left out: trial 'walk2'.*does not turn as its markers", notes[1])


@pytest.mark.slow
def test_a_foot_sensor_measures_the_ankle_and_a_simulated_second_day_is_placed(tmp_path):
    plan = [
        Planned("walk", "walk", "calibrate", 4),
        Planned("run", "run", "validate", 8),
        Planned("later", "walk", "validate", 4, 2),
    ]
    path = write_subject(tmp_path, 3, plan, segments=["shank"], sensors=True)
    for name in ("walk", "run"):  # a foot sensor that gives its orientation, from the true angles
        rows, truth = pd.read_csv(tmp_path / f"{name}_imu.csv"), table(tmp_path / f"truth/{name}_true_joints.csv")
        ankle, knee = (
            read(tmp_path / f"{name}.c3d")
            .markers.select(["RANK", "RKNE"])
            .at(rows.iloc[:, 0].to_numpy())
            .swapaxes(0, 1)
        )
        pitch_rad = np.arctan2(*((ankle - knee) * [1, 1, -1])[:, 1:].T) + np.radians(
            truth["ankle_angle_r"][: len(rows)]
        )
        seen = np.isfinite(pitch_rad)
        turns = Rotation.from_rotvec(np.outer(pitch_rad[seen], [0, 1, 0])).as_quat(scalar_first=True)
        rows[seen].assign(**{f"foot_q{n}": turns[:, n] for n in range(4)}).to_csv(
            tmp_path / f"{name}_imu.csv", index=False
        )
    path.write_text(path.read_text() + QUICK)
    study = Study.from_file(path)
    model = study.fit(torque=None)

    def errors_deg(name):
        ours, theirs = (model.predict(study.trial(name), motion=motion) for motion in (False, True))
        both = (
            r.kinematics.select(["ankle_angle_r", "knee_angle_r"]).resample_like(theirs.kinematics).data
            for r in (ours, theirs)
        )
        return np.degrees(rms(np.subtract(*both), axis=0)), str(ours.notes)

    (with_foot_deg, notes), (later_deg, later_notes) = errors_deg("run"), errors_deg("later")
    assert "is estimated" not in notes
    assert later_deg.max() < 4
    assert "placed anew" in later_notes
    assert "No sensor on the foot is used" in later_notes
    pd.read_csv(tmp_path / "run_imu.csv").iloc[:, :13].to_csv(tmp_path / "run_imu.csv", index=False)
    study = Study.from_file(path)
    assert with_foot_deg[0] < 0.7 * errors_deg("run")[0][0]
