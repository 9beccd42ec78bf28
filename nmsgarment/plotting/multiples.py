"""Many small panels in one pair of axes, which takes a tenth of the time of a pair for each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nmsgarment.plotting.drawing import legend, legend_height_in
from nmsgarment.signals.gaps import runs

_ACROSS = 5
_CELL_IN = np.array([1.95, 1.5])  # the width and height of a panel with its margins
_PANEL_IN = np.array([1.4, 1.08])
_CORNER_IN = np.array([0.68, 0.5])  # of the lowest panel on the left
_MOST_POINTS = 2000


@dataclass(frozen=True)
class PanelLines:
    """One line in each panel."""

    x: np.ndarray
    values: np.ndarray  # (x, panel), from 0 up
    spread: np.ndarray | None  # shaded to either side
    colour: str
    label: str


def multiples(titles: Sequence[str], curves: Sequence[PanelLines], across: str, up: str) -> Figure:
    """Draw a small panel for each title, each with its own scale. `across` labels the x axes, and `up` the y axes."""
    rows = math.ceil(len(titles) / _ACROSS)
    height_in = rows * _CELL_IN[1] + 0.35 + legend_height_in(list({line.label for line in curves}))
    figure = Figure(figsize=(10, height_in))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, height_in))  # in inches
    axes.set_axis_off()
    corners = np.array([_CORNER_IN + _CELL_IN * (n % _ACROSS, rows - 1 - n // _ACROSS) for n in range(len(titles))])
    first = min(line.x[0] for line in curves)
    last = max(line.x[-1] for line in curves)
    tops = _tops(curves)

    def placed(x: np.ndarray, values: np.ndarray, panel: int) -> np.ndarray:
        """Return where these points of one panel are in the figure, in inches."""
        shares = np.column_stack([(x - first) / (last - first), values.clip(0) / tops[panel]])
        return corners[panel] + _PANEL_IN * shares

    for line in curves:
        _draw(axes, line, placed)
    frames = [corner + _PANEL_IN * np.array([[-0.03, 1], [0, 1], [0, 0], [1, 0], [1, -0.04]]) for corner in corners]
    axes.add_collection(LineCollection(frames, colors="black", linewidths=0.8), autolim=False)

    for panel, (title, (x, y)) in enumerate(zip(titles, corners, strict=True)):
        axes.text(x, y + _PANEL_IN[1] + 0.07, title, size=10, parse_math=False)
        axes.text(x - 0.07, y + _PANEL_IN[1], f"{tops[panel]:g}", size=8, ha="right", va="center")
        if not panel % _ACROSS:
            axes.text(x - 0.07, y, "0", size=8, ha="right", va="center")
            axes.text(x - 0.5, y + _PANEL_IN[1] / 2, up, size=9, rotation=90, ha="center", va="center")
        if panel >= len(titles) - _ACROSS:
            for share, text in ((0, f"{first:.4g}"), (0.5, across), (1, f"{last:.4g}")):
                axes.text(x + share * _PANEL_IN[0], y - 0.07, text, size=8, ha="center", va="top")
    legend(figure, [axes])
    return figure


def _tops(curves: Sequence[PanelLines]) -> np.ndarray:
    """Return the top of each panel's scale: a round number above all of its lines and shading."""
    peaks = []
    for line in curves:
        highest = line.values if line.spread is None else line.values + line.spread
        peaks.append(np.nan_to_num(highest).max(axis=0))
    return np.array([MaxNLocator(5).tick_values(0, max(peak, 1e-3))[-1] for peak in np.max(peaks, axis=0)])


def _draw(axes: Axes, line: PanelLines, placed: Callable[[np.ndarray, np.ndarray, int], np.ndarray]) -> None:
    """Draw one line and its shading in each panel, with a break wherever it is NaN."""
    kept = slice(None, None, 1 + len(line.x) // _MOST_POINTS)
    x = line.x[kept]
    strokes = []
    shades = []
    for panel, values in enumerate(line.values[kept].T):
        for run in runs(np.isfinite(values)):
            strokes.append(placed(x[run], values[run], panel))
            if line.spread is not None:
                spread = line.spread[kept][run, panel]
                low = placed(x[run], values[run] - spread, panel)
                high = placed(x[run], values[run] + spread, panel)
                shades.append(np.vstack([low, high[::-1]]))
    width = 0.8 if line.spread is None else 1.4
    axes.add_collection(LineCollection(strokes, colors=line.colour, linewidths=width, label=line.label), autolim=False)
    axes.add_collection(PolyCollection(shades, facecolors=line.colour, alpha=0.2, linewidths=0), autolim=False)
