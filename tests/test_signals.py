import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import series

from nmsgarment import InputError
from nmsgarment.evaluation.metrics import score
from nmsgarment.signals import cycles, filters, gaps


@given(st.sampled_from([50, 60, 128, 1020]), st.floats(-100, 100), st.floats(0, 0.9), st.floats(0, 0.9))
def test_crop_keeps_each_sample_at_its_time(rate_hz, start_s, skip_s, length_s):
    time_s = start_s + np.arange(2 * rate_hz) / rate_hz
    part = series(time_s, rate_hz, start_s).crop(start_s + skip_s, start_s + skip_s + length_s)
    np.testing.assert_allclose(part.data[:, 0], part.time_s, atol=1e-9)
    assert abs(len(part) - length_s * rate_hz) <= 1.01


def test_interpolation_invents_nothing_outside_or_in_gaps():
    values = series([0, 1, np.nan, 3], rate_hz=1).at(np.array([-0.5, 0.5, 1, 1.5, 3, 3.5]))
    np.testing.assert_equal(values[:, 0], [np.nan, 0.5, 1, np.nan, 3, np.nan])


@pytest.mark.parametrize(("frequency_hz", "order"), [(2, 2), (6, 2), (12, 2), (9, 4)])
def test_lowpass_has_the_squared_butterworth_gain_and_no_lag(frequency_hz, order):
    wave = np.sin(2 * np.pi * frequency_hz * np.arange(8000) / 2000)
    filtered = filters.lowpass(series(wave, 2000), 6, order=order).data[:, 0]
    np.testing.assert_allclose(
        filtered[3000:5000], wave[3000:5000] / (1 + (frequency_hz / 6) ** (2 * order)), atol=1e-3
    )


def test_filters_do_not_reach_across_a_gap():
    steps = np.r_[np.zeros(50), np.nan, np.ones(50)]
    np.testing.assert_allclose(filters.lowpass(series(steps), 6).data[:, 0], steps, atol=1e-9)


def test_a_cutoff_above_half_the_rate_is_refused():
    with pytest.raises(InputError, match="sampled at 100 Hz"):
        filters.highpass(series(np.ones(100)), 60)


def test_only_short_gaps_are_bridged():
    ramp = np.arange(100.0)
    holed = ramp.copy()
    holed[:2] = holed[10:15] = holed[40:70] = np.nan
    ramp[:2] = ramp[40:70] = np.nan
    np.testing.assert_allclose(gaps.bridge(series(holed), 0.1).data[:, 0], ramp)


def test_cycles_are_stretched_to_one_length_and_a_missed_strike_is_skipped():
    strikes_s = [0, 1, 2.1, 4.2, 5.2]
    time_s = np.arange(600) / 100
    found = cycles.time_normalise(series(np.interp(time_s, strikes_s, range(5))), strikes_s)
    np.testing.assert_allclose(found[..., 0], np.add.outer([0, 1, 3], np.linspace(0, 1, 101)), atol=1e-9)


def test_r2_punishes_the_gain_that_correlation_forgives():
    found = score(np.array([0, 2, 4, 6, 9.0]), np.array([0, 1, 2, 3, np.nan]))
    assert (found.frames, found.r2, found.r_squared) == pytest.approx((4, 1 - 14 / 5, 1))
    assert found.nrmse == pytest.approx(np.sqrt(14 / 4) / 3)
