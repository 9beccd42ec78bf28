"""One trial over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmsgarment.plotting.drawing import CALIBRATION, ESTIMATE, PALETTE, REFERENCE, caption, grid, legend
from nmsgarment.signals import TimeSeries

_OUTSIDE = "#eceff2"  # the shade of what is outside the calibration
_THIN: dict[str, Any] = {"linewidth": 0.9}
_ACROSS = 4  # panels in a row


@dataclass(frozen=True, kw_only=True)
class TorqueCurves:
    """The series that a figure of one trial's torque shows. Each is None if the trial lacks it."""

    reference: TimeSeries | None
    imported_reference: TimeSeries | None
    estimate: TimeSeries | None
    estimate_label: str
    margin: TimeSeries | None
    remainder: TimeSeries | None
    outside_s: Sequence[np.ndarray]  # the start and end of each interval outside the calibration

    def cropped(self, start_s: float, end_s: float) -> "TorqueCurves":
        """Return the part of all curves between these times."""
        series = {
            name: value.crop(start_s, end_s) for name, value in vars(self).items() if isinstance(value, TimeSeries)
        }
        outside_s = [ends_s for ends_s in self.outside_s if ends_s[0] < end_s and ends_s[1] > start_s]
        return replace(self, **series, outside_s=outside_s)  # type: ignore[arg-type]

    def draw(self, axes: Axes, column: str, sign: int = 1) -> None:
        """Draw all curves of the torque named `column` times `sign`, and shade what is outside the calibration."""
        lines: list[tuple[TimeSeries | None, dict[str, Any]]] = [
            (self.reference, {"color": REFERENCE, "label": "Inverse dynamics", "linewidth": 1.4}),
            (self.estimate, {"color": ESTIMATE, "label": self.estimate_label, "linewidth": 1.4}),
            (self.imported_reference, {"color": CALIBRATION, "label": "Your inverse dynamics", "zorder": 1}),
            (self.remainder, {"color": PALETTE[2], "label": "Remainder, not from muscles"}),
        ]
        for series, style in lines:
            if series and column in series.channels:
                axes.plot(series.time_s, sign * series[column], **_THIN | style)
        if self.estimate and self.margin and column in self.estimate.channels:
            ends = sign * self.estimate[column] + np.outer([-1, 1], self.margin[column])
            axes.fill_between(self.estimate.time_s, *ends, color=ESTIMATE, alpha=0.2, linewidth=0, label="90% band")
        for ends_s in self.outside_s:
            axes.axvspan(*ends_s, color=_OUTSIDE, linewidth=0, zorder=0, label="Outside the calibration")


def torque_figure(name: str, curves: TorqueCurves) -> Figure:
    """Draw the torque of the trial with this name, with a panel for each joint."""
    columns: dict[str, None] = {}
    for series in (curves.reference, curves.estimate):
        if series:
            columns |= dict.fromkeys(series.channels)
    figure, panels = grid(len(columns), 1, 2.6, shown=True)
    for axes, column in zip(panels, columns, strict=True):
        curves.draw(axes, column)
        caption(axes, f"{name}: {column}", "Time (s)", "Torque (N·m)")
    legend(figure, panels)
    return figure


def channel_figure(name: str, series: TimeSeries, label: str, margin: TimeSeries | None = None) -> Figure:
    """Draw a series of the trial with this name, with a panel for each channel. Angles are shown in degrees.

    `label` is for the y axis of each row. If it is empty, each panel gives its own unit. `margin` is shaded.
    """
    is_angle = np.equal(series.units, "rad")
    series = replace(series, data=np.where(is_angle, np.degrees(series.data), series.data))
    count = len(series.channels)
    figure, panels = grid(count, min(count, _ACROSS), 1.8, shown=True)
    for index, (axes, channel) in enumerate(zip(panels, series.channels, strict=True)):
        axes.plot(series.time_s, series[channel], color=ESTIMATE, linewidth=1.2)
        if margin:
            ends = series[channel] + np.outer([-1, 1], margin.resample_like(series)[channel])
            axes.fill_between(series.time_s, *ends.clip(0), color=ESTIMATE, alpha=0.2, linewidth=0)
        unit = "°" if is_angle[index] else series.units[index]
        row_label = label if index % _ACROSS == 0 else ""
        across = "Time (s)" if index >= count - _ACROSS else ""
        caption(axes, channel, across, row_label if label else unit)
    figure.suptitle(name, fontsize=10, parse_math=False)
    return figure
