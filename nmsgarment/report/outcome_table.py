"""One subject's outcomes as a table for a page, with a row per measure and a column per condition and source."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from nmsgarment.analysis import measures
from nmsgarment.report.numbers import MISSING, three_digits

_FIRST = ["stride_time_s", *measures.HEADLINES, "peak_knee_contact_n_kg"]
_WITHOUT_STRIDES = ["peak_plantar_flexion_nm", "peak_dorsiflexion_nm", "peak_knee_extension_nm", "peak_knee_flexion_nm"]


@dataclass(frozen=True)
class OutcomeTable:
    """The cells of that table.

    Attributes
    ----------
    conditions : dict of str to int
        How many columns each has.
    columns : list of tuple
        Each one's condition and source.
    cells : dict of str to list of str
        By measure, such as "1.52 ± 0.04 (18)".
    first, others : list of str
        The measures that the page shows at once, and those that it folds away.
    """

    conditions: dict[str, int]
    columns: list[tuple[str, str]]
    cells: dict[str, list[str]]
    first: list[str]
    others: list[str]


def tabulated(outcomes: pd.DataFrame) -> OutcomeTable | None:
    """Sum up rows of outcomes.csv over the strides of each condition. Return None if there are none."""
    if outcomes.empty:
        return None
    summed = outcomes.groupby(["measure", "condition", "source"], sort=False)["value"].agg(["mean", "std", "count"])
    texts = {key: _cell(*values) for key, values in zip(summed.index, summed.to_numpy(), strict=True)}
    filled = {key[1:] for key in texts}
    columns = [(name, source) for name in outcomes["condition"].unique() for source in measures.SOURCES]
    columns = [column for column in columns if column in filled]
    present = list(outcomes["measure"].unique())
    first = [measure for measure in _FIRST if measure in present]
    if not outcomes["stride"].any() and set(_WITHOUT_STRIDES) & set(present):
        peaks_nm = outcomes[outcomes["measure"].isin(_WITHOUT_STRIDES)].groupby("measure", sort=False)["value"].max()
        first = list(peaks_nm.index[peaks_nm >= 0.1 * peaks_nm.max()])  # the directions that the subject worked in
    others = [measure for measure in present if measures.is_main(measure) and measure not in first]
    return OutcomeTable(
        conditions=dict(Counter(name for name, _ in columns)),
        columns=[(name, measures.SOURCE_WORDS[source]) for name, source in columns],
        cells={measure: [texts.get((measure, *column), MISSING) for column in columns] for measure in first + others},
        first=first,
        others=others,
    )


def _cell(mean: float, sd: float, count: float) -> str:
    """Write a mean, and of several strides also the SD, to as many decimals, and their number."""
    text = three_digits(mean)
    decimals = len(text.partition(".")[2])
    return f"{text} ± {sd:.{decimals}f} ({count:.0f})" if count > 1 else text
