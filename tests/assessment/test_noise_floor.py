import numpy as np
import pytest
from gaits import bursts, gait, inputs
from hypothesis import given
from hypothesis import strategies as st

from nmsgarment.assessment import noise_floor


@given(floor=st.floats(0.15, 0.6))
def test_a_risen_noise_floor_is_removed_from_its_channel_alone(floor):
    clean = np.hypot(bursts(), 0.02)
    levels = noise_floor.usual([inputs(gait(), clean)], ["SOL", "TA"])
    mended, (note,) = noise_floor.removed(inputs(gait(), np.hypot(clean, [floor, 0])), ["SOL", "TA"], levels)
    assert (note.code, note.signals) == ("noise-floor-removed", ("SOL",))
    assert np.abs(mended.envelopes["SOL"] - clean[:, 0]).max() < 0.35 * floor
    np.testing.assert_array_equal(mended.envelopes["TA"], clean[:, 1])


@pytest.mark.parametrize(("calibrated_with", "size"), [(0.3, 1), (0, 0.02)], ids=["in gait", "standing"])
def test_tonic_activity_is_kept(calibrated_with, size):
    levels = noise_floor.usual([inputs(gait(), bursts() + calibrated_with)], ["SOL", "TA"])
    mended, notes = noise_floor.removed(inputs(gait(size=size), bursts() + 0.3), ["SOL", "TA"], levels)
    np.testing.assert_array_equal(mended.envelopes.data, bursts() + 0.3)
    assert not notes
