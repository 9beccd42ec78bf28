import numpy as np
from support import series

from nmsgarment.assessment.frames import Frames
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs

TIME_S = np.arange(600) / 100


def gait(stride_s=1.0, size=1.0):
    phase = 2 * np.pi * TIME_S[:, None] / stride_s + [0, 1, 2]
    return series(size * np.array([0.4, 0.5, 0.2]) * np.sin(phase) + [0.1, 0.5, 0], channels=movement.JOINTS)


def torque_of(angles):
    return np.column_stack([-5 * angles["ankle"].clip(0), np.sin(3 * angles["hip"]) / 2])


def frames(angles, hill, reference):
    zeros = np.zeros_like(hill)
    return Frames(movement.features(angles), hill, zeros, zeros, zeros, reference, np.full(len(hill), 100.0))


def inputs(angles, envelopes):
    return TorqueInputs(series(envelopes, channels=["SOL", "TA"]), angles, angles, angles=angles)


def bursts():
    return np.sin(2 * np.pi * TIME_S[:, None] + [0, 2]).clip(0) ** 2
