"""One row per stride: the peaks, impulses and work of each joint's torque."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from nmsgarment.assessment import coverage
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import settled
from nmsgarment.skeleton.coordinates import Coordinate

_LONGEST_S = 2.5  # a longer stride holds a pause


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
