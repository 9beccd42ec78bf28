"""A cohort's finished subjects, summed up in tables, figures and one report."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pandas as pd

from nmsgarment.analysis.curves import CURVE_COLUMNS, OUTCOME_COLUMNS
from nmsgarment.analysis.measures import ESTIMATE
from nmsgarment.evaluation import spm
from nmsgarment.evaluation.contrasts import CONTRAST_COLUMNS
from nmsgarment.evaluation.outcomes import (
    CURVES_CSV,
    DIGITS,
    FIGURES,
    FIGURES_FOLDER,
    OUTCOMES_CSV,
    Outcomes,
    read_rows,
    trial_means,
    with_symmetry,
)
from nmsgarment.evaluation.result import SCORE_COLUMNS
from nmsgarment.evaluation.statistics import across_subjects
from nmsgarment.evaluation.verdict import judged
from nmsgarment.experiments import people
from nmsgarment.experiments.people import Participant
from nmsgarment.io.spreadsheet import joined, read_csv, write_csv
from nmsgarment.notes import WARNING
from nmsgarment.plotting import vector_files
from nmsgarment.report import cohort as page
from nmsgarment.report.content import CohortContent
from nmsgarment.runtime.files import staged

_SCORES = ["stance_r2", "stance_rmse_nm", "stance_nrmse", "r2", "rmse_nm", "nrmse", "band_coverage"]
_SCORES += ["mean_curve_stance_r2", "angle_regression_stance_r2"]
_STATISTICS_DIGITS = 10  # so that a user's own software can be checked against them
_SPM_CSV = "spm.csv"


@dataclass(frozen=True, kw_only=True)
class Finished:
    """What running a cohort's subjects has left in their folders, and what is to be compared."""

    members: Mapping[str, Participant]  # by folder, of the subjects that ran
    failures: pd.DataFrame
    is_synthetic: bool
    settings: str
    conditions: Sequence[str] = ()
    measures: Sequence[str] = ()


def warm_up() -> None:
    """Import what `write` needs. That takes half a second, which a core has to spare while the last subject runs."""
    for library in ("matplotlib.backends.backend_pdf", "matplotlib.backends.backend_svg", "fontTools.subset", "spm1d"):
        with suppress(ImportError):  # spm1d is an extra
            import_module(library)


def write(out: Path, finished: Finished, inputs: Sequence[Path] = ()) -> CohortContent:
    """Read the subjects' folders in `out`, and write the cohort's files beside them. None replaces the `inputs`."""
    members = finished.members
    metrics = _metrics(out, list(members))
    scores = _counted(judged(metrics), members)
    strides, curves = _gathered(out, members)
    asked = {"conditions": finished.conditions, "measures": finished.measures} if len(strides) else {}
    outcomes = Outcomes(strides, curves, **asked)
    remarks = people.remarks(members) + _on_notes(out, members)
    comparisons = outcomes.comparisons()
    why_no_maps = spm.why_not_unasked(len(comparisons.groupby(CONTRAST_COLUMNS)))
    if len(curves) and why_no_maps:
        remarks.append(f"The curves are not tested over the cycle, since {why_no_maps}")
    estimated = outcomes.table[outcomes.table["source"] == ESTIMATE]
    is_held_out = estimated.groupby("condition", sort=False)["held_out"].any()
    shown = scores[scores["condition"].isin(finished.conditions)] if finished.conditions else scores
    content = CohortContent(
        subjects=list(members),
        failures=finished.failures,
        is_synthetic=finished.is_synthetic,
        settings=finished.settings,
        remarks=remarks,
        scores=shown,
        summary_by_condition=_summary_by_condition(shown),
        fitted=is_held_out.index[~is_held_out.astype(bool)].tolist(),
        members=pd.Series({m.person: m.group for m in members.values()}).value_counts(sort=False).to_dict(),
        comparisons=comparisons,
        agreement=outcomes.agreement(),
        spm=pd.DataFrame(columns=spm.SPM_COLUMNS) if why_no_maps else outcomes.spm(),
        figures=outcomes.figures(),
    )

    of_fit = {"metrics": metrics, "summary": _summary(scores), "summary_by_condition": content.summary_by_condition}
    of_tests = {"means": outcomes.means(), "comparisons": content.comparisons, "agreement": content.agreement}
    with staged(
        out, inputs=inputs, outdated=[_SPM_CSV, *vector_files.saved_in(out, FIGURES, FIGURES_FOLDER)]
    ) as staging:
        for name, table in (of_fit | {"failures": finished.failures}).items():
            write_csv(staging / f"{name}.csv", table)
        for name, table in of_tests.items():
            write_csv(staging / f"{name}.csv", table, _STATISTICS_DIGITS)
        write_csv(staging / OUTCOMES_CSV, strides, DIGITS)
        write_csv(staging / CURVES_CSV, curves, _STATISTICS_DIGITS)
        write_csv(staging / "mean_curves.csv", outcomes.mean_curves(), DIGITS)
        if not why_no_maps:
            write_csv(staging / _SPM_CSV, content.spm, _STATISTICS_DIGITS)
        vector_files.save(content.figures, staging / FIGURES_FOLDER)
        drawn = {name: (staging / FIGURES_FOLDER / f"{name}.svg").read_bytes() for name in content.figures}
        (staging / "report.html").write_text(page.render(content, drawn), "utf-8")
    return content


def _metrics(out: Path, folders: Sequence[str]) -> pd.DataFrame:
    """Join the subjects' metrics.csv into one table, with a column `subject`."""
    tables = [read_csv(out / name / "metrics.csv", ["trial", "condition"]).assign(subject=name) for name in folders]
    return joined(tables, SCORE_COLUMNS).reindex(columns=["subject", *SCORE_COLUMNS])


def _on_notes(out: Path, members: Mapping[str, Participant]) -> list[str]:
    """Say who has warnings, and whose forces were shifted in time, which changes their inverse dynamics."""
    warned: set[str] = set()
    shifted: set[str] = set()
    for folder, member in members.items():
        notes = read_csv(out / folder / "notes.csv", ["code", "severity"])
        if (notes["severity"] == WARNING).any():
            warned.add(member.person)
        if (notes["code"] == "plates-lag").any():
            shifted.add(member.person)
    lines = [f"The reports of {len(warned)} of the people have warnings."] if warned else []
    if shifted:
        remedy = "Their notes give the lag. To keep the forces as they are, set forces_offset_s = 0."
        lines.append(f"The ground forces of {len(shifted)} of the people were shifted to match the motion. {remedy}")
    return lines


def _counted(scores: pd.DataFrame, members: Mapping[str, Participant]) -> pd.DataFrame:
    """Keep each recording's scores once, and add the `person`."""
    counts = [trial in members[folder].trials for folder, trial in zip(scores["subject"], scores["trial"], strict=True)]
    kept = scores.loc[counts]
    return kept.assign(person=[members[folder].person for folder in kept["subject"]])


def _summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Sum up the scores of each joint across the people, each with the mean of their legs' means."""
    by_leg = scores.groupby(["person", "subject", "joint"], sort=False)[_SCORES].mean()
    by_person = by_leg.groupby(["person", "joint"], sort=False).mean()
    return across_subjects(by_person.reset_index(), "joint", _SCORES)


def _summary_by_condition(scores: pd.DataFrame) -> pd.DataFrame:
    columns = ["condition", *_summary(scores.iloc[:0]).columns]
    tables = [_summary(rows).assign(condition=name) for name, rows in scores.groupby("condition", sort=False)]
    return joined(tables, columns)[columns]


def _gathered(out: Path, members: Mapping[str, Participant]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return all subjects' outcomes, and their curves as each trial's mean, which keeps a large cohort small."""
    strides, curves = [], []
    for folder, member in members.items():
        if (out / folder / OUTCOMES_CSV).is_file():  # a study of EMG alone has none
            strides.append(_as_of(member, read_rows(out / folder / OUTCOMES_CSV)))
            curves.append(_as_of(member, trial_means(read_rows(out / folder / CURVES_CSV))))
    return with_symmetry(joined(strides, OUTCOME_COLUMNS)), joined(curves, CURVE_COLUMNS)


def _as_of(member: Participant, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of the trials that count, under the names that the cohort has for them and their subject."""
    kept = rows[rows["trial"].isin(list(member.trials))]
    return kept.assign(subject=member.person, group=member.group, trial=kept["trial"].map(member.trials))
