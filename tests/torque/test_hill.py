from dataclasses import replace

import numpy as np
import pytest
import torch
from hill_cases import COORDINATES, FIT_ONLY, FREE, GENERIC, JOINTS, MTUS, SIGNALS, calibrated, running, trial
from hill_truth import share_inside
from muscles import calibration_of, perturbed
from support import rms

from nmsgarment import HillLayer, Study
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.subject.drive import connect
from nmsgarment.torque.base import Context
from nmsgarment.torque.hill import Hill


@pytest.mark.parametrize("tendon", ["stiff", "elastic"])
def test_known_parameters_are_recovered(tendon):
    truth = [
        replace(
            muscle,
            max_isometric_force_n=muscle.max_isometric_force_n * force,
            optimal_fibre_length_m=muscle.optimal_fibre_length_m * fibre,
            tendon_slack_length_m=muscle.tendon_slack_length_m * slack,
            shape_factor=shape,
            delay_s=0.043,
        )
        for muscle, (force, fibre, slack, shape) in zip(
            GENERIC, [(1.3, 1.1, 0.98, -2), (0.8, 0.9, 1.02, -0.4), (1.1, 1.15, 0.96, -1.5)], strict=True
        )
    ]
    trials = [trial(truth, 1, tendon=tendon), trial(truth, 2, frames=180, tendon=tendon)]
    found = calibrated(trials, parameters=FREE, tendon=tendon, **FIT_ONLY).calibrated_muscles()
    worst = max(
        abs(getattr(a, name) / getattr(b, name) - 1) for a, b in zip(found, truth, strict=True) for name in FREE
    )
    print(f"{tendon} tendon: largest parameter error {worst:.2%}")
    assert worst < 0.01


def test_a_parameter_stops_on_its_bound_and_is_flagged():
    giant = [replace(GENERIC[0], max_isometric_force_n=12000), *GENERIC[1:]]
    rows = calibrated([trial(giant, 1)], parameters=FREE, iterations=40).fitted()
    strength = next(row for row in rows if (row.parameter, row.of) == ("max_isometric_force_n", "soleus_r"))
    assert (strength.value, strength.bound) == (pytest.approx(6000), "upper")
    assert all(row.low - 1e-9 <= row.value <= row.high + 1e-9 for row in rows)


def test_fibres_are_kept_in_their_range():
    stretched = [replace(GENERIC[0], tendon_slack_length_m=0.23), *GENERIC[1:]]
    inputs, torque = trial(stretched, 1)
    free, kept = (
        calibrated(
            [(inputs, torque)], parameters=FREE, iterations=60, **FIT_ONLY | {"fibre_length_weight": weight}
        ).predict(inputs)
        for weight in (0, HillSettings().fibre_length_weight)
    )
    assert free.fibre_lengths.data.max() > 1.55
    assert kept.fibre_lengths.data.max() < 1.5  # where the report starts to flag them


@pytest.mark.parametrize("name", ["schreiber/2015032/study.toml", "padova-walk/bipolar.toml"])
@pytest.mark.slow
def test_a_recording_has_one_calibration(data, name):
    """One stride of the adult whose knee once hung on the seed, and three walks, which free every parameter."""
    changes = perturbed(data / name)
    assert changes["seed"] == (0, 0)
    for torque_nm, share_of_peak in (changes["mass"], changes["noise"]):
        assert 0 < torque_nm < 0.3
        assert share_of_peak < 0.03


@pytest.mark.slow
def test_the_intervals_hold_the_true_forces_of_synthetic_muscles_with_noisy_emg(adult):
    found = calibration_of(Study.from_file(adult))
    assert 0.8 < np.mean([share_inside(*found, noise=0.2, seed=seed) for seed in range(6)]) < 0.97


def test_synergies_drive_an_unmeasured_muscle_with_no_reference():
    def without_vastus_emg(seed):
        inputs, _ = trial(GENERIC, seed)
        excitation = inputs.envelopes.data[:, [0, 1, 0]] * [1, 1, 0.4]
        torque = HillLayer(GENERIC)(*map(torch.tensor, (excitation, inputs.lengths.data, inputs.moment_arms.data)))
        return replace(inputs, envelopes=inputs.envelopes.select(SIGNALS[:2])), replace(_, data=torque.detach().numpy())

    mtus = [MTUS[0], MTUS[1] | {"joints": JOINTS[1:]}, MTUS[2]]  # so that the knee has a muscle of its own with EMG
    drive = connect(mtus, COORDINATES, SIGNALS[:2], {}, unmeasured=True)
    (inputs, torque), errors = without_vastus_emg(2), []
    for synergies in (0, 2):
        settings = HillSettings(synergies=synergies, **FIT_ONLY)
        hill = Hill(GENERIC, drive, settings, has_mvc=True, context=Context(coordinates=COORDINATES))
        hill.fit([without_vastus_emg(1)], seed=0)
        errors.append(rms((hill.predict(inputs).torque.data - torque.data)[:, 1]))
    assert errors[1] < 0.25 * errors[0]


@pytest.mark.slow
def test_a_study_with_synergies_keeps_the_deep_muscles(data, tmp_path):
    late = running(data, methods={"hill": {"synergies": 3, "iterations": 60}}).run(tmp_path)[-1]
    assert late.score()["r2"].min() > 0.95
    assert np.isnan(late.muscle_force_margins["tib_post_r"]).all()
    assert (late.muscle_force_margins["soleus_r"] > 0).all()
    assert "synergies" in (tmp_path / "report.html").read_text("utf-8")
