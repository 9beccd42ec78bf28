"""The page on a study of both legs. Each leg has its whole report beside it."""

from collections.abc import Mapping, Sequence

import pandas as pd

from nmsgarment.analysis.outcomes import BOTH_SIDES
from nmsgarment.evaluation.result import Result
from nmsgarment.evaluation.verdict import of_conditions
from nmsgarment.report import mean_cycles
from nmsgarment.report.html import fill
from nmsgarment.report.outcome_table import tabulated


def render(results: Mapping[str, Sequence[Result]], outcomes: pd.DataFrame) -> str:
    """Return the page's HTML. `results` are by side, and `outcomes` are the rows of outcomes.csv."""
    cycles = {side: mean_cycles.of_conditions(trials) for side, trials in results.items()}
    return fill(
        "both_legs.html",
        {"cycles": mean_cycles.of_both_legs(cycles)},
        title=next(iter(results.values()))[0].subject,
        verdicts={side: of_conditions(trials) for side, trials in results.items()},
        symmetry=tabulated(outcomes[outcomes["side"] == BOTH_SIDES]),
    )
