import numpy as np
import pytest
from support import series

from nmsgarment.analysis import strides


def test_impulse_and_work_of_a_damper_are_the_analytic_ones():
    phase = 2 * np.pi * np.arange(900) / 100
    torque = series(np.where(phase < 6 * np.pi + 0.1, -20 * np.cos(phase), np.nan), channels=["knee_angle_r_moment"])
    angles = series(0.5 * np.sin(phase), channels=["knee_angle_r"])
    table = strides.table(torque, angles, (0.0, 1.0, 2.0, 3.0, 4.0, 8.0), (0.6, 2.7), None)
    assert table["start_s"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(table["stance_s"], [0.6, np.nan, 0.7])
    expected = {"max_nm": 20, "min_nm": -20, "positive_impulse_nms": 20 / np.pi, "negative_work_j": -10 * np.pi}
    for name, value in (expected | {"positive_work_j": 0}).items():
        assert table[f"knee_{name}"].tolist() == pytest.approx([value] * 3, abs=0.1)
