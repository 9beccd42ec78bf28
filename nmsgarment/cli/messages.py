"""What `run` and `predict` print when they finish."""

from pathlib import Path

import typer

from nmsgarment.report.content import grouped_notes
from nmsgarment.report.verdict import judge
from nmsgarment.study import Result
from nmsgarment.study.outputs import scores


def summarise(results: list[Result], out: Path) -> None:
    for note in grouped_notes([result._content for result in results]):
        typer.echo(f"Note: {note}")
    verdict = judge(scores(results), has_estimates=results[0].torque is not None)
    typer.secho(verdict.headline, bold=True)
    for line in verdict.details:
        typer.echo(f"  {line}")
    typer.echo(f"Report: {out / 'report.html'}")
