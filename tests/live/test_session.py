"""A live session on Vermont's real treadmill walk, told the time and given its samples with no sockets."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import rms

from nmsgarment import InputError, Study
from nmsgarment.live import lsl, wiring
from nmsgarment.live.recorder import Recorder
from nmsgarment.live.session import LiveSession, Parts
from nmsgarment.runtime.cache import default_folder
from nmsgarment.simulation.recorded import opened
from nmsgarment.study import causal
from nmsgarment.study.saving import models

IMU, EMG = range(2)


@pytest.fixture(scope="module")
def walk(worn):
    study, model, folder = worn
    series = causal.streams_of(opened(folder / "variant.toml", None), "treadmill_walk")
    streams = [lsl.Described(name, s.rate_hz, s.channels, s.units) for name, (_, s) in series.items()]
    wearable = causal.wearable(models.read(folder / "out/model"), default_folder(), None, {})
    return wearable, streams, [s for _, s in series.values()], model.predict(study.trial("treadmill_walk")).torque


def run(walk, *, arrives=lambda stream, time_s: time_s, change=None, donning="same", out=None):
    """`arrives` tells when each sample does, with NaN for never. Returns rows of output, their times, and notes."""
    wearable, streams, series, _ = walk
    emg, sensors, _ = wiring.connect(wearable.wanted, streams)
    rates_hz = [{name: streams[wire.stream].rate_hz for name, wire in wires.items()} for wires in (emg, sensors)]
    recorder = out and Recorder(out, wearable.wanted, *rates_hz)
    session = LiveSession(Parts(*wearable.build(*rates_hz), emg, sensors, streams), donning, recorder)
    data = [change(index, s.data.copy(), s.time_s) if change else s.data for index, s in enumerate(series)]
    due, parts = [arrives(index, s.time_s) for index, s in enumerate(series)], []
    for now_s in np.arange(10.05, 22, 0.05):
        come = [(now_s - 0.05 - 1e-9 < times_s) & (times_s <= now_s - 1e-9) for times_s in due]
        parts.append(
            session.advance({i: (data[i][rows], series[i].time_s[rows]) for i, rows in enumerate(come)}, now_s)
        )
        session.check.finish(parts[-1][2])
    if recorder:
        recorder.close()
    rows, stamps_s = (np.concatenate([part[index] for part in parts]) for index in (0, 1))
    return rows, stamps_s, " ".join(str(note) for part in parts for note in part[2])


def off_nm(walk, rows, time_s, after_s):
    assert np.isfinite(rows[time_s > after_s]).all()
    return rms((rows[:, :2] - walk[3].at(time_s))[time_s > after_s])


@pytest.mark.parametrize("stream", [IMU, EMG])
@pytest.mark.parametrize("fault", ["drops", "stalls"])
def test_what_is_missing_gets_no_estimate_and_what_is_late_is_still_recorded(worn, walk, tmp_path, stream, fault):
    def arrives(index, time_s):
        return np.where((index == stream) & (time_s > 14) & (time_s < 15), np.nan if fault == "drops" else 15, time_s)

    rows, time_s, notes = run(walk, arrives=arrives, out=tmp_path)
    np.testing.assert_allclose(np.diff(time_s), 0.01)
    stale = (time_s > 14.05) & (time_s < 14.95)
    assert np.isnan(rows[stale, :-2]).all()
    assert not rows[stale, -2].any()
    assert "has stalled" in notes
    assert "is back" in notes
    assert ("dropped 99" in notes) == (fault == "drops")
    assert off_nm(walk, rows, time_s, 19) < 4
    assert (rows[time_s > 19, -2] == 2).all()

    again = worn[1].predict(Study.from_file(tmp_path / "study.toml").trial("live")).torque
    assert np.isnan(again.at(4.5)).all() == (fault == "drops")
    assert rms(again.crop(7, 10).data - walk[3].at(10 + again.crop(7, 10).time_s)) < 1.5


def test_an_amplifier_that_sends_zeros_gets_no_estimate_and_one_dead_channel_is_doubtful(walk):
    def change(index, data, time_s):
        if index == EMG:
            data[(time_s > 14) & (time_s < 15)], data[time_s > 18, 2] = 0, 0
        return data

    rows, time_s, notes = run(walk, change=change)
    assert np.isnan(rows[(time_s > 14.02) & (time_s < 15), 0]).all()
    assert (rows[time_s > 18.05, -2] == 1).all()
    assert "Channel 3 of the bipolar failed" in notes


@pytest.mark.slow
def test_sensors_that_were_turned_are_placed_from_the_first_strides(walk):
    turn, unturned = Rotation.from_rotvec([1.2, 0.2, 0.3]), run(walk)[0]

    def change(index, data, _):
        return data if index == EMG else (data.reshape(-1, 3) @ turn.as_matrix()).reshape(data.shape)

    for donning in ("check", "new"):
        rows, time_s, notes = run(walk, donning=donning, change=change)
        found_deg = re.search(r"placed anew.*thigh (\d+)°, shank (\d+)°", notes).groups()
        np.testing.assert_allclose(np.array(found_deg, float), np.degrees(turn.magnitude()), atol=3)
        assert (rows[time_s < 14, -2] == (donning == "check")).all()
        assert rms((rows - unturned)[time_s > 17, :2]) < 3


def test_swapped_sensors_stop_the_estimates_and_streams_that_do_not_fit_are_explained(walk):
    rows, time_s, notes = run(walk, donning="check", change=lambda i, d, _: d if i == EMG else np.roll(d, 6, axis=1))
    assert "swapped" in notes
    assert np.isnan(rows[time_s > 16, 0]).all()
    wearable, (imu, emg), *_ = walk
    for streams, message in [
        ([imu], "no stream has the EMG of TA"),
        ([emg], "no inertial sensor for the right thigh"),
        ([replace(imu, units=("",) * 12), emg], "states no unit for acc"),
        ([imu, replace(emg, units=("counts",) * 10)], "has its EMG in 'counts'"),
    ]:
        with pytest.raises(InputError, match=message):
            wiring.connect(wearable.wanted, streams)


@pytest.mark.parametrize(
    ("stream", "columns", "fault", "words"),
    [
        (EMG, 2, lambda uv, _: np.random.default_rng(0).normal(0, 300, uv.shape), "loose electrode. That is SOL"),
        (EMG, 0, lambda uv, time_s: uv + 200 * np.sin(2 * np.pi * 50 * time_s), "has mains hum. That is TA"),
        (EMG, 3, lambda uv, _: uv.mean() + np.random.default_rng(0).normal(0, 2, uv.shape), "GM is silent"),
        (EMG, slice(None), lambda uv, _: uv * 1e-6, "Check the unit"),
        (EMG, slice(None), lambda uv, _: uv * np.nan, "has a gap: it sends NaN"),
        (IMU, slice(6, 12), lambda values, _: values[0], "shank's sensor is frozen"),
    ],
)
def test_a_faulty_signal_is_named_and_lowers_the_quality_while_it_lasts(walk, stream, columns, fault, words):
    def change(index, data, time_s):
        during = (time_s > 14) & (time_s < 17)
        if index == stream:
            data[during, columns] = fault(data[during, columns], time_s[during])
        return data

    rows, time_s, notes = run(walk, change=change)
    assert words in notes
    assert (rows[(time_s > 15) & (time_s < 17), -2] < 2).all()
    assert not (np.abs(rows[time_s > 15, 0]) > 90).any()
    assert (rows[(time_s < 14) | (time_s > 20), -2] == 2).all()


def test_a_sensor_that_slips_is_named_and_stops_the_estimates(walk):
    def change(index, data, time_s):
        if index == IMU:
            after = data[time_s > 14, 6:]
            data[time_s > 14, 6:] = (
                Rotation.from_euler("z", 30, degrees=True).apply(after.reshape(-1, 3)).reshape(-1, 6)
            )
        return data

    rows, time_s, notes = run(walk, change=change)
    assert "shank's sensor seems to have slipped" in notes
    assert np.isnan(rows[time_s > 19, 0]).all()


def test_a_rate_that_is_misstated_is_named_with_the_true_one(walk):
    wearable, (imu, emg), *others = walk
    with pytest.raises(InputError, match="states 500 Hz, but sends 1000 Hz"):
        run((wearable, [imu, replace(emg, rate_hz=500)], *others))
    rows, time_s, notes = run((wearable, [imu, replace(emg, rate_hz=1024)], *others))
    assert "states 1024 Hz, but sends 1000 Hz" in notes
    assert notes.count("dropped") < 5
    assert (rows[time_s > 11.1, -2] < 2).all()


def test_streams_of_one_name_are_told_apart_and_a_unit_and_a_rate_can_be_stated(walk):
    wearable, (imu, emg), *_ = walk
    twins = [imu, *(replace(emg, name="SAGA", source_id=serial, units=("",) * 10) for serial in ("tmsi-9", "tmsi-1"))]
    for name in ("SAGA#2", "tmsi-9"):
        wanted = replace(wearable.wanted, streams={"bipolar": name}, emg_unit="V", rates_hz={"SAGA#2": 999.0})
        streams = wiring.as_stated(wanted, twins)
        wire = wiring.connect(wanted, streams).emg["bipolar"]
        assert (wire.stream, streams[wire.stream].rate_hz, set(wire.to_si)) == (1, 999, {1})
