"""Which numbers go into which panel of the figures on conditions and groups."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nmsgarment.analysis import measures
from nmsgarment.analysis.measures import ESTIMATE, INVERSE_DYNAMICS, SOURCE_WORDS
from nmsgarment.evaluation.contrasts import CONTRAST_COLUMNS, FEWEST_SUBJECTS
from nmsgarment.plotting import journal
from nmsgarment.plotting.drawing import colours_of
from nmsgarment.signals.cycles import PERCENT

_MOST_BARS = 6  # in one panel. With more contrasts, spm.csv alone has them
_MOST_MEASURES = 12  # in one figure
Lines = Mapping[tuple[str, str], str]  # by group and condition, the label of its line


def lines(means: pd.DataFrame, order: Sequence[tuple[str, str]]) -> Lines:
    """Label each group and condition by what tells it from the others. Among groups, a lone subject gets no line."""
    subjects = Counter(means.index.droplevel("subject"))
    fewest = min(FEWEST_SUBJECTS, max(subjects.values()))
    cells = [cell for cell in order if subjects[cell] >= fewest]
    groups, conditions = ({cell[part] for cell in cells} for part in (0, 1))
    if len(groups) == 1:
        return {cell: cell[1] for cell in cells}
    if len(conditions) == 1:
        return {cell: cell[0] or "no group" for cell in cells}
    return {cell: f"{cell[0] or 'no group'}: {cell[1]}" for cell in cells}


def cycles(curves: pd.DataFrame, kind: str, labels: Lines, counted: str, spm: pd.DataFrame | None) -> Figure | None:
    """Draw the curves of one `measures.kind`. `curves` has a row per subject or stride, as `subject_means` has."""
    names = [name for name in curves.columns.droplevel("percent").unique() if measures.kind(name[0]) == kind]
    if kind == "angles":  # which are the same under both sources, so the one that more trials have is drawn
        known = curves.count().groupby(level=["measure", "source"], observed=True).sum()
        names = [(measure, known[measure].idxmax()) for measure in dict.fromkeys(measure for measure, _ in names)]
    has_sources = kind in ("torques", "powers")
    sources = Counter(measure for measure, _ in names)
    names.sort(key=lambda name: -sources[name[0]])  # so that a joint's two sources share a row
    panels = []
    for measure, source in names:
        is_own = (curves.columns.get_level_values(0) == measure) & (curves.columns.get_level_values(1) == source)
        own = curves.loc[:, is_own].droplevel([0, 1], axis=1).reindex(columns=PERCENT.astype(int)).dropna(how="all")
        by_cell = dict(list(own.groupby(level=[0, 1], sort=False, observed=True)))
        drawn = {label: by_cell[cell].to_numpy(float) for cell, label in labels.items() if cell in by_cell}
        if not drawn:
            continue
        title = measures.words(measure)
        if has_sources:
            title = f"{title}: {SOURCE_WORDS[source].lower()}"
        elif kind != "angles":
            title = title.removesuffix(" force")
        bars = _bars(spm, measure, source, labels)
        panels.append(journal.CyclePanel(title, measures.axis(measure), drawn, bars, measure))
    if not panels:
        return None
    columns = {"angles": 3, "muscle_forces": 4, "loads": 3}.get(kind, 2)
    return journal.cycles(panels, columns, colours_of(list(labels.values())), counted)


def points(means: pd.DataFrame, labels: Lines, chosen: Sequence[str]) -> Figure | None:
    """Draw the subjects' means of the `chosen` measures, with a panel for each source."""
    panels = []
    by_source = [(measure, source) for source in measures.SOURCES for measure in chosen]
    by_measure = [(measure, source) for measure in chosen for source in measures.SOURCES]
    is_narrow = len(labels) < 4 and len(chosen) <= 3  # then a source has a row, and otherwise a column
    for measure, source in by_source if is_narrow else by_measure:
        is_repeat = source == ESTIMATE and measures.is_of_motion(measure) and (measure, INVERSE_DYNAMICS) in means
        if (measure, source) in means and not is_repeat:
            values = means[measure, source].unstack(["group", "condition"]).reindex(columns=list(labels))
            origin = "" if measures.is_of_motion(measure) else SOURCE_WORDS[source]
            headings = measures.words(measure), origin, measures.axis(measure)
            panels.append(journal.PointPanel(*headings, values.to_numpy(float), measure))
    columns = len(chosen) if is_narrow and len(chosen) > 1 else 2
    return journal.points(panels, columns, colours_of(list(labels.values()))) if panels else None


def agreement(pairs: pd.DataFrame, conditions: Sequence[str]) -> Figure | None:
    """Draw the estimate against inverse dynamics in the held-out trials. `pairs` are the `paired_sources`."""
    pairs = pairs[pairs["held_out"].astype(bool) & pairs["condition"].isin(conditions)]
    panels = []
    for measure in pairs["measure"].unique():
        by_condition = pairs[pairs["measure"] == measure].groupby("condition", sort=False, observed=True)
        found = {condition: rows[[INVERSE_DYNAMICS, ESTIMATE]].to_numpy(float) for condition, rows in by_condition}
        panels.append(journal.AgreementPanel(measures.words(measure), measures.unit(measure), found))
    return journal.agreement(panels, 3, colours_of(conditions)) if panels else None


def shown(means: pd.DataFrame, chosen: Sequence[str]) -> list[str]:
    """Choose the measures of a figure: the user's, or else the first few of the usual ones and the peak torques."""
    present = list(means.columns.get_level_values("measure").unique())
    peaks = [measure for measure in present if measure.startswith("peak_") and measure.endswith("_nm_kg")]
    usual = [measure for measure in dict.fromkeys([*measures.HEADLINES, *peaks]) if measure in present][:3]
    return [measure for measure in chosen if measure in present][:_MOST_MEASURES] or usual


def _bars(
    spm: pd.DataFrame | None, measure: str, source: str, labels: Lines
) -> list[tuple[tuple[str, str], np.ndarray, np.ndarray]]:
    """List where SPM finds two lines of a panel to differ. A difference between changes has no two lines."""
    if spm is None:
        return []
    own = spm[spm["measure"] == measure]
    if (own["source"] == source).any() or not measures.is_of_motion(measure):
        own = own[own["source"] == source]
    bars = []
    for (condition_a, condition_b, group_a, group_b), rows in own.groupby(CONTRAST_COLUMNS, sort=False):
        if condition_a == condition_b or group_a == group_b:
            alone = np.isin(PERCENT, rows["percent"][rows["t"].abs() >= rows["t_critical"]])
            corrected = np.isin(PERCENT, rows["percent"][rows["significant"]])
            bars.append(((labels[group_a, condition_a], labels[group_b, condition_b]), alone, corrected))
    return bars if len(bars) <= _MOST_BARS else []
