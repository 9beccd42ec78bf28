"""The numbers that describe each stride. docs/outcomes.md defines them.

Torques, powers and loads are taken over stance. Force plates seldom cover all of the swing, and inverse dynamics and
the estimate must be taken over the same time to be compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmsgarment.analysis import curves, measures, strides
from nmsgarment.analysis.curves import OUTCOME_COLUMNS, Signals
from nmsgarment.analysis.strides import TrialStride
from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.signals import TimeSeries

# The part of a span in which a signal must be known. Many recordings start at the foot strike, and filters start up.
_NEEDED = 0.2, 0.97
_SYMMETRIES = ["stride_time_s", "stance_time_s", "peak_plantar_flexion_nm_kg", "peak_knee_extension_nm_kg"]
_SYMMETRIES += ["peak_hip_extension_nm_kg", "ankle_work_generated_j_kg", "knee_range_deg", "peak_knee_contact_n_kg"]
BOTH_SIDES = "both"

Values = Iterator[tuple[str, float]]  # each with the name of its measure


@dataclass(frozen=True)
class _Part:
    """The known samples of one channel in a part of a stride."""

    name: str
    values: np.ndarray
    since_strike_s: np.ndarray
    step_s: float

    def area(self, sign: int) -> float:
        """Return the integral over time of the part that has this sign, as a positive number."""
        return float(np.maximum(sign * self.values, 0).sum() * self.step_s)


def table(trial: AnalysedTrial) -> pd.DataFrame:
    """Return the trial's rows of outcomes.csv."""
    rows = []
    sources = curves.by_source(trial)
    for stride in strides.of_trial(trial):
        for source, signals in sources.items():
            found = [*_times(stride, signals), *_of_joints(stride, signals), *_of_muscles(stride, signals)]
            rows += [(stride.number, measure, source, value) for measure, value in found]
    in_si = pd.DataFrame(rows, columns=["stride", "measure", "source", "value"]).astype({"value": float})
    scales = [measure for measure in in_si["measure"].unique() if measures.split(measure)[1] in measures.BY_MASS]
    scaled = in_si[in_si["measure"].isin(scales)]
    per_kg = scaled.assign(measure=scaled["measure"] + "_kg", value=scaled["value"] / (trial.mass_kg or np.nan))
    both = pd.concat([in_si, per_kg]).sort_index(kind="stable").dropna().reset_index(drop=True)
    return curves.labelled(both, trial)[OUTCOME_COLUMNS]


def symmetry(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Return rows with the symmetry index of Robinson et al. (1987), for each subject and condition with both legs.

    It is right minus left, in percent of their mean.
    """
    rows = outcomes[outcomes["measure"].isin(_SYMMETRIES)]
    keys = ["subject", "group", "condition", "measure", "source"]
    by_side = rows.groupby([*keys, "side"], sort=False, observed=True)["value"].mean().unstack("side")
    right, left = (by_side.get(side, np.nan) for side in ("right", "left"))
    found = pd.DataFrame({"value": 200 * (right - left) / (abs(right) + abs(left))}, index=by_side.index)
    found["held_out"] = rows.groupby(keys, observed=True)["held_out"].all()
    found = found.dropna().reset_index()
    found["measure"] = [f"{measures.split(measure)[0]}_symmetry_percent" for measure in found["measure"]]
    return found.assign(side=BOTH_SIDES, trial="", stride=strides.WHOLE_TRIAL)[OUTCOME_COLUMNS]


def _times(stride: TrialStride, signals: Signals) -> Values:
    """Yield the stride's durations, and the extremes of its angles."""
    if stride.number != strides.WHOLE_TRIAL:
        stride_s = stride.end_s - stride.start_s
        stance_s = stride.toe_off_s - stride.start_s
        yield "stride_time_s", stride_s
        yield "stance_time_s", stance_s
        yield "stance_share_percent", 100 * stance_s / stride_s
    for angle in _parts(signals.angles, stride.whole_s):
        direction, opposite = signals.joints[angle.name].ways
        yield f"peak_{direction}_deg", angle.values.max()
        yield f"peak_{opposite}_deg", -angle.values.min()
        yield f"{angle.name}_range_deg", np.ptp(angle.values)


def _of_joints(stride: TrialStride, signals: Signals) -> Values:
    """Yield each joint's peak torques and impulses in both directions, and its power and work."""
    for torque in _parts(signals.torques, stride.stance_s):
        direction, opposite = signals.joints[torque.name].ways
        for way, sign in ((opposite, 1), (direction, -1)):
            peak = np.argmax(sign * torque.values)
            yield f"peak_{way}_nm", sign * torque.values[peak]
            yield f"peak_{way}_timing_percent", 100 * torque.since_strike_s[peak] / stride.cycle_s
            yield f"{way}_time_to_peak_s", torque.since_strike_s[peak]
            yield f"{way}_impulse_nms", torque.area(sign)
    for power in _parts(signals.powers, stride.stance_s):
        for way, sign in (("generated", 1), ("absorbed", -1)):
            yield f"peak_{power.name}_power_{way}_w", (sign * power.values).max()
            yield f"{power.name}_work_{way}_j", power.area(sign)


def _of_muscles(stride: TrialStride, signals: Signals) -> Values:
    """Yield the peaks of the muscles' forces and of the loads, and the mean co-contraction."""
    for force in _parts(signals.forces, stride.whole_s):
        peak = force.values.argmax()
        yield f"peak_{force.name}_force_n", force.values[peak]
        yield f"peak_{force.name}_force_timing_percent", 100 * force.since_strike_s[peak] / stride.cycle_s
    for force in _parts(signals.forces, (stride.start_s, stride.toe_off_s)):
        yield f"peak_{force.name}_force_in_stance_n", force.values.max()
    for load in _parts(signals.loads, stride.stance_s):
        yield f"peak_{load.name}_n", load.values.max()
    for share in _parts(signals.co_contraction, stride.stance_s):
        yield f"{share.name}_co_contraction", share.values.mean()


def _parts(series: TimeSeries | None, span_s: tuple[float, float]) -> Iterator[_Part]:
    """Yield each channel that is known throughout the span, but for its very start and end. A gap may hide a peak."""
    if series is None or np.isnan(span_s[1]):
        return
    start_s, end_s = span_s if np.isfinite(span_s[1]) else (series.start_s, series.end_s)
    first_s, last_s = (start_s + share * (end_s - start_s) for share in _NEEDED)
    needed = series.crop(first_s, last_s)
    if not needed or series.start_s > first_s or series.end_s < last_s:
        return
    inside = series.crop(start_s, end_s)
    since_strike_s = (inside.time_s - start_s).clip(0)
    for index in np.flatnonzero(np.isfinite(needed.data).all(axis=0)):
        known = np.isfinite(inside.data[:, index])
        yield _Part(series.channels[index], inside.data[known, index], since_strike_s[known], 1 / series.rate_hz)
