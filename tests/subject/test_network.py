"""What the shared network promises, whatever its weights."""

import numpy as np
import pandas as pd
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmsgarment.subject.network import SPANS, ExcitationNetwork, members_of, running_means

MTUS = ["soleus_r", "med_gas_r", "per_long_r", "tib_ant_r", "bifemlh_r", "vas_med_r", "vas_lat_r", "grac_r"]


def drawn(seed, mtus=MTUS):
    """A network with wild weights, as a function of the EMG, and some EMG."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = ExcitationNetwork().requires_grad_(False)
        network.choices.weight.normal_(0, 3)
        features, readings = 2 * torch.randn(1, 150, 7), torch.rand(1, 150, len(mtus)) ** 3
    return lambda emg: network(running_means(emg), features, members_of(mtus)[None], torch.tensor(0.3)), readings


def test_the_running_means_are_those_of_pandas():
    readings = np.random.default_rng(0).random((130, 2))
    means = running_means(torch.tensor(readings)).numpy()
    for column, span in enumerate(SPANS):
        np.testing.assert_allclose(means[..., column], pd.DataFrame(readings).rolling(span, min_periods=1).mean())


@given(st.integers(0, 2**16), st.integers(0, len(MTUS) - 1), st.integers(0, 120))
def test_a_muscle_whose_emg_falls_silent_is_not_excited_whatever_the_others_do(seed, mtu, frame):
    excite, readings = drawn(seed)
    readings[:, frame:, mtu] = 0
    assert not excite(readings)[:, frame + SPANS[1] :, mtu].any()


@given(st.integers(0, 2**16), st.integers(0, len(MTUS) - 1), st.integers(0, 140))
def test_more_emg_never_gives_less_and_changes_nothing_before_it(seed, mtu, frame):
    excite, readings = drawn(seed)
    before = excite(readings)
    readings[:, frame : frame + 10, mtu] += 0.2
    change = excite(readings) - before
    assert change.min() > -1e-6
    assert change[..., mtu].max() > 0
    assert not change[:, :frame].any()
    assert 0 <= before.min() <= before.max() <= 1


@given(st.integers(0, 2**16), st.sets(st.sampled_from(MTUS), min_size=1))
def test_any_subset_of_the_muscles_is_excited(seed, mtus):
    excite, readings = drawn(seed, sorted(mtus))
    assert (excite(readings + 0.1) > 0).all()


@given(st.integers(0, 2**16))
def test_no_other_muscle_stands_in_for_a_weak_calf(seed):
    excite, readings = drawn(seed)
    before = excite(readings)
    readings[..., 2:] *= 3
    torch.testing.assert_close(excite(readings)[..., :2], before[..., :2])
