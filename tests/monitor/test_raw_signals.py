"""The rules on Vermont's real signals, with faults of any channel, time and size."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from nmsgarment import read
from nmsgarment.inertial import sensors
from nmsgarment.inertial.channels import ImuSettings
from nmsgarment.monitor import emg
from nmsgarment.monitor.emg import Fault
from nmsgarment.monitor.inertial import stuck
from nmsgarment.signals.filters import highpass


def blocks(raw):
    return emg.measured(raw, highpass(raw, 30))


@pytest.fixture(scope="module")
def vermont(data):
    """What three overground walks show the monitor, and the treadmill's signals."""
    seen = emg.usual([blocks(read(data / f"vermont/walk{n}_emg.csv").analog) for n in (1, 2, 3)])
    worn, _ = sensors.of_streams(read(data / "vermont/treadmill_walk_imu.csv").analogs, "right", ImuSettings())
    return seen, read(data / "vermont/treadmill_walk_emg.csv").analog.crop(10, 22), worn


@pytest.mark.parametrize("task", ["treadmill_walk", "treadmill_run", "squats"])
def test_other_tasks_are_no_fault(vermont, data, task):
    assert not emg.faults_of(blocks(read(data / f"vermont/{task}_emg.csv").analog), vermont[0]).data.any()


@given(st.integers(0, 9), st.floats(11, 17), st.floats(2, 4), st.floats(1, 8), st.sampled_from(list(Fault)[1:]))
def test_a_fault_is_found_in_its_own_channel_and_time_alone(vermont, channel, start_s, lasts_s, size, fault):
    seen, raw, _ = vermont
    during = (raw.time_s >= start_s) & (raw.time_s < start_s + lasts_s)
    mean, burst = raw.data[:, channel].mean(), seen[1, channel]
    values, noise = raw.data[during, channel] - mean, np.random.default_rng(channel).normal(size=during.sum())
    data = raw.data.copy()
    data[during, channel] = (
        mean
        + {
            Fault.LOUD: 1000 * size * values,
            Fault.NOISE: values + size * burst * noise,
            Fault.HUM: values + size * burst * np.sin(2 * np.pi * (50 + 10 * (channel % 2)) * raw.time_s[during]),
            Fault.CLIPS: (size * burst * noise).clip(-0.8 * size * burst, 0.8 * size * burst),
            Fault.DEAD: values / 1000 / size,
        }[fault]
    )
    changed = replace(raw, data=data)
    found = emg.faults_of(blocks(changed), seen)
    assert not np.delete(found.data, channel, axis=1).any()
    assert (found.crop(start_s + 0.1, start_s + lasts_s - 0.1).data[:, channel] > 0).all()
    assert fault in found.data
    assert np.abs(found.time_s[found.data[:, channel] > 0][[0, -1]] - [start_s, start_s + lasts_s]).max() < 0.9

    watch, first_s = emg.EmgWatch(seen, 10, raw.rate_hz, common=False), np.inf
    clean = highpass(changed, 30).data
    for rows in np.array_split(np.arange(len(raw)), 171):
        watch.take(data[rows], clean[rows], np.zeros(10, bool))
        first_s = min(first_s, raw.time_s[rows[-1]]) if watch.is_faulty.any() else first_s
    assert start_s - 0.1 < first_s < start_s + 1


@given(
    st.sampled_from(["thigh", "shank"]),
    st.integers(200, 6000),
    st.integers(150, 1200),
    st.booleans(),
    st.integers(0, 2),
)
def test_a_sensor_that_freezes_or_sends_zeros_is_found_to_the_sample(vermont, segment, first, count, is_zero, part):
    values = vermont[2][segment].copy()
    assert not stuck(values, 250).any()
    axes = (slice(0, 6), slice(0, 3), slice(3, 6))[part]
    assume(part == 0 or count > 400)  # a part of a sensor shows only once the rest has moved
    values[first : first + count, axes] = 0 if is_zero else values[first, axes]
    np.testing.assert_allclose(np.flatnonzero(stuck(values, 250))[[0, -1]], [first, first + count - 1], atol=3)


def test_a_simulated_sensor_that_comes_to_rest_with_no_noise_is_not_frozen():
    time_s = np.arange(0, 4, 0.01)
    angle = np.where(time_s < 2, np.sin(np.pi * time_s / 2) ** 4, 0)
    zeros = np.zeros_like(angle)
    values = np.column_stack([9.8 * np.sin(angle), 9.8 * np.cos(angle), zeros, zeros, zeros, np.gradient(angle, 0.01)])
    assert not stuck(values, 100).any()
