"""Which pairs a TCN should be trained on: Hodossy et al. (2023), section II-F."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from nmsgarment.angles import consistency
from nmsgarment.angles.estimator import AngleEstimator
from nmsgarment.angles.frames import Frame
from nmsgarment.angles.input import Input
from nmsgarment.angles.pairs import Pair
from nmsgarment.angles.settings import AngleSettings
from nmsgarment.errors import InputError, suggest
from nmsgarment.evaluation.metrics import score
from nmsgarment.evaluation.statistics import friedman_wilcoxon
from nmsgarment.garment.layout import Garment, Layout
from nmsgarment.runtime import progress
from nmsgarment.signals import TimeSeries

CONDITIONS = ("middle", "random", "consistent", "inconsistent")
_RANKED_BY = {"consistent": "agreement_rank", "inconsistent": "disagreement_rank", "norm": "norm_rank"}
_MAP_WINDOWS = 60  # for each pair

Part = tuple[TimeSeries, TimeSeries]  # raw EMG and target


@dataclass(frozen=True)
class Placements:
    """The tables that `AngleStudy.compare_placements` writes. docs/angles.md has the method.

    Attributes
    ----------
    errors : pandas.DataFrame
        The RMS error of each model, condition and fold, in the target's unit.
    pairs : pandas.DataFrame
        The same on every pair of electrodes.
    consistency : pandas.DataFrame
        How alike each pair's envelope is from cycle to cycle.
    notes : list of str
        Warnings.

    Examples
    --------
    >>> placements.errors.groupby("condition")["all_pairs_rmse"].median()  # doctest: +SKIP
    """

    errors: pd.DataFrame
    pairs: pd.DataFrame
    consistency: pd.DataFrame
    notes: list[str]

    def tests(self, of: str = "all_pairs_rmse") -> pd.DataFrame:
        """Test whether the conditions differ, by Friedman and one-tailed Wilcoxon.

        Rows are paired by `fold`, and by `recording` in tables that were joined.

        Parameters
        ----------
        of : {"all_pairs_rmse", "own_rmse"}, default "all_pairs_rmse"
            The column of `errors`.

        Returns
        -------
        pandas.DataFrame
            `friedman_p`, and for each ordered pair `wilcoxon_p` that `first` has the lower error.

        Examples
        --------
        >>> placements.tests(of="own_rmse")  # doctest: +SKIP
        """
        networks = self.errors[self.errors["model"] == "tcn"]
        paired_by = [name for name in ("recording", "fold") if name in networks]
        return friedman_wilcoxon(networks.pivot_table(of, paired_by, "condition", sort=False))


def errors_by_pair(estimator: AngleEstimator, given: Input, signals: TimeSeries, target: TimeSeries) -> pd.DataFrame:
    """Return a table of the estimator's RMS error and R² when it reads each valid pair of the prepared `signals`."""
    hop_s = max(0.01, (len(signals) / signals.rate_hz - given.settings.window_s) / _MAP_WINDOWS)
    pairs = given.pairs
    predictions = estimator.predict_pairs(signals, pairs, hop_s)
    scores = [score(predicted.data[:, 0], target.at(predicted.time_s)[:, 0]) for predicted in predictions]
    return _named(pairs).assign(rmse=[scored.rmse for scored in scores], r2=[scored.r2 for scored in scores])


def compare(
    parts: Sequence[Part], garment: Garment, settings: AngleSettings, conditions: Sequence[str], seed: int
) -> tuple[Placements, Layout]:
    """Train and test a TCN and a ridge in each condition, and return the tables and the layout that was read.

    Each part is the test part in turn. Bad electrodes and rankings come from the other parts alone.
    """
    valid = [*CONDITIONS, "norm"]
    for name in conditions or [""]:
        if name not in valid:
            raise InputError(f"there is no condition '{name}'", suggest(name, valid))
    rows, by_pair, rankings, notes = [], [], [], set()
    with progress.stage("Training on each fold", len(parts)) as advance, progress.hidden():
        for fold, (test, truth) in enumerate(parts, 1):
            training = [part for number, part in enumerate(parts, 1) if number != fold]
            given = Input.of([emg for emg, _ in training], garment, settings)
            examples = [(given.prepared(emg), wanted) for emg, wanted in training]
            signals = given.prepared(test)
            assert given.pair is not None
            pairs = given.pairs
            trained_on = {"middle": [given.pair], "random": pairs}
            if _RANKED_BY.keys() & set(conditions):
                ranking = _ranking(given, training)
                if ranking is None:
                    notes.add("The target has too few cycles to rank the pairs by their consistency.")
                else:
                    rankings.append(ranking.assign(fold=fold))
                    trained_on |= {name: [pairs[ranking[by].argmin()]] for name, by in _RANKED_BY.items()}
            possible = [name for name in dict.fromkeys(conditions) if name in trained_on]
            for condition, model in product(possible, ("tcn", "ridge")):
                estimator = given.estimator(model, signals, Frame.of_grid(given.grid[0]), trained_on[condition])
                estimator.fit(examples, seed)
                labels = {"model": model, "condition": condition, "fold": fold}
                errors = errors_by_pair(estimator, given, signals, truth).assign(**labels)
                by_pair.append(errors)
                own = given.pair if condition == "random" else trained_on[condition][0]
                summary = {
                    "first": own[0] + 1,
                    "second": own[1] + 1,
                    "own_rmse": errors["rmse"][pairs.index(own)],
                    "all_pairs_rmse": errors["rmse"].mean(),
                }
                rows.append(labels | summary)
            advance()
    if not rows:
        raise InputError(notes.pop(), "Compare `middle` and `random`, or give a longer recording of gait.")
    ranked = pd.concat(rankings, ignore_index=True) if rankings else _named([])
    return Placements(pd.DataFrame(rows), pd.concat(by_pair, ignore_index=True), ranked, list(notes)), given.grid[0]


def _ranking(given: Input, training: Sequence[Part]) -> pd.DataFrame | None:
    """Rank the pairs by their consistency in the training parts. Return None if those hold too few cycles."""
    pairs = given.pairs
    angles = np.concatenate([angle.data for _, angle in training])
    swing = float(np.nanmax(angles) - np.nanmin(angles))
    cycles = [consistency.cycles_of(given.electrodes(emg), angle, pairs, swing) for emg, angle in training]
    if sum(map(len, cycles)) < consistency.FEWEST_CYCLES:
        return None
    return _named(pairs).join(consistency.rank(np.concatenate(cycles)))


def _named(pairs: Sequence[Pair]) -> pd.DataFrame:
    """Return a table of the pairs' electrodes, numbered from 1."""
    return pd.DataFrame(np.array(pairs, int).reshape(-1, 2) + 1, columns=["first", "second"])
