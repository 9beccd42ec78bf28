"""The page on a study of both legs. Each leg has its whole report beside it."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from nmsgarment.evaluation.result import Result
from nmsgarment.evaluation.verdict import of_results
from nmsgarment.plotting.drawing import PALETTE, band, caption, legend, quick_grid
from nmsgarment.report.figures import torque_cycles
from nmsgarment.report.html import fill


def render(title: str, results: Mapping[str, Sequence[Result]]) -> str:
    """Return the page's HTML. `results` are by side."""
    verdicts = {side: of_results(trials) for side, trials in results.items()}
    return fill("both_legs.html", {"cycles": _cycles(results)}, title=title, verdicts=verdicts)


def _cycles(results: Mapping[str, Sequence[Result]]) -> Figure | None:
    """Draw the legs' torques over their own gait cycles, with a panel for each joint and source."""
    curves: dict[tuple[str, str], list] = {}
    for colour, (side, trials) in zip(PALETTE, results.items(), strict=False):
        for joint in trials[0].coordinates:
            for (_, source), cycles in torque_cycles(trials, joint.moment).items():
                headings = (
                    f"{joint.words.capitalize()}: {source.lower().replace('emg', 'EMG')}",
                    f"N·m, {joint.positive} +",
                )
                curves.setdefault(headings, []).append((cycles, colour, f"{side.capitalize()} leg"))
    if not curves:
        return None
    figure, panels = quick_grid(len(curves), 2, 2.6)
    for axes, ((heading, unit), of_legs) in zip(panels, curves.items(), strict=True):
        for cycles, colour, label in of_legs:
            band(axes, cycles, colour, label)
        caption(axes, heading, "Gait cycle (%)", unit)
    return figure if legend(figure, panels) else None
