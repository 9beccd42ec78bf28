"""Tests of the outcomes between conditions and groups, and the estimate's agreement with inverse dynamics."""

from collections.abc import Iterable
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy import special, stats

from nmsgarment.analysis import measures
from nmsgarment.analysis.measures import ESTIMATE, INVERSE_DYNAMICS
from nmsgarment.evaluation.contrasts import ALPHA, CONTRAST_COLUMNS, FEWEST_SUBJECTS, Contrast, subject_means
from nmsgarment.io.spreadsheet import joined

_OF_A_TEST = ["subjects_a", "subjects_b", "mean_a", "mean_b", "difference", "ci_low", "ci_high", "effect_size"]
_OF_A_TEST += ["t", "df", "p"]
COMPARISON_COLUMNS = ["measure", "source", *CONTRAST_COLUMNS, "test", *_OF_A_TEST, "p_holm", "significant"]
COMPARISON_COLUMNS += ["share_of_effect", "misses_effect"]
AGREEMENT_COLUMNS = ["measure", "condition", "held_out", "subjects", "mean_inverse_dynamics", "bias", "bias_ci_low"]
AGREEMENT_COLUMNS += ["bias_ci_high", "lower_limit", "upper_limit"]
MEAN_COLUMNS = ["subjects", "mean", "sd", "ci_low", "ci_high"]
_ROUNDING = 1e-9  # of a value: numbers that differ by less do not vary


def described(means: pd.DataFrame) -> pd.DataFrame:
    """Sum up `subject_means` for each group and condition: the count, mean, SD and Student's 95% interval."""
    keys = ["group", "condition", *means.columns.names]
    tables = []
    for (group, condition), rows in means.groupby(level=[0, 1], sort=False, observed=True):
        table = pd.DataFrame({"subjects": rows.count(), "mean": rows.mean(), "sd": rows.std()})
        table = table[table["subjects"] > 0]
        half = _half_interval(table["sd"], table["subjects"])
        table = table.assign(ci_low=table["mean"] - half, ci_high=table["mean"] + half)
        tables.append(table.reset_index().assign(group=group, condition=condition))
    columns = [*keys, *MEAN_COLUMNS]
    return joined(tables, columns)[columns]


def comparisons(samples: Iterable[tuple[Contrast, pd.DataFrame, pd.DataFrame]]) -> pd.DataFrame:
    """Return the table of comparisons.csv, with Holm's correction over all of its rows."""
    tables = [_tested(contrast, a, b) for contrast, a, b in samples]
    uncorrected = COMPARISON_COLUMNS[: COMPARISON_COLUMNS.index("p_holm")]
    table = joined(tables, uncorrected)[uncorrected]
    of_motion = table["measure"].map(measures.is_of_motion).astype(bool)
    is_repeat = table.duplicated([*CONTRAST_COLUMNS, "measure", "subjects_a", "subjects_b", "mean_a", "mean_b"])
    table = table[~(of_motion & is_repeat)].reset_index(drop=True)
    table["p_holm"] = holm(table["p"].to_numpy(float))
    table["significant"] = table["p_holm"] < ALPHA
    return _against_inverse_dynamics(table)


def holm(p: np.ndarray) -> np.ndarray:
    """Correct p-values by Holm's (1979) method. NaN is no test, and stays."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    corrected = np.full(len(p), np.nan)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected


def paired_sources(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Average both sources over the strides that have both, with a row per subject, condition, measure and use."""
    rows = outcomes[~outcomes["measure"].isin(filter(measures.is_of_motion, outcomes["measure"].unique()))]
    stride = ["subject", "side", "condition", "trial", "stride", "measure"]
    sources = rows.groupby(stride, sort=False, observed=True)["source"].transform("size")
    rows = rows[sources == len(measures.SOURCES)]
    if rows.empty:
        return pd.DataFrame(columns=["group", "condition", "subject", "measure", "held_out", *measures.SOURCES])
    means = subject_means(rows, ["measure", "held_out", "source"])
    return means.stack(["measure", "held_out"], future_stack=True).dropna().reset_index()


def agreement(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Return the estimate's bias, and Bland and Altman's (1986) 95% limits of agreement across the subjects."""
    pairs = paired_sources(outcomes)
    pairs = pairs.assign(error=pairs[ESTIMATE] - pairs[INVERSE_DYNAMICS]).astype({"error": float})
    cells = pairs.groupby(["measure", "condition", "held_out"], sort=False, observed=True)
    table = cells.agg(
        subjects=("error", "size"),
        mean_inverse_dynamics=(INVERSE_DYNAMICS, "mean"),
        bias=("error", "mean"),
        sd=("error", "std"),
    )
    half = _half_interval(table["sd"], table["subjects"])
    table["bias_ci_low"], table["bias_ci_high"] = table["bias"] - half, table["bias"] + half
    table["lower_limit"], table["upper_limit"] = table["bias"] - 1.96 * table["sd"], table["bias"] + 1.96 * table["sd"]
    return table.reset_index()[AGREEMENT_COLUMNS]


def varies(a: np.ndarray, b: np.ndarray, *, paired: bool) -> np.ndarray:
    """Tell for each column of (subject, column) whether it has the spread that a t-test needs."""
    spread = np.ptp(b - a, axis=0) if paired else np.minimum(np.ptp(a, axis=0), np.ptp(b, axis=0))
    return spread > _ROUNDING * np.abs(np.vstack([a, b])).max(axis=0)


def _tested(contrast: Contrast, a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """Test every measure that enough subjects have. Measures that the same subjects have are tested at once."""
    values_a, values_b = a.to_numpy(float), b.to_numpy(float)
    patterns, pattern_of = np.unique(np.isfinite(np.vstack([values_a, values_b])), axis=1, return_inverse=True)
    found = np.full((len(a.columns), len(_OF_A_TEST)), np.nan)
    for number, known in enumerate(patterns.T):
        columns = pattern_of.ravel() == number
        of_a, of_b = values_a[known[: len(a)]][:, columns], values_b[known[len(a) :]][:, columns]
        if min(len(of_a), len(of_b)) >= FEWEST_SUBJECTS:
            found[columns] = _t_tests(of_a, of_b, paired=contrast.is_paired)
    table = pd.DataFrame(found, a.columns, _OF_A_TEST).dropna(subset="difference").reset_index()
    table = table.astype({"subjects_a": int, "subjects_b": int})
    return table.assign(**asdict(contrast), test="paired" if contrast.is_paired else "welch")


def _t_tests(a: np.ndarray, b: np.ndarray, *, paired: bool) -> np.ndarray:
    """Return the columns `_OF_A_TEST` for each column of (subject, measure). One that does not vary gets no test."""
    found = np.full((a.shape[1], len(_OF_A_TEST)), np.nan)
    found[:, :2] = len(a), len(b)
    found[:, 2:5] = np.column_stack([a.mean(axis=0), b.mean(axis=0), b.mean(axis=0) - a.mean(axis=0)])
    tested = varies(a, b, paired=paired)
    if not tested.any():
        return found
    a, b = a[:, tested], b[:, tested]
    if paired:
        result = stats.ttest_rel(b, a)
        freedom = len(a) - 1
        sd = (b - a).std(axis=0, ddof=1)
    else:
        result = stats.ttest_ind(b, a, equal_var=False)
        freedom = len(a) + len(b) - 2
        sd = np.sqrt((len(a) * a.var(axis=0) + len(b) * b.var(axis=0)) / freedom)
    effect_size = _hedges_factor(freedom) * found[tested, 4] / sd
    interval = result.confidence_interval(1 - ALPHA)
    found[tested, 5:] = np.column_stack([*interval, effect_size, result.statistic, result.df, result.pvalue])
    return found


def _hedges_factor(freedom: int) -> float:
    """Return the factor that takes the small-sample bias out of Cohen's d (Hedges 1981). Two pairs have none."""
    if freedom < 2:
        return np.nan
    return float(np.exp(special.gammaln(freedom / 2) - special.gammaln((freedom - 1) / 2)) / np.sqrt(freedom / 2))


def _against_inverse_dynamics(table: pd.DataFrame) -> pd.DataFrame:
    """Add to the estimate's rows how much it shows of each effect that inverse dynamics shows, before correction."""
    keys = [*CONTRAST_COLUMNS, "measure"]
    shown = table[(table["source"] == INVERSE_DYNAMICS) & (table["p"] < ALPHA)]
    effect = table[keys].merge(shown[[*keys, "difference"]], "left", on=keys)["difference"]
    share = (table["difference"] / effect).where(table["source"] == ESTIMATE).astype(float)
    is_found = (share > 0) & (table["p"] < ALPHA)
    return table.assign(share_of_effect=share, misses_effect=share.notna() & ~is_found)


def _half_interval(sd: pd.Series, count: pd.Series) -> pd.Series:
    """Return half of Student's 95% interval for a mean."""
    return stats.t.ppf(1 - ALPHA / 2, count.astype(float) - 1) * sd / np.sqrt(count.astype(float))
