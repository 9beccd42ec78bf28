"""Faults in Vermont's real treadmill walk, as `predict` meets them."""

import shutil
import tomllib
from dataclasses import replace
from types import SimpleNamespace

import faults
import injected
import numpy as np
import pytest
import tomli_w
import vqf
from samples import xdf_of
from scipy.spatial.transform import Rotation
from support import edited, nmsgarment, rms

from nmsgarment import InputError, Study, read
from nmsgarment.inertial import sensors
from nmsgarment.inertial.channels import ImuSettings
from nmsgarment.report import figures

pytestmark = pytest.mark.slow
SUBJECT = {"side": "right", "mass_kg": 65.9}


@pytest.fixture(scope="module")
def walk(worn, data):
    emg, imu = (read(data / f"vermont/treadmill_walk_{kind}.csv").analog.crop(10, 24) for kind in ("emg", "imu"))
    tables = {"subject": SUBJECT, "bipolar": {muscle: muscle for muscle in emg.channels}}
    bench = faults.Bench("", worn[1], {"emg": emg, "imu": imu}, tables, {}, 0)
    return bench, bench.predicted()


def warnings(result):
    return {note.code: note for note in result.typed_notes if note.severity == "warning"}


def apart_nm(result, clean, start_s, end_s):
    return result.torque.at(clean.torque.crop(start_s, end_s).time_s) - clean.torque.crop(start_s, end_s).data


def test_the_reports_excerpt_of_a_long_trial_is_not_the_part_that_is_withheld(worn):
    study, model, _ = worn
    whole = model.predict(study.trial("treadmill_walk"))
    result = replace(whole, torque=whole.torque.crop(0, whole.torque.start_s + 8), torque_margin=None, remainder=None)
    content = SimpleNamespace(trials=[result], skeleton=SimpleNamespace(coordinates=result.coordinates))
    ankle, _ = figures.torque_over_time(content).axes
    assert "10 s of it" in ankle.get_title("left")
    assert np.isfinite(ankle.lines[0].get_ydata()).sum() > 300


def test_unchanged_tasks_have_no_warning_on_their_signals(worn):
    study, model, _ = worn
    for trial in ("walk6", "treadmill_walk", "treadmill_run", "squats"):
        assert warnings(model.predict(study.trial(trial))).keys() <= {"outside-calibration", "emg-high"}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["Noise", "Hum", "Electrode off", "Gain up", *injected.OF_A_SENSOR])
def test_a_fault_of_any_signal_time_and_size_is_named(walk, kind, seed):
    bench, clean = walk
    key = "imu" if kind in injected.OF_A_SENSOR else "emg"
    rng = np.random.default_rng([seed, *kind.encode()])
    put = (injected.OF_A_CHANNEL | injected.OF_A_SENSOR)[kind](bench.trial[key], rng)
    result = bench.predicted(**{key: put.series})
    assert faults.is_named(result, clean, put.signals) or faults.moved(result, clean, put.span_s)[0] < 0.05


@pytest.mark.parametrize(("muscle", "microvolts"), [("SOL", 500), ("SOL", 3), ("TA", 150), ("GM", 2)])
def test_a_faulty_electrode_costs_only_its_own_channel_and_time(walk, muscle, microvolts):
    bench, clean = walk
    emg = bench.trial["emg"]
    data, during = emg.data.copy(), (emg.time_s > 15) & (emg.time_s < 19)
    noise = np.random.default_rng(0).normal(emg[muscle].mean(), 1e-6 * microvolts, during.sum())
    data[during, emg.channels.index(muscle)] = noise
    result = bench.predicted(emg=replace(emg, data=data))
    (note,) = warnings(result).values()
    assert note.signals == (muscle,)
    np.testing.assert_allclose(note.spans_s, [(15, 19)], atol=1.3)
    assert np.isnan(apart_nm(result, clean, 15.5, 18.5)).all()
    assert np.isfinite(result.envelopes.crop(15, 19).data).sum(axis=1).min() == 9
    assert rms(apart_nm(result, clean, 10.5, 13.5)) + rms(apart_nm(result, clean, 21, 23.5)) < 1


@pytest.mark.parametrize("late_ms", [-200, 80, 150, 620])
def test_an_offset_is_given_in_ms_and_the_band_holds_the_true_torque(walk, late_ms):
    bench, clean = walk
    result = bench.predicted(emg=replace(bench.trial["emg"], data=np.roll(bench.trial["emg"].data, late_ms, axis=0)))
    words = warnings(result)["emg-latency"].message.split()
    assert float(words[3]) == pytest.approx(abs(late_ms), abs=25)
    assert ("other" in words) == (late_ms == 620)
    assert late_ms == 620 or words[5] == ("late" if late_ms > 0 else "early")
    assert np.mean(np.abs(apart_nm(result, clean, 11, 23)) < result.torque_margin.crop(11, 23).data) > 0.9


@pytest.mark.parametrize("pair", [("TA", "SOL"), ("GM", "VL")])
def test_swapped_channels_are_named_and_may_be_a_finding(walk, pair):
    bench, _ = walk
    names = tuple(pair[1 - pair.index(name)] if name in pair else name for name in bench.trial["emg"].channels)
    note = warnings(bench.predicted(emg=replace(bench.trial["emg"], channels=names)))["emg-swapped"]
    assert set(note.signals) == set(pair)
    assert "finding" in note.remedy


def test_channels_that_are_swapped_in_calibration_are_named_with_any_method(adult, tmp_path):
    swapped = {'TA = "R_tibialis_anterior"': 'TA = "R_soleus"', 'SOL = "R_soleus"': 'SOL = "R_tibialis_anterior"'}
    study = Study.from_file(edited(adult, tmp_path / "study.toml", swapped))
    assert warnings(study.fit(torque="hill").predict(study.trial("fast")))["emg-swapped"].signals == ("TA", "SOL")


def test_a_drifting_clock_is_given_in_parts_per_million(walk, data):
    emg, imu = (read(data / f"vermont/treadmill_walk_{kind}.csv").analog for kind in ("emg", "imu"))
    message = warnings(walk[0].predicted(emg=replace(emg, rate_hz=1000 / 1.005), imu=imu))["emg-drift"].message
    assert float(message.split()[6]) == pytest.approx(5000, rel=0.2)


def test_an_xdf_stream_loses_only_its_gap_and_one_with_no_clock_offsets_is_named(walk, worn, tmp_path):
    bench, clean = walk
    emg, imu = bench.trial["emg"], bench.trial["imu"]

    def predicted(**of_emg):
        xdf_of(
            tmp_path / "walk.xdf", [{"name": "EMG", "series": emg} | of_emg, {"name": "IMU", "series": imu, "rate": 0}]
        )
        file = read(tmp_path / "walk.xdf")
        return bench.predicted(emg=file, imu=file)

    result = predicted(lost_s=(15, 15.18), latency_s=0.0335)
    np.testing.assert_allclose(warnings(result)["stream-pauses"].spans_s, [(5, 5.18)], atol=0.002)
    assert np.abs(result.torque.at(clean.torque.crop(16, 23).time_s - 10) - clean.torque.crop(16, 23).data).max() < 0.5
    assert "EMG has no clock offsets, and starts 86,000 s later" in str(predicted(own_clock_s=86_000))


@pytest.mark.parametrize("convention", ["z-up", "y-up", "z-up, inverse"])
def test_quaternions_in_another_convention_are_named_and_can_be_stated(walk, convention):
    bench, clean = walk
    imu, _ = sensors.of_streams([bench.trial["imu"]], "right", ImuSettings())
    parts = []
    for segment in imu.channels:
        fused = vqf.offlineVQF(imu[segment][:, 3:].copy(), imu[segment][:, :3].copy(), None, 1 / imu.rate_hz)
        turned = Rotation.from_quat(fused["quat6D"], scalar_first=True)
        changed = {"y-up": Rotation.from_euler("x", -90, degrees=True) * turned, "z-up, inverse": turned.inv()}
        parts.append(changed.get(convention, turned).as_quat(scalar_first=True))
    names = tuple(f"{segment}_q{index}" for segment in imu.channels for index in range(4))
    quaternions = replace(imu, data=np.hstack(parts), channels=names, unit="")
    unstated = bench.predicted(imu=quaternions)
    assert isinstance(unstated, InputError) == (convention != "z-up")
    assert convention == "z-up" or f'orientations = "{convention}"' in str(unstated)
    stated = replace(bench, tables=bench.tables | {"imu": {"orientations": convention}}).predicted(imu=quaternions)
    assert rms(apart_nm(stated, clean, 11, 23)) < 2


def test_predict_notes_another_mass_and_an_edited_model_and_keeps_the_report_of_a_run(worn, tmp_path):
    out = shutil.copytree(worn[2] / "out", tmp_path / "out")
    report, manifest = (out / "report.html").read_bytes(), out / "model/model.json"
    manifest.write_text(manifest.read_text("utf-8").replace('"seed": 0', '"seed": 1', 1), "utf-8")
    study = tomllib.loads((worn[2] / "variant.toml").read_text("utf-8"))
    trial = {key: str(worn[2] / value) if key in ("emg", "imu") else value for key, value in study["trial"][5].items()}
    heavier = {"subject": SUBJECT | {"mass_kg": 80}, "bipolar": study["bipolar"], "trial": [trial]}
    (tmp_path / "heavier.toml").write_text(tomli_w.dumps(heavier), "utf-8")
    ended = nmsgarment("predict", out / "model", tmp_path / "heavier.toml", "--out", out)
    for words in ("The study gives 80 kg", "model.json was changed", "predicted.html"):
        assert words in ended.out
    assert (out / "report.html").read_bytes() == report
    assert "walk1" in (out / "run_metrics.csv").read_text("utf-8")
