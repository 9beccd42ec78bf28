"""Filling a page's template. Figures are embedded, and all text is escaped."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from nmsgarment.evaluation.result import SYNTHETIC
from nmsgarment.plotting.drawing import data_uri


def fill(template: str, figures: Mapping[str, Figure | None], **values: Any) -> str:
    """Return the HTML of a template, which reads the `values` by name and the figures as `images`."""
    loader = jinja2.PackageLoader("nmsgarment.report", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    images = defaultdict(str, {name: data_uri(figure) for name, figure in figures.items() if figure})
    return environment.get_template(template).render(images=images, synthetic=SYNTHETIC, **values)
