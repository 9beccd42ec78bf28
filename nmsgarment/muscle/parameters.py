"""The parameters of one muscle-tendon unit."""

import math
from dataclasses import dataclass, fields

from nmsgarment.errors import InputError

STIFF_STRAIN = 2e-4  # the `tendon_strain` of a stiff tendon among elastic ones: under 0.1 mm at the maximal force
_MAY_BE_ZERO = ("pennation_rad", "damping", "optimum_shift", "delay_s")


@dataclass(frozen=True, kw_only=True)
class Muscle:
    """One muscle-tendon unit. docs/torque.md gives the equations.

    Parameters
    ----------
    name : str
        As the OpenSim model has it.
    max_isometric_force_n, optimal_fibre_length_m, tendon_slack_length_m : float
        Above 0.
    pennation_rad : float, default 0
        At the optimal fibre length, from 0 to below π/2.
    max_velocity_per_s : float, default 10
        In optimal fibre lengths per second.
    damping : float, default 0.1
        In maximal forces per maximal velocity. It may be 0.
    tendon_strain : float, default 0.049
        At the maximal isometric force.
    passive_strain : float, default 0.6
        The fibre strain at which the passive force equals the maximal force.
    optimum_shift : float, default 0.15
        The share by which the optimal length is longer at zero activation. It may be 0.
    delay_s : float, default 0.025
        From excitation to its effect. It may be 0.
    fast_time_constant_s, slow_time_constant_s : float, default 0.01 and 0.03
        Of the two lags from excitation to activation.
    shape_factor : float, default -1
        0 is linear, and a more negative one lifts small activations.

    Raises
    ------
    InputError
        If a value is out of its range.

    Examples
    --------
    >>> soleus = Muscle(
    ...     name="soleus", max_isometric_force_n=3500, optimal_fibre_length_m=0.05, tendon_slack_length_m=0.25
    ... )
    >>> soleus.delay_s
    0.025
    """

    name: str
    max_isometric_force_n: float
    optimal_fibre_length_m: float
    tendon_slack_length_m: float
    pennation_rad: float = 0.0
    max_velocity_per_s: float = 10.0
    damping: float = 0.1
    tendon_strain: float = 0.049
    passive_strain: float = 0.6
    optimum_shift: float = 0.15
    delay_s: float = 0.025
    fast_time_constant_s: float = 0.01
    slow_time_constant_s: float = 0.03
    shape_factor: float = -1.0

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            check_range(name, getattr(self, name), f"muscle {self.name}")


PARAMETERS = tuple(field.name for field in fields(Muscle) if field.name != "name")


def check_range(name: str, value: float, source: str) -> None:
    """Refuse a value that this parameter cannot have. The message names its `source`."""
    if name == "shape_factor":
        valid, wanted = math.isfinite(value), "a finite value"
    elif name == "pennation_rad":
        valid, wanted = 0 <= value < math.pi / 2, "an angle in radians, from 0 to below π/2"
    elif name in _MAY_BE_ZERO:
        valid, wanted = 0 <= value < math.inf, "zero or a positive value"
    else:
        valid, wanted = 0 < value < math.inf, "a positive value"
    if not valid:
        raise InputError(f"{name} is {value}", f"Give {wanted}.", source)
