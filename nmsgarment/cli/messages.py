"""What the commands print when they finish."""

from pathlib import Path

import typer

from nmsgarment.report.angles import headline
from nmsgarment.report.comparison import agreement, torque_summary
from nmsgarment.report.content import grouped_notes
from nmsgarment.report.verdict import judge
from nmsgarment.study import AngleResult, Comparison, Result
from nmsgarment.study.outputs import scores


def summarise(results: list[Result], out: Path) -> None:
    for note in grouped_notes([result._content for result in results]):
        typer.echo(f"Note: {note}")
    verdict = judge(
        scores(results), has_estimates=results[0].torque is not None, has_envelopes=results[0].envelopes is not None
    )
    typer.secho(verdict.headline, bold=True)
    for line in verdict.details:
        typer.echo(f"  {line}")
    typer.echo(f"Report: {out / 'report.html'}")


def summarise_comparison(comparison: Comparison, out: Path) -> None:
    for table in (torque_summary(comparison.torque), agreement(comparison.envelopes)):
        if len(table):
            typer.echo(table.to_string(index=False, float_format="%.3f", na_rep="–") + "\n")
    for method, cause in comparison.failures.to_numpy():
        typer.echo(f"Failed: {method}: {cause}")
    typer.echo(f"Report: {out / 'report.html'}")


def summarise_angles(result: AngleResult, out: Path) -> None:
    for note in result.notes:
        typer.echo(f"Note: {note}")
    typer.secho(headline(result.scores, result.angles.units[0]), bold=True)
    typer.echo(f"Report: {out / 'report.html'}")
