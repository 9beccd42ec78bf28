"""Many small panels in one pair of axes, which takes a tenth of the time of a pair for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nmsgarment.plotting.drawing import legend
from nmsgarment.signals.gaps import runs

_ACROSS = 5
_CELL_IN, _PANEL_IN, _CORNER_IN = np.array([1.95, 1.5]), np.array([1.4, 1.08]), np.array([0.68, 0.5])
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
    rows = math.ceil(len(titles) / _ACROSS)
    figure = Figure(figsize=(10, height_in := rows * _CELL_IN[1] + 0.65))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, height_in))  # in inches
    axes.set_axis_off()
    corners = np.array([_CORNER_IN + _CELL_IN * (n % _ACROSS, rows - 1 - n // _ACROSS) for n in range(len(titles))])
    first, last = min(line.x[0] for line in curves), max(line.x[-1] for line in curves)
    peaks = np.max(
        [np.nan_to_num(line.values + (0 if line.spread is None else line.spread)).max(axis=0) for line in curves],
        axis=0,
    )
    tops = np.array([MaxNLocator(5).tick_values(0, max(peak, 1e-3))[-1] for peak in peaks])

    def placed(x: np.ndarray, values: np.ndarray, panel: int) -> np.ndarray:
        return corners[panel] + _PANEL_IN * np.column_stack(
            [(x - first) / (last - first), values.clip(0) / tops[panel]]
        )

    for line in curves:
        kept, strokes, shades = slice(None, None, 1 + len(line.x) // _MOST_POINTS), [], []
        for panel, (x, values) in enumerate((line.x[kept], column) for column in line.values[kept].T):
            for run in runs(np.isfinite(values)):
                strokes.append(placed(x[run], values[run], panel))
                if line.spread is not None:
                    low, high = (
                        placed(x[run], values[run] + way * line.spread[kept][run, panel], panel) for way in (-1, 1)
                    )
                    shades.append(np.vstack([low, high[::-1]]))
        width = 0.8 if line.spread is None else 1.4
        axes.add_collection(
            LineCollection(strokes, colors=line.colour, linewidths=width, label=line.label), autolim=False
        )
        axes.add_collection(PolyCollection(shades, facecolors=line.colour, alpha=0.2, linewidths=0), autolim=False)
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
