"""The least-squares problem, on synthetic muscles."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hill_cases import FIT_ONLY, FREE, GENERIC, calibrated, method, shipped_prior, trial
from hypothesis import given, settings
from hypothesis import strategies as st

from nmsgarment import HillLayer, InputError
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.runtime.settings import validated


def problem_of(trials, **chosen):
    return method(prior=shipped_prior(), iterations=0, **chosen).calibrate(trials, 0)


@pytest.fixture(scope="module")
def whole():
    """With every residual in it."""
    weights = {"effort_weight": 0.01, "passive_weight": 0.1, "fibre_length_range": (0.8, 1.0)}
    return problem_of([trial(GENERIC, 1), trial(GENERIC, 2, frames=120)], **weights)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_the_slopes_of_every_residual_are_its_central_differences(whole, seed):
    rng = np.random.default_rng(seed)
    vector, direction = rng.normal(0, 0.5, (2, len(whole.free)))
    every = np.ones_like(whole.free)
    ahead, behind = (whole.residuals(vector + step * direction) for step in (1e-5, -1e-5))
    assert list(ahead) == ["torque", "envelope_noise", "fibre_length", "activation", "effort", "passive", "prior"]
    slopes = np.split(whole.jacobian(vector, every) @ direction, np.cumsum([len(r) for r in ahead.values()]))
    for name, slope in zip(ahead, slopes, strict=False):
        expected = (ahead[name] - behind[name]) / 2e-5
        assert np.linalg.norm(slope - expected) < 0.01 * np.linalg.norm(expected), name


def test_the_noise_term_is_what_drawn_noise_adds_to_the_squared_error():
    """Force is linear in the EMG here, and each draw scales a whole envelope."""
    inputs, torque = trial(GENERIC, 1)
    inputs.envelopes.data[:] *= 0.3
    chosen = {"tendon": "stiff", "start": {"shape_factor": 0, "optimum_shift": 0, "damping": 0}, "parameters": FREE}

    def residuals(factors):
        scaled = replace(inputs, envelopes=replace(inputs.envelopes, data=inputs.envelopes.data * factors))
        problem = problem_of([(scaled, torque)], envelope_noise=0.2, **chosen)
        return {name: values @ values for name, values in problem.residuals(problem.first_guess()).items()}

    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])  # uncorrelated, with an SD of 1
    added = np.mean([residuals(1 + 0.2 * sign)["torque"] for sign in signs]) - residuals(1)["torque"]
    assert added == pytest.approx(residuals(1)["envelope_noise"], rel=0.02)


def test_a_frame_with_one_joints_torque_counts():
    truth = [replace(muscle, max_isometric_force_n=1.4 * muscle.max_isometric_force_n) for muscle in GENERIC]
    inputs, torque = trial(truth, 1, frames=400)
    torque.data[:200, 0] = torque.data[200:, 1] = np.nan  # so no frame has both
    hill = calibrated(
        [(inputs, torque)], parameters={"max_isometric_force_n": FREE["max_isometric_force_n"]}, **FIT_ONLY
    )
    found_n = [muscle.max_isometric_force_n for muscle in hill.calibrated_muscles()]
    assert found_n == pytest.approx([muscle.max_isometric_force_n for muscle in truth], rel=1e-3)
    assert np.isfinite(hill.predict(inputs).torque_margin.data).all()


def test_more_data_frees_more_parameters_and_narrows_them():
    fits = [calibrated([trial(GENERIC, 1, frames)], prior=shipped_prior(), has_mvc=False) for frames in (120, 1200)]
    short, long = ({(row.parameter, row.of): row for row in hill.fitted()} for hill in fits)
    assert {name for (name, _), row in short.items() if row.value != pytest.approx(row.start)} == {
        "emg_gain",
        "delay_s",
        "tendon_slack_length_m",
    }
    still_held = {name for (name, _), row in long.items() if row.value == pytest.approx(row.start)}
    assert still_held <= {"emg_threshold", "emg_crosstalk", "max_velocity_per_s"}  # which take a minute
    assert sum(row.determined for row in long.values()) > sum(row.determined for row in short.values()) + 3


def test_starts_that_disagree_are_named():
    """Two muscles with one signal and one lever, and no prior to share the load between them."""
    twins = [GENERIC[0], replace(GENERIC[0], name="med_gas_r"), GENERIC[2]]
    inputs, _ = trial(GENERIC, 1)
    for series in (inputs.envelopes, inputs.lengths, inputs.moment_arms):
        series.data[:, 1] = series.data[:, 0]
    given = (torch.tensor(series.data) for series in (inputs.envelopes, inputs.lengths, inputs.moment_arms))
    torque = replace(_, data=HillLayer(twins)(*given).detach().numpy())
    free = {"max_isometric_force_n": FREE["max_isometric_force_n"]}
    hill = calibrated([(inputs, torque)], muscles=twins, parameters=free, **FIT_ONLY)
    assert "other forces in soleus_r, med_gas_r." in hill.calibration_notes()[0].message
    assert "vas_lat_r" not in hill.undetermined_muscles()
    assert calibrated([(inputs, torque)], muscles=twins, parameters=free).calibration_notes() == []


def test_with_an_mvc_the_gain_starts_at_full_excitation_whatever_the_population():
    hill = calibrated([trial(GENERIC, 1)], prior=shipped_prior(), iterations=0)
    assert [row.start for row in hill.fitted() if row.parameter == "emg_gain"] == pytest.approx([1] * 3)
    assert not hill.model.excitation(np.zeros(3)).any()


def test_a_studys_own_parameters_and_starting_values_keep_their_meaning():
    own = calibrated([trial(GENERIC, 1)], prior=shipped_prior(), parameters=FREE, start={}, iterations=0)
    assert own.calibrated_muscles() == tuple(GENERIC)
    stated = calibrated([trial(GENERIC, 1)], prior=shipped_prior(), start={"delay_s": 0.015}, iterations=0)
    assert stated.model.values("delay_s") == pytest.approx(0.015)
    assert stated.model.values("max_velocity_per_s")[0] > 12  # which the population still gives
    with pytest.raises(InputError, match="only one of the two"):
        validated(HillSettings, {"parameters": FREE | {"fibre_length_shift": FREE["shape_factor"]}})
