"""Sensors that give their orientation, in any of the usual conventions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from nmsgarment.errors import InputError, StudyFileError
from nmsgarment.inertial import mounting
from nmsgarment.inertial.channels import CONVENTIONS, NEEDED
from nmsgarment.inertial.tilt import RATE_HZ
from nmsgarment.inertial.units import GRAVITY_M_S2
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import runs

USUAL = CONVENTIONS[0]  # as Xsens, APDM and OpenSense's readers have it
_MOST_SLANT = 0.3  # the sine of the swing axis's angle with the ground. Walks have up to 0.15
_WORSE_WITH_MARKERS, _WORSE_ALONE = 1.25, 2.0  # times the best convention's misfit
_AS_GOOD = 1.02
_UP = {"z-up": (0, 0, 1), "y-up": (0, 1, 0), "z-down": (0, 0, -1)}


def as_measured(quaternions: TimeSeries, convention: str | None) -> np.ndarray:
    """Return the acceleration and angular velocity (time, 6) that a sensor would have measured if it only turned."""
    vertical, *others = (convention or USUAL).split(", ")
    values = np.full((len(quaternions), 6), np.nan)
    sizes = np.linalg.norm(quaternions.data, axis=1)
    if not abs(np.nanmedian(sizes[sizes > 0]) - 1) < 0.05:
        raise InputError("its orientations are no unit quaternions", "Export them as w, x, y and z.")
    for run in runs(sizes > 0.5, shortest=3):
        turned = Rotation.from_quat(quaternions.data[run], scalar_first="scalar last" not in others)
        if "inverse" in others:
            turned = turned.inv()
        steps_rad_s = (turned[:-1].inv() * turned[1:]).as_rotvec() * quaternions.rate_hz
        values[run, :3] = turned.inv().apply(GRAVITY_M_S2 * np.array(_UP[vertical]))
        values[run, 3:] = np.vstack([steps_rad_s[:1], steps_rad_s])
    return values


def check(measured_in: Callable[[str], TimeSeries], segments: TimeSeries | None) -> None:
    """Refuse orientations that are clearly in another convention than the usual one.

    `measured_in` gives the sensors as a convention reads them. `segments` is the markers' `mounting.turning`, if the
    trial has markers. Without them a walk tells it, since a leg swings about a level axis.
    """

    def misfit(convention: str) -> float:
        sensors = measured_in(convention).select(NEEDED)
        tilted = replace(sensors, data=sensors.data / np.repeat([GRAVITY_M_S2, 1], 3)).resample(RATE_HZ)
        if segments:
            return mounting.misfit(tilted, segments.select(NEEDED))
        walk = mounting.strides(tilted)
        if not walk:
            return 0.0
        axes = mounting.Landmarks.of(walk, None, len(NEEDED)).swing_axis
        return float(np.sqrt(np.mean(np.einsum("tsi,si->ts", walk.data[..., :3], axes) ** 2)))

    as_usual = misfit(USUAL)
    if not segments and as_usual < _MOST_SLANT:
        return
    misfits = np.array([misfit(convention) for convention in CONVENTIONS])
    if as_usual > (_WORSE_WITH_MARKERS if segments else _WORSE_ALONE) * misfits.min():
        likeliest = CONVENTIONS[np.argmax(misfits < _AS_GOOD * misfits.min())]  # of equals, the plainest
        cause = f"its quaternions seem to be in the convention '{likeliest}', and not '{USUAL}'"
        remedy = f'State orientations = "{likeliest}" in [imu], or whichever the sensors have.'
        raise StudyFileError(cause, remedy)
