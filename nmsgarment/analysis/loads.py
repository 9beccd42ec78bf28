"""The loads inside the leg: the knee's contact force, and the forces of the Achilles and patellar tendons.

docs/loads.md has the equations. Each load is a part that inverse dynamics gives, plus a weighted sum of muscle forces.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.signals import TimeSeries
from nmsgarment.subject import anatomy

_TENDONS = {"achilles": ("soleus", "gastrocnemii"), "patellar_tendon": ("vasti", "rect_fem")}
TOTAL, MEDIAL, LATERAL = "knee_contact", "knee_contact_medial", "knee_contact_lateral"


class _Load(NamedTuple):
    """A load's part without muscles (time), and the weights (time, muscle) of the muscles' forces."""

    external_n: np.ndarray | float
    weights: np.ndarray


def joint_loads(trial: AnalysedTrial) -> TimeSeries | None:
    """Return the loads in newtons. The knee's are NaN wherever inverse dynamics is not valid."""
    forces = trial.series.get("muscle_forces")
    loads = _loads(trial)
    if not (forces and loads):
        return None
    loads_n = {name: load.external_n + (load.weights * forces.data).sum(axis=1) for name, load in loads.items()}
    if MEDIAL in loads_n:
        # A condyle cannot pull. Once it lifts off, the other bears the whole load.
        total_n = loads_n[TOTAL]
        loads_n[MEDIAL] = loads_n[MEDIAL].clip(np.minimum(total_n, 0), np.maximum(total_n, 0))
        loads_n[LATERAL] = total_n - loads_n[MEDIAL]
    return _as_series(loads_n, trial, forces)


def joint_load_margins(trial: AnalysedTrial) -> TimeSeries | None:
    """Return half of each load's 90% interval, from the intervals of the muscles' forces.

    The muscles of a group share their EMG and their parameters, so their errors add up. Those of the groups are taken
    as independent. A force that has no interval, since it has no EMG, may be wrong by its whole size.
    """
    forces, loads = trial.series.get("muscle_forces"), _loads(trial)
    if not (forces and loads):
        return None
    margins = trial.series.get("muscle_force_margins")
    margins_n = np.where(np.isnan(margins.data), forces.data, margins.data) if margins else forces.data
    groups = [anatomy.group_of(mtu) for mtu in forces.channels]
    members = np.equal.outer(groups, np.unique(groups)).astype(float)
    found = {}
    for name, load in loads.items():
        margin_n = np.linalg.norm((load.weights * margins_n) @ members, axis=1)
        found[name] = np.where(np.isnan(load.external_n), np.nan, margin_n)
    return _as_series(found, trial, forces)


def _loads(trial: AnalysedTrial) -> dict[str, _Load]:
    """Return those loads that the trial has the muscles and the inverse dynamics for, on its forces' clock."""
    forces = trial.series.get("muscle_forces")
    if forces is None:
        return {}
    loads = _at_the_knee(trial, forces)
    for tendon, groups in _TENDONS.items():
        pulls = np.array([anatomy.group_of(mtu) in groups for mtu in forces.channels], float)
        if pulls.any():
            loads[tendon] = _Load(0.0, pulls)
    return loads


def _at_the_knee(trial: AnalysedTrial, forces: TimeSeries) -> dict[str, _Load]:
    """Balance the forces along the tibia, and the moments about its forward axis between the two condyles."""
    reaction, lines = trial.series.get("knee_reaction"), trial.series.get("knee_lines")
    if not (reaction and lines):
        return {}
    reaction = reaction.resample_like(forces)
    of_muscles = np.equal.outer(lines.channels, forces.channels).astype(float)  # the others do not cross the knee
    upwards, moment_m = np.moveaxis(lines.at(forces.time_s), -1, 0) @ of_muscles
    total = _Load(-reaction["fy"], upwards)
    if trial.condyles_apart_m is None:
        return {TOTAL: total}

    # A load on the medial condyle turns the right shank backwards about that axis, and the left one forwards.
    per_m = (-1 if trial.side == "right" else 1) / trial.condyles_apart_m
    shift = _Load(per_m * reaction["mx"], -per_m * moment_m)
    medial = _Load(total.external_n / 2 + shift.external_n, total.weights / 2 + shift.weights)
    lateral = _Load(total.external_n / 2 - shift.external_n, total.weights / 2 - shift.weights)
    return {TOTAL: total, MEDIAL: medial, LATERAL: lateral}


def _as_series(loads_n: dict[str, np.ndarray], trial: AnalysedTrial, clock: TimeSeries) -> TimeSeries:
    channels = tuple(f"{name}_{trial.side[0]}" for name in loads_n)
    return replace(clock, data=np.column_stack(list(loads_n.values())), channels=channels, unit="N")
