"""Checks of the muscles' forces against what is known of healthy muscles. docs/torque.md has the sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import constants

from nmsgarment.evaluation.result import Result
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import is_walking
from nmsgarment.signals.gaps import any_known, runs, settled
from nmsgarment.subject import anatomy

_EARLY_STANCE = 0.4  # of the stance


@dataclass(frozen=True)
class Range:
    """What is usual of one quantity.

    Attributes
    ----------
    label : str
    low, high : float
    groups : tuple of str
        The muscle groups whose forces are in doubt if it is outside.
    """

    label: str
    low: float
    high: float
    groups: tuple[str, ...]


_TRICEPS = ("soleus", "gastrocnemii")
_QUADRICEPS = ("vasti", "rect_fem")
RANGES = {
    "vasti_share": Range("The vasti's share of the quadriceps' force, early in a walk's stance", 0.5, 1, _QUADRICEPS),
    "soleus_share": Range("The soleus's share of the triceps' force, in a walk's stance", 0.4, 0.85, _TRICEPS),
    "soleus_in_swing": Range("The soleus's mean force in a walk's swing (body weights)", 0, 0.15, ("soleus",)),
    "soleus_longest": Range("The soleus's longest fibre length in a walk (of optimal)", 0.85, 1.25, ("soleus",)),
    "gastrocnemius_longest": Range("The same for the medial gastrocnemius", 0.85, 1.25, ("gastrocnemii",)),
    "triceps_passive": Range("The passive share of the triceps' force, in a walk's stance", 0, 0.5, _TRICEPS),
    "quadriceps_passive": Range("The same for the quadriceps", 0, 0.5, _QUADRICEPS),
    "shortest_delay": Range("The shortest electromechanical delay (ms)", 10, 100, ()),
    "longest_delay": Range("The longest one (ms)", 10, 100, ()),
}


@dataclass(frozen=True)
class Check:
    """One of `RANGES`, with the subject's value."""

    usual: Range
    value: float

    @property
    def passed(self) -> bool:
        """Whether the value is inside the usual range."""
        return self.usual.low <= round(self.value, 6) <= self.usual.high


def checks(results: Sequence[Result], muscles: Sequence[Muscle], mass_kg: float) -> dict[str, Check]:
    """Compare the subject with each of `RANGES` that these trials show. A value is the median over the walks."""
    by_walk = [in_a_walk(result, mass_kg) for result in results]
    values = {name: [walk[name] for walk in by_walk if name in walk] for name in RANGES}
    delays_ms = [1000 * muscle.delay_s for muscle in muscles]
    if delays_ms:
        values |= {"shortest_delay": [min(delays_ms)], "longest_delay": [max(delays_ms)]}
    return {name: Check(RANGES[name], float(np.median(found))) for name, found in values.items() if found}


def in_a_walk(result: Result, mass_kg: float) -> dict[str, float]:
    """Measure those of `RANGES` that one trial shows. There are none unless it is a walk with inverse dynamics."""
    reference, stance = result.reference, result.stance
    if not (result.muscle_forces and result.passive_forces and result.fibre_lengths and reference):
        return {}
    if stance is None or not is_walking(reference, stance):
        return {}
    forces = settled(result.muscle_forces).resample_like(reference)
    passive = settled(result.passive_forces).resample_like(reference)
    fibres = settled(result.fibre_lengths).resample_like(reference)
    swing = any_known(reference.data) & ~stance
    early = np.zeros_like(stance)
    for run in runs(stance):
        early[run.start : run.start + round(_EARLY_STANCE * (run.stop - run.start))] = True

    found = {
        "vasti_share": _mean(forces, early, "vasti") / _mean(forces, early, *_QUADRICEPS),
        "soleus_share": _mean(forces, stance, "soleus") / _mean(forces, stance, *_TRICEPS),
        "soleus_in_swing": _mean(forces, swing, "soleus") / (mass_kg * constants.g),
        "soleus_longest": _longest(fibres, "soleus"),
        "gastrocnemius_longest": _longest(fibres, "med_gas"),
        "triceps_passive": _mean(passive, stance, *_TRICEPS) / _mean(forces, stance, *_TRICEPS),
        "quadriceps_passive": _mean(passive, stance, *_QUADRICEPS) / _mean(forces, stance, *_QUADRICEPS),
    }
    return {name: value for name, value in found.items() if np.isfinite(value)}


def _mean(forces: TimeSeries, frames: np.ndarray, *groups: str) -> float:
    """Return the mean of these groups' summed force over the frames of a mask.

    It is NaN if the model lacks one of the groups, or no such frame is known.
    """
    of_mtus = [anatomy.group_of(mtu) for mtu in forces.channels]
    summed_n = forces.data[frames][:, np.isin(of_mtus, groups)].sum(axis=1)
    summed_n = summed_n[np.isfinite(summed_n)]
    if not (len(summed_n) and set(groups) <= set(of_mtus)):
        return np.nan
    return max(float(summed_n.mean()), 1e-9)


def _longest(fibres: TimeSeries, muscle: str) -> float:
    """Return the longest fibre length of the muscle with this name in gait2392, or NaN if none is known."""
    lengths = fibres.data[:, [anatomy.usual_name(mtu) == muscle for mtu in fibres.channels]]
    lengths = lengths[np.isfinite(lengths)]
    return float(lengths.max()) if len(lengths) else np.nan
