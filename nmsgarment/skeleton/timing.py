"""A small lag of the force plates that all trials of a study share. benchmarks/README.md has the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.notes import Note

# Soft tissue follows the bones, and the model has no arms, so forces on the cameras' clock seem this late.
_USUAL_LAG_S = 0.003
_TOLERANCE_S = 0.009  # twice the SD of that figure between labs


@dataclass(frozen=True)
class Timing:
    """What Newton's second law says of the plates' clock in one trial.

    Attributes
    ----------
    lag_s : float
        How late the vertical force seems.
    weight : float
        How much the trial tells of that. It is 0 where too little was seen.
    doubt : float
        How many times less sure the lag is than in a brisk walk over two plates.
    """

    lag_s: float = 0.0
    weight: float = 0.0
    doubt: float = 1.0


def shared_lag_s(timings: Sequence[Timing]) -> float:
    """Pool the trials' lags, and return how late the plates are. That is 0 unless it is clear.

    The tolerance does not shrink with more trials, since they repeat the errors of the same markers.
    """
    weights = [timing.weight for timing in timings]
    if not any(weights):
        return 0.0
    lag_s = np.average([timing.lag_s for timing in timings], weights=weights) - _USUAL_LAG_S
    doubt = np.average([timing.doubt for timing in timings], weights=weights)
    return round(float(lag_s), 3) if abs(lag_s) > doubt * _TOLERANCE_S else 0.0


def lag_note(lag_s: float) -> Note:
    """Tell the user that the study's shared lag is corrected, and how to overrule that."""
    how = f"{1000 * abs(lag_s):.0f} ms {'late' if lag_s > 0 else 'early'}"
    message = f"The ground forces of this study are {how} for the motion. That is corrected."
    return Note("plates-lag", message, "To keep them as they are, give each trial forces_offset_s = 0.")
