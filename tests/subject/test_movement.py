import numpy as np
from gaits import gait
from support import series

from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.subject import movement


def test_a_left_leg_with_the_other_knee_sign_is_the_same_movement():
    right = series(gait().data * [1, -1, 1], channels=["hip_flexion_r", "knee_angle_r", "ankle_angle_r"])
    left = series(gait().data[:, ::-1], channels=["ankle_angle_l", "knee_angle_l", "hip_flexion_l"])
    for coordinates, side, sign in ((right, "right", -1), (left, "left", 1)):
        angles = movement.leg_angles(coordinates, Skeleton.model_construct(side=side, knee_flexion_sign=sign))
        np.testing.assert_array_equal(angles.data, gait().data)
