import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmsgarment.live.track import Track


def fed(stamps_s, size=20):
    """Each sample holds its own stamp."""
    track = Track(1000, 1, 0.0)
    blocks = np.array_split(stamps_s, len(stamps_s) // size)
    return track, np.concatenate([rows for block in blocks for rows in track.add(block[:, None], block)])[:, 0]


@pytest.mark.parametrize("pace", [0.999, 1, 1.001])
def test_a_clock_that_drifts_stays_on_time_with_no_gaps(pace):
    track, rows = fed(pace * np.arange(120_000) / 1000)
    assert np.abs(rows - np.arange(len(rows)) / 1000).max() < 0.006
    assert not track.dropped_s


def test_dropped_samples_become_a_gap_of_their_length():
    stamps_s = np.arange(5000) / 1000
    track, rows = fed(np.delete(stamps_s, [*range(1005, 1015), *range(3000, 3500)]))
    assert track.dropped_s == pytest.approx([0.01, 0.5])
    np.testing.assert_array_equal(rows[np.isfinite(rows)], stamps_s[np.isfinite(rows)])


def test_stamps_that_jitter_are_no_gaps():
    jitter_s = np.repeat(np.random.default_rng(0).uniform(0, 0.02, 3000), 20)
    track, rows = fed(np.arange(60_000) / 1000 + jitter_s)
    assert len(track.dropped_s) <= 2
    assert len(rows) == pytest.approx(60_000, abs=40)


@given(st.integers(20, 180), st.floats(0.02, 0.14), st.sampled_from([10, 20, 100]))
def test_a_chunk_that_is_only_late_loses_nothing(chunk, late_s, size):
    stamps_s = np.arange(200 * size) / 1000
    stamps_s[chunk * size : (chunk + 1) * size] += late_s
    track, rows = fed(stamps_s, size)
    assert not track.dropped_s
    np.testing.assert_array_equal(rows, stamps_s)


def test_a_backlog_is_no_gap_and_after_a_long_false_gap_the_rows_are_on_time_again():
    true_s = np.arange(5000) / 1000
    backlog_s = np.repeat(np.maximum(true_s[::20], np.where(true_s[::20] >= 1, 1.25, 0)) - true_s[::20], 20)
    assert not fed(true_s + backlog_s)[0].dropped_s
    _, rows = fed(true_s + 0.1 * ((true_s >= 1) & (true_s < 1.5)))
    np.testing.assert_allclose(rows[2000:], true_s[2000:], atol=0.002)


@given(st.integers(500, 4000), st.integers(1, 400), st.floats(0, 0.6))
def test_a_counter_tells_loss_from_lateness_of_any_length(first, lost, late_s):
    counts = np.delete(np.arange(5000.0), range(first, first + lost))
    stamps_s = counts / 1000 + late_s * ((counts > 100) & (counts < 450))
    track = Track(1000, 1, 0.0)
    blocks = np.array_split(np.arange(len(counts)), 250)
    rows = np.concatenate([new for at in blocks for new in track.add(counts[at, None], stamps_s[at], counts[at])])
    assert track.dropped_s == pytest.approx([lost / 1000])
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(rows)), counts)
