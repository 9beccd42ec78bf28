"""A band from the errors of one calibration. docs/torque.md gives the method and its limits."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from nmsgarment.calibration.posterior import COVERAGE, Z


@dataclass(frozen=True)
class Band:
    """Half the band's width: a floor and a share of `effort`, with the parameters' own spread beside them."""

    floor_nm: np.ndarray  # by joint
    share: np.ndarray

    @classmethod
    def fit(cls, errors_nm: np.ndarray, effort_nm: np.ndarray) -> "Band":
        """The likeliest mix of the two, scaled to cover 90% of these errors. Each is (frame, joint), or NaN."""
        return cls(*np.transpose([_terms(*joint) for joint in zip(np.abs(errors_nm).T, effort_nm.T, strict=True)]))

    def margin_nm(self, effort_nm: np.ndarray, *sds_nm: np.ndarray) -> np.ndarray:
        return np.sqrt(self.floor_nm**2 + (self.share * effort_nm) ** 2 + sum((Z * sd) ** 2 for sd in sds_nm))

    def array(self) -> np.ndarray:
        return np.array([self.floor_nm, self.share])


def _terms(errors_nm: np.ndarray, effort_nm: np.ndarray) -> np.ndarray:
    known = np.isfinite(errors_nm)
    if not known.any():  # nothing is known of this joint's errors, so they may be as large as its torque
        return np.array([0.0, 1.0])
    errors_nm, effort_nm = errors_nm[known], effort_nm[known]
    typical_nm = max(effort_nm.mean(), 1e-9)

    def spread(angle: float) -> np.ndarray:
        return np.hypot(np.cos(angle), np.sin(angle) * effort_nm / typical_nm)

    def unlikeliness(angle: float) -> float:
        return np.log(spread(angle)).mean() + np.log(np.mean(errors_nm / spread(angle)) + 1e-12)

    angle = minimize_scalar(unlikeliness, bounds=(0.1, 1.45), method="bounded").x
    return np.quantile(errors_nm / spread(angle), COVERAGE) * np.array([np.cos(angle), np.sin(angle) / typical_nm])
