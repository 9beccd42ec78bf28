"""The 90% band as a sum of terms, whose coefficients come from errors on people and tasks that were held out."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from nmsgarment.assessment.frames import Frames
from nmsgarment.calibration.posterior import COVERAGE

_LEAST_NM_KG = 0.01  # so that no band closes


def hill_terms(frames: Frames) -> np.ndarray:
    """Return the terms (time, joint, term) of the Hill model's band."""
    ones = np.ones_like(frames.hill)
    beyond = _distance(frames)
    return np.stack([frames.margin, ones, frames.effort, beyond * ones, beyond * frames.effort], axis=-1)


def learned_terms(frames: Frames, remainder: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return the terms (time, joint, term) of the band for the learned `share` of the torque.

    The rest of the torque has the Hill model's band. `remainder` is what the learned part adds to the muscles' torque.
    """
    beyond = _distance(frames)
    size = np.abs(frames.hill + remainder)
    return np.stack([share, share * size, share * beyond, share * beyond * size, np.abs(remainder)], axis=-1)


def margin(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Add up the terms with their coefficients (joint, term), to give half the band (time, joint) in N·m/kg."""
    return np.einsum("tjk,jk->tj", terms, coefficients)


def hill_margin(frames: Frames, coefficients: np.ndarray) -> np.ndarray:
    """Return half the Hill model's band (time, joint) in N·m/kg."""
    return margin(hill_terms(frames), coefficients).clip(_LEAST_NM_KG)


def hill_part(hill: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return what is left of the Hill model's margin, `hill`, when that `share` of the torque is learned.

    The Hill model's errors in familiar movements show in the remainder.
    """
    return (1 - share) ** 2 * hill


def blend_margin(
    frames: Frames, change: np.ndarray, share: np.ndarray, hill: np.ndarray, learned: np.ndarray
) -> np.ndarray:
    """Return half the band (time, joint) in N·m/kg of a torque in which a learned `share` makes that `change`.

    `hill` and `learned` are the coefficients of `hill_terms` and `learned_terms`.
    """
    return hill_part(hill_margin(frames, hill), share) + margin(learned_terms(frames, change, share), learned)


def fit(terms: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit the coefficients (joint, term) by quantile regression of `errors` (time, joint). None may be negative.

    `weights` says how much each frame counts.
    """
    count = terms.shape[-1]
    coefficients = []
    for design, error in zip(terms.swapaxes(0, 1), errors.T, strict=True):
        # The band's mean width, plus each excess over it divided by the share that may lie outside.
        costs = np.concatenate([weights @ design, weights / (1 - COVERAGE)])
        covered = sparse.hstack([sparse.csr_array(design), sparse.eye_array(len(design))])
        coefficients.append(linprog(costs, A_ub=-covered, b_ub=-error, bounds=(0, None)).x[:count])
    return np.array(coefficients)


def own_where_calibrated(frames: Frames, of_population: np.ndarray) -> np.ndarray:
    """Return the calibration's own half band, which grows to `of_population` at distances from 1 to 2.

    The population's errors are those of gait, whose torques are ten times those of a seated task.
    """
    outside = (_distance(frames) - 1).clip(0, 1)
    return frames.margin + outside * (of_population - frames.margin).clip(0)


def _distance(frames: Frames) -> np.ndarray:
    """Return the larger of each frame's distances from the calibration, (time, 1). An unknown one counts as 0."""
    return np.nan_to_num(frames.beyond).max(axis=1, keepdims=True)
