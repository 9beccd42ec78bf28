import shutil

import numpy as np
import pytest
from support import table

from nmsgarment.runtime import worker


@pytest.mark.slow
def test_every_table_opens_in_opensim(quick_run, tmp_path):
    columns = {}
    for path in set((quick_run / "walk3").iterdir()) - {quick_run / "walk3/strides.csv"}:  # which is no time series
        opened = worker.call("opensim_probe:open_table", {"path": str(shutil.copy(path, tmp_path))})
        assert opened["rows"] == len(opened["values"]) == len(table(path))
        columns[path.name] = dict(zip(opened["columns"], opened["values"].T, strict=True))
    assert list(columns["torques.sto"]) == ["ankle_angle_r_moment", "knee_angle_r_moment"]
    hip = [f"hip_{way}_r_moment" for way in ("flexion", "adduction", "rotation")]
    assert list(columns["inverse_dynamics.sto"]) == [*columns["torques.sto"], *hip]
    assert set(columns["envelopes.sto"]) == {"TA", "PL", "GL", "GM", "SOL", "ST", "BF", "VL", "RF", "VM"}
    assert -65 < columns["kinematics.mot"]["knee_angle_r"].min() < -50
    assert 0.8 < columns["kinematics.mot"]["pelvis_ty"].mean() < 1.1


def test_torque_is_the_sum_of_the_written_forces_times_moment_arms(quick_run):
    forces, arms = (table(quick_run / f"walk3/{name}.sto") for name in ("muscle_forces", "moment_arms_knee_angle_r"))
    summed = (forces.data * arms.select(forces.channels).data).sum(axis=1)
    torque_nm = table(quick_run / "walk3/torques.sto")["knee_angle_r_moment"]
    np.testing.assert_allclose(summed[::3], torque_nm[::3], atol=1e-5)  # the others are between the model's steps
