"""The figure in which a user can see whether the forces belong to the motion."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmsgarment.plotting.drawing import CALIBRATION, ESTIMATE, PALETTE, REFERENCE, caption, legend, quick_grid
from nmsgarment.skeleton.scene import Scene

_MOST_TRIALS = 6
_ARROW_M = 0.6  # for one body weight
_UP, _RIGHT = 1, 2  # the axes of a scene; 0 is forward


def leg_and_forces(scenes: Mapping[str, Scene]) -> Figure | None:
    """Draw a row for each of the first trials: three instants from the side, and all of them from above."""
    shown = list(scenes.items())[:_MOST_TRIALS]
    if not shown:
        return None
    figure, panels = quick_grid(4 * len(shown), 4, 2.4)
    for row, (name, scene) in enumerate(shown):
        *sides, above = panels[4 * row : 4 * row + 4]
        for instant, axes in enumerate(sides):
            _from_the_side(axes, scene, instant)
            time = f"{scene.time_s[instant]:.2f} s"
            if instant == 0:
                caption(axes, f"{name}, {time}", "Forward (m)", "Up (m)")
            else:
                caption(axes, time, "Forward (m)", "")
        _from_above(above, scene)
        caption(above, "From above", "Forward (m)", "Right (m)")
    legend(figure, panels)
    return figure


def _from_the_side(axes: Axes, scene: Scene, instant: int) -> None:
    axes.plot(*scene.markers_m[instant, :, :2].T, ".", color=PALETTE[0], markersize=3, label="Markers")
    axes.plot(*scene.leg_m[instant, :, :2].T, color=REFERENCE, linewidth=1.6, label="Leg")
    axes.plot(*scene.other_foot_m[instant, :, :2].T, color=CALIBRATION, linewidth=2.5, label="Other foot")
    axes.plot(*scene.centre_m[instant, :2], "+", color=REFERENCE, markersize=9, label="Centre of mass")
    for point_m, force in zip(scene.points_m[instant], scene.forces[instant], strict=True):
        ends_m = np.array([point_m, point_m + _ARROW_M * force])[:, :2]
        axes.plot(*ends_m.T, color=ESTIMATE, marker="o", markevery=[0], markersize=4, label="Ground force")
    _plates(axes, scene, _UP)


def _from_above(axes: Axes, scene: Scene) -> None:
    sole_m = scene.leg_m[1, 3:5]  # heel and toe, at the middle instant
    axes.plot(*sole_m[:, ::2].T, color=REFERENCE, linewidth=2.5)
    axes.plot(scene.other_foot_m[..., 0].T, scene.other_foot_m[..., 2].T, color=CALIBRATION, linewidth=2.5)
    axes.plot(*scene.points_m.reshape(-1, 3)[:, ::2].T, "o", color=ESTIMATE, markersize=4)
    _plates(axes, scene, _RIGHT)
    axes.invert_yaxis()


def _plates(axes: Axes, scene: Scene, up: int) -> None:
    """Outline the plates. `up` is the scene's axis that points up in the panel."""
    for corners_m in scene.corners_m:
        axes.plot(*corners_m[[0, 1, 2, 3, 0]][:, [0, up]].T, color=PALETTE[2], linewidth=1, label="Plates", zorder=1)
    axes.set_aspect("equal", adjustable="datalim")
