import numpy as np
import pytest
from hill_cases import running

from nmsgarment import Model


@pytest.mark.parametrize(("method", "least"), [("hybrid", 0.97), ("direct", 0.85), ("hybrid-zondag", 0.5)])
@pytest.mark.slow
def test_each_method_predicts_both_joints_and_the_same_after_loading(data, tmp_path, method, least):
    study = running(data, methods={"direct": {"fewest_steps": 300}, "hybrid-zondag": {"fewest_steps": 300}})
    late = study.run(tmp_path, torque=method)[-1]
    assert late.score()["r2"].min() > least
    assert late.score()["band_coverage"].mean() > 0.8
    again = Model.load(tmp_path / "model").predict(study.trial("late"))
    np.testing.assert_array_equal(again.torque.data, late.torque.data)
    np.testing.assert_array_equal(again.torque_margin.data, late.torque_margin.data)
