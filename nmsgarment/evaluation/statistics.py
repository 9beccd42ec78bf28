"""Comparing groups of scores without assuming that they are normal."""

from collections.abc import Mapping
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy import stats

STRENGTHS = ("very weak", "weak", "moderate", "strong", "very strong")
TEST_COLUMNS = ["first", "second", "kruskal_wallis_p", "dunn_sidak_p"]


def strength(r_squared: float) -> str:
    """Name the category of an r², in the steps of 0.2 of Rispens (2024), section IV-B. NaN has an empty name."""
    if r_squared >= 0:
        return STRENGTHS[int(np.searchsorted([0.2, 0.4, 0.6, 0.8], r_squared, "right"))]
    return ""


def sidak(p: float, comparisons: int) -> float:
    """Apply Šidák's correction for that many comparisons to a p-value."""
    return float(1 - (1 - p) ** comparisons)


def kruskal_dunn(groups: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Run the Kruskal-Wallis test, and Dunn's test on mean ranks for each pair with Šidák's correction.

    The table has a row per pair. It is empty with under two groups, or if all values are the same.
    """
    groups = {name: values[np.isfinite(values)] for name, values in groups.items() if np.isfinite(values).any()}
    if len(groups) < 2:
        return pd.DataFrame(columns=TEST_COLUMNS)
    pooled = np.concatenate(list(groups.values()))
    if np.ptp(pooled) == 0:
        return pd.DataFrame(columns=TEST_COLUMNS)
    ranks = stats.rankdata(pooled)
    ends = np.cumsum([len(values) for values in groups.values()])
    ranked = dict(zip(groups, np.split(ranks, ends[:-1]), strict=True))
    overall = stats.kruskal(*groups.values()).pvalue
    pairs = list(combinations(groups, 2))
    rows = []
    for first, second in pairs:
        error = np.sqrt(ranks.var(ddof=1) * (1 / len(ranked[first]) + 1 / len(ranked[second])))  # allows for ties
        p = 2 * stats.norm.sf(abs(ranked[first].mean() - ranked[second].mean()) / error)
        rows.append([first, second, overall, sidak(p, len(pairs))])
    return pd.DataFrame(rows, columns=TEST_COLUMNS)


def friedman_wilcoxon(errors: pd.DataFrame) -> pd.DataFrame:
    """Run Friedman's test on paired errors, with one column per condition, and Wilcoxon's on each ordered pair.

    The latter is the one-tailed signed-rank test that `first` has the lower error. As in Hodossy et al. (2023), nothing
    is corrected.
    """
    errors = errors.dropna()
    varied = (errors.nunique(axis=1) > 1).any()
    overall = stats.friedmanchisquare(*errors.to_numpy().T).pvalue if errors.shape[1] > 2 and varied else np.nan
    rows = []
    for first, second in permutations(errors.columns, 2):
        apart = errors[first] - errors[second]
        p = stats.wilcoxon(apart, alternative="less").pvalue if apart.any() else 1.0
        rows.append([first, second, overall, p])
    return pd.DataFrame(rows, columns=["first", "second", "friedman_p", "wilcoxon_p"])


def across_subjects(table: pd.DataFrame, by: str, measures: list[str]) -> pd.DataFrame:
    """Sum up each measure across the subjects, for each value of the column `by`.

    `table` has one row per subject and value of `by`. The interval is Student's 95% for the mean.
    """
    rows = []
    for group, subjects in table.groupby(by, sort=False):
        for measure in measures:
            values = subjects[measure].dropna().astype(float)
            if values.empty:
                continue
            mean = values.mean()
            half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
            spread = [values.std(), mean - half, mean + half, values.median(), values.min(), values.max()]
            rows.append([group, measure, len(values), mean, *spread])
    names = ["measure", "subjects", "mean", "sd", "ci_low", "ci_high", "median", "lowest", "highest"]
    return pd.DataFrame(rows, columns=[by, *names])
