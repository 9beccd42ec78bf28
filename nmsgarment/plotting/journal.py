"""Figures for a journal: two columns wide, with small type."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nmsgarment.plotting.drawing import REFERENCE, coverage, mean_cycle, plain
from nmsgarment.signals.cycles import PERCENT
from nmsgarment.signals.gaps import runs

_WIDTH_IN = 180 / 25.4
_LEFT_IN, _RIGHT_IN, _BELOW_IN, _ABOVE_IN = 0.54, 0.12, 0.42, 0.22  # round each panel
_LEGEND_ROW_IN, _LETTER_IN = 0.17, 0.062
_TYPE_PT = 7
_GREY = "#8a949c"
_REMARK_IN = 0.17  # the room for the counts
_BAR = 0.04  # of a panel's height


@dataclass(frozen=True)
class CyclePanel:
    """One measure over the gait cycle.

    Attributes
    ----------
    title, unit : str
    cycles : dict of str to numpy.ndarray
        By the label of each line, its subjects' or strides' curves as (curve, percent).
    bars : list of tuple
        For each contrast, the labels of its two lines, and two masks of the percents at which they differ: before the
        correction for all curves, and after it.
    scale : str
        Panels with the same `scale` share their vertical limits.
    """

    title: str
    unit: str
    cycles: Mapping[str, np.ndarray]
    bars: Sequence[tuple[tuple[str, str], np.ndarray, np.ndarray]] = ()
    scale: str = ""


@dataclass(frozen=True)
class PointPanel:
    """One measure's values, as (subject, place). A subject's points are joined by a line."""

    title: str
    source: str
    unit: str
    values: np.ndarray
    scale: str = ""


@dataclass(frozen=True)
class AgreementPanel:
    """One measure's errors: by the label of each condition, every subject's inverse dynamics and estimate."""

    title: str
    unit: str
    pairs: Mapping[str, np.ndarray] = field(default_factory=dict)


def cycles(panels: Sequence[CyclePanel], columns: int, colours: Mapping[str, str], counted: str) -> Figure:
    """Draw the mean ± SD over the cycle. `counted` says what a curve is of, such as "subjects"."""
    drawn = [label for label in colours if any(label in panel.cycles for panel in panels)]
    entries = {label: Line2D([], [], color=colours[label]) for label in drawn}
    covered = [coverage(curves, counted) for panel in panels for curves in panel.cycles.values()]
    if any(count[~is_full].any() for count, is_full in covered):
        entries[f"fewer {counted}"] = Line2D([], [], color=REFERENCE, linestyle=":")
    if any(alone.any() for panel in panels for _, alone, _ in panel.bars):
        entries["SPM p < 0.05"] = Line2D([], [], color=_GREY, linewidth=3, alpha=0.5)
        entries["also after correction"] = Line2D([], [], color=REFERENCE, linewidth=3)
        if any(len(panel.bars) > 1 for panel in panels):
            entries["the lines that a bar compares"] = Line2D(
                [], [], color=_GREY, marker="s", markersize=3, linestyle=""
            )
    figure, grid = _grid(len(panels), columns, 1.75 if columns < 4 else 1.5, entries)
    for axes, panel in zip(grid, panels, strict=True):
        for label, curves in panel.cycles.items():
            mean_cycle(axes, curves, colours[label], counted=counted, width=1.1)
        axes.set(xlim=(0, 100), xticks=[0, 50, 100])
        _label(axes, grid, panel.title, "Gait cycle (%)", panel.unit)
        _remark(axes, _counts(panel, counted))
    _share_scales(grid, [panel.scale for panel in panels], below=_BAR * max(len(panel.bars) for panel in panels))
    for axes, panel in zip(grid, panels, strict=True):
        _bars(axes, panel, colours)
    return figure


def points(panels: Sequence[PointPanel], columns: int, colours: Mapping[str, str]) -> Figure:
    """Draw each subject's value in each condition, with the mean ± SD beside them. `colours` name the places."""
    ticks = [label.replace(": ", "\n") for label in colours]
    widest = max(len(line) for tick in ticks for line in tick.splitlines())
    is_crowded = len(colours) * widest * _LETTER_IN > _WIDTH_IN / max(columns, 2) - _LEFT_IN
    entries = {label: Line2D([], [], color=colour, marker="o", linestyle="") for label, colour in colours.items()}
    figure, grid = _grid(len(panels), columns, 1.75, entries if is_crowded else {})
    places = np.arange(len(colours))
    for axes, panel in zip(grid, panels, strict=True):
        gaps = np.full((len(panel.values), 1), np.nan)  # so that one line serves all subjects
        across = np.tile(np.append(places, np.nan), len(panel.values))
        axes.plot(across, np.hstack([panel.values, gaps]).ravel(), ".-", color=_GREY, linewidth=0.5, markersize=2.5)
        for place, colour, values in zip(places, colours.values(), panel.values.T, strict=True):
            known = values[np.isfinite(values)]
            if len(known):
                is_joined = place > 0 and np.isfinite(panel.values[:, place - 1] + values).any()
                beside = place + (0.18 if is_joined else -0.18)
                sd = known.std(ddof=1) if len(known) > 1 else 0.0
                axes.plot([beside] * 3, known.mean() + sd * np.arange(-1, 2), "o-", color=colour, markevery=[1], ms=3.5)
        axes.set_xticks([] if is_crowded else places, [] if is_crowded else map(plain, ticks))
        axes.set_xlim(-0.5, len(colours) - 0.5)
        _label(axes, grid, panel.title, "", panel.unit)
        _remark(axes, panel.source)
    _share_scales(grid, [panel.scale for panel in panels])
    return figure


def agreement(panels: Sequence[AgreementPanel], columns: int, colours: Mapping[str, str]) -> Figure:
    """Draw Bland-Altman plots, with each condition's bias and 95% limits of agreement."""
    drawn = [label for label in colours if any(label in panel.pairs for panel in panels)]
    entries = {label: Line2D([], [], color=colours[label], marker="o", markersize=3) for label in drawn}
    entries["95% limits of agreement"] = Line2D([], [], color=REFERENCE, linestyle="--", linewidth=0.8)
    figure, grid = _grid(len(panels), columns, 1.9, entries)
    for axes, panel in zip(grid, panels, strict=True):
        axes.axhline(0, color=_GREY, linewidth=0.5)
        for label, pairs in panel.pairs.items():
            errors = pairs[:, 1] - pairs[:, 0]
            axes.plot(pairs.mean(axis=1), errors, "o", color=colours[label], markersize=2.5)
            axes.axhline(errors.mean(), color=colours[label], linewidth=1)
            for sign in (-1, 1) if len(errors) > 1 else ():
                limit = errors.mean() + sign * 1.96 * errors.std(ddof=1)
                axes.axhline(limit, color=colours[label], linestyle="--", linewidth=0.8)
        _label(axes, grid, panel.title, f"Mean of both ({panel.unit})", f"Estimate's error ({panel.unit})")
    return figure


def _grid(count: int, columns: int, row_in: float, entries: Mapping[str, Line2D]) -> tuple[Figure, list[Axes]]:
    """Make `count` panels under a legend. The margins are fixed, since fitting them takes longer than the drawing."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    widths_in = [0.4 + _LETTER_IN * len(label) for label in entries] or [1.0]
    across = len(widths_in) if sum(widths_in) < _WIDTH_IN else max(1, int(_WIDTH_IN / max(widths_in)))
    height_in = rows * row_in + _LEGEND_ROW_IN * math.ceil(len(entries) / across) + 0.05
    figure = Figure(figsize=(_WIDTH_IN, height_in))
    size_in = np.array([_WIDTH_IN, height_in])
    cell_in = np.array([_WIDTH_IN / max(columns, 2), row_in])
    panel_in = cell_in - [_LEFT_IN + _RIGHT_IN, _BELOW_IN + _ABOVE_IN]
    grid = []
    for index in range(count):
        row, column = divmod(index, columns)
        corner_in = cell_in * [column, rows - 1 - row] + [_LEFT_IN, _BELOW_IN]
        axes = figure.add_axes((*corner_in / size_in, *panel_in / size_in))
        axes.locator_params(nbins=4)
        axes.xaxis.set_label_coords(0.5, -0.22 / panel_in[1])
        axes.yaxis.set_label_coords(-0.4 / panel_in[0], 0.5)
        grid.append(axes)
    if entries:
        style = {"ncols": across, "frameon": False, "fontsize": _TYPE_PT, "borderaxespad": 0.1, "columnspacing": 1.2}
        figure.legend(list(entries.values()), list(map(plain, entries)), loc="upper left", **style)
    return figure, grid


def _label(axes: Axes, grid: list[Axes], title: str, across: str, up: str) -> None:
    """Give a panel its letter, its title and the common style."""
    letter = ascii_lowercase[grid.index(axes) % len(ascii_lowercase)]
    width_in = axes.get_position().width * _WIDTH_IN
    place = {"x": -0.5 / width_in, "y": 1, "pad": 5, "loc": "left"}
    axes.set_title(f"({letter}) {title}", fontsize=_TYPE_PT + 0.5, parse_math=False, **place)  # type: ignore[arg-type]
    axes.set_xlabel(across, fontsize=_TYPE_PT)
    axes.set_ylabel(up, fontsize=_TYPE_PT)
    axes.tick_params(labelsize=_TYPE_PT, length=2.5, pad=2)
    axes.spines[["top", "right"]].set_visible(False)


def _remark(axes: Axes, text: str) -> None:
    axes.text(1, 1, text, size=_TYPE_PT - 1, color="#55616b", ha="right", va="top", transform=axes.transAxes)


def _counts(panel: CyclePanel, counted: str) -> str:
    """Say how many curves each line is the mean of, and how few its dotted parts are."""
    covered = [coverage(curves, counted) for curves in panel.cycles.values()]
    solid = [count[is_full] for count, is_full in covered]
    dotted = np.concatenate([count[~is_full & (count > 0)] for count, is_full in covered])
    by_line = list(map(_span, solid))
    is_listed = len(set(by_line)) > 1 and len("".join(by_line)) <= 8
    text = f"n = {', '.join(by_line) if is_listed else _span(np.concatenate(solid))}"
    if counted != "subjects":
        text += f" {counted.removesuffix('s') if text == 'n = 1' else counted}"
    return f"{text}\ndotted: n = {_span(dotted)}" if len(dotted) else text


def _span(counts: np.ndarray) -> str:
    return f"{counts.min()}–{counts.max()}" if np.ptp(counts) else str(counts[0])


def _share_scales(grid: Sequence[Axes], scales: Sequence[str], below: float = 0.0) -> None:
    """Give panels of one scale the same limits, with a share `below` for the bars and room above for the counts."""
    limits = np.array([axes.get_ylim() for axes in grid])
    height_in = grid[0].get_position().height * grid[0].figure.bbox.height / grid[0].figure.dpi
    above = _REMARK_IN / (height_in - _REMARK_IN)
    for axes, own, scale in zip(grid, limits, scales, strict=True):
        shared = limits[np.equal(scales, scale)] if scale else own
        low, high = shared.min(), shared.max()
        axes.set_ylim(low - 1.3 * below * (high - low), high + above * (high - low))


def _bars(axes: Axes, panel: CyclePanel, colours: Mapping[str, str]) -> None:
    """Mark where two lines differ. Of several contrasts, each has a row with its lines' colours at the right."""
    for row, (labels, alone, corrected) in enumerate(panel.bars):
        height = _BAR * (row + 0.8)
        for mask, colour, alpha in ((alone, _GREY, 0.5), (corrected, REFERENCE, 1.0)):
            for run in runs(mask):
                ends = np.clip([PERCENT[run.start] - 0.5, PERCENT[run.stop - 1] + 0.5], 0, 100)
                style = {"color": colour, "alpha": alpha, "linewidth": 2, "solid_capstyle": "butt"}
                axes.plot(ends, [height] * 2, transform=axes.get_xaxis_transform(), **style)  # type: ignore[arg-type]
        if len(panel.bars) == 1 or not alone.any():
            continue
        width_in = axes.get_position().width * _WIDTH_IN
        for place, label in zip(1 + np.array([0.035, 0.075]) / width_in, labels, strict=True):
            axes.plot(place, height, "s", color=colours[label], markersize=1.8, transform=axes.transAxes, clip_on=False)
