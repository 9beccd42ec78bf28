"""Re-donning on a real array that wraps round a limb: the forearm band of Moin et al. (2018)."""

from dataclasses import replace

import numpy as np
import pytest
from support import series

from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.garment.layout import FLIPS, Garment
from nmsgarment.garment.settings import EmgSettings

BAND = Garment(layout={"rows": 4, "columns": 16}, pairs={"a": [18, 19], "b": [26, 27], "c": [46, 47], "d": [54, 55]})


@pytest.fixture(scope="module")
def first_donning(data):
    def recorded(name, donning):
        volts = 3.0518e-6 * np.load(data / f"forearm-band/{name}.npz")["counts"]
        return TrialEmg(series(volts, 1000, unit="V"), (-np.inf, np.inf), donning=donning)

    pairs = Pairs(EmgSettings(), BAND)
    return pairs, pairs.fit([recorded("first", 1)], seed=0)[0], recorded


def amplitudes(pairs, trial):
    return np.ravel([pairs.envelopes(trial).envelopes.crop(at, at + 3).data.mean(axis=0) for at in range(4, 25, 5)])


def test_gestures_keep_their_amplitudes_when_the_band_is_turned(first_donning):
    pairs, first, recorded = first_donning
    (turned,) = pairs.prepare([recorded("turned", 2)])
    np.testing.assert_allclose(turned.moved.shift, (-4, 0), atol=0.3)
    assert np.corrcoef(amplitudes(pairs, first), amplitudes(pairs, turned))[0, 1] >= 0.9
    # Each file has a step in its first 0.05 s, which is no EMG.
    assert pairs.envelopes(turned).envelopes.crop(0.5, 28).data.max() < 1.7


@pytest.mark.slow
@pytest.mark.parametrize("flip", list(FLIPS))
def test_a_band_that_is_worn_inside_out_or_upside_down_is_named_and_corrected(first_donning, flip):
    pairs, first, recorded = first_donning
    redonned = recorded("redonned", 2)
    flipped = replace(redonned.raw, data=redonned.raw.data[:, BAND.layout.flipped(flip)])
    (trial,) = pairs.prepare([replace(redonned, raw=flipped)])
    assert trial.moved.flip == flip
    assert flip in pairs.envelopes(trial).notes[0].message
    assert np.corrcoef(amplitudes(pairs, first), amplitudes(pairs, trial))[0, 1] >= 0.9
