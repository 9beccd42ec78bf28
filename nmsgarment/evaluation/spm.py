"""Statistical parametric mapping: where in the gait cycle two conditions or groups differ (Pataky 2010).

The tests are those of spm1d, which is an extra because its licence is the GPL.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from nmsgarment.analysis import measures
from nmsgarment.errors import InputError
from nmsgarment.evaluation.contrasts import ALPHA, CONTRAST_COLUMNS, MOST_CONTRASTS, Contrast
from nmsgarment.evaluation.differences import varies
from nmsgarment.io.spreadsheet import joined
from nmsgarment.signals.cycles import PERCENT
from nmsgarment.signals.gaps import runs

SPM_COLUMNS = ["measure", "source", *CONTRAST_COLUMNS, "subjects_a", "subjects_b", "percent", "difference", "t"]
SPM_COLUMNS += ["t_critical", "cluster_p", "t_critical_corrected", "significant"]
_REMEDY = "Install nmsgarment with the extra [spm], or run: pip install spm1d"
FEWEST_SUBJECTS = 4  # on each side. With fewer, random field theory gives no usable threshold
_FEWEST_NODES = 10


@dataclass(frozen=True)
class _Curves:
    """One measure's curves on both sides of a contrast, as (subject, percent)."""

    contrast: Contrast
    measure: str
    source: str
    percent: np.ndarray
    a: np.ndarray
    b: np.ndarray


def why_not_unasked(contrasts: int) -> str:
    """Say why a report or a figure with that many contrasts does without maps. Return "" if it has them."""
    if find_spec("spm1d") is None:
        return f"spm1d is missing. {_REMEDY}"
    if contrasts > MOST_CONTRASTS:
        return f"there are {contrasts} comparisons. Choose fewer with --conditions."
    return ""


def over_the_cycle(samples: Iterable[tuple[Contrast, pd.DataFrame, pd.DataFrame]]) -> pd.DataFrame:
    """Return the table of spm.csv. The samples' columns are by measure, source and percent.

    Each curve gets its own threshold at `ALPHA`, and a higher one by Bonferroni's correction for all curves.
    """
    if find_spec("spm1d") is None:
        raise InputError("statistical parametric mapping needs spm1d", f"{_REMEDY}.")
    tested = [curves for contrast, a, b in samples for curves in _testable(contrast, a, b)]
    tables = [_mapped(curves, ALPHA / len(tested)) for curves in tested]
    return joined(tables, SPM_COLUMNS)[SPM_COLUMNS]


def _testable(contrast: Contrast, a: pd.DataFrame, b: pd.DataFrame) -> Iterator[_Curves]:
    """Cut each measure's curves to the longest part of the cycle that all of its subjects cover."""
    names = a.columns.droplevel("percent")
    percent = a.columns.get_level_values("percent").to_numpy(int)
    values = a.to_numpy(float), b.to_numpy(float)
    previous = None
    for measure, source in names.unique():
        columns = (names.get_level_values(0) == measure) & (names.get_level_values(1) == source)
        of_a, of_b = (_on_every_percent(side[:, columns], percent[columns]) for side in values)
        if min(len(of_a), len(of_b)) < FEWEST_SUBJECTS:
            continue
        usable = varies(of_a, of_b, paired=contrast.is_paired) & varies(of_a, of_b, paired=False)
        part = max(runs(usable, shortest=_FEWEST_NODES), key=lambda run: run.stop - run.start, default=None)
        if part is None:
            continue
        curves = _Curves(contrast, measure, source, PERCENT[part].astype(int), of_a[:, part], of_b[:, part])
        if not _repeats(curves, previous):
            yield curves
        previous = curves


def _on_every_percent(values: np.ndarray, percent: np.ndarray) -> np.ndarray:
    """Put the columns at their percents, and drop the subjects that have no curve."""
    placed = np.full((len(values), len(PERCENT)), np.nan)
    placed[:, percent] = values
    return placed[np.isfinite(placed).any(axis=1)]


def _repeats(curves: _Curves, previous: _Curves | None) -> bool:
    """Tell whether these are the angles that were just tested under the other source."""
    if previous is None or previous.measure != curves.measure or not measures.is_of_motion(curves.measure):
        return False
    return np.array_equal(curves.a, previous.a) and np.array_equal(curves.b, previous.b)


def _mapped(curves: _Curves, corrected_alpha: float) -> pd.DataFrame:
    """Run spm1d's two-tailed test on one measure, and return a row for each percent."""
    import spm1d

    if curves.contrast.is_paired:
        field = spm1d.stats.ttest_paired(curves.b, curves.a)
    else:
        field = spm1d.stats.ttest2(curves.b, curves.a, equal_var=False)
    alone, corrected = (_threshold(field, alpha) for alpha in (ALPHA, corrected_alpha))
    nodes = np.arange(len(curves.percent))
    cluster_p = np.full(len(nodes), np.nan)
    for cluster in field.inference(ALPHA, two_tailed=True).clusters if np.abs(field.z).max() >= alone else ():
        first, last = cluster.endpoints
        cluster_p[(first <= nodes) & (nodes <= last)] = cluster.P
    columns = {"measure": curves.measure, "source": curves.source, **asdict(curves.contrast)}
    columns |= {"subjects_a": len(curves.a), "subjects_b": len(curves.b), "percent": curves.percent}
    columns |= {"difference": curves.b.mean(axis=0) - curves.a.mean(axis=0), "t": field.z}
    columns |= {"t_critical": alone, "cluster_p": cluster_p, "t_critical_corrected": corrected}
    return pd.DataFrame(columns | {"significant": np.abs(field.z) >= corrected})


def _threshold(field: Any, alpha: float) -> float:
    """Return the threshold of spm1d's `inference` for this field, whose own search takes ten times as long."""
    import spm1d

    freedom = field.df[1]

    def excess(t: float) -> float:
        one_tail = spm1d.rft1d.t.sf_resels(t, freedom, field.resels, withBonf=True, nNodes=field.Q)
        return 2 * float(np.squeeze(one_tail)) - alpha

    # It lies between the threshold of one node, and Bonferroni's for all nodes.
    lowest, highest = stats.t.isf([alpha / 2, alpha / 2 / field.Q], freedom)
    return float(optimize.brentq(excess, 0.99 * lowest, 1.01 * highest))
