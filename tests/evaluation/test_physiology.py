from dataclasses import replace

import numpy as np
import pytest
from hill_cases import GENERIC
from support import series

from nmsgarment import Result
from nmsgarment.evaluation import physiology

MTUS = ["soleus_r", "gasmed_r", "vaslat_r", "recfem_r"]


def walk(stance_frames=60, rectus_n=100.0):
    stance = np.arange(100) < stance_frames
    force_n = np.where(stance[:, None], [1500, 500, 300, rectus_n], 49.03)
    fibres = np.tile([0.9, 1.3, 0.8, 0.9], (100, 1))
    force_n[:5], fibres[:5] = 9000, 2  # the start-up
    forces, passive, fibres = (series(data, channels=MTUS) for data in (force_n, force_n / 10, fibres))
    return Result(
        name="walk",
        use="validate",
        held_out=True,
        reference=series(np.ones((100, 2))),
        stance=stance,
        muscle_forces=forces,
        passive_forces=passive,
        fibre_lengths=fibres,
    )


def test_each_check_measures_its_phase_without_the_first_frames():
    checks = physiology.checks([walk()], [GENERIC[0], replace(GENERIC[1], delay_s=0.12)], mass_kg=50)
    expected = [0.75, 0.75, 0.1, 0.9, 1.3, 0.1, 0.1, 25, 120]
    assert [check.value for check in checks.values()] == pytest.approx(expected, rel=1e-3)
    assert [name for name, check in checks.items() if not check.passed] == ["gastrocnemius_longest", "longest_delay"]
    assert not physiology.checks([walk(rectus_n=400)], [], 50)["vasti_share"].passed


@pytest.mark.parametrize("stance_frames", [25, 100])
def test_a_run_or_a_squat_is_not_judged_as_a_walk(stance_frames):
    assert list(physiology.checks([walk(stance_frames)], GENERIC, 50)) == ["shortest_delay", "longest_delay"]
