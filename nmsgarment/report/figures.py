"""The figures of one model's report."""

from collections.abc import Sequence
from itertools import compress, cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmsgarment.evaluation.result import TRACKING, Result, by_condition, torque_curves
from nmsgarment.garment.layout import Garment
from nmsgarment.plotting.drawing import (
    BAD,
    CALIBRATION,
    ESTIMATE,
    PALETTE,
    REFERENCE,
    caption,
    colours_of,
    legend,
    mean_and_sd,
    plain,
    quick_grid,
)
from nmsgarment.plotting.multiples import PanelLines, multiples
from nmsgarment.report.content import StudyContent
from nmsgarment.signals.cycles import PERCENT, time_normalise
from nmsgarment.signals.gaps import any_known
from nmsgarment.skeleton.coordinates import Coordinate

MOST_TRIALS = 12  # in the figure of torque over time
_LONGEST_SHOWN_S = 20.0  # of a longer trial, only an excerpt is drawn
_EXCERPT_S = 10.0
_FEWEST_STRIDES = 8
_MINUTES_FROM_S = 600  # a longer time axis is in minutes
_SHARE_PER_LETTER = 0.008  # of a figure's width


def torque_over_time(study: StudyContent) -> Figure | None:
    """Draw the torque over time, with a row for each trial that has motion and a column for each joint."""
    trials = [(trial, trial.kinematics) for trial in study.trials if trial.kinematics][:MOST_TRIALS]
    if not (study.skeleton and trials):
        return None
    joints = with_torque(study.skeleton.coordinates, study.trials)
    figure, panels = quick_grid(len(joints) * len(trials), len(joints), 2.0)
    for row, (trial, clock) in enumerate(trials):
        role = role_of(trial)
        curves = torque_curves(trial)
        if clock.end_s - clock.start_s > _LONGEST_SHOWN_S:
            strikes_s = np.array(trial.foot_strikes_s)
            if trial.torque:  # which a fault may have withheld for a time
                strikes_s = strikes_s[any_known(trial.torque.at(strikes_s))]
            start_s = strikes_s[len(strikes_s) // 2] if len(strikes_s) else clock.start_s
            clock = clock.crop(min(start_s, clock.end_s - _EXCERPT_S), start_s + _EXCERPT_S)
            role += f", {_EXCERPT_S:g} s of it"
            curves = curves.cropped(clock.start_s, clock.end_s)
        for axes, joint in zip(panels[len(joints) * row :], joints, strict=False):
            curves.draw(axes, joint.moment, joint.shown_sign)
            title = f"{trial.name}{role}: {joint.words}"
            caption(axes, title, "Time (s)", f"N·m, {joint.opposite} +")
            axes.set_xlim(clock.start_s, clock.end_s)
    legend(figure, panels)
    return figure


def with_torque(joints: Sequence[Coordinate], trials: Sequence[Result]) -> Sequence[Coordinate]:
    """Leave out the joints whose torque is neither measured nor estimated, unless that is all of them."""
    known: set[str] = set()
    for trial in trials:
        for torque in filter(None, (trial.reference, trial.torque)):
            known.update(compress(torque.channels, np.isfinite(torque.data).any(axis=0)))
    return [joint for joint in joints if joint.moment in known] or joints


def role_of(trial: Result) -> str:
    """Return the words after a trial's name that say how the model has used it."""
    if trial.torque is None:
        return ""
    if trial.held_out:
        return " (held out)"
    return f" ({TRACKING})" if trial.use == TRACKING else " (calibration)"


def by_stride(study: StudyContent) -> Figure | None:
    """Draw each stride's time, torque, impulse and work. Trials with many strides follow each other on one scale."""
    tables = {name: table for name, table in study.strides.items() if len(table) >= _FEWEST_STRIDES}
    if not tables:
        return None
    lengths_s = np.array([np.ptp(table["start_s"]) + table["duration_s"].iloc[-1] for table in tables.values()])
    is_long = lengths_s.sum() > _MINUTES_FROM_S
    unit, unit_s = ("min", 60) if is_long else ("s", 1)
    edges = np.r_[0, lengths_s.cumsum()] / unit_s  # between the trials, on the time axis
    placed = []
    for edge, table in zip(edges, tables.values(), strict=False):
        middle_s = table["start_s"] - table["start_s"].iloc[0] + table["duration_s"] / 2
        placed.append(table.assign(middle=edge + middle_s / unit_s))
    strides = pd.concat(placed).reset_index()

    joints = [column.removesuffix("_max_nm") for column in strides if column.endswith("_max_nm")]
    colours = {"": REFERENCE} | dict(zip(joints, cycle([ESTIMATE, PALETTE[0], *PALETTE[2:]])))
    measures = _stride_measures(strides, joints)
    figure, panels = quick_grid(len(measures), 1, 2.2)
    time, flagged = strides["middle"], strides["flagged"]
    for axes, (title, series) in zip(panels, measures.items(), strict=True):
        for joint, values in series.items():
            style: dict[str, Any] = {"color": colours[joint], "markersize": 1.5 if is_long else 4}
            axes.plot(time[~flagged], values[~flagged], "o", label=joint.capitalize(), **style)
            if flagged.any():
                label = "" if joint else "Outside the calibration"
                axes.plot(time[flagged], values[flagged], "x", label=label, **style)
        axes.vlines(edges[1:-1], 0, 1, transform=axes.get_xaxis_transform(), color="#cccccc", linewidth=0.8)
        caption(axes, "", f"Time in strides, trial after trial ({unit})" if axes is panels[-1] else "", title)
        highest = max(values.max() for values in series.values())
        axes.set(xlim=(0, edges[-1]), ylim=(0, 1.15 * highest + 1e-9))
    for name, start, end in zip(tables, edges / edges[-1], edges[1:] / edges[-1], strict=False):
        if end - start > _SHARE_PER_LETTER * len(name):
            panels[0].text((start + end) / 2, 1.02, plain(name), size=9, ha="center", transform=panels[0].transAxes)
    legend(figure, panels)
    return figure


def _stride_measures(strides: pd.DataFrame, joints: list[str]) -> dict[str, dict[str, pd.Series]]:
    """Return each panel's values, by its title and then by joint. The stride time is under the joint ""."""
    largest, impulse, work = {}, {}, {}
    for joint in joints:
        largest[joint] = strides[[f"{joint}_max_nm", f"{joint}_min_nm"]].abs().max(axis=1)
        impulse[joint] = strides[f"{joint}_positive_impulse_nms"] - strides[f"{joint}_negative_impulse_nms"]
        work[joint] = strides[f"{joint}_positive_work_j"]
    return {
        "Stride time (s)": {"": strides["duration_s"]},
        "Largest torque (N·m)": largest,
        "Impulse, both ways (N·m·s)": impulse,
        "Positive work (J)": work,
    }


def without_motion(study: StudyContent) -> Figure | None:
    """Draw the measured angles of the first held-out trials beside those from inertial sensors or the EMG."""
    measured = {trial.name: trial.kinematics for trial in study.trials}
    trials = [trial for trial in study.without_motion if trial.held_out][:3]
    if not (study.skeleton and trials):
        return None
    joints = study.skeleton.coordinates
    figure, panels = quick_grid(len(joints) * len(trials), len(joints), 2.0)
    for row, trial in enumerate(trials):
        seen = measured[trial.name]
        assert seen is not None and trial.kinematics is not None
        for axes, joint in zip(panels[len(joints) * row :], joints, strict=False):
            source = "From inertial sensors" if trial.from_sensors else "From EMG"
            for series, colour, label in ((seen, REFERENCE, "Measured"), (trial.kinematics, ESTIMATE, source)):
                if joint.name in series.channels:
                    series = series.crop(seen.start_s, seen.end_s)
                    axes.plot(
                        series.time_s,
                        np.degrees(joint.sign * series[joint.name]),
                        color=colour,
                        label=label,
                        linewidth=1.4,
                    )
            caption(axes, f"{trial.name}: {joint.words}", "Time (s)", f"°, {joint.direction} +")
    legend(figure, panels)
    return figure


def per_muscle(study: StudyContent, attribute: str, unit: str) -> Figure | None:
    """Draw the output named `attribute`, with a panel for each muscle or load.

    It is each condition's mean ± SD over the gait cycle, or each trial over time where there are no cycles.
    """
    outputs = [(trial, getattr(trial, attribute)) for trial in study.trials]
    shown = [(trial, series) for trial, series in outputs if series is not None]
    if not shown:
        return None
    # A trial without plates has no contact force, and is then left out.
    _, first_series = max(shown, key=lambda output: len(output[1].channels))
    shown = [(trial, series) for trial, series in shown if series.channels == first_series.channels]
    cyclic, over_time = [], []
    for label, colour in colours_of(list(by_condition(study.trials))).items():
        cycles: list[np.ndarray] = []
        for trial, series in shown:
            if trial.condition == label and len(series) > 1:
                cycles.extend(time_normalise(series, trial.foot_strikes_s))
                over_time.append(PanelLines(series.time_s - series.start_s, series.data, None, colour, label))
        if cycles:
            cyclic.append(PanelLines(PERCENT, *mean_and_sd(cycles), colour, label))
    if cyclic:
        return multiples(first_series.channels, cyclic, "Gait cycle (%)", unit)
    return multiples(first_series.channels, over_time, "Time (s)", unit) if over_time else None


def electrode_maps(study: StudyContent) -> Figure | None:
    """Draw each garment's electrodes, with the chosen pairs and those that are bad in any trial."""
    if not study.garments:
        return None
    figure, panels = quick_grid(len(study.garments), 2, 4.2)
    for axes, (name, garment) in zip(panels, study.garments.items(), strict=True):
        bad = {number for trial in study.trials for number in trial.bad_electrodes[name]}
        _electrode_map(axes, garment, bad)
        caption(axes, name, "Column", "Row (distal to proximal)")
    legend(figure, panels)
    return figure


def marker_errors(study: StudyContent) -> Figure | None:
    """Draw a bar for each marker's RMS error in inverse kinematics, over all trials."""
    squares: dict[str, list[float]] = {}
    for errors in filter(None, (trial.marker_errors for trial in study.trials)):
        for label, errors_m in zip(errors.channels, errors.data.T, strict=True):
            seen_m = errors_m[np.isfinite(errors_m)]
            if len(seen_m):
                squares.setdefault(label, []).extend(seen_m**2)
    if not (squares and study.skeleton):
        return None
    below_in = 0.2 + 0.075 * min(max(map(len, squares)), 40)  # for the labels
    figure, (axes,) = quick_grid(1, 1, 2.4 + below_in, below_in=below_in)
    for on_leg, colour, name in (
        (True, ESTIMATE, "Pelvis and the leg under study"),
        (False, CALIBRATION, "Others"),
    ):
        labels = [label for label in squares if study.skeleton.on_leg(label) == on_leg]
        if labels:
            rms_mm = [1000 * np.sqrt(np.mean(squares[label])) for label in labels]
            axes.bar([plain(label) for label in labels], rms_mm, color=colour, label=name)
    axes.tick_params(axis="x", labelrotation=90)
    axes.margins(x=0.01)
    caption(axes, "", "", "RMS error (mm)")
    legend(figure, [axes])
    return figure


def _electrode_map(axes: Axes, garment: Garment, bad: set[int]) -> None:
    layout = garment.layout
    numbers = np.arange(1, layout.size + 1)
    places = layout.places + 1
    paired = np.isin(numbers, list(garment.pairs.values()))
    is_bad = np.isin(numbers, list(bad))
    size = 260 * min(1, (8 / max(layout.rows, layout.columns)) ** 2)
    kinds = [
        (~is_bad & ~paired, "#e4e8ec", "Good"),
        (~is_bad & paired, CALIBRATION, "Chosen pair"),
        (is_bad, BAD, "Bad in at least one trial"),
    ]
    for mask, colour, label in kinds:
        if mask.any():
            axes.scatter(places[mask, 0], places[mask, 1], s=size, color=colour, label=label, zorder=2)
    for number, (x, y), white in zip(numbers, places, is_bad, strict=True):
        axes.text(x, y, str(number), ha="center", va="center", fontsize=7, color="white" if white else "black")
    for muscle, pair in garment.pairs.items():
        ends = places[np.array(pair) - 1]
        axes.plot(*ends.T, color=CALIBRATION, linewidth=4, zorder=1)
        x, y = ends.mean(axis=0)
        axes.text(x + 0.12, y, muscle, va="center", fontsize=8, fontweight="bold", parse_math=False)
    axes.set(
        xlim=(0.4, layout.columns + 0.7),
        xticks=range(1, layout.columns + 1),
        yticks=range(1, layout.rows + 1),
    )
