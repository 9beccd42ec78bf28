"""The units of accelerometers and gyroscopes: as stated, or as gravity and a leg's speed show them."""

import re
import unicodedata

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.inertial.channels import ACC, GYR

GRAVITY_M_S2 = 9.80665
_FACTORS = {
    ACC: {"m/s2": 1.0, "g": GRAVITY_M_S2, "mg": GRAVITY_M_S2 / 1000, "mm/s2": 1e-3},
    GYR: {"rad/s": 1.0, "deg/s": np.pi / 180},
}
_SPELLINGS = {  # patterns and their replacements, which are applied in this order
    "squared": "2",
    "°": "deg",
    r"degrees?": "deg",
    r"radians?": "rad",
    r"per|/+": "/",
    r"sec(ond)?s?": "s",
    "dps": "deg/s",
    r"met(er|re)s?": "m",
    "/s/s": "/s2",
    r"ms-2": "m/s2",
}
_FASTEST_RAD_S = 40.0  # a sprinter's foot stays under this
_STILL_M_S2 = 1.0  # the spread of the acceleration in standing stays under this


def factor(kind: str, unit: str) -> float:
    """Return the factor from a unit, in any usual spelling, to SI. `kind` is `ACC` or `GYR`."""
    plain = re.sub(r"[\s^_*·-](?!2$)|[\^_()]", "", unicodedata.normalize("NFKC", unit).casefold())
    for pattern, spelling in _SPELLINGS.items():
        plain = re.sub(pattern, spelling, plain)
    if plain not in _FACTORS[kind]:
        raise InputError(f"the unit '{unit}' is unknown for {kind}", _remedy(kind))
    return _FACTORS[kind][plain]


def accelerations(values: np.ndarray, unit: str, segment: str) -> np.ndarray:
    """Convert accelerations to m/s², and check that their usual size is near gravity's, as in any movement.

    With no `unit`, that size tells whether they are in m/s² or in g.
    """
    size = np.nanmedian(np.linalg.norm(values, axis=1))
    candidates = [factor(ACC, unit)] if unit else [1.0, GRAVITY_M_S2]
    for to_si in candidates:
        if 0.6 < size * to_si / GRAVITY_M_S2 < 4:
            return values * to_si
    cause = f"the {segment}'s accelerometer reads about {size:.3g} {unit or 'in an unknown unit'}, which is not gravity"
    raise InputError(cause, f"{_remedy(ACC)} Gravity must not be removed.")


def angular_velocities(values: np.ndarray, unit: str, segment: str, acc_m_s2: np.ndarray) -> tuple[np.ndarray, str]:
    """Convert angular velocities to rad/s, and return them with the unit that they were read in.

    With no `unit`, their size tells it: a leg that moves turns by over 40°/s, and none by 40 rad/s.
    """
    peak = np.nanpercentile(np.linalg.norm(values, axis=1), 99.5)
    shaken_m_s2 = np.linalg.norm(np.nanstd(acc_m_s2, axis=0))
    guessed = "rad/s" if peak < _FASTEST_RAD_S and shaken_m_s2 > _STILL_M_S2 else "deg/s"
    read_as = unit or guessed
    peak_rad_s = peak * factor(GYR, read_as)
    too_slow = peak_rad_s < 0.25 and shaken_m_s2 > 2.5 * _STILL_M_S2
    if peak_rad_s > _FASTEST_RAD_S or too_slow:
        cause = f"the {segment}'s gyroscope peaks at {peak:.3g} {unit or 'in an unknown unit'}"
        raise InputError(f"{cause}, which does not suit its movement", _remedy(GYR))
    return values * factor(GYR, read_as), read_as


def _remedy(kind: str) -> str:
    return f"Export it in one of {', '.join(_FACTORS[kind])}, and state that as `{kind}_unit` in [imu]."
