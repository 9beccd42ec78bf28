"""Which conditions and groups are compared, and the numbers that enter each comparison: one per subject."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

ALPHA = 0.05
FEWEST_SUBJECTS = 2
MOST_CONTRASTS = 15  # with more, a page gives only the clearest differences, and no curve is tested unasked
CONTRAST_COLUMNS = ["condition_a", "condition_b", "group_a", "group_b"]
_WHO = ["group", "condition", "subject"]


@dataclass(frozen=True)
class Contrast:
    """A difference, b minus a. If both the conditions and the groups differ, it is that between the groups' changes."""

    condition_a: str
    condition_b: str
    group_a: str
    group_b: str

    @property
    def is_paired(self) -> bool:
        """Whether the same subjects are on both sides."""
        return self.group_a == self.group_b

    @property
    def words(self) -> str:
        """Its name on a page, such as "fast minus slow, in patients"."""
        conditions = f"{self.condition_b} minus {self.condition_a}"
        groups = f"{self.group_b or 'no group'} minus {self.group_a or 'no group'}"
        if self.is_paired:
            return f"{conditions}, in {self.group_a}" if self.group_a else conditions
        if self.condition_a == self.condition_b:
            return f"{groups}, in {self.condition_a}"
        return f"The change from {self.condition_a} to {self.condition_b}, {groups}"


def subject_means(rows: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Average tidy rows over each leg's strides and then over the legs, so that each subject counts once.

    The table has a row for each group, condition and subject, and a column for each value of the `keys`.
    """
    by_leg = rows.groupby([*_WHO, *keys, "side"], sort=False, observed=True)["value"].mean()
    by_subject = by_leg.groupby([*_WHO, *keys], sort=False, observed=True).mean()
    # Unstacking sorts, and the order in which the study names its conditions is the one that its author means.
    rows_in_order = by_subject.index.droplevel(list(keys)).unique()
    columns_in_order = by_subject.index.droplevel(_WHO).unique()
    return by_subject.unstack(list(keys)).reindex(index=rows_in_order, columns=columns_in_order)


def samples(
    means: pd.DataFrame, conditions: Sequence[str], groups: Sequence[str]
) -> Iterator[tuple[Contrast, pd.DataFrame, pd.DataFrame]]:
    """Yield each contrast that has enough subjects, with its sides a and b as rows of the `subject_means`.

    Conditions are compared within each group. Groups are compared in each condition, and in each change.
    """
    cells = {key: rows.droplevel([0, 1]) for key, rows in means.groupby(level=[0, 1], sort=False, observed=True)}
    nobody = means.iloc[:0].droplevel([0, 1])

    def cell(group: str, condition: str) -> pd.DataFrame:
        return cells.get((group, condition), nobody)

    def pairs(group: str, first: str, second: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        a, b = cell(group, first).align(cell(group, second), join="inner", axis=0)
        return a.where(b.notna()), b.where(a.notna())

    found = []
    for first, second in combinations(conditions, 2):
        found += [(Contrast(first, second, group, group), *pairs(group, first, second)) for group in groups]
    for one, other in combinations(groups, 2):
        found += [(Contrast(name, name, one, other), cell(one, name), cell(other, name)) for name in conditions]
        for first, second in combinations(conditions, 2):
            of_one, of_other = (b - a for a, b in (pairs(group, first, second) for group in (one, other)))
            found.append((Contrast(first, second, one, other), of_one, of_other))
    yield from ((contrast, a, b) for contrast, a, b in found if min(len(a), len(b)) >= FEWEST_SUBJECTS)
