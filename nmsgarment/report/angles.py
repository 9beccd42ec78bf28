"""The pages on angles from EMG."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nmsgarment.evaluation.verdict import FAIR_R2, GOOD_R2
from nmsgarment.garment.layout import Layout
from nmsgarment.plotting.drawing import CALIBRATION, ESTIMATE, REFERENCE, caption, grid, legend, plain
from nmsgarment.report.html import fill
from nmsgarment.signals import TimeSeries

_HEADS = {"model": "Model", "r2": "R²", "explained_variance": "Explained variance", "rmse": "RMSE", "nrmse": "NRMSE"}
_MEASURES = {
    "peak_cov_percent": "Peak: CoV (%)",
    "area_cov_percent": "Area: CoV (%)",
    "phase_spread_percent": "Phase: spread (%)",
    "agreement_rank": "Agreement rank",
    "norm_rank": "Norm rank",
}


@dataclass
class Content:
    """What the report of a study of angles shows."""

    title: str
    target: TimeSeries  # over the whole recording
    angles: TimeSeries  # "measured" and "predicted", over the test part
    scores: pd.DataFrame  # a row per model, with the chosen one first and any ridge regression last
    notes: list[str]
    settings: list[str]
    frame_size: tuple[int, int] | None = None  # of the 3D network, if the channels are no grid
    cells: dict[str, tuple[int, int]] | None = None  # each channel's row and column in that
    placed: str = ""  # words on how the channels got their cells
    layout: Layout | None = None
    pair_errors: pd.DataFrame | None = None
    points: np.ndarray | None = None  # (window, 4): t-SNE's three coordinates, and the target
    quality: dict[str, float] | None = None


def headline(scores: pd.DataFrame, unit: str) -> str:
    """Sum up the scores on the test part in a sentence or two."""
    network, ridge = scores.iloc[0], scores.iloc[-1]
    beside = f" A ridge regression has {ridge['r2']:.3f} and {ridge['rmse']:.3g}." if len(scores) > 1 else ""
    error = f"{network['rmse']:.3g} {unit}".strip()
    return f"On the last 20%, {network['model']} has an R² of {network['r2']:.3f} and an RMS error of {error}.{beside}"


def render(content: Content) -> str:
    """Return the HTML of the report of a study of angles."""
    drawn: dict[str, Figure | None] = {"over_time": _over_time(content)}
    if content.layout and content.pair_errors is not None:
        drawn["pairs"] = _maps(content.layout, content.pair_errors, {"rmse": "RMS error"})
    if content.frame_size and content.cells:
        drawn["frame"] = _frame(content.frame_size, content.cells)
    if content.points is not None:
        drawn["features"] = _features(content.points, content.angles.units[0])
    quality = {name.replace("_", " ").capitalize(): value for name, value in (content.quality or {}).items()}
    return fill(
        "angles.html",
        drawn,
        title=content.title,
        content=content,
        grade=_grade(content.scores["r2"].iloc[0]),
        headline=headline(content.scores, content.angles.units[0]),
        scores=content.scores[list(_HEADS)].rename(columns=_HEADS),
        quality=pd.DataFrame([quality]),
    )


def render_placements(
    title: str,
    unit: str,
    layout: Layout,
    notes: list[str],
    tests: pd.DataFrame,
    errors: pd.DataFrame,
    pairs: pd.DataFrame,
    consistency: pd.DataFrame,
) -> str:
    """Return the HTML of the report that compares placements of the electrodes.

    `errors` are by model and training condition, and `tests` compare those conditions. `pairs` and `consistency` are by
    pair of electrodes, `first` and `second`.
    """
    heads = {"own_rmse": "RMSE on its own pair", "all_pairs_rmse": "RMSE over all pairs"}
    summary = errors.groupby(["model", "condition"], sort=False)[list(heads)].median().rename(columns=heads)
    summary = summary.rename_axis(["Model", "Trained on"]).reset_index()
    by_pair = pairs[pairs["model"] == "tcn"].pivot_table("rmse", ["first", "second"], "condition", sort=False)
    names = {name: f"Trained on: {name}" for name in by_pair}
    limits = by_pair.min().min(), by_pair.quantile(0.95).max()
    drawn = {"errors": _maps(layout, by_pair.reset_index(), names, limits)}
    if len(consistency):
        drawn["consistency"] = _maps(layout, consistency.groupby(["first", "second"]).mean().reset_index(), _MEASURES)
    return fill(
        "placements.html",
        drawn,
        title=title,
        unit=unit or "the target's unit",
        notes=notes,
        summary=summary.sort_values("Model", ascending=False, kind="stable"),
        tests=tests.set_axis(["Lower?", "Than", "Friedman p, all", "Wilcoxon p"], axis=1),
    )


def _grade(r2: float) -> str:
    if r2 >= GOOD_R2:
        return "good"
    return "fair" if r2 >= FAIR_R2 else "poor"


def _over_time(content: Content) -> Figure:
    """Draw the whole target, and below it the measured and the predicted angle in the test part."""
    figure, (whole, test) = grid(2, 1, 2.2)
    target, angles = content.target, content.angles
    step = max(1, len(target) // 20_000)
    whole.plot(target.time_s[::step], target.data[::step, 0], color=REFERENCE, linewidth=0.8)
    whole.axvspan(angles.start_s, angles.end_s, color=CALIBRATION, alpha=0.3, linewidth=0, label="Test part")
    test.plot(angles.time_s, angles["measured"], color=REFERENCE, label="Measured", linewidth=1.4)
    test.plot(angles.time_s, angles["predicted"], color=ESTIMATE, label="Predicted", linewidth=1.1)
    for axes, title in ((whole, "The whole recording"), (test, "The test part")):
        caption(axes, title, "Time (s)", plain(angles.units[0]))
        axes.margins(x=0)
    legend(figure, [test, whole])
    return figure


def _maps(layout: Layout, table: pd.DataFrame, titles: dict[str, str], limits: Any = None) -> Figure:
    """Draw a panel for each column in `titles`, with a coloured line between each pair's electrodes.

    The best pairs, which have the lowest values, are drawn last. `limits` are the ends of the colour scale.
    """
    figure, panels = grid(len(titles), max(3, len(titles)), 3.6)
    starts = layout.places[table["first"].to_numpy() - 1]
    stops = layout.places[table["second"].to_numpy() - 1]
    ends = np.stack([starts, starts + layout.apart(stops, starts)], axis=1) + 1
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        values = table[column].to_numpy(float)
        order = np.argsort(-values)
        lines = LineCollection(list(ends[order]), array=values[order], cmap="viridis_r", clim=limits, linewidths=1.6)
        axes.add_collection(lines)
        _electrodes(axes, layout)
        caption(axes, title, "Column", "Row" if axes is panels[0] else "")
        figure.colorbar(lines, ax=axes, location="bottom").ax.tick_params(labelsize=8)
    return figure


def _electrodes(axes: Axes, layout: Layout) -> None:
    axes.plot(*(layout.places + 1).T, ".", color=REFERENCE, markersize=2)
    axes.set(xlim=(0.5, layout.columns + 0.5), xticks=[1, layout.columns], yticks=[1, layout.rows])


def _frame(size: tuple[int, int], cells: dict[str, tuple[int, int]]) -> Figure:
    """Draw the 3D network's frame, with each channel's name in its cell."""
    figure, (axes,) = grid(1, 2, 2.6)
    used = np.zeros(size)
    for name, (row, column) in cells.items():
        used[row, column] = 1
        axes.text(
            column + 0.5,
            row + 0.5,
            textwrap.fill(name, 9, max_lines=3, placeholder="…"),
            ha="center",
            va="center",
            fontsize=7,
            parse_math=False,
        )
    axes.pcolormesh(used, cmap="Blues", vmin=-0.2, vmax=2.5, edgecolors="white")
    axes.set(aspect=1, ylim=(size[0], 0))
    axes.set_axis_off()
    return figure


def _features(points: np.ndarray, unit: str) -> Figure:
    """Draw t-SNE's points in three dimensions, coloured by the target."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    axes = figure.add_subplot(1, 3, (1, 2), projection="3d")
    dots = axes.scatter(*points[:, :3].T, c=points[:, 3], cmap="coolwarm", s=12)
    figure.colorbar(dots, label=plain(unit), shrink=0.7)
    axes.tick_params(labelsize=7)
    return figure
