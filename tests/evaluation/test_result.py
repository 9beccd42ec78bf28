import numpy as np
import pytest
from matplotlib import pyplot
from support import series

from nmsgarment import InputError, Result


def test_a_plot_shows_the_series_and_refuses_what_is_not_there():
    torque = series(np.arange(20).reshape(10, 2), start_s=3, channels=["ankle_angle_r_moment", "knee_angle_r_moment"])
    angles = series(np.full(10, np.pi), channels=["knee_angle_r"], unit="rad")
    result = Result(name="walk", use="validate", held_out=True, torque=torque, kinematics=angles)
    _, knee = result.plot().axes
    np.testing.assert_array_equal(knee.lines[0].get_xydata(), np.column_stack([torque.time_s, torque.data[:, 1]]))
    np.testing.assert_allclose(result.plot("kinematics").axes[0].lines[0].get_ydata(), 180)
    with pytest.raises(InputError, match=r"no envelopes to plot\. Choose from: torque, kinematics"):
        result.plot("envelopes")
    pyplot.close("all")
