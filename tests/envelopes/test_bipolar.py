from dataclasses import replace

import numpy as np
import pytest
from emg_cases import enveloped, held_out, rectified
from support import series

from nmsgarment import InputError, Model
from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.bipolar import Bipolar
from nmsgarment.garment.settings import EmgSettings

OWN_FILE = {"emg_walk_raw.anc": "emg.sto"}


@pytest.mark.parametrize("rate_hz", [100, 2000, None])
def test_envelopes_and_rectified_emg_serve_as_raw_emg_does(real_walk, faultless, tmp_path, rate_hz):
    emg = enveloped(real_walk.emg, rate_hz) if rate_hz else rectified(real_walk.emg)
    result = held_out(real_walk.study(tmp_path, OWN_FILE, emg=emg))
    assert (result.score()["r2"] > faultless.score()["r2"] - 0.05).all()
    assert "already" in result.notes[0]


@pytest.mark.parametrize("full", [1, 100])
@pytest.mark.slow
def test_fractions_of_an_mvc_are_not_normalised_again(real_walk, tmp_path, full):
    emg = enveloped(real_walk.emg, 100)
    study = real_walk.study(
        tmp_path, OWN_FILE, "[emg]\nfraction_of_mvc = true", emg=replace(emg, data=0.3 * full * emg.data)
    )
    study.fit().save(tmp_path / "model")
    model = Model.load(tmp_path / "model")
    envelopes = model.predict(study.trial("second")).envelopes
    np.testing.assert_allclose(envelopes["TA"], 0.3 * emg.resample_like(envelopes)["TA"].clip(0), atol=1e-8)
    assert set(model.parameters().query("parameter == 'emg_gain'")["start"]) == {1.0}
    with pytest.raises(InputError, match="its EMG is raw, and that of the calibration envelopes"):
        model.predict(real_walk.study(tmp_path).trial("second"))


@pytest.mark.slow
def test_the_form_can_be_overruled(real_walk, tmp_path):
    with pytest.raises(InputError, match="cannot be filtered"):
        real_walk.study(tmp_path, OWN_FILE, '[emg]\nsignal = "raw"', emg=enveloped(real_walk.emg, 100)).fit()
    centred = replace(emg := enveloped(real_walk.emg, 100), data=emg.data - 0.4)
    result = held_out(real_walk.study(tmp_path, OWN_FILE, '[emg]\nsignal = "envelope"', emg=centred))
    assert np.corrcoef(result.envelopes["SOL"], emg.resample_like(result.envelopes)["SOL"].clip(0.4))[0, 1] > 0.999
    with pytest.raises(InputError, match="is for envelopes"):
        real_walk.study(tmp_path, extra="[emg]\nfraction_of_mvc = true").fit()


@pytest.mark.parametrize("torque", ["hill", "direct", "hybrid-zondag"])
@pytest.mark.slow
def test_a_dropout_gives_a_note_and_no_estimate(real_walk, tmp_path, torque):
    emg = replace(real_walk.emg, data=real_walk.emg.data.copy())
    emg.data[(emg.time_s > 1.7) & (emg.time_s < 2.0), :2] = 0
    emg.data[(emg.time_s > 0.3) & (emg.time_s < 0.36), 6] = np.nan  # in the calibration
    study = real_walk.study(
        tmp_path, OWN_FILE, "[methods.direct]\nfewest_steps = 20\n[methods.hybrid-zondag]\nfewest_steps = 20", emg=emg
    )
    first, second = study.run(tmp_path / "out", torque=torque)
    assert first.typed_notes[0].message == "The EMG of VM is NaN from 0.30 to 0.36 s. Nothing is estimated there."
    assert (first.typed_notes[0].code, first.typed_notes[0].signals) == ("emg-dropout", ("VM",))
    np.testing.assert_allclose(first.typed_notes[0].spans_s, [(0.30, 0.36)], atol=0.005)
    assert second.typed_notes[0].message.startswith(
        "The EMG of SOL, GM, GL is flat from 1.70 to 2.00 s, in channels SOL and GAS."
    )
    assert np.isnan(second.torque.crop(1.7, 2.0).data).all()
    assert np.isfinite(second.torque.crop(1.4, 1.6).data).all()


def test_bipolar_noise_is_not_taken_for_a_muscle():
    time_s = np.arange(4000) / 1000
    volts = np.random.default_rng(0).normal(size=(4000, 2)) * (1 + np.outer(np.sin(3 * time_s) ** 8, [5, 0]))
    take, extractor = (
        TrialEmg(series(volts, 1000, channels=["TA", "RF"]), (0, 4)),
        Bipolar(EmgSettings.model_validate({})),
    )
    extractor.fit([take], seed=0)
    assert extractor.predict(take).notes[0].message.startswith("The EMG of RF looks like noise")
