"""The outcomes of one subject or of many, with their statistics and figures."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from nmsgarment.analysis import measures as names
from nmsgarment.analysis.curves import CURVE_COLUMNS, KEYS, OUTCOME_COLUMNS
from nmsgarment.analysis.outcomes import BOTH_SIDES, symmetry
from nmsgarment.analysis.strides import WHOLE_TRIAL
from nmsgarment.errors import InputError, suggest
from nmsgarment.evaluation import contrasts, differences, spm
from nmsgarment.evaluation.contrasts import Contrast
from nmsgarment.evaluation.result import Result
from nmsgarment.io.spreadsheet import joined, read_csv
from nmsgarment.runtime.files import staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTCOMES_CSV, CURVES_CSV, FIGURES_FOLDER = "outcomes.csv", "curves.csv", "figures"
DIGITS = 6  # of the values in those files
FIGURES = "angles", "torques", "powers", "muscle_forces", "loads", "outcomes", "agreement"
_TEXT = ["subject", "side", "condition", "trial", "measure", "source", "group"]


class Outcomes:
    """What was measured in each stride, of one subject or of many. Get one from `Outcomes.read` or `from_results`.

    Every statistic counts a subject once, with the mean of its strides and then of its legs.

    Parameters
    ----------
    table : pandas.DataFrame
        Rows as in outcomes.csv. The columns `group` and `held_out` may be absent.
    curves : pandas.DataFrame, optional
        Rows as in curves.csv.
    conditions : list of str, optional
        The conditions to keep. Each is compared with those before it. By default all, as they first appear.
    measures : list of str, optional
        The outcomes and the curves to test, in which `*` stands for any letters. By default the main ones.

    Attributes
    ----------
    table, curves : pandas.DataFrame
        The rows of those conditions.
    conditions, groups : list of str
        In their order. Subjects with no group are in the group "".

    Raises
    ------
    InputError
        If a table lacks a column, a subject is in two groups, or there is no such condition or measure.

    Examples
    --------
    >>> outcomes = nmsgarment.Outcomes.from_results([result])
    >>> outcomes.conditions
    ['walk']
    """

    def __init__(
        self,
        table: pd.DataFrame,
        curves: pd.DataFrame | None = None,
        *,
        conditions: Sequence[str] = (),
        measures: Sequence[str] = (),
    ) -> None:
        table = _completed(table, OUTCOME_COLUMNS)
        curves = _completed(pd.DataFrame(columns=CURVE_COLUMNS) if curves is None else curves, CURVE_COLUMNS)
        _check_groups(table)
        present = list(dict.fromkeys([*table["condition"].unique(), *curves["condition"].unique()]))
        self.conditions = list(dict.fromkeys(_listed(conditions))) or present
        for condition in self.conditions:
            if condition not in present:
                raise InputError(f"there is no condition '{condition}' with outcomes", suggest(condition, present))
        self.table = table[table["condition"].isin(self.conditions)].reset_index(drop=True)
        self.curves = curves[curves["condition"].isin(self.conditions)].reset_index(drop=True)
        self.groups = list(dict.fromkeys([*self.table["group"].unique(), *self.curves["group"].unique()]))
        self._chosen = _matching(_listed(measures), [*self.table["measure"].unique(), *self.curves["measure"].unique()])

    @classmethod
    def read(
        cls, *folders: str | PathLike[str], conditions: Sequence[str] = (), measures: Sequence[str] = ()
    ) -> "Outcomes":
        """Read the outcomes.csv and curves.csv that `run`, `predict` or `cohort` wrote.

        Parameters
        ----------
        *folders : str or path
            One or more results folders. Rows with the same `subject` are of one person.
        conditions, measures : list of str, optional
            As for `Outcomes`.

        Returns
        -------
        Outcomes
            Of all those folders.

        Raises
        ------
        InputError
            If a folder lacks those files, they are damaged, or two folders have the same trial of one subject.

        Examples
        --------
        >>> group = nmsgarment.Outcomes.read("group", conditions=["preferred", "fast"])  # doctest: +SKIP
        """
        table = _of_different_trials([read_rows(Path(folder, OUTCOMES_CSV)) for folder in folders])
        curves = joined([read_rows(Path(folder, CURVES_CSV)) for folder in folders], CURVE_COLUMNS)
        return cls(with_symmetry(table), curves, conditions=conditions, measures=measures)

    @classmethod
    def from_results(
        cls, results: Sequence[Result], *, conditions: Sequence[str] = (), measures: Sequence[str] = ()
    ) -> "Outcomes":
        """Measure the strides of results in memory.

        Parameters
        ----------
        results : list of Result
            Of any subjects and legs.
        conditions, measures : list of str, optional
            As for `Outcomes`.

        Returns
        -------
        Outcomes
            With the symmetry of each subject that has both legs.

        Raises
        ------
        InputError
            If a subject has the same trial twice.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).table["side"].unique().tolist()
        ['right']
        """
        table = _of_different_trials([result.outcomes() for result in results])
        curves = joined([result.curves() for result in results], CURVE_COLUMNS)
        return cls(with_symmetry(table), curves, conditions=conditions, measures=measures)

    def means(self) -> pd.DataFrame:
        """Describe every measure across the subjects, for each group and condition.

        Returns
        -------
        pandas.DataFrame
            The table of means.csv: the number of subjects, the mean, the SD and Student's 95% interval.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).means()["subjects"].unique().tolist()
        [1]
        """
        return differences.described(self._means)

    def mean_curves(self) -> pd.DataFrame:
        """Describe every curve across the subjects, at each percent of the cycle.

        Returns
        -------
        pandas.DataFrame
            The table of mean_curves.csv, with the columns of `means` and `percent`.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).mean_curves().columns.tolist()[4:7]
        ['percent', 'subjects', 'mean']
        """
        return differences.described(self._mean_curves)

    def comparisons(self) -> pd.DataFrame:
        """Compare the conditions by paired t-tests, and the groups by Welch's.

        Returns
        -------
        pandas.DataFrame
            The table of comparisons.csv: each difference with its 95% interval, its effect size, `p`, and `p_holm`,
            which is corrected for all rows. It is empty unless two subjects share two conditions, or two groups do one.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).comparisons().empty
        True
        """
        return differences.comparisons(self._samples(self._means))

    def agreement(self) -> pd.DataFrame:
        """Compare the estimate with inverse dynamics, over the strides that have both.

        Returns
        -------
        pandas.DataFrame
            The table of agreement.csv: each measure's bias and 95% limits of agreement across the subjects, for each
            condition. Held-out trials and calibration trials have rows of their own.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).agreement()["held_out"].unique().tolist()
        [True]
        """
        return differences.agreement(self.table)

    def spm(self) -> pd.DataFrame:
        """Find where in the cycle the conditions and groups differ, by statistical parametric mapping.

        Returns
        -------
        pandas.DataFrame
            The table of spm.csv, with a row for each curve, contrast and percent. A contrast needs four subjects in
            each group.

        Raises
        ------
        InputError
            If the extra `[spm]` is not installed.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).spm().empty
        True
        """
        return self._spm.copy()

    def plot(self, what: str = "torques") -> "Figure":
        """Draw a figure for a journal, 180 mm wide.

        Parameters
        ----------
        what : {"torques", "angles", "powers", "muscle_forces", "loads", "outcomes", "agreement"}
            The first five are the mean ± SD over the gait cycle, of the subjects or of one subject's strides.
            "outcomes" has each subject's means, and "agreement" has Bland-Altman plots.

        Returns
        -------
        matplotlib.figure.Figure
            It is made with pyplot, so `plt.show()` shows it and `plt.close(figure)` frees it.

        Raises
        ------
        InputError
            If there is nothing to draw in that figure.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).plot("torques").savefig("torques.pdf")
        """
        from matplotlib import pyplot  # which is slow to import

        figure = self._figure(what) if what in FIGURES else None
        if figure is None:
            raise InputError(f"there are no {what} to plot", f"Choose from: {', '.join(self.figures()) or 'nothing'}.")
        # Before matplotlib 3.11, pyplot takes over only a figure that it believes it has made.
        return pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]

    def figures(self) -> "dict[str, Figure]":
        """Draw every figure of `plot` that these outcomes have numbers for, without pyplot.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            By name.

        Examples
        --------
        >>> list(nmsgarment.Outcomes.from_results([result]).figures())[:2]
        ['angles', 'torques']
        """
        drawn = {what: self._figure(what) for what in FIGURES}
        return {what: figure for what, figure in drawn.items() if figure}

    def save_figures(self, folder: str | PathLike[str]) -> None:
        """Save all `figures` as SVG and PDF, with text that a drawing program can edit.

        Parameters
        ----------
        folder : str or path
            It is made if it is not there.

        Raises
        ------
        InputError
            If the folder cannot be written.

        Examples
        --------
        >>> nmsgarment.Outcomes.from_results([result]).save_figures("figures")  # doctest: +SKIP
        """
        from nmsgarment.plotting import vector_files

        with staged(Path(folder), outdated=vector_files.saved_in(Path(folder), FIGURES)) as staging:
            vector_files.save(self.figures(), staging)

    def __repr__(self) -> str:
        return f"Outcomes(subjects={self.table['subject'].nunique()}, conditions={self.conditions})"

    @cached_property
    def _means(self) -> pd.DataFrame:
        return _by_measure(contrasts.subject_means(self.table, ["measure", "source"]))

    @cached_property
    def _mean_curves(self) -> pd.DataFrame:
        return _by_measure(contrasts.subject_means(trial_means(self.curves), ["measure", "source", "percent"]))

    @cached_property
    def _spm(self) -> pd.DataFrame:
        return spm.over_the_cycle(self._samples(self._mean_curves))

    @cached_property
    def _bars(self) -> pd.DataFrame | None:
        """The maps that the figures mark, if they mark any."""
        return None if spm.why_not_unasked(len(list(self._samples(self._means)))) else self._spm

    def _samples(self, means: pd.DataFrame) -> Iterator[tuple[Contrast, pd.DataFrame, pd.DataFrame]]:
        """Yield the contrasts of the chosen measures. If the user has chosen none of this table, of the main ones."""
        present = means.columns.get_level_values("measure")
        is_tested = present.isin(self._chosen)
        if not is_tested.any():
            is_tested = present.isin(list(filter(names.is_main, present.unique())))
        return contrasts.samples(means.loc[:, is_tested], self.conditions, self.groups)

    def _figure(self, what: str) -> "Figure | None":
        from nmsgarment.evaluation import outcome_figures

        if self.table.empty:
            return None
        order = [(group, condition) for group in self.groups for condition in self.conditions]
        labels = outcome_figures.lines(self._means, order)
        shown = outcome_figures.shown(self._means, self._chosen)
        if what == "outcomes":
            return outcome_figures.points(self._means, labels, shown)
        if what == "agreement":
            pairs = differences.paired_sources(self.table[self.table["measure"].isin(shown)])
            return outcome_figures.agreement(pairs, list(dict.fromkeys(condition for _, condition in labels)))
        if self.curves.empty:
            return None
        if self.curves["subject"].nunique() > 1:
            return outcome_figures.cycles(self._mean_curves, what, labels, "subjects", self._bars)
        return outcome_figures.cycles(self._stride_curves, what, labels, "strides", None)

    @cached_property
    def _stride_curves(self) -> pd.DataFrame:
        """One subject's curves in the form of `_mean_curves`, with a row for each stride."""
        stride = self.curves.groupby(["side", "trial", "stride"], sort=False, observed=True).ngroup()
        return _by_measure(
            contrasts.subject_means(self.curves.assign(subject=stride), ["measure", "source", "percent"])
        )


def with_symmetry(table: pd.DataFrame) -> pd.DataFrame:
    """Add the symmetry of each subject that has both legs, in place of any that the table has."""
    of_legs = table[table["side"] != BOTH_SIDES]
    return joined([of_legs, symmetry(of_legs)], OUTCOME_COLUMNS) if of_legs["side"].nunique() > 1 else of_legs


def trial_means(curves: pd.DataFrame) -> pd.DataFrame:
    """Average rows of curves.csv over each trial's strides. The result's `stride` is 0."""
    keys = [column for column in CURVE_COLUMNS if column not in ("stride", "value")]
    means = curves.groupby(keys, sort=False, observed=True)["value"].mean().reset_index()
    return means.assign(stride=WHOLE_TRIAL)[CURVE_COLUMNS]


def read_rows(path: Path) -> pd.DataFrame:
    """Read an outcomes.csv or a curves.csv."""
    remedy = "Name a folder that `run`, `predict` or `cohort` of this release wrote, for a study with motion."
    try:
        rows = read_csv(path, _TEXT)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", remedy, path) from error
    except ValueError as error:  # which those of pandas's parser and of a wrong encoding are
        raise InputError("it is no table of outcomes", remedy, path) from error
    return _completed(rows, CURVE_COLUMNS if path.name == CURVES_CSV else OUTCOME_COLUMNS, path)


def _completed(rows: pd.DataFrame, columns: list[str], path: Path | None = None) -> pd.DataFrame:
    """Check a table from a user or a file, and give it the columns that it may lack."""
    rows = rows.assign(**{name: usual for name, usual in {"group": "", "held_out": True}.items() if name not in rows})
    for name in columns:
        if name not in rows:
            remedy = f"It needs {', '.join(KEYS)} and value, and curves also need percent."
            raise InputError(f"the table has no column `{name}`", remedy, path)
    try:
        rows = rows.astype({"value": float} | ({"percent": int} if "percent" in columns else {}))
    except (ValueError, TypeError) as error:
        raise InputError("a `value` or a `percent` is no number", "Save it with decimal points.", path) from error
    if not rows["source"].isin(names.SOURCES).all():
        raise InputError("the table has an unknown `source`", f"Write {' or '.join(names.SOURCES)}.", path)
    blank = {name: "" for name in _TEXT if rows[name].hasnans}
    return rows.fillna(blank)[columns]


def _of_different_trials(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables of outcomes. A trial that two of them have is most likely of two people with one name."""
    keys = ["subject", "side", "condition", "trial"]
    trials = joined([table.loc[table["side"] != BOTH_SIDES, keys].drop_duplicates() for table in tables], keys)
    for subject, _, _, trial in trials[trials.duplicated()].to_numpy():
        remedy = "Give each person a `name` of their own in [subject], and each session of a person its own trials."
        raise InputError(f"the subject '{subject}' has the trial '{trial}' twice", remedy)
    return joined(tables, OUTCOME_COLUMNS)


def _check_groups(table: pd.DataFrame) -> None:
    """Refuse a subject in two groups, since the tests take the groups for different people."""
    members = table[["subject", "group"]].drop_duplicates()
    for subject in members["subject"][members["subject"].duplicated()]:
        groups = "' and '".join(members["group"][members["subject"] == subject])
        remedy = "Give each person one `group` and a `name` of their own. Two sessions of a person are conditions."
        raise InputError(f"the subject '{subject}' is in the groups '{groups}'", remedy)


def _matching(patterns: Sequence[str], present: Sequence[str]) -> list[str]:
    """List the measures that fit the patterns, in the patterns' order."""
    found = []
    for pattern in patterns:
        fitting = [measure for measure in present if fnmatchcase(measure, pattern)]
        if not fitting:
            raise InputError(f"there is no measure '{pattern}'", suggest(pattern, list(dict.fromkeys(present))))
        found += fitting
    return list(dict.fromkeys(found))


def _by_measure(means: pd.DataFrame) -> pd.DataFrame:
    """Put each measure's sources side by side, with inverse dynamics first."""
    place = {measure: number for number, measure in enumerate(means.columns.get_level_values("measure").unique())}
    return means[sorted(means.columns, key=lambda key: (place[key[0]], names.SOURCES.index(key[1]), *key[2:]))]


def _listed(given: Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)
