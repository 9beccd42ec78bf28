import numpy as np
import pytest

from nmsgarment.ceinms.model import piecewise_activation


@pytest.mark.parametrize("shape", [-0.1, 0.0, 0.12])
def test_the_piecewise_shape_passes_smoothly_through_its_knee(shape):
    knee = 0.3085 - 0.7071 * shape
    found = piecewise_activation(np.array([[0], [knee - 1e-5], [knee], [knee + 1e-5], [1]]), np.array([shape]))[:, 0]
    assert found[::2] == pytest.approx([0, 0.3085 + 0.7071 * shape, 1])
    assert found[2] - found[1] == pytest.approx(found[3] - found[2], rel=1e-3)
