"""What tracking did to the excitations, and what it costs to take the joint angles from the EMG."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from nmsgarment.evaluation.metrics import score
from nmsgarment.evaluation.result import Result
from nmsgarment.signals.gaps import any_known
from nmsgarment.skeleton.coordinates import Coordinate

_CHANGE_COLUMNS = ["trial", "muscle", "measured_rms", "change_rms", "largest_change"]
_COMPARED = ("r2", "stance_r2", "rmse_nm")


def excitation_changes(results: Sequence[Result]) -> pd.DataFrame:
    """Measure how far tracking moved each excitation in each trial, over the frames that it tracked."""
    tables = []
    for result in results:
        if not (result.excitations and result.measured_excitations and result.reference):
            continue
        time_s = result.reference.time_s[any_known(result.reference.data)]
        measured = result.measured_excitations.at(time_s)
        change = result.excitations.at(time_s) - measured
        measured_rms = np.sqrt(np.nanmean(measured**2, axis=0))
        change_rms = np.sqrt(np.nanmean(change**2, axis=0))
        largest_change = np.nanmax(abs(change), axis=0)
        columns = [result.name, result.excitations.channels, measured_rms, change_rms, largest_change]
        tables.append(pd.DataFrame(dict(zip(_CHANGE_COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_CHANGE_COLUMNS)


def motion_cost(results: Sequence[Result], without_motion: Sequence[Result]) -> pd.DataFrame:
    """List each joint's scores with predicted and with measured angles, and the error of the predicted angle.

    `results` have the measured angles, and `without_motion` are the same trials with predicted ones.
    """
    by_name = {result.name: result for result in results}
    rows = []
    for predicted in without_motion:
        measured = by_name[predicted.name]
        assert predicted.kinematics is not None and measured.kinematics is not None
        angles = predicted.kinematics.resample_like(measured.kinematics)
        with_motion = {scored["joint"]: scored for scored in measured.score().to_dict("records")}
        assert predicted.torque is not None
        name_of = {joint.label: joint.name for joint in map(Coordinate.named, predicted.torque.channels)}
        for scored in predicted.score().to_dict("records"):
            angle = name_of[scored["joint"]]
            row = {key: scored[key] for key in ("trial", "held_out", "joint")}
            row["angle_rmse_deg"] = math.nan  # for a coordinate that stays at its default without markers
            if angle in angles.channels:
                row["angle_rmse_deg"] = math.degrees(score(angles[angle], measured.kinematics[angle]).rmse)
            for key in _COMPARED:
                row |= {key: scored[key], f"{key}_with_motion": with_motion[scored["joint"]][key]}
            rows.append(row)
    return pd.DataFrame(rows)
