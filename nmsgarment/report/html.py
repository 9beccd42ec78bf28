"""Filling a page's template. Figures are embedded, and all text is escaped."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
from matplotlib.figure import Figure

from nmsgarment.analysis import measures
from nmsgarment.evaluation.result import SYNTHETIC
from nmsgarment.plotting.drawing import data_uri
from nmsgarment.report import numbers


def fill(template: str, figures: Mapping[str, Figure | str | None], **values: Any) -> str:
    """Return the HTML of a template, which reads the `values` by name and the figures as `images`.

    A figure may be given as its address already.
    """
    images: dict[str, str] = defaultdict(str)
    for name, figure in figures.items():
        if figure:
            images[name] = figure if isinstance(figure, str) else data_uri(figure)
    return _environment().get_template(template).render(images=images, synthetic=SYNTHETIC, measures=measures, **values)


@cache
def _environment() -> jinja2.Environment:
    """Return the one environment, which keeps the compiled templates for a cohort's next subject."""
    loader = jinja2.PackageLoader("nmsgarment.report", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"digits": numbers.three_digits, "p_value": numbers.p_value}
    return environment
