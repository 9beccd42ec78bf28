"""The figures that a subject's report leads with: each condition's mean gait cycle."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmsgarment.analysis import curves, measures
from nmsgarment.analysis.measures import ESTIMATE, INVERSE_DYNAMICS, SOURCE_WORDS
from nmsgarment.evaluation.result import Result, by_condition
from nmsgarment.plotting.drawing import REFERENCE, caption, colours_of, legend, mean_and_sd, mean_cycle, quick_grid
from nmsgarment.plotting.multiples import PanelLines, multiples
from nmsgarment.signals.cycles import PERCENT

Cycles = dict[tuple[str, str], np.ndarray]  # by measure and source, as (stride, percent)
_ACROSS = "Gait cycle (%)"


def of_conditions(results: Sequence[Result]) -> dict[str, Cycles]:
    """Collect the curves of all strides of each condition. One with no gait cycle has none."""
    found = {}
    for condition, trials in by_condition(results).items():
        parts: dict[tuple[str, str], list[np.ndarray]] = {}
        for trial in trials:
            for key, cycles in curves.over_the_cycle(trial)[1].items():
                parts.setdefault(key, []).append(cycles)
        found[condition] = {key: np.concatenate(of_trials) for key, of_trials in parts.items()}
    return found


def angles(conditions: Mapping[str, Cycles]) -> Figure | None:
    """Draw each joint's angle, with a line for each condition."""
    names, colours = _names(conditions, "angles"), colours_of(list(conditions))
    if not names:
        return None
    figure, panels = quick_grid(len(names), max(len(names), 2), 2.3, named=list(conditions))
    for axes, name in zip(panels, names, strict=True):
        for condition, cycles in conditions.items():
            of_sources = [cycles[name, source] for source in measures.SOURCES if (name, source) in cycles]
            if of_sources:  # they are the same angles, but one source may have more trials
                mean_cycle(axes, max(of_sources, key=len), colours[condition], condition)
        caption(axes, measures.words(name), _ACROSS, measures.axis(name))
    legend(figure, panels)
    return figure


def torques(conditions: Mapping[str, Cycles]) -> Figure | None:
    """Draw each joint's torque by both sources, with a row for each condition."""
    names, colours = _names(conditions, "torques"), colours_of(list(conditions))
    rows = {condition: cycles for condition, cycles in conditions.items() if cycles}
    if not names:
        return None
    figure, panels = quick_grid(len(names) * len(rows), len(names), 2.1)
    for row, (condition, cycles) in enumerate(rows.items()):
        for axes, name in zip(panels[len(names) * row :], names, strict=False):
            for source, colour in ((INVERSE_DYNAMICS, REFERENCE), (ESTIMATE, colours[condition])):
                if (name, source) in cycles:
                    is_named = source == INVERSE_DYNAMICS
                    label = SOURCE_WORDS[source] if is_named else "Estimate, in its condition's colour"
                    mean_cycle(axes, cycles[name, source], colour, label)
            _titled(axes, condition, name)
            axes.set_visible(bool(axes.lines))
    for column in range(len(names)):
        _share_scale(panels[column :: len(names)])
    legend(figure, panels)
    return figure


def of_both_legs(legs: Mapping[str, Mapping[str, Cycles]]) -> Figure | None:
    """Draw the legs' torques against each other, with a panel for each condition, joint and source."""
    colours = colours_of(list(legs))
    lines: dict[tuple[str, str, str], dict[str, np.ndarray]] = {}
    for side, conditions in legs.items():
        for condition, cycles in conditions.items():
            for (name, source), values in cycles.items():
                if measures.kind(name) == "torques":
                    lines.setdefault((condition, name, source), {})[side] = values
    if not lines:
        return None
    columns = len({name for _, name, _ in lines})
    figure, panels = quick_grid(len(lines), columns, 2.3)
    for axes, ((condition, name, source), of_legs) in zip(panels, lines.items(), strict=True):
        for side, values in of_legs.items():
            mean_cycle(axes, values, colours[side], f"{side.capitalize()} leg")
        _titled(axes, condition, name)
        axes.set_ylabel(f"{SOURCE_WORDS[source]} ({measures.unit(name)})", fontsize=8)
    legend(figure, panels)
    return figure


def muscle_forces(conditions: Mapping[str, Cycles]) -> Figure | None:
    """Draw each muscle group's force, with a line for each condition."""
    names, colours = _names(conditions, "muscle_forces"), colours_of(list(conditions))
    lines = []
    for condition, cycles in conditions.items():
        if names and all((name, ESTIMATE) in cycles for name in names):
            by_stride = np.stack([cycles[name, ESTIMATE] for name in names], axis=-1)
            lines.append(PanelLines(PERCENT, *mean_and_sd(by_stride), colours[condition], condition))
    titles = [measures.words(name).removesuffix(" force") for name in names]
    return multiples(titles, lines, _ACROSS, "Force (N/kg)") if lines else None


def _names(conditions: Mapping[str, Cycles], kind: str) -> list[str]:
    """List the curves of that kind that any condition has."""
    names = [name for cycles in conditions.values() for name, _ in cycles if measures.kind(name) == kind]
    return list(dict.fromkeys(names))


def _titled(axes: Axes, condition: str, name: str) -> None:
    direction = measures.words(name).removesuffix(" torque").lower()
    caption(axes, f"{condition}: {direction}", _ACROSS, measures.axis(name))


def _share_scale(panels: Sequence[Axes]) -> None:
    limits = np.array([axes.get_ylim() for axes in panels if axes.lines])
    for axes in panels:
        axes.set_ylim(limits.min(), limits.max())
