"""One self-contained HTML page."""

from typing import Any

import pandas as pd

from nmsgarment.evaluation import physiology
from nmsgarment.evaluation.changes import excitation_changes
from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.evaluation.result import by_condition
from nmsgarment.evaluation.verdict import FAIR_NM, FAIR_R2, GOOD_NM, GOOD_R2, SMALL_RANGE_NM, of_conditions
from nmsgarment.report import figures, maps, mean_cycles, muscles, scenes, zoom
from nmsgarment.report.content import StudyContent
from nmsgarment.report.html import fill
from nmsgarment.report.outcome_table import tabulated
from nmsgarment.skeleton.dynamics import PROBED_LAG_S

_PARAMETER_NAMES = {
    "emg_gain": "EMG gain",
    "emg_power": "EMG power",
    "emg_threshold": "EMG threshold",
    "emg_sharing": "Share from synergists' EMG",
    "emg_crosstalk": "Crosstalk taken out",
    "passive_strain": "Passive strain at maximal force",
    "max_velocity_per_s": "Maximal velocity (optimal lengths/s)",
    "max_isometric_force_n": "Maximal force (N)",
    "optimal_fibre_length_m": "Optimal fibre length (m)",
    "tendon_slack_length_m": "Tendon slack length (m)",
    "shape_factor": "Shape factor",
    "tendon_strain": "Tendon strain at maximal force",
    "delay_s": "Delay (s)",
    "fast_time_constant_s": "Fast time constant (s)",
    "slow_time_constant_s": "Slow time constant (s)",
}


def render(study: StudyContent) -> str:
    """Return the HTML of one model's report."""
    cycles = mean_cycles.of_conditions(study.trials)
    is_zoomed = zoom.is_needed(study)
    notes = grouped_notes(study.trials)
    checks = physiology.checks(study.trials, study.muscles, study.skeleton.mass_kg) if study.skeleton else {}
    drawn = {
        "mean_angles": mean_cycles.angles(cycles),
        "mean_torques": mean_cycles.torques(cycles),
        "mean_forces": mean_cycles.muscle_forces(cycles),
        "over_time": figures.torque_over_time(study),
        "by_stride": figures.by_stride(study),
        "without_motion": figures.without_motion(study),
        "envelopes": figures.per_muscle(study, "envelopes", "Of calibration peak"),
        "electrodes": figures.electrode_maps(study),
        "sites": maps.muscle_maps(study.sites, study.garments),
        "forces": figures.per_muscle(study, "muscle_forces", "Force (N)"),
        "loads": figures.per_muscle(study, "joint_loads", "Force (N)"),
        "scenes": scenes.leg_and_forces(study.scenes),
        "markers": figures.marker_errors(study),
    }
    return fill(
        "page.html",
        drawn,
        title=study.title,
        study=study,
        verdicts=of_conditions(study.trials),
        conditions=by_condition(study.trials),
        outcomes=tabulated(study.outcomes),
        zoomed=zoom.trials(study) if is_zoomed else [],
        zoom_library=zoom.library() if is_zoomed else "",
        most_trials=figures.MOST_TRIALS,
        limits={"good": GOOD_R2, "fair": FAIR_R2, "small_nm": SMALL_RANGE_NM, "good_nm": GOOD_NM, "fair_nm": FAIR_NM},
        left_out=[note for note in notes if note.code == "trial-left-out"],
        notes=[note for note in notes if note.code != "trial-left-out"],
        scores=study.scores.to_dict("records"),
        bad_electrodes=_bad_electrodes(study),
        muscles=muscles.muscle_rows(study, checks),
        checks=list(checks.values()),
        knee_lags=muscles.knee_lag_rows(study),
        probed_lag_ms=1000 * PROBED_LAG_S,
        parameter_tables=_parameter_tables(study),
        on_bound=[row for row in study.fitted if row.bound],
        undetermined=_undetermined(study),
        changes=_changes(study),
        motion_cost=study.motion_cost.to_dict("records"),
        names=_PARAMETER_NAMES,
    )


def _bad_electrodes(study: StudyContent) -> dict[tuple[str, int, str], list[str]]:
    """List the trials in which an electrode is bad, by its garment, its number and the reason."""
    trials_of: dict[tuple[str, int, str], list[str]] = {}
    for trial in study.trials:
        for garment, bad in trial.bad_electrodes.items():
            for number, reason in bad.items():
                trials_of.setdefault((garment, number, reason), []).append(trial.name)
    return dict(sorted(trials_of.items()))


def _undetermined(study: StudyContent) -> dict[str, list[str]]:
    """List the owners of the values that the calibration has not determined, by the parameter's heading."""
    found: dict[str, list[str]] = {}
    for row in study.fitted:
        if not row.determined:
            found.setdefault(_PARAMETER_NAMES.get(row.parameter, row.parameter), []).append(row.of)
    return found


def _changes(study: StudyContent) -> pd.DataFrame:
    """Sum up over all trials how far tracking moved each excitation."""
    heads = {"measured_rms": "From EMG, RMS", "change_rms": "Change, RMS", "largest_change": "Largest change"}
    ways = {"measured_rms": "mean", "change_rms": "mean", "largest_change": "max"}
    table = excitation_changes(study.trials).groupby("muscle", sort=False).agg(ways)
    return table.rename(columns=heads).rename_axis("Muscle").reset_index()


def _parameter_tables(study: StudyContent) -> list[dict[str, dict[str, Any]]]:
    """Arrange the calibrated values in tables, each by owner and then by parameter.

    Parameters that have the same owners share a table.
    """
    owners_of: dict[str, list[str]] = {}
    for row in study.fitted:
        owners_of.setdefault(row.parameter, []).append(row.of)
    tables: dict[tuple[str, ...], dict[str, dict[str, Any]]] = {}
    for row in study.fitted:
        table = tables.setdefault(tuple(owners_of[row.parameter]), {})
        table.setdefault(row.of, {})[row.parameter] = row
    return list(tables.values())
