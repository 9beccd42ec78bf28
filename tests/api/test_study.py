import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import edited, nmsgarment, table, write_trc

from nmsgarment import Model, Study
from nmsgarment.io import poly5, read


@pytest.mark.slow
def test_the_api_gives_what_the_command_wrote_and_a_saved_model_the_same_again(quick, quick_run, tmp_path):
    random_state = torch.get_rng_state()
    study = Study.from_file(quick)
    model = study.fit(envelopes="cnn", torque="hill")
    model.save(tmp_path / "saved")
    result, again = (m.predict(study.trial("walk3")) for m in (model, Model.load(tmp_path / "saved")))
    np.testing.assert_array_equal(result.torque.data, again.torque.data)
    np.testing.assert_allclose(result.torque.to_dataframe(), table(quick_run / "walk3/torques.sto").data, rtol=1e-8)
    assert result.score()["joint"].tolist() == ["ankle", "knee"]
    assert (result.torque.start_s, result.torque.end_s) == pytest.approx((1.0, 2.4))
    assert Model.load(tmp_path / "saved").muscles == model.muscles
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.slow
def test_a_later_session_has_its_own_static_trial(quick, quick_run, tmp_path):
    edits = {}
    for name in ("static", "walk1", "walk2", "walk3"):
        markers = read(quick.with_name(f"{name}.c3d")).markers
        renamed = replace(markers, channels=tuple(label.replace("TIB", " <wand> $x^") for label in markers.channels))
        edits[f'"{name}.c3d"'] = f'"{write_trc(tmp_path / f"{name}.trc", renamed).name}"'
    study = Study.from_file(edited(quick, tmp_path / "later.toml", edits))
    result = study.predict(Model.load(quick_run / "model"), tmp_path)[2]
    assert result.reference is None
    assert "R <wand> $x^" in result.marker_errors.channels
    np.testing.assert_allclose(result.torque.data, table(quick_run / "walk3/torques.sto").data, atol=0.3)


@pytest.mark.slow
def test_an_mvc_trial_sets_the_scale_and_latency_moves_the_clock(quick, tmp_path):
    raw = table(quick.with_name("walk1_shank.poly5"))
    poly5.write(tmp_path / "mvc.poly5", replace(raw, data=4 * raw.data))
    extra = '[[trial]]\nname = "mvc"\nuse = "mvc"\ngarment = { shank = "mvc.poly5" }\n[emg]\nlatency_s = 0.1\n'
    plain, changed = (Study.from_file(path) for path in (quick, edited(quick, tmp_path / "s.toml", extra=extra)))
    before, after = (study.fit().predict(study.trial("walk1")).envelopes for study in (plain, changed))
    assert after["SOL"].max() / before["SOL"].max() == pytest.approx(0.25, abs=0.04)
    assert np.corrcoef(after["VL"][:-10], before["VL"][10:])[0, 1] > 0.999


def test_faint_short_emg_and_swapped_markers_are_pointed_out(quick, quick_run, tmp_path):
    raw, markers = table(quick.with_name("walk3_shank.poly5")), read(quick.with_name("walk3.c3d")).markers
    poly5.write(tmp_path / "faint.poly5", replace(raw, data=raw.data / 1000).crop(0, 2))
    swapped = tuple({"RHEE": "RTOE", "RTOE": "RHEE"}.get(name, name) for name in markers.channels)
    write_trc(tmp_path / "swapped.trc", replace(markers, channels=swapped))
    study = Study.from_file(edited(quick, tmp_path / "s.toml", {"walk3_shank": "faint", "walk3.c3d": "swapped.trc"}))
    notes = " ".join(Model.load(quick_run / "model").predict(study.trial("walk3")).notes)
    assert "The EMG covers only 1.00 to 2.00 s" in notes
    assert "under 10% of its peak" in notes
    assert "Marker RHEE is off its segment" in notes


@pytest.mark.slow
def test_a_validation_trial_that_was_fitted_is_not_held_out(quick, tmp_path):
    ended = nmsgarment(
        "run", edited(quick, tmp_path / "s.toml", {'= "walk3.': '= "walk1.', "walk3_": "walk1_"}), "--out", tmp_path
    )
    assert "it is not held out" in ended.out
    assert "Not validated" in ended.out


@pytest.mark.slow
def test_a_shank_garment_gives_the_ankle_alone_and_overrides_are_used(quick, tmp_path):
    text = re.sub(r'\[garment.thigh\]\n.*\n.*\n|, thigh = "[^"]*"', "", quick.read_text("utf-8"))
    text = text.replace(
        'use = "validate"',
        'use = "validate"\nforward = "+y"\nplates = [1]\nfoot_strikes_s = [1.1, 2.2]\nlowpass_hz = 8',
    )
    quick.with_name("shank.toml").write_text(text, "utf-8")
    result = Study.from_file(quick.with_name("shank.toml")).run(tmp_path)[2]
    assert result.torque.channels == ("ankle_angle_r_moment",)
    assert (result.foot_strikes_s, result.cutoff_hz) == ((1.1, 2.2), 8)
    assert any("knee is not estimated" in note for note in result.notes)
