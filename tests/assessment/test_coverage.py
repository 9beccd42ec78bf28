import pytest
from gaits import bursts, gait, inputs

from nmsgarment.assessment.coverage import Coverage, share_outside


@pytest.mark.parametrize(
    ("angles", "effort", "said"),
    [(gait(1.05), 1.3, None), (gait(size=2), 1, "the knee goes from"), (gait(0.4), 1, "as fast"), (gait(), 3, "3.0")],
)
def test_what_lies_outside_the_calibration_is_named(angles, effort, said):
    coverage = Coverage.of([(inputs(gait(), bursts()), None)], ["SOL", "TA"])
    distance = coverage.distance(inputs(angles, effort * bursts()), ["SOL", "TA"])
    advice = coverage.advice(angles, distance)
    assert said in advice[0].message if said else (advice, share_outside(distance)) == ([], 0)
