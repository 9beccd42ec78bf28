"""Foot strikes and toe-offs from the shank's angular velocity, after Aminian et al. (2002)."""

import numpy as np
from scipy.signal import find_peaks

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import runs

_SWING_RAD_S, _SWING_RAD = 1.5, np.radians(25)  # the least peak and the least angle of a step
_SHORTEST_STRIDE_S, _LONGEST_SWING_S = 0.45, 0.75
_LANDING_S, _PUSH_S = 0.08, 0.25  # how long after a swing the foot lands, and how long before it the toes leave


def strikes_and_toe_offs_s(swing_rad_s: TimeSeries) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the times of the foot strikes and of the toe-offs, from the shank's forward angular velocity.

    The shank swings forwards once a stride. It turns back fastest as the toes leave, and again as the foot lands.
    """
    speed = np.nan_to_num(swing_rad_s.data[:, 0])
    time_s, rate_hz = swing_rad_s.time_s, swing_rad_s.rate_hz
    peaks = np.zeros(len(speed), bool)
    peaks[find_peaks(speed, height=_SWING_RAD_S, distance=_SHORTEST_STRIDE_S * rate_hz)[0]] = True
    strikes, toe_offs = [], []
    for swing in runs(speed > 0):
        is_step = speed[swing].sum() / rate_hz > _SWING_RAD and swing.stop - swing.start < _LONGEST_SWING_S * rate_hz
        if not (is_step and peaks[swing].any()):
            continue
        first = swing.start - round(_PUSH_S * rate_hz)
        if first >= 0:
            toe_offs.append(float(time_s[first + speed[first : swing.start].argmin()]))
        landing = speed[swing.stop : swing.stop + round(_LANDING_S * rate_hz)]
        if landing.any():
            # The strike is halfway down to the landing's dip, a moment that is sharper than the dip itself.
            half = landing.min() / 2
            before = swing.stop - 1 + int((landing <= half).argmax())
            fraction = (speed[before] - half) / (speed[before] - speed[before + 1])
            strikes.append(float(time_s[before] + fraction / rate_hz))
    return tuple(strikes), tuple(toe_offs)
