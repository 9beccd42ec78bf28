import numpy as np
import pytest
from garment_cases import SHANK, WHOLE, fitted, noise
from support import table

from nmsgarment import InputError
from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.networks import Cnn, CnnSettings
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.signals.filters import lowpass


def test_a_pair_with_a_dead_electrode_moves_along_its_column():
    pairs = fitted(Pairs(EmgSettings(), SHANK), noise())
    later = noise(seed=1)
    later.data[:, 5] = 0
    found = pairs.predict(TrialEmg(later, WHOLE))
    assert [str(note) for note in found.notes] == ["TA uses electrodes 7-8: one of [6, 7] is bad."]
    assert found.envelopes["TA"].max() == pytest.approx(1, abs=0.2)
    later.data[:, :8] = 0
    with pytest.raises(InputError, match="of TA are bad"):
        pairs.predict(TrialEmg(later, WHOLE))


@pytest.mark.parametrize(
    ("method", "emg_settings"), [("pairs", "default"), ("pairs", "simonetti"), ("cnn-rispens", "rispens")]
)
@pytest.mark.slow
def test_envelopes_follow_the_true_drive_of_the_semi_synthetic_garment(data, method, emg_settings):
    raws = [SHANK.electrodes(table(data / f"padova-walk/garment/walk{n}_shank.poly5")) for n in (1, 2, 3, 4)]
    emg_settings = EmgSettings(preset=emg_settings)
    extractor = (
        Pairs(emg_settings, SHANK) if method == "pairs" else Cnn(emg_settings, SHANK, CnnSettings(preset="rispens"))
    )
    found = fitted(extractor, *raws[:3]).predict(TrialEmg(raws[3], WHOLE))
    truth = lowpass(table(data / "padova-walk/garment/walk4_true_drive.csv"), 6).crop(0.3, 4.5)
    envelopes = found.envelopes.resample_like(truth)
    assert np.median([np.corrcoef(envelopes[m], truth[m])[0, 1] ** 2 for m in SHANK.pairs]) > 0.8
    # One electrode is zero and one is 20 times too loud. The 0.35 mV rule rejects healthy ones as well.
    assert {n for n, fault in found.bad_electrodes.items() if fault != "too large"} == {28, 60}
