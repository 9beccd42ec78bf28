"""The report's tables on the muscles, and on how the knee's reference depends on the plates' clock."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nmsgarment.evaluation.physiology import Check
from nmsgarment.evaluation.result import TRACKING
from nmsgarment.report.content import StudyContent
from nmsgarment.signals.gaps import settled
from nmsgarment.skeleton.coordinates import KNEE
from nmsgarment.subject import anatomy


def muscle_rows(study: StudyContent, checks: Mapping[str, Check]) -> list[dict[str, Any]]:
    """Sum up each muscle over all trials, without the frames in which the muscles start up."""
    if not (study.drive and study.trials[0].muscle_forces and study.trials[0].passive_forces):
        return []
    in_doubt = {group for check in checks.values() if not check.passed for group in check.usual.groups}
    without_emg = "the solver" if study.trials[0].use == TRACKING else "synergies"
    forces_n = _settled_frames(study, "muscle_forces")
    passives_n = _settled_frames(study, "passive_forces")
    fibres = _settled_frames(study, "fibre_lengths")
    margins_n = [trial.muscle_force_margins.data for trial in study.trials if trial.muscle_force_margins]
    rows = []
    for index, (name, weights) in enumerate(study.drive.weights.items()):
        force_n, passive_n, fibre = forces_n[:, index], passives_n[:, index], fibres[:, index]
        peak = np.nanargmax(force_n)
        margin_n = np.concatenate(margins_n)[peak, index] if margins_n else np.nan
        doubted = name in study.undetermined_muscles or anatomy.group_of(name) in in_doubt
        signals = [signal if weight == 1 else f"{weight:.2g} {signal}" for signal, weight in weights.items()]
        rows.append(
            {
                "name": name,
                "driven_by": " + ".join(signals) or without_emg,
                "peak_n": force_n[peak],
                "peak_margin_n": margin_n,
                "determined": not (doubted or margin_n > force_n[peak]),
                # Damping can take a shortening muscle's force below its passive force.
                "passive_share": np.nansum(np.minimum(passive_n, force_n)) / max(np.nansum(force_n), 1e-9),
                "fibre_range": (np.nanmin(fibre), np.nanmax(fibre)),
            }
        )
    return rows


def _settled_frames(study: StudyContent, output: str) -> np.ndarray:
    """Join that output of all trials as (time, muscle), with NaN while the muscles start up."""
    return np.concatenate([settled(getattr(trial, output)).data for trial in study.trials])


def knee_lag_rows(study: StudyContent) -> list[dict[str, Any]]:
    """List the knee's peaks in each trial on plates, and how they would change if the forces came a little earlier."""
    rows = []
    for trial in study.trials:
        if not (study.skeleton and trial.reference and trial.reference_with_earlier_forces):
            continue
        knee = study.skeleton.coordinate(KNEE)
        now_nm = -knee.sign * trial.reference[knee.moment]
        earlier_nm = -knee.sign * trial.reference_with_earlier_forces.resample_like(trial.reference)[knee.moment]
        known = np.isfinite(now_nm + earlier_nm)
        if known.any():
            now_nm, earlier_nm = now_nm[known], earlier_nm[known]
            rows.append(
                {
                    "trial": trial.name,
                    "extension_nm": (now_nm.max(), earlier_nm.max() - now_nm.max()),
                    "flexion_nm": (-now_nm.min(), now_nm.min() - earlier_nm.min()),
                    "largest_change_nm": np.abs(earlier_nm - now_nm).max(),
                }
            )
    return rows
