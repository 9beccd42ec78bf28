"""A cohort's verdicts and findings in words, for its page and for the command's last lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nmsgarment.analysis import measures
from nmsgarment.analysis.measures import INVERSE_DYNAMICS, SOURCE_WORDS
from nmsgarment.evaluation.contrasts import CONTRAST_COLUMNS, Contrast
from nmsgarment.evaluation.verdict import FITTED, GRADES, Verdict, worst
from nmsgarment.report.content import CohortContent
from nmsgarment.report.numbers import p_value, three_digits
from nmsgarment.signals.gaps import runs

_MOST_BRIEF = 5  # differences that the command prints for each contrast
_MOST_UNFOLDED = 16
_AS_LARGE = 0.8  # of the effect that inverse dynamics shows


@dataclass(frozen=True)
class Finding:
    """What one contrast shows.

    Attributes
    ----------
    headline : str
        How many of its tests find a difference.
    rows : list of dict
        Its rows of comparisons.csv.
    missed : list of str
        A sentence for each effect that inverse dynamics shows and the estimate does not.
    phases : list of tuple
        For each curve that differs after correction: its name, its source, and where it is higher or lower.
    """

    headline: str
    rows: list[dict[str, Any]]
    missed: list[str]
    phases: list[tuple[str, str, str]]

    @property
    def clearest(self) -> list[dict[str, Any]]:
        """The few differences with the lowest p."""
        return sorted((row for row in self.rows if row["significant"]), key=lambda row: row["p"])[:_MOST_BRIEF]

    @property
    def first_rows(self) -> list[dict[str, Any]]:
        """The rows that a page shows at once: all of a few, or else the differences and the usual measures."""
        is_few = len(self.rows) <= _MOST_UNFOLDED
        return [row for row in self.rows if is_few or row["significant"] or row["measure"] in measures.HEADLINES]

    @property
    def brief(self) -> list[str]:
        """The clearest differences, and the names of the missed effects."""
        lines = [_sentence(row) for row in self.clearest]
        missed = [measures.words(row["measure"]).lower() for row in self.rows if row["misses_effect"]]
        if missed:
            lines.append(f"The estimate misses the effect that inverse dynamics shows in: {', '.join(missed)}.")
        return lines


def verdicts(content: CohortContent) -> dict[str, Verdict]:
    """Sum up each condition's held-out R² across the subjects. The grade is that of the worst subject."""
    found = {}
    summary = content.summary_by_condition
    for condition, scores in content.scores.groupby("condition", sort=False):
        rows = summary[(summary["condition"] == condition) & (summary["measure"] == "stance_r2")]
        lines = [_on_r2(row) for row in rows.itertuples()] or ["The torques are too small for an R²."]
        grades = scores.groupby("person")["grade"].agg(worst)
        counts = [f"{grade} in {sum(grades == grade)}" for grade in GRADES if grade in set(grades)]
        headline = f"{', '.join(counts).capitalize()} of {len(grades)} {'subjects' if len(grades) > 1 else 'subject'}."
        found[condition] = Verdict(worst(grades), headline, lines)
    if not found:
        headline = "Not validated: no subject has a held-out trial with an estimate and a reference."
        return {"": Verdict("none", headline, [])}
    if content.fitted:
        found[", ".join(content.fitted)] = Verdict("none", FITTED, [])
    return found


def findings(content: CohortContent) -> list[Finding]:
    """Describe each contrast that was tested."""
    mapped = dict(list(content.spm.groupby(CONTRAST_COLUMNS, sort=False)))
    found = []
    for key, rows in content.comparisons.groupby(CONTRAST_COLUMNS, sort=False):
        contrast = Contrast(*key)
        most_a, most_b = rows["subjects_a"].max(), rows["subjects_b"].max()
        people = f"{most_a} subjects" if contrast.is_paired else f"{most_b} and {most_a} subjects"
        count = f"{rows['significant'].sum()} of {rows['p'].count()} tests show a difference after correction"
        if len(rows) < len(content.comparisons):
            count += f" for all {content.comparisons['p'].count()}"
        headline = f"{contrast.words} ({people}): {count}."
        phases = _phases(mapped[key]) if key in mapped else []
        found.append(Finding(headline, rows.to_dict("records"), _missed(rows), phases))
    return found


def _on_r2(row: Any) -> str:
    """Put one joint's row of the summary into a sentence."""
    start = f"{row.joint.replace('_', ' ').capitalize()}: the held-out R² of"
    if row.subjects == 1:
        return f"{start} 1 subject is {row.median:.3f}."
    spread = f"from {row.lowest:.3f} to {row.highest:.3f}"
    return f"{start} {row.subjects} subjects has a median of {row.median:.3f}, {spread}."


def _difference(row: dict[str, Any]) -> str:
    """Write a difference with its unit and its 95% interval."""
    size = f"{three_digits(row['difference'], signed=True)} {measures.unit(row['measure'])}".strip()
    return f"{size} (95% CI {three_digits(row['ci_low'])} to {three_digits(row['ci_high'])})"


def _sentence(row: dict[str, Any]) -> str:
    source = "" if measures.is_of_motion(row["measure"]) else f", {SOURCE_WORDS[row['source']].lower()}"
    return f"{measures.words(row['measure'])}{source}: {_difference(row)}, corrected p {p_value(row['p_holm'])}"


def _missed(rows: pd.DataFrame) -> list[str]:
    """Set each effect that the estimate misses beside the one that inverse dynamics shows."""
    shown = rows[rows["source"] == INVERSE_DYNAMICS].set_index("measure", drop=False).to_dict("index")
    return [
        f"{measures.words(row['measure'])}: {_difference(shown[row['measure']])} by inverse dynamics, "
        f"and {_difference(row)} by the estimate, which {_how_missed(row['share_of_effect'])}."
        for row in rows[rows["misses_effect"]].to_dict("records")
    ]


def _how_missed(share: float) -> str:
    if share <= 0:
        return "has the opposite sign"
    return "is as large, but varies more" if share > _AS_LARGE else f"is {share:.0%} of that"


def _phases(mapped: pd.DataFrame) -> list[tuple[str, str, str]]:
    """List the parts of the cycle in which each curve differs after correction."""
    found = []
    for (measure, source), rows in mapped.groupby(["measure", "source"], sort=False):
        percent, is_higher = rows["percent"].to_numpy(), rows["t"].to_numpy() > 0
        parts = [
            f"{word} from {percent[run.start]} to {percent[run.stop - 1]}%"
            for word, side in (("higher", is_higher), ("lower", ~is_higher))
            for run in runs(np.asarray(rows["significant"], bool) & side)
        ]
        if parts:
            origin = "Motion" if measures.is_of_motion(measure) else SOURCE_WORDS[source]
            found.append((measures.words(measure), origin, ", ".join(parts)))
    return found
