"""R², r², RMSE and NRMSE."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import time_normalise


@dataclass(frozen=True)
class Score:
    """How well an estimate follows a reference, over that many `frames`."""

    frames: int
    r2: float  # 1 - SSres / SStot
    r_squared: float  # the squared correlation, which forgives any gain and offset
    rmse: float
    nrmse: float  # over the reference's range


def score(estimate: np.ndarray, reference: np.ndarray) -> Score:
    """Score the estimate over the frames where both are known. A measure that those leave undefined is NaN."""
    both = np.isfinite(estimate) & np.isfinite(reference)
    estimate, reference = estimate[both], reference[both]
    rmse = float(np.sqrt(np.mean((estimate - reference) ** 2))) if both.any() else np.nan
    if not both.any() or np.ptp(reference) == 0:
        return Score(len(reference), np.nan, np.nan, rmse, np.nan)
    correlation = float(np.corrcoef(estimate, reference)[0, 1]) if np.ptp(estimate) else np.nan
    return Score(
        frames=len(reference),
        r2=float(1 - rmse**2 / reference.var()),
        r_squared=correlation**2,
        rmse=rmse,
        nrmse=float(rmse / np.ptp(reference)),
    )


def cycle_score(estimate: TimeSeries, reference: TimeSeries, channel: str, strikes_s: Sequence[float]) -> Score:
    """Score one channel's average gait cycle against the reference's average over the same cycles.

    That hides errors that differ from stride to stride. A cycle counts only if over half of it is known in both.
    """
    estimated = time_normalise(estimate.select([channel]), strikes_s)[..., 0]  # (cycle, percent)
    expected = time_normalise(reference.select([channel]), strikes_s)[..., 0]
    known = np.isfinite(estimated + expected)
    known[known.mean(axis=1) <= 0.5] = False
    count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    mean_estimated = np.where(known, estimated, 0).sum(axis=0) / count
    mean_expected = np.where(known, expected, 0).sum(axis=0) / count
    return score(mean_estimated, mean_expected)
