import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmsgarment.signals.stamps import RateCheck, placed

RATES_HZ = st.sampled_from([60.0, 250.0, 1000.0, 2048.0])


def stamped(rows, rate_hz, jitter_s, seed):
    """Chunks of 20 ms, each of which is late by up to `jitter_s`."""
    chunks = (rows / rate_hz / 0.02).astype(int)
    return 5000 + rows / rate_hz + np.random.default_rng(seed).uniform(0, jitter_s, chunks.max() + 1)[chunks]


@given(
    RATES_HZ,
    st.floats(2, 17),
    st.floats(0.04, 3),
    st.sampled_from([0, 0.002, 0.008]),
    st.integers(0, 99),
    st.booleans(),
)
def test_a_gap_is_found_at_its_place_and_moves_nothing_else(rate_hz, start_s, lost_s, jitter_s, seed, is_stated):
    rows = np.arange(round(22 * rate_hz))
    rows = rows[(rows < start_s * rate_hz) | (rows >= (start_s + lost_s) * rate_hz)]
    found = placed(stamped(rows, rate_hz, jitter_s, seed), rate_hz * is_stated)
    assert np.count_nonzero(np.diff(found.rows) > 1) == 1
    off_s = found.start_s + found.rows / found.rate_hz - 5000 - rows / rate_hz
    assert np.abs(off_s).max() < jitter_s + 1e-6


@given(RATES_HZ, st.floats(1, 17), st.floats(0.02, 0.5), st.sampled_from([0, 0.002, 0.02]), st.integers(0, 99))
def test_jitter_and_a_late_chunk_are_no_gaps(rate_hz, start_s, late_s, jitter_s, seed):
    rows = np.arange(round(20 * rate_hz))
    stamps_s = stamped(rows, rate_hz, jitter_s, seed)
    stamps_s[round(start_s * rate_hz) : round((start_s + 0.1) * rate_hz)] += late_s
    found = placed(stamps_s, 500.0)
    np.testing.assert_array_equal(found.rows, rows)
    assert found.rate_hz == pytest.approx(rate_hz, rel=3e-4)


def test_a_counter_shows_a_single_lost_sample_among_stamps_that_jitter():
    rows = np.delete(np.arange(10_000), 4321)
    np.testing.assert_array_equal(placed(stamped(rows, 1000, 0.02, 0), 1000, rows + 77.0).rows, rows)


@given(st.sampled_from([500, 990.5, 1000, 1024, 2048]), st.sampled_from([0, 0.005]), st.integers(0, 99))
def test_a_live_rate_is_questioned_only_if_it_is_wrong(stated_hz, jitter_s, seed):
    rows = np.delete(np.arange(20_000), range(3000, 3400))
    check = RateCheck(stated_hz)
    told = [check.other_rate_hz(chunk) for chunk in np.array_split(stamped(rows, 1000, jitter_s, seed), 980)]
    first = next(filter(None, told), None)
    assert first == (None if 990 < stated_hz <= 1000 else pytest.approx(1000, rel=0.1))
