"""The page that puts methods side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.evaluation.result import Result
from nmsgarment.evaluation.statistics import STRENGTHS
from nmsgarment.evaluation.verdict import judged
from nmsgarment.notes import Note
from nmsgarment.plotting.drawing import PALETTE, REFERENCE, caption, grid, legend
from nmsgarment.report import maps
from nmsgarment.report.content import ComparisonContent
from nmsgarment.report.html import fill
from nmsgarment.signals.cycles import PERCENT, time_normalise
from nmsgarment.torque.baselines import NAMES as BASELINES

_TEST_HEADS = {
    "first": "Method",
    "second": "Against",
    "kruskal_wallis_p": "Kruskal-Wallis p, all methods",
    "dunn_sidak_p": "Dunn-Šidák p",
}
_ACROSS = 4  # panels of envelopes in a row


def render(content: ComparisonContent) -> str:
    """Return the HTML of a comparison's report."""
    tables = content.tables
    drawn = {f"sites.{method}": maps.muscle_maps(sites, content.garments) for method, sites in content.sites.items()}
    drawn["torque"] = _torque(content.trials)
    drawn["envelopes"] = _envelopes(content.envelope_trials, content.reference)
    drawn["synergies"] = _synergies(tables["synergies"])
    apart = tables["sites"][tables["sites"]["method"] != "pairs"].dropna(subset="distance_to_pair")
    return fill(
        "comparison.html",
        drawn,
        title=content.title,
        content=content,
        notes=_notes(content),
        torque=torque_summary(tables["torque"]),
        agreement=agreement(tables["envelopes"]),
        strengths=_strengths(_held_out(tables["envelopes"])),
        by_muscle=_by_muscle(_held_out(tables["envelopes"]), "cycle_r_squared"),
        tests=tables["tests"].rename(columns=_TEST_HEADS),
        distances=_by_muscle(apart, "distance_to_pair"),
    )


def torque_summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Sum up the held-out scores of the torque, with a row for each combination of methods."""
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for (envelopes, torque, joint), group in judged(scores).groupby(["envelopes", "torque", "joint"], sort=False):
        row = rows.setdefault((envelopes, torque), {"Envelopes": envelopes, "Torque": torque})
        name = joint.capitalize()
        row |= {f"{name} R²": group["stance_r2"].median(), f"{name}, worst": group["stance_r2"].min()}
        row[f"{name} R², no EMG"] = group[[f"{baseline}_stance_r2" for baseline in BASELINES]].median().max()
        row[f"{name} NRMSE"] = group["stance_nrmse"].median()
    return pd.DataFrame(list(rows.values()))


def agreement(envelopes: pd.DataFrame) -> pd.DataFrame:
    """Sum up how well each method's envelopes agree with the reference's, as medians over the held-out trials."""
    heads = {"cycle_r_squared": "r², cycle average", "cycle_rmse": "RMSE, cycle average", "r_squared": "r², all frames"}
    by_method = _held_out(envelopes).groupby("method", sort=False)
    table = by_method[list(heads)].median().rename(columns=heads).assign(Muscles=by_method["muscle"].nunique())
    return table.rename_axis("Envelopes").reset_index()


def _held_out(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["held_out"].astype(bool)]


def _strengths(envelopes: pd.DataFrame) -> pd.DataFrame:
    """Count each method's scores in each of the categories `STRENGTHS`."""
    rows = []
    for method, group in envelopes.groupby("method", sort=False):
        counts = {name.capitalize(): int((group["strength"] == name).sum()) for name in STRENGTHS}
        rows.append({"Envelopes": method} | counts)
    return pd.DataFrame(rows)


def _by_muscle(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Tabulate this column's median, with a row per method and a column per muscle."""
    table = rows.groupby(["method", "muscle"], sort=False)[column].median().unstack(sort=False)
    return table.astype(float).rename_axis("Envelopes").reset_index()


def _mean_cycle(trials: Sequence[Result], muscle: str) -> np.ndarray:
    """Average one envelope over all gait cycles of these trials. It is NaN if there are none."""
    cycles: list[np.ndarray] = []
    for trial in trials:
        if trial.envelopes and muscle in trial.envelopes.channels:
            by_cycle = time_normalise(trial.envelopes.select([muscle]), trial.foot_strikes_s)
            cycles += [cycle[:, 0] for cycle in by_cycle]
    return np.ma.masked_invalid(cycles or [PERCENT * np.nan]).mean(axis=0).filled(np.nan)


def _envelopes(trials: Mapping[str, list[Result]], reference: str | None) -> Figure | None:
    """Draw each method's mean envelopes over the held-out gait cycles. `reference` names the method to stress."""
    held_out = {method: [trial for trial in results if trial.held_out] for method, results in trials.items()}
    muscles: dict[str, None] = {}
    for results in held_out.values():
        for trial in results:
            if trial.envelopes:
                muscles |= dict.fromkeys(trial.envelopes.channels)
    if not muscles:
        return None
    figure, panels = grid(len(muscles), _ACROSS, 1.8)
    for index, (axes, muscle) in enumerate(zip(panels, muscles, strict=True)):
        for number, (method, results) in enumerate(held_out.items()):
            colour = REFERENCE if method == reference else PALETTE[number % len(PALETTE)]
            mean = _mean_cycle(results, muscle)
            if np.isfinite(mean).any():
                axes.plot(PERCENT, mean, color=colour, label=method, linewidth=2 if method == reference else 1.1)
        across = "Gait cycle (%)" if index >= len(muscles) - _ACROSS else ""
        up = "Of calibration peak" if index % _ACROSS == 0 else ""
        caption(axes, muscle, across, up)
        axes.set(xlim=(0, 100), ylim=(0, None))
    return figure if legend(figure, panels) else None


def _torque(trials: Mapping[str, list[Result]]) -> Figure | None:
    """Draw every method's torque over inverse dynamics, with a row per held-out trial and a column per joint."""
    trials = {name: results for name, results in trials.items() if any(trial.held_out for trial in results)}
    first = next(iter(trials.values()), [])
    shown = [(trial.name, trial.reference) for trial in first if trial.held_out and trial.reference]
    if not shown or not any(results[0].torque for results in trials.values()):
        return None
    _, first_reference = shown[0]
    joints = len(first_reference.channels)
    coordinates = {joint.moment: joint for joint in first[0].coordinates}
    figure, panels = grid(joints * len(shown), joints, 2.3)
    for row, (shown_name, reference) in enumerate(shown):
        for axes, column in zip(panels[joints * row :], reference.channels, strict=False):
            joint = coordinates[column]
            axes.plot(
                reference.time_s,
                joint.shown_sign * reference[column],
                color=REFERENCE,
                label="Inverse dynamics",
                linewidth=2,
            )
            for number, (name, results) in enumerate(trials.items()):
                torque = next((trial.torque for trial in results if trial.name == shown_name), None)
                if torque and column in torque.channels:
                    torque = torque.crop(reference.start_s, reference.end_s)
                    colour = PALETTE[number % len(PALETTE)]
                    axes.plot(torque.time_s, joint.shown_sign * torque[column], color=colour, label=name, linewidth=1)
            caption(axes, f"{shown_name}: {joint.words}", "Time (s)", f"N·m, {joint.opposite} +")
    legend(figure, panels)
    return figure


def _synergies(table: pd.DataFrame) -> Figure | None:
    """Draw each method's synergies of plantar flexion and dorsiflexion over the gait cycle."""
    figure, panels = grid(2, 2, 2.4)
    for axes, column in zip(panels, ("plantar_flexion", "dorsiflexion"), strict=True):
        for colour, (method, profile) in zip(PALETTE, table.groupby("method"), strict=False):
            axes.plot(profile["percent"], profile[column], color=colour, label=method)
        caption(axes, column.replace("_", " ").capitalize(), "Gait cycle (%)", "Of its peak")
        axes.set(xlim=(0, 100), ylim=(0, 1.05))
    return figure if legend(figure, panels) else None


def _notes(content: ComparisonContent) -> list[Note]:
    """List the notes that all methods share, and then each method's own under its name."""
    by_method = {name: grouped_notes(trials) for name, trials in content.trials.items()}
    first = next(iter(by_method.values()))
    shared = [note for note in first if all(note in notes for notes in by_method.values())]
    own = []
    for name, notes in by_method.items():
        own += [replace(note, message=f"{name}. {note.message}") for note in notes if note not in shared]
    return shared + own
