"""What all figures share."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

from nmsgarment.signals.cycles import PERCENT
from nmsgarment.signals.gaps import widened

REFERENCE, ESTIMATE, CALIBRATION, BAD = "#222222", "#d55e00", "#8aa9c2", "#c0392b"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5c3a", "#7a8791")
_WIDTH_IN, _LEGEND_IN = 10.0, 0.3
_WIDTH_PX = 1300
_ABOUT_ALL = {"subjects": 0.95, "strides": 0.75}  # a trial's first and last strides are mostly cut short


def colours_of(labels: Sequence[str]) -> dict[str, str]:
    """Give each label a colour, which is the same in all figures of these labels."""
    if len(labels) <= len(PALETTE):
        return dict(zip(labels, PALETTE, strict=False))
    shades = colormaps["turbo"](np.linspace(0.03, 0.97, len(labels)))
    return dict(zip(labels, map(to_hex, shades), strict=True))


def legend_height_in(labels: Sequence[str]) -> float:
    """Return the room that `legend` needs for these labels."""
    return _LEGEND_IN + 0.2 * max(0, math.ceil(len(labels) / _across(labels)) - 1)


def _across(labels: Sequence[str]) -> int:
    """Count the entries of a legend that fit into one row."""
    widths_in = [0.65 + 0.07 * len(label) for label in labels] or [1.0]
    return len(widths_in) if sum(widths_in) < _WIDTH_IN else max(1, int(_WIDTH_IN / max(widths_in)))


def grid(count: int, columns: int, row_height_in: float, *, shown: bool = False) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels.

    Only a figure that is to be `shown` is made with pyplot, so that the reports leave the caller's plots alone.
    """
    rows = math.ceil(count / columns)
    size_in = _WIDTH_IN, rows * row_height_in + _LEGEND_IN
    if shown:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size_in, layout="constrained")
    else:
        figure = Figure(figsize=size_in, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def quick_grid(
    count: int, columns: int, row_height_in: float, *, below_in: float = 0.5, named: Sequence[str] = ()
) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels and fixed margins, since fitting the margins takes longer than the drawing.

    They leave room for a title, short tick labels and a legend. `below_in` is the margin under each panel. `named`
    are the legend's labels, if they may take more than a row.
    """
    rows = math.ceil(count / columns)
    height_in = rows * row_height_in + legend_height_in(named)
    figure = Figure(figsize=(_WIDTH_IN, height_in))
    column_width_in = _WIDTH_IN / columns
    panel_width_in = column_width_in - 0.78
    panel_height_in = row_height_in - below_in - 0.28
    panels = []
    for index in range(count):
        row, column = divmod(index, columns)
        left_in = column * column_width_in + 0.66
        bottom_in = (rows - 1 - row) * row_height_in + below_in
        box = left_in / _WIDTH_IN, bottom_in / height_in, panel_width_in / _WIDTH_IN, panel_height_in / height_in
        axes = figure.add_axes(box)
        axes.locator_params(nbins=3 if columns > 2 else 5)
        # Left to itself, each label would measure all the ticks beside it.
        axes.xaxis.set_label_coords(0.5, -0.27 / panel_height_in)
        axes.yaxis.set_label_coords(-0.46 / panel_width_in, 0.5)
        panels.append(axes)
    return figure, panels


def caption(axes: Axes, title: str, across: str, up: str) -> None:
    """Give a panel its title and the common style. `across` labels its x axis, and `up` its y axis."""
    axes.set_title(title, fontsize=10, loc="left", y=1, parse_math=False)
    axes.set_xlabel(across, fontsize=9)
    axes.set_ylabel(up, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def plain(text: str) -> str:
    """Escape text from a file, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def legend(figure: Figure, panels: Sequence[Axes]) -> bool:
    """Give the figure one legend for all panels. Return whether there was anything to name."""
    entries: dict[str, Any] = {}
    for axes in panels:
        lines, labels = axes.get_legend_handles_labels()
        entries.update(zip(map(plain, labels), lines, strict=True))
    if entries:
        place: Any = "outside upper left" if figure.get_layout_engine() else "upper left"
        style = {"ncols": _across(list(entries)), "markerscale": 0.6, "frameon": False, "fontsize": 9}
        figure.legend(list(entries.values()), list(entries), loc=place, **style)
    return bool(entries)


def mean_and_sd(cycles: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the SD over gait cycles, leaving out NaN. The SD of one cycle is 0."""
    values = np.asarray(cycles)
    count = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(count, count, np.nan)
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / np.maximum(count - 1, 1))
    return mean, sd


def coverage(cycles: np.ndarray, counted: str) -> tuple[np.ndarray, np.ndarray]:
    """Count the known curves of (curve, percent), and tell where they are about all. `counted` is what they are."""
    count = np.isfinite(cycles).sum(axis=0)
    return count, count >= _ABOUT_ALL[counted] * count.max()


def mean_cycle(
    axes: Axes, cycles: np.ndarray, colour: str, label: str = "", *, counted: str = "strides", width: float = 1.4
) -> None:
    """Draw the mean of (curve, percent) with one SD to either side. Where fewer curves are known, it is dotted."""
    count, is_full = coverage(cycles, counted)
    mean, sd = mean_and_sd(cycles)
    axes.plot(PERCENT, np.where(is_full, mean, np.nan), color=colour, label=label, linewidth=width)
    if count.max() > 1:
        axes.fill_between(PERCENT, mean - sd, mean + sd, is_full, color=colour, alpha=0.18, linewidth=0)
    if (count[~is_full] > 0).any():
        axes.plot(PERCENT, np.where(widened(~is_full, 1), mean, np.nan), ":", color=colour, linewidth=width)
    axes.set_xlim(0, 100)


def data_uri(figure: Figure) -> str:
    """Return the figure as a PNG that a page can hold in itself. A palette of 256 colours makes it a third the size."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(_WIDTH_PX / figure.get_figwidth())
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) > 250] = 255  # the background stays white
    image.putpalette(palette.ravel().tolist())
    buffer = io.BytesIO()
    image.save(buffer, format="png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
