"""Users' own methods and readers, as docs/plugins.md has them and as they go wrong. The data are synthetic."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import edited, examples, nmsgarment, rms, table

import nmsgarment as package
from nmsgarment import InputError, Model, PluginError, Study
from nmsgarment.envelopes.methods import ENVELOPE_PLUGINS

ENVELOPES, TORQUE, READER, OUTPUT = examples("plugins.md")
pytestmark = pytest.mark.usefixtures("demo_folder")


def ran(block):
    assert len(block.splitlines()) < 40
    exec(block, names := {"__name__": "my_lab"})
    return names


@pytest.mark.slow
def test_an_envelope_method_is_saved_with_its_settings_and_is_asked_for_when_missing():
    names = ran(ENVELOPES)
    study, result = names["study"], names["result"]
    assert result.score()["stance_r2"][0] > 0.8
    assert '"reach": 2' in Path("subject01/model.json").read_text("utf-8")
    again = Model.load("subject01").predict(Study.from_file("nmsgarment-demo/data/demo.toml").trial("walk3"))
    np.testing.assert_array_equal(again.torque.data, result.torque.data)
    study.fit(torque=None).save("built-in")

    ENVELOPE_PLUGINS.registered.clear()
    with pytest.raises(PluginError, match=r"needs the plug-in 'loudest' \(my_lab.Loudest\).*Install its package"):
        Model.load("subject01")
    assert Model.load("built-in").muscles == ()  # its study had a table for the plug-in, but did not use it


@pytest.mark.slow
def test_a_torque_method_is_saved_and_reported(demo_folder):
    names = ran(TORQUE)
    result = names["results"][-1]
    assert result.score()["stance_r2"][0] > 0.5
    again = Model.load("ridge-results/model").predict(names["study"].trial("walk3"))
    np.testing.assert_array_equal(again.torque.data, result.torque.data)
    np.testing.assert_allclose(
        table(demo_folder.parents[1] / "ridge-results/walk3/torques.sto").data, result.torque.data
    )
    with pytest.raises(InputError, match=r"in methods.ridge, unknown key 'penality'. Did you mean 'penalty'"):
        Study.from_file(demo_folder / "demo.toml", settings={"methods": {"ridge": {"penality": 1}}})


def test_a_reader_gives_si_units_and_may_decline_or_fail(demo_folder):
    recording = ran(READER)["recording"]
    assert (recording.analog.rate_hz, recording.analog.units[0]) == (2048, "V")
    np.testing.assert_allclose(recording.analog.data, 20e-6)
    package.register_reader(".C3D", lambda path, options: None)
    assert package.read(demo_folder / "walk1.c3d").markers
    package.register_reader("c3d", lambda path, options: 1 / 0)
    with pytest.raises(PluginError, match=r"walk1.c3d: the reader for .c3d failed \(ZeroDivisionError"):
        package.read(demo_folder / "walk1.c3d")


@pytest.mark.slow
def test_an_output_is_an_attribute_a_plot_and_a_file():
    result = ran(OUTPUT)["results"][-1]
    forces = table(Path("with-triceps/walk3/muscle_forces.sto"))
    by_hand_n = forces["soleus_r"] + forces["med_gas_r"] + forces["lat_gas_r"]
    assert by_hand_n.max() > 500
    written = table(Path("with-triceps/walk3/triceps_force.sto"))
    np.testing.assert_allclose(written["triceps_r"], by_hand_n, atol=0.01)
    drawn_n = result.plot("triceps_force").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.nanmax(drawn_n), np.nanmax(result.triceps_force.data))
    with pytest.raises(PluginError, match="the name 'torque' is taken"):
        package.register_output("torque", lambda result: None)
    package.register_output("peak", lambda result: 3.0)
    with pytest.raises(PluginError, match="the output 'peak' gave no TimeSeries"):
        result.plot("peak")


@pytest.mark.slow
def test_methods_with_a_stream_give_the_same_torque_live_as_offline(demo_folder):
    class Summed(package.TorqueMethod):
        def fit(self, trials, *, seed):
            self.state["force_n"] = np.array([1000.0])

        def predict(self, inputs):
            force_n = self.state["force_n"] * inputs.envelopes.at(inputs.lengths.time_s).mean(axis=1, keepdims=True)
            data = force_n * inputs.moment_arms.select([muscle.name for muscle in self.muscles]).data.sum(axis=1)
            return package.TorqueEstimate(replace(inputs.lengths, data=data, channels=self.columns))

        def stream(self, *, lag_s):
            return lambda frame: self.state["force_n"] * frame.envelopes.mean() * frame.moment_arms_m.sum(axis=0)

    package.register_envelope_method("loudest", ran(ENVELOPES.partition("nmsgarment.register_")[0])["Loudest"])
    package.register_torque_method("summed", Summed)
    whole = edited(demo_folder / "demo.toml", demo_folder / "whole.toml", {"window_s = [1.0, 2.4]": ""})
    study = Study.from_file(whole, settings={"emg": {"causal": True}})
    study.fit(envelopes="loudest", torque="summed").save("model")
    model, trial = Model.load("model"), study.trial("walk3")
    offline, live = model.predict(trial), model.live(2048)
    emg = {name: trial.emg(name).crop(0, 3) for name in live.channels}
    angles_rad = np.nan_to_num(offline.kinematics.select(live.coordinates).at(emg["shank"].time_s))
    frames = live.step({name: series.data for name, series in emg.items()}, angles_rad)
    settled = frames.time_s > 1
    expected_nm = offline.torque.at(frames.time_s[settled])
    assert rms(frames.torque_nm[settled] - expected_nm) < 0.05 * np.nanstd(expected_nm)

    ran(TORQUE)
    with pytest.raises(InputError, match="does not run live"):
        Model.load("ridge-results/model").live(2048)


@pytest.mark.slow
def test_entry_points_serve_the_commands(demo_folder, tmp_path, monkeypatch):
    definitions = [block.partition("nmsgarment.register_")[0] for block in (ENVELOPES, TORQUE, READER)]
    (site := tmp_path / "site/my_lab-1.0.dist-info").mkdir(parents=True)
    (site.parent / "my_lab.py").write_text("\n".join(definitions), "utf-8")
    (site / "METADATA").write_text("Name: my-lab\nVersion: 1.0\n")
    (site / "entry_points.txt").write_text(
        "[nmsgarment.envelope_methods]\nloudest = my_lab:Loudest\nbroken = absent:Method\n"
        "[nmsgarment.torque_methods]\nridge = my_lab:Ridge\n[nmsgarment.readers]\nemg = my_lab:read_emg\n"
    )
    (table(demo_folder / "walk3_shank.poly5").data * 1e6).astype("<f4").tofile(demo_folder / "walk3.emg")
    extra = '[methods]\nenvelopes = "loudest"\ntorque = "ridge"\n[methods.ridge]\npenalty = 0.01\n'
    study = edited(demo_folder / "demo.toml", demo_folder / "own.toml", {"walk3_shank.poly5": "walk3.emg"}, extra)
    assert "If it is a plug-in, install or register that first" in nmsgarment("run", study, "--out", "out").err

    monkeypatch.setenv("PYTHONPATH", str(site.parent))
    subprocess.run([sys.executable, "-m", "nmsgarment", "cohort", study, "--out", "out"], check=True)
    assert pd.read_csv("out/own/metrics.csv").query("held_out")["stance_r2"].iloc[0] > 0.5
    ended = nmsgarment("predict", "out/own/model", demo_folder / "demo.toml", "--out", "later")
    assert (ended.status, "needs the plug-in 'loudest'" in ended.err) == (2, True)
    monkeypatch.syspath_prepend(site.parent)
    assert "cannot be loaded from absent:Method" in nmsgarment("run", study, "--out", "x", "--envelopes", "broken").err


def tibialis(trial):
    return replace(trial.envelopes.select(["6"]), channels=("TA",))


@pytest.mark.parametrize(
    ("state", "predict", "message"),
    [
        ({}, lambda trial: trial.envelopes.data, "gave a ndarray. Return a TimeSeries"),
        ({}, lambda trial: replace(tibialis(trial), rate_hz=2048), "for a trial of"),
        ({}, lambda trial: replace(tibialis(trial), data=0 * tibialis(trial).data), "flat or NaN envelope of TA"),
        ({}, lambda trial: trial.envelopes, "named for electrodes"),
        ({}, lambda trial: replace(trial.signals.select(["6"]), channels=("TA",)), "swing around zero"),
        ({"model": object()}, tibialis, r"state\['model'\], which cannot be saved"),
    ],
)
def test_an_envelope_method_that_breaks_the_interface_is_told_how(demo_folder, state, predict, message):
    class Faulty(package.EnvelopeMethod):
        def fit(self, trials, *, seed):
            self.state |= state

        def predict(self, trial):
            return predict(trial)

    package.register_envelope_method("faulty", Faulty)
    with pytest.raises(PluginError, match=message):
        package.extract_envelopes(demo_folder / "walk1_shank.poly5", method="faulty")


def test_what_is_kept_outside_the_state_is_explained(demo_folder):
    class Forgetful(package.EnvelopeMethod):
        def fit(self, trials, *, seed):
            self.gain = 2

        def predict(self, trial):
            return self.gain

    package.register_envelope_method("forgetful", Forgetful)
    with pytest.raises(AttributeError, match=r"(?s)Forgetful failed in `predict`.*`self.state`"):
        package.extract_envelopes(demo_folder / "walk1_shank.poly5", method="forgetful")


def test_a_model_says_if_its_plugin_has_other_code(demo_folder):
    class Same(package.EnvelopeMethod):
        def predict(self, trial):
            return tibialis(trial)

    class Other(package.EnvelopeMethod):
        def predict(self, trial):
            return replace(tibialis(trial), data=tibialis(trial).data ** 2)

    raw = table(demo_folder / "walk1_shank.poly5")
    package.register_envelope_method("mine", Same)
    trials = [{"name": "walk", "use": "calibrate", "garment": {"shank": raw}}]
    study = Study.from_data(trials, garment={"shank": {"layout": "shank-8x8"}})
    study.fit(envelopes="mine", torque=None).save("mine")
    for method, has_changed in ((Same, False), (Other, True)):
        package.register_envelope_method("mine", method)
        notes = Model.load("mine").predict(study.trials[0]).notes
        assert any("The code of 'mine' has changed" in note for note in notes) == has_changed


def test_a_torque_method_with_other_columns_and_names_that_cannot_be_used(demo_folder):
    class Lengths(package.TorqueMethod):
        def fit(self, trials, *, seed):
            pass

        def predict(self, inputs):
            return package.TorqueEstimate(inputs.lengths)

    package.register_torque_method("lengths", Lengths)
    study = Study.from_file(demo_folder / "demo.toml")
    with pytest.raises(PluginError, match="Give its `columns`"):
        study.fit(torque="lengths").predict(study.trial("walk3"))
    for name, method, message in [
        ("cnn", package.EnvelopeMethod, "is taken"),
        ("lengths", package.EnvelopeMethod, "is taken"),
        ("My Method", package.EnvelopeMethod, "cannot be named"),
        ("mine", package.EnvelopeMethod, "lacks predict"),
        ("mine", Lengths, "is no subclass of nmsgarment.EnvelopeMethod"),
    ]:
        with pytest.raises(PluginError, match=message):
            package.register_envelope_method(name, method)
