"""Models and a live recording of release d0552b4 give what they gave there. All come from simulated subjects."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, table

from nmsgarment import Model, Study

pytestmark = pytest.mark.slow

SAVED = ROOT / "tests/saved"
INERTIAL = SAVED / "format4-inertial"


def assert_same(found, name):
    before = table(INERTIAL / f"{name}.sto")
    assert found.channels == before.channels
    np.testing.assert_allclose(found.time_s, before.time_s, atol=1e-6)
    np.testing.assert_allclose(found.data, before.data, atol=0.02, err_msg=name)


def assert_steps_as_before(model, trial, path):
    """The table has each frame's joint angles, and the torques and forces that the release gave for them."""
    before = pd.read_csv(path)
    emg = {source: trial.emg(source) for source in model.live(2048).channels}
    (rate_hz,) = {series.rate_hz for series in emg.values()}
    live = model.live(rate_hz)
    assert list(before) == ["time", *live.coordinates, *live.joints, *live.muscles]

    time_s = np.arange(np.ceil((before["time"].max() + 0.004) * rate_hz)) / rate_hz
    angles_rad = np.column_stack([np.interp(time_s, before["time"], before[name]) for name in live.coordinates])
    frames = live.step({source: series.data[: len(time_s)] for source, series in emg.items()}, angles_rad)
    np.testing.assert_allclose(frames.time_s, before["time"])
    np.testing.assert_allclose(frames.torque_nm, before[list(live.joints)], atol=0.02)
    np.testing.assert_allclose(frames.force_n, before[list(live.muscles)], atol=0.5)


@pytest.fixture(scope="module", params=["as released", "saved again"])
def inertial(request, tmp_path_factory):
    model = Model.load(INERTIAL / "model")
    if request.param == "as released":
        return model
    model.save(folder := tmp_path_factory.mktemp("model"))
    return Model.load(folder)


def test_a_live_recording_is_predicted_from_the_wearables_alone(inertial):
    result = inertial.predict(Study.from_file(INERTIAL / "recording/study.toml").trial("live"))
    assert_same(result.torque, "torques")
    assert_same(result.torque_margin, "torque_margins")
    assert_same(result.remainder, "torque_remainder")
    strides = pd.read_csv(INERTIAL / "strides.csv")
    pd.testing.assert_frame_equal(result.strides()[list(strides)], strides, rtol=1e-3, atol=1e-3)


def test_sensors_that_were_put_on_again_are_placed_as_they_were(inertial):
    assert_same(inertial.predict(Study.from_file(INERTIAL / "study.toml").trial("again")).torque, "torques_again")


def test_the_inertial_model_steps_as_it_did(inertial):
    trial = Study.from_file(INERTIAL / "recording/study.toml").trial("live")
    assert_steps_as_before(inertial, trial, INERTIAL / "live.csv")


@pytest.mark.parametrize(
    ("name", "recordings"),
    [("pairs-hill", "format1"), ("auto-fused", "format4-hybrid"), ("cnn-hybrid", "format4-hybrid")],
)
def test_a_causal_garment_model_steps_as_it_did(name, recordings, tmp_path):
    """Each was calibrated on that study with `causal = true`. They share one skeleton, which is kept once."""
    folder = shutil.copytree(SAVED / "causal4" / name, tmp_path / "model")
    shutil.copy(SAVED / "format4/model/scaled.osim", folder)
    trial = Study.from_file(SAVED / recordings / "study.toml").trials[0]
    assert_steps_as_before(Model.load(folder), trial, folder / "live.csv")


def test_a_network_starts_from_one_that_was_pretrained_then():
    cnn = {"pretrained": str(SAVED / "pretrained1"), "epochs": 1, "fewest_steps": 1}
    study = Study.from_file(SAVED / "format1/study.toml", settings={"methods": {"cnn": cnn}})
    envelopes = study.fit(envelopes="cnn", torque=None).predict(study.trial("walk")).envelopes
    assert {"TA", "GL", "SOL"} <= set(envelopes.channels)
