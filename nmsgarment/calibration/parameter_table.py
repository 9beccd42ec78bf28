"""The rows of parameters.csv: each calibrated value with its interval."""

from dataclasses import dataclass

import numpy as np

from nmsgarment.calibration.design import SLACK
from nmsgarment.calibration.posterior import UNDETERMINED_SD, Z
from nmsgarment.calibration.settings import FIBRE_SHIFT, is_added
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.subject.model import EMG_PARAMETERS, SubjectModel


@dataclass(frozen=True)
class Fitted:
    """One calibrated value, with where it started, its bounds from `low` to `high`, and whom it is `of`."""

    parameter: str
    of: str
    start: float
    value: float
    low: float
    high: float
    interval: tuple[float, float] | None = None  # 90%
    determined: bool = True

    @property
    def bound(self) -> str:
        """`lower`, `upper`, or empty if the value is inside its range."""
        slack = 1e-3 * (self.high - self.low)
        if self.value <= self.low + slack:
            return "lower"
        return "upper" if self.value >= self.high - slack else ""


def rows(unknowns: Unknowns, start: SubjectModel, vector: np.ndarray, covariance: np.ndarray | None) -> list[Fitted]:
    """List the values that `vector` gives. Without a `covariance` they have no intervals."""
    found = []
    owners = [(name, *owner) for name, by_owner in unknowns.owners.items() for owner in by_owner.items()]
    for index, (name, owner, shares) in enumerate(owners):
        parameter = SLACK if name == FIBRE_SHIFT else name
        starts = _starting_values(start, parameter)
        mtus = np.flatnonzero(shares)
        per = unknowns.free_parameters[name].per
        one_row = parameter in EMG_PARAMETERS or (per in ("emg", "action", "all") and len(set(starts[mtus])) == 1)
        if one_row and len(mtus):  # told by the strongest MTU that has most of this unknown
            strength_n = start.values("max_isometric_force_n")
            shown = {owner: max(mtus, key=lambda mtu: (shares[mtu], strength_n[mtu]))}
        else:
            shown = {start.muscles[mtu].name: mtu for mtu in mtus}
        for of, mtu in shown.items():
            weights = unknowns.design.blocks()[parameter][:, mtu]
            found.append(_row(parameter, of, float(starts[mtu]), index, weights, unknowns, vector, covariance))
    return found


def _starting_values(start: SubjectModel, parameter: str) -> np.ndarray:
    if parameter == "emg_gain":  # as the excitation that an envelope of 1 gives
        return start.excitation.of_reading(start.excitation.own.sum(axis=0)).round(12)
    return start.values(parameter)


def _row(
    parameter: str,
    of: str,
    start: float,
    index: int,
    weights: np.ndarray,
    unknowns: Unknowns,
    vector: np.ndarray,
    covariance: np.ndarray | None,
) -> Fitted:
    """Make the row of one value.

    `weights` turn the vector into this value's offset, and `index` is the unknown whose bounds it has.
    """

    def value_at(offset: float) -> float:
        return float(start + offset if is_added(parameter) else start * np.exp(offset))

    offset = weights @ vector
    lowest, highest = np.sort(offset + weights[index] * (unknowns.bounds[:, index] - vector[index]))
    interval, determined = None, True
    if covariance is not None:
        sd = np.sqrt(weights @ covariance @ weights)
        interval = value_at(max(offset - Z * sd, lowest)), value_at(min(offset + Z * sd, highest))
        determined = bool(sd <= UNDETERMINED_SD * np.sqrt(weights @ unknowns.prior_covariance @ weights))
    return Fitted(parameter, of, start, value_at(offset), value_at(lowest), value_at(highest), interval, determined)
