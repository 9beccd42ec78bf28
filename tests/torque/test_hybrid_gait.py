"""`hybrid` on real adults, each with the population that was fitted without them."""

from dataclasses import replace

import numpy as np
import pytest
from support import edited, rms

from nmsgarment import Study, TorqueFrame
from nmsgarment.evaluation import physiology
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.subject.movement import features

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def walker(adult):
    """The study, its model, the method, and the method's inputs in the fast walk."""
    study = Study.from_file(adult)
    model = study.fit(torque="hybrid")
    fitted = model._fitted
    ((inputs, _),) = torque_stage.examples(fitted.manifest, study._session.measured(fitted.envelopes, "validate"))
    return study, model, fitted.torque, inputs


def scaled(inputs, factor):
    return replace(inputs, envelopes=replace(inputs.envelopes, data=factor * inputs.envelopes.data))


def test_it_beats_hill_at_the_knee_with_muscles_that_add_up_and_pass_the_checks(walker):
    study, model, method, _ = walker
    result, hill = model.predict(study.trial("fast")), study.fit(torque="hill").predict(study.trial("fast"))
    assert (result.score()["stance_r2"] > hill.score()["stance_r2"] + [-0.03, 0.1]).all()
    assert result.remainder is None
    arms_m = result.moment_arms.select(method.mtus).resample_like(result.torque).data
    np.testing.assert_allclose(np.einsum("tu,tuj->tj", result.muscle_forces.data, arms_m), result.torque.data, atol=0.3)
    checks = physiology.checks([result], model.muscles, method.context.mass_kg)
    assert all(checks[name].passed for name in ("vasti_share", "soleus_share", "triceps_passive", "soleus_longest"))


def test_a_muscle_with_no_emg_of_its_own_does_not_take_over_the_push_off(walker):
    study, model, *_ = walker
    forces = [m.predict(study.trial("fast")).muscle_forces for m in (model, study.fit(torque="hill"))]
    in_hybrid, in_hill = (np.nanmean(force["tib_post_r"]) / np.nanmean(force["soleus_r"]) for force in forces)
    assert in_hybrid == pytest.approx(in_hill, rel=0.3)


def test_silent_emg_gives_no_active_force_and_more_emg_more_torque(walker):
    *_, method, inputs = walker
    silent, usual, more = (method.predict(scaled(inputs, factor)) for factor in (0, 1, 1.3))
    assert np.nanmax(silent.excitations.data) == 0
    assert np.nanmax(silent.activations.data) < 0.011
    assert np.nanmin(more.torque.data[:, 0]) < 1.1 * np.nanmin(usual.torque.data[:, 0])


def test_another_seed_gives_the_same_torque(walker):
    study, model, *_ = walker
    first, second = (m.predict(study.trial("fast")) for m in (model, study.fit(torque="hybrid", seed=1)))
    assert 0 < rms(first.torque.data - second.torque.data) < 1


def test_frame_by_frame_it_gives_what_it_does_offline(walker):
    *_, method, inputs = walker
    offline = method.predict(inputs).torque
    step, moving = method.stream(lag_s=0), features(inputs.leg)
    envelopes = inputs.envelopes.select(method.signals).at(offline.time_s)
    lengths_m, arms_m = (series.select(method.mtus).data for series in (inputs.lengths, inputs.moment_arms))
    frames = np.flatnonzero(np.isfinite(offline.data[:, 0]))
    live = [step(TorqueFrame(envelopes[n], lengths_m[n], arms_m[n], inputs.leg.data[n], moving[[n]])) for n in frames]
    assert offline.rate_hz == 100
    assert rms([frame.torque_nm for frame in live] - offline.data[frames]) < 0.7


def test_running_after_walking_is_left_to_hill(data):
    study = Study.from_file(data / "perth/walk.toml")
    hybrid, hill = (study.fit(torque=name).predict(study.trial("run1")) for name in ("hybrid", "hill"))
    np.testing.assert_allclose(hybrid.muscle_forces.data, hill.muscle_forces.data, rtol=0.01, atol=1)
    np.testing.assert_allclose(hybrid.torque_margin.data, hill.torque_margin.data, rtol=0.02)


def test_the_calf_and_the_shin_are_enough_for_the_ankle(adult, tmp_path):
    path = edited(adult, tmp_path / "s.toml")
    lines = path.read_text("utf-8").splitlines()
    path.write_text("\n".join(line for line in lines if line[:4] not in ("VM =", "RF =", "ST =")), "utf-8")
    study = Study.from_file(path)
    scores = study.fit(torque="hybrid").predict(study.trial("fast")).score()
    assert scores["joint"].tolist() == ["ankle"]
    assert scores["stance_r2"].item() > 0.9
