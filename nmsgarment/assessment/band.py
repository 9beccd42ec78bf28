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
        """Find the likeliest mix of floor and share, and scale it to cover 90% of these errors.

        Both arguments are (frame, joint). An error that is unknown is NaN.
        """
        by_joint = [_terms(errors, effort) for errors, effort in zip(np.abs(errors_nm).T, effort_nm.T, strict=True)]
        floor_nm, share = np.transpose(by_joint)
        return cls(floor_nm, share)

    def margin_nm(self, effort_nm: np.ndarray, *sds_nm: np.ndarray) -> np.ndarray:
        """Return half the band's width at this effort. `sds_nm` are the SDs of further, independent errors."""
        return np.sqrt(self.floor_nm**2 + (self.share * effort_nm) ** 2 + sum((Z * sd) ** 2 for sd in sds_nm))

    def array(self) -> np.ndarray:
        """Return the floor and the share as one array (2, joint), for saving."""
        return np.array([self.floor_nm, self.share])


def _terms(errors_nm: np.ndarray, effort_nm: np.ndarray) -> np.ndarray:
    """Return one joint's floor and share, from its absolute errors.

    Their mix is an angle, which is 0 for a floor alone and π/2 for a share alone.
    """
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
