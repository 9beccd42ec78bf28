from dataclasses import replace

import numpy as np
from gaits import TIME_S, bursts, frames, gait, torque_of
from support import rms

from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.population.fusion import FusedSettings, Fusion

NOBODY = KernelMap(np.zeros((0, 7)), np.zeros((0, 2)))


def test_the_learned_part_mends_a_familiar_movement_and_leaves_any_other_alone():
    options, truth = FusedSettings(), torque_of(gait())
    fusion = Fusion.fit(NOBODY, [frames(gait(), truth, truth)], options)
    walk = frames(gait(1.1), 1.5 * torque_of(gait(1.1)), torque_of(gait(1.1)))
    assert rms(walk.hill + fusion.of_trial(walk, options).remainder - walk.reference) < 0.3 * rms(
        walk.hill - walk.reference
    )
    standing = replace(gait(), data=np.tile(gait().data[25], (len(TIME_S), 1)))
    for angles in (gait(0.4, 2), standing):
        assert np.abs(fusion.of_trial(frames(angles, 2 + truth, truth), options).remainder).max() < 0.05


def test_isometric_efforts_stay_with_the_hill_model():
    truth, options = -bursts(), FusedSettings()
    held = frames(gait(size=0), 0.9 * truth, truth)
    assert Fusion.fit(NOBODY, [held], options).of_trial(held, options).share.max() < 0.25


def test_a_gap_in_the_angles_spoils_no_other_frame():
    truth, angles = torque_of(gait()), gait().data.copy()
    angles[200:230] = np.nan
    trial = frames(replace(gait(), data=angles), np.where(np.isnan(angles[:, :2]), np.nan, truth), truth)
    remainder = Fusion.fit(NOBODY, [trial], FusedSettings()).of_trial(trial, FusedSettings()).remainder
    np.testing.assert_array_equal(np.isnan(remainder), np.isnan(trial.hill))
