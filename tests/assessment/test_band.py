from dataclasses import replace

import numpy as np
import pytest
import torch
from hill_cases import COORDINATES, FIT_ONLY, FREE, GENERIC, MTUS, SIGNALS, trial

from nmsgarment import HillLayer
from nmsgarment.assessment.band import Band
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.subject.drive import connect
from nmsgarment.torque.base import Context
from nmsgarment.torque.hill import Hill


def test_intervals_hold_the_true_parameters_and_a_silent_muscle_is_undetermined():
    truth = [replace(muscle, max_isometric_force_n=1.2 * muscle.max_isometric_force_n) for muscle in GENERIC]
    covered, inside, rng = [], [], np.random.default_rng(0)
    for seed in range(6):
        inputs, _ = trial(truth, seed)
        inputs.envelopes.data[:, 1] = 0
        given = (torch.tensor(given.data) for given in (inputs.envelopes, inputs.lengths, inputs.moment_arms))
        noisy = HillLayer(truth)(*given).detach().numpy() + rng.normal(0, 3, (250, 2))
        settings = HillSettings(parameters=FREE, **FIT_ONLY | {"prior_weight_s": 1e-4})
        hill = Hill(
            GENERIC,
            connect(MTUS, COORDINATES, SIGNALS, {}),
            settings,
            has_mvc=True,
            context=Context(coordinates=COORDINATES),
        )
        hill.fit([(inputs, replace(_, data=noisy))], seed=0)
        rows = {(row.parameter, row.of): row for row in hill.fitted()}
        assert not rows["shape_factor", "GM"].determined
        assert (strength := rows["max_isometric_force_n", "soleus_r"]).determined
        assert np.ptp(strength.interval) < 0.5 * strength.value
        for name in ("max_isometric_force_n", "tendon_slack_length_m", "optimal_fibre_length_m"):
            covered += [
                rows[name, m.name].interval[0] < getattr(m, name) < rows[name, m.name].interval[1] for m in truth
            ]
        inputs, _ = trial(truth, 9)
        inputs.envelopes.data[:, 1] = 0
        true_n = HillLayer(truth).states(torch.tensor(inputs.envelopes.data), torch.tensor(inputs.lengths.data)).force_n
        found = hill.predict(inputs)
        inside.append((np.abs(found.forces.data - true_n.detach().numpy()) < found.force_margins.data).mean())
    assert np.mean(covered) > 0.8
    assert min(inside) > 0.85


def test_a_band_covers_nine_in_ten_at_low_and_high_effort():
    rng = np.random.default_rng(0)
    effort = rng.uniform(0, 100, (2, 4000, 1))
    errors = rng.normal(size=effort.shape) * np.hypot(3, 0.1 * effort)
    inside = np.abs(errors[1]) < Band.fit(errors[0], effort[0]).margin_nm(effort[1])
    assert [inside[effort[1] < 30].mean(), inside[effort[1] > 70].mean()] == pytest.approx([0.9, 0.9], abs=0.04)
