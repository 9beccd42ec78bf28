"""What a model gives for one trial."""

import numpy as np
import pandas as pd

from nmsgarment.evaluation import baselines
from nmsgarment.evaluation.metrics import score
from nmsgarment.report.content import TrialContent
from nmsgarment.signals import TimeSeries

SCORE_COLUMNS = ["trial", "use", "held_out", "joint", "frames", "r2", "r_squared", "rmse_nm", "nrmse"]
SCORE_COLUMNS += ["stance_frames", "stance_r2", "stance_rmse_nm", "stance_nrmse", "band_coverage"]
SCORE_COLUMNS += [f"{name}_{measure}" for name in baselines.NAMES for measure in ("r2", "stance_r2")]
SCORE_COLUMNS += ["outside_share", "flagged"]


class Result:
    """Series are on the recording's clock, inside the trial's window, and NaN where they are unknown.

    Those that come from EMG are None for a study without it, and `reference` is None without force plates.
    """

    def __init__(self, content: TrialContent) -> None:
        self._content = content
        self.name: str = content.name
        self.torque: TimeSeries | None = content.torque
        self.reference: TimeSeries | None = content.reference
        self.envelopes: TimeSeries | None = content.envelopes
        self.activations: TimeSeries | None = content.activations
        self.muscle_forces: TimeSeries | None = content.muscle_forces
        self.kinematics: TimeSeries = content.kinematics
        self.torque_margin: TimeSeries | None = content.torque_margin
        self.muscle_force_margins: TimeSeries | None = content.force_margins
        self.excitations: TimeSeries | None = content.excitations
        self.lengths: TimeSeries = content.lengths
        self.moment_arms: TimeSeries = content.moment_arms
        self.remainder: TimeSeries | None = content.remainder
        self.calibration_distance: TimeSeries | None = content.distance
        self.flagged: bool = content.flagged
        self.notes: list[str] = content.notes

    def score(self) -> pd.DataFrame:
        """One row per joint: over all frames with valid inverse dynamics, and over those in stance."""
        content, rows = self._content, []
        if self.torque is not None and self.reference is not None:
            estimate = self.torque.resample_like(self.reference)
            for column in estimate.channels:
                pair = estimate[column], self.reference[column]
                whole, stance = score(*pair), score(*(values[content.stance] for values in pair))
                row = [self.name, content.use, content.held_out, column.partition("_")[0]]
                row += [whole.frames, whole.r2, whole.r_squared, whole.rmse, whole.nrmse]
                row += [stance.frames, stance.r2, stance.rmse, stance.nrmse, self._coverage(column, pair[0] - pair[1])]
                row += self._baselines(column, np.where(np.isfinite(pair[0]), pair[1], np.nan))
                rows.append([*row, content.share_outside, content.flagged])
        return pd.DataFrame(rows, columns=SCORE_COLUMNS)

    def _baselines(self, column: str, reference_nm: np.ndarray) -> list[float]:
        """R² over all frames and over stance. Models of formats 1 to 3 have no baselines."""
        content = self._content
        return [
            score(content.baselines[name][column][frames], reference_nm[frames]).r2 if content.baselines else np.nan
            for name in baselines.NAMES
            for frames in (slice(None), content.stance)
        ]

    def _coverage(self, column: str, errors_nm: np.ndarray) -> float:
        if self.torque_margin is None or self.reference is None:
            return np.nan
        excess_nm = np.abs(errors_nm) - self.torque_margin.resample_like(self.reference)[column]
        return float(np.mean(excess_nm[np.isfinite(excess_nm)] <= 0)) if np.isfinite(excess_nm).any() else np.nan

    def __repr__(self) -> str:
        return f"Result({self.name!r})"
