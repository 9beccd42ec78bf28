"""Muscles on the unrolled leg."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from nmsgarment.envelopes.garment import Site
from nmsgarment.garment.layout import Garment
from nmsgarment.plotting.drawing import ESTIMATE, REFERENCE, caption, grid, plain

_ACROSS = 7  # panels in a row


def muscle_maps(sites: Mapping[str, Mapping[str, Site]], garments: Mapping[str, Garment]) -> Figure | None:
    """Draw where each muscle was found on its garment, or return None if there are no `sites`.

    `sites` are by garment, and then by muscle. Each garment starts a new row of panels.
    """
    slots: list[tuple[str, str] | None] = []
    for name, found in sites.items():
        slots += [(name, muscle) for muscle in found]
        slots += [None] * (-len(found) % _ACROSS)  # to fill the row
    if not slots:
        return None
    figure, panels = grid(len(slots), _ACROSS, 1.65)
    for index, (axes, slot) in enumerate(zip(panels, slots, strict=True)):
        if slot is None:
            axes.set_visible(False)
            continue
        name, muscle = slot
        layout = garments[name].layout
        site = sites[name][muscle]
        extent = (0.5, layout.columns + 0.5, 0.5, layout.rows + 0.5)
        axes.imshow(layout.grid(site.weights), origin="lower", extent=extent, cmap="Blues", vmin=0, vmax=1.15)
        pair = garments[name].pairs.get(muscle)
        if pair:
            places = layout.places[np.array(pair) - 1] + 1
            axes.plot(*places.T, "o", color=REFERENCE, fillstyle="none", markersize=7)
        axes.plot(*(site.centre + 1), "X", color=ESTIMATE, markeredgecolor="white", markersize=9, clip_on=False)
        title = muscle if site.confidence is None else f"{muscle}  {site.confidence:.2f}"
        caption(axes, title, "Column", "" if index % _ACROSS else plain(f"Row on the {name}"))
        axes.set(xticks=[1, layout.columns], yticks=[1, layout.rows], xlim=extent[:2], ylim=extent[2:])
        axes.xaxis.labelpad = -8
    return figure
