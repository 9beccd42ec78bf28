"""What the commands print when they finish."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from nmsgarment.errors import InputError
from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.evaluation.result import Result, by_side
from nmsgarment.evaluation.verdict import of_conditions
from nmsgarment.notes import WARNING, for_the_user

if TYPE_CHECKING:  # each command imports only its own product
    from nmsgarment.angles.study import AngleResult
    from nmsgarment.drafting.draft import Draft
    from nmsgarment.experiments.cohort import Cohort
    from nmsgarment.experiments.comparison import Comparison


def summarise(results: list[Result], report: Path) -> None:
    """Print each leg's notes and each condition's verdict, and the path of the report."""
    legs = by_side(results)
    for side, of_leg in legs.items():
        if len(legs) > 1:
            typer.secho(f"The {side} leg", underline=True)
        for note in grouped_notes(of_leg):
            kind = "Warning" if note.severity == WARNING else "Note"
            typer.echo(f"{kind}: {for_the_user(note)}")
        verdicts = of_conditions(of_leg)
        for condition, verdict in verdicts.items():
            headline = f"[{condition}] {verdict.headline}" if len(verdicts) > 1 else verdict.headline
            _print_under(headline, verdict.details)
    typer.echo(f"Report: {report}")


def summarise_comparison(comparison: "Comparison", out: Path) -> None:
    """Print a comparison's tables, the methods that failed and the path of its report."""
    from nmsgarment.report.comparison import agreement, torque_summary

    for table in (torque_summary(comparison.torque), agreement(comparison.envelopes)):
        if len(table):
            typer.echo(table.to_string(index=False, float_format="%.3f", na_rep="–") + "\n")
    for method, cause in comparison.failures.to_numpy():
        typer.echo(f"Failed: {method}: {cause}")
    typer.echo(f"Report: {out / 'report.html'}")


def summarise_angles(result: "AngleResult", out: Path) -> None:
    """Print the notes and the score of a study of angles, and the path of its report."""
    from nmsgarment.report.angles import headline

    for note in result.notes:
        typer.echo(f"Note: {note}")
    typer.secho(headline(result.scores, result.angles.units[0]), bold=True)
    typer.echo(f"Report: {out / 'report.html'}")


def summarise_draft(draft: "Draft") -> None:
    """Print what `init` wrote and left unused, what is still to fill in, and the next command."""
    from nmsgarment.drafting.draft import summed_up

    for line in summed_up(draft.unused):
        typer.echo(line)
    noun = "trial" if draft.trials == 1 else "trials"
    typer.echo(f"Wrote {draft.path}, with {draft.trials} {noun}. Check what it assumed.")
    if draft.blanks:
        typer.secho("Fill in these lines:", bold=True)
        typer.echo("\n".join(f"  {line}" for line in dict.fromkeys(draft.blanks)))
    typer.echo(f"Then: nmsgarment run {shlex.quote(str(draft.path))} --out results")


def summarise_cohort(cohort: "Cohort", out: Path) -> None:
    """Print a cohort's headlines and the path of its report. Then raise an `InputError` if any subject failed."""
    from nmsgarment.evaluation.contrasts import MOST_CONTRASTS
    from nmsgarment.report import cohort_text

    if cohort.resumed:
        typer.echo(f"{cohort.resumed} of {cohort.subjects} subjects were done already.")
    for name, message in cohort.failures.items():
        typer.echo(f"Failed: {name}: {message}")
    for remark in cohort.content.remarks:
        typer.echo(f"Note: {remark}")
    for condition, verdict in cohort_text.verdicts(cohort.content).items():
        _print_under(f"[{condition}] {verdict.headline}" if condition else verdict.headline, verdict.details)
    findings = cohort_text.findings(cohort.content)
    for finding in findings[:MOST_CONTRASTS]:
        _print_under(finding.headline, finding.brief)
    if len(findings) > MOST_CONTRASTS:
        typer.echo(f"The report has {len(findings) - MOST_CONTRASTS} more comparisons. --conditions chooses fewer.")
    typer.echo(f"Report: {out / 'report.html'}")
    if cohort.failures:
        cause = f"{len(cohort.failures)} of {cohort.subjects} subjects failed: {', '.join(cohort.failures)}"
        raise InputError(cause, "Mend them and run the same command, which keeps the others.")


def _print_under(headline: str, details: Iterable[str]) -> None:
    """Print a headline in bold, with its details indented below."""
    typer.secho(headline, bold=True)
    for line in details:
        typer.echo(f"  {line}")
