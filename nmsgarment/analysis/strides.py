"""The strides of a trial, and the table of strides.csv."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.assessment import coverage
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import regular_cycles_s
from nmsgarment.signals.gaps import settled
from nmsgarment.skeleton.coordinates import Coordinate

_LONGEST_S = 2.5  # a longer stride holds a pause
WHOLE_TRIAL = 0  # as the number of a stride


@dataclass(frozen=True)
class TrialStride:
    """One stride, or a whole trial that has none. A time that is not known is NaN.

    Attributes
    ----------
    number : int
        From 1 in each trial, or `WHOLE_TRIAL`.
    start_s, toe_off_s, end_s : float
        The foot strike, the end of stance, and the next foot strike. A whole trial starts and ends at infinity.
    cycle_s : float
        The time that counts as 100%. A stride with no end takes the median of the trial's others.
    """

    number: int
    start_s: float
    toe_off_s: float
    end_s: float
    cycle_s: float

    @property
    def whole_s(self) -> tuple[float, float]:
        """Its start and end."""
        return self.start_s, self.end_s

    @property
    def stance_s(self) -> tuple[float, float]:
        """The start and end of its stance. With no toe-off, as in a squat, that is all of it."""
        return self.whole_s if np.isnan(self.toe_off_s) else (self.start_s, self.toe_off_s)


def of_trial(trial: AnalysedTrial) -> list[TrialStride]:
    """List the strides that start while the trial has motion.

    A short recording often ends before the foot strikes again. Its last stance still counts if it is on a plate. A
    trial with no step, as on a dynamometer, counts as a whole.
    """
    clock = trial.series.get("kinematics")
    if not clock:
        return []
    if len(trial.foot_strikes_s) < 2 and not (trial.foot_strikes_s and trial.toe_offs_s):
        return [TrialStride(WHOLE_TRIAL, -np.inf, np.nan, np.inf, np.nan)]
    ends_s = dict(regular_cycles_s(trial.foot_strikes_s))
    typical_s = float(np.median([end_s - start_s for start_s, end_s in ends_s.items()])) if ends_s else np.nan
    toe_offs_s = np.append(trial.toe_offs_s, np.inf)
    strides: list[TrialStride] = []
    for start_s, next_s in pairwise([*trial.foot_strikes_s, np.inf]):
        off_s = toe_offs_s[np.searchsorted(toe_offs_s, start_s, "right")]
        off_s = float(off_s) if off_s < next_s else np.nan
        is_inside = clock.start_s - 1 / clock.rate_hz <= start_s < clock.end_s
        if is_inside and start_s in ends_s:
            strides.append(TrialStride(len(strides) + 1, start_s, off_s, next_s, next_s - start_s))
        elif is_inside and _is_on_a_plate(trial, start_s, off_s):
            strides.append(TrialStride(len(strides) + 1, start_s, off_s, np.nan, typical_s))
    return strides


def _is_on_a_plate(trial: AnalysedTrial, start_s: float, end_s: float) -> bool:
    """Tell whether the reference has a stance for most of this time."""
    reference = trial.series.get("reference")
    if not reference or trial.stance is None or np.isnan(end_s):
        return False
    stance_s = reference.time_s[trial.stance]
    frames = np.count_nonzero((stance_s >= start_s) & (stance_s <= end_s))
    return bool(frames > 0.5 * (end_s - start_s) * reference.rate_hz)


def table(
    torque: TimeSeries,
    kinematics: TimeSeries,
    strikes_s: tuple[float, ...],
    toe_offs_s: tuple[float, ...],
    distance: TimeSeries | None,
) -> pd.DataFrame:
    """Make a row for each stride, from one foot strike to the next, that has an estimate throughout.

    Signs are the model's. `distance` is that from the calibration, by which a stride is flagged.
    """
    coordinates = [Coordinate.named(column) for column in torque.channels]
    angles = _angles(kinematics, coordinates, torque)
    started = settled(torque)
    toe_offs = np.append(toe_offs_s, np.inf)
    rows = []
    for start_s, end_s in pairwise(strikes_s):
        if not torque.start_s <= start_s < end_s <= min(torque.end_s, start_s + _LONGEST_S):
            continue
        time_s = np.linspace(start_s, end_s, round((end_s - start_s) * torque.rate_hz) + 2)
        torque_nm = torque.at(time_s)
        turned_rad = np.diff(angles.at(time_s), axis=0)
        if not (np.isfinite(torque_nm).all() and np.isfinite(turned_rad).all()):
            continue
        off_s = toe_offs[np.searchsorted(toe_offs, start_s)]
        row = {
            "start_s": start_s,
            "duration_s": end_s - start_s,
            "stance_s": off_s - start_s if off_s < end_s else np.nan,
        }
        peaks_nm = started.at(time_s)
        between_nm = (torque_nm[1:] + torque_nm[:-1]) / 2
        summed = {"impulse_nms": between_nm * (time_s[1] - time_s[0]), "work_j": between_nm * turned_rad}
        for index, coordinate in enumerate(coordinates):
            joint = coordinate.label
            row[f"{joint}_max_nm"] = np.nanmax(peaks_nm[:, index])
            row[f"{joint}_min_nm"] = np.nanmin(peaks_nm[:, index])
            for name, steps in summed.items():
                row[f"{joint}_positive_{name}"] = steps[:, index].clip(min=0).sum()
                row[f"{joint}_negative_{name}"] = steps[:, index].clip(max=0).sum()
        row["flagged"] = coverage.is_flagged(distance.crop(start_s, end_s)) if distance else False
        rows.append(row)
    return pd.DataFrame(rows)


def _angles(kinematics: TimeSeries, coordinates: list[Coordinate], torque: TimeSeries) -> TimeSeries:
    """Return the angles of these coordinates, with the channels and the clock of their torque."""
    # A coordinate that neither the EMG nor the sensors give stays still, and so does no work.
    still = np.zeros(len(kinematics))
    columns = [kinematics[joint.name] if joint.name in kinematics.channels else still for joint in coordinates]
    angles = replace(kinematics, data=np.column_stack(columns), channels=torque.channels, unit="rad")
    return angles.resample_like(torque)
