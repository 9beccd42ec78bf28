"""Smooth regression on a few features: the mean of a Gaussian process on a few hundred centres."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nmsgarment.numerics.jit import compiled, inlined

_MOST_FRAMES = 6000
_SMALLEST_CELL = 0.02  # no centre is added for frames that are nearer than this to one


@dataclass(frozen=True)
class KernelMap:
    """A sum of Gaussian bumps of width 1, which is 0 far from all of them."""

    centres: np.ndarray  # (centre, feature)
    weights: np.ndarray  # (centre, target)

    @classmethod
    def fit(
        cls, features: np.ndarray, targets: np.ndarray, *, count: int, noise: float, shares: np.ndarray | float = 1.0
    ) -> "KernelMap":
        """Fit up to `count` centres to frames of features and targets, each frame weighted by its share.

        `noise` is the variance of a frame whose share is 1, over that of the function.
        """
        centres = cluster(features, count)
        design = _bumps(features, centres)
        prior = _bumps(centres, centres) + 1e-6 * np.eye(len(centres))
        weighted = design.T * shares
        return cls(centres, solve(weighted @ design + noise * prior, weighted @ targets, assume_a="sym"))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return the targets (frame, target) for these features (frame, feature)."""
        return weighted_sum(features, self.centres, self.weights)


def weighted_sum(features: np.ndarray, centres: np.ndarray, values: np.ndarray, width: float = 1.0) -> np.ndarray:
    """Add up the centres' `values` (centre, column) for each frame, weighted by Gaussian bumps of that width."""
    return _weighted_sum(_plain(features), _plain(centres), _plain(values), width)


def distance(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return each frame's distance to the nearest centre. It is NaN for an unknown frame."""
    return _distance(_plain(features), _plain(centres))


def thinned(frames: int) -> slice:
    """Pick evenly among so many frames as many as a fit needs. More would add time and memory, and no knowledge."""
    return slice(None, None, max(1, math.ceil(frames / _MOST_FRAMES)))


def cluster(features: np.ndarray, count: int) -> np.ndarray:
    """Divide the frames into up to `count` cells of like size, and return their means.

    Each new seed is the frame farthest from the others. K-means would spend the cells on whatever is most common.
    """
    seeds = [0]
    apart = cdist(features, features[:1])[:, 0]
    while len(seeds) < count and apart.max() > _SMALLEST_CELL:
        seeds.append(int(apart.argmax()))
        apart = np.minimum(apart, cdist(features, features[seeds[-1:]])[:, 0])
    _, cells = KDTree(features[seeds]).query(features)
    return np.array([features[cells == cell].mean(axis=0) for cell in range(len(seeds))])


def _bumps(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(features, centres, "sqeuclidean") / 2)


def _plain(array: np.ndarray) -> np.ndarray:
    """Give the kernels one kind of array, so that each is compiled once."""
    return np.ascontiguousarray(array, float)


# These two are compiled because live use calls them on one frame at a time, where SciPy's checks outweigh the work.
@compiled
def _weighted_sum(features: np.ndarray, centres: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    sums = np.zeros((len(features), values.shape[1]))
    for frame in range(len(features)):
        for centre in range(len(centres)):
            bump = math.exp(-_squared_distance(features, frame, centres, centre) / (2 * width**2))
            for column in range(values.shape[1]):
                sums[frame, column] += bump * values[centre, column]
    return sums


@compiled
def _distance(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    nearest = np.empty(len(features))
    for frame in range(len(features)):
        least = np.inf
        for centre in range(len(centres)):
            least = min(least, _squared_distance(features, frame, centres, centre))
        nearest[frame] = math.sqrt(least) if np.isfinite(features[frame].sum()) else np.nan
    return nearest


@inlined
def _squared_distance(features: np.ndarray, frame: int, centres: np.ndarray, centre: int) -> float:
    total = 0.0
    for feature in range(features.shape[1]):
        total += (features[frame, feature] - centres[centre, feature]) ** 2
    return total
