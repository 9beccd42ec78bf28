"""The prior across synthetic people."""

from dataclasses import replace

import numpy as np
import pytest
from hill_cases import GENERIC, calibrated, method, trial
from support import rms

from nmsgarment.population import across_people, examples
from nmsgarment.subject import anatomy


def person(seed):
    """All share a long delay of the vasti, and an EMG that grows as the square of the drive."""
    strength = np.exp(np.random.default_rng(seed).normal(0, 0.15))
    muscles = [
        replace(m, max_isometric_force_n=strength * m.max_isometric_force_n, delay_s=delay_s)
        for m, delay_s in zip(GENERIC, (0.03, 0.03, 0.08), strict=True)
    ]
    trials = [trial(muscles, 10 * seed + number, frames=120, effort=effort) for number, effort in enumerate((0.3, 0.6))]
    for inputs, _ in trials:
        inputs.envelopes.data[:] **= 2
    return trials


@pytest.mark.slow
def test_what_people_share_is_learned_and_helps_a_new_person():
    def example(trials):
        scored = [examples.ScoredTrial(*pair, np.ones(120, bool), held_out=bool(n)) for n, pair in enumerate(trials)]
        return examples.example(method(has_mvc=False).subject, scored)

    expected, learned = across_people.fit([]), across_people.fit([example(person(seed)) for seed in range(4)])
    vasti, soleus = (anatomy.groups().index(group) for group in ("vasti", "soleus"))
    assert learned.offsets["delay_s"][vasti] > learned.offsets["delay_s"][soleus] + 0.03
    assert learned.offsets["emg_power"][vasti] < expected.offsets["emg_power"][vasti] - 0.1

    gentle, (inputs, torque) = person(9)
    before_nm, after_nm = (
        rms(calibrated([gentle], prior=prior, has_mvc=False).predict(inputs).torque.data - torque.data)
        for prior in (expected, learned)
    )
    assert after_nm < 0.7 * before_nm
