"""Smooth regression on `movement.features`: the mean of a Gaussian process on a few hundred centres."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nmsgarment.signals.gaps import complete

_CHUNK_FRAMES, _MOST_FRAMES = 4000, 6000


@dataclass(frozen=True)
class KernelMap:
    centres: np.ndarray  # (centre, feature)
    weights: np.ndarray  # (centre, target)

    @classmethod
    def fit(
        cls, features: np.ndarray, targets: np.ndarray, *, count: int, noise: float, shares: np.ndarray | float = 1.0
    ) -> "KernelMap":
        """`noise` is the variance of a frame whose share is 1, over that of the function. It is 0 far from the data."""
        centres = cluster(features, count)
        design, prior = kernel(features, centres), kernel(centres, centres) + 1e-6 * np.eye(len(centres))
        weighted = design.T * shares
        return cls(centres, solve(weighted @ design + noise * prior, weighted @ targets, assume_a="sym"))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return weighted_sum(features, self.centres, self.weights)


def kernel(features: np.ndarray, centres: np.ndarray, width: float = 1.0) -> np.ndarray:
    return np.exp(-cdist(features, centres, "sqeuclidean") / (2 * width**2))


def weighted_sum(features: np.ndarray, centres: np.ndarray, values: np.ndarray, width: float = 1.0) -> np.ndarray:
    if len(features) < _CHUNK_FRAMES:
        return kernel(features, centres, width) @ values
    parts = np.array_split(features, len(features) // _CHUNK_FRAMES + 1)
    return np.concatenate([kernel(part, centres, width) @ values for part in parts])


def thinned(frames: int) -> slice:
    """Further frames add time and memory, and no knowledge."""
    return slice(None, None, max(1, -(-frames // _MOST_FRAMES)))


def cluster(features: np.ndarray, count: int) -> np.ndarray:
    """The means of up to `count` cells of like size. K-means would spend them on whatever is most common."""
    seeds, apart = [0], cdist(features, features[:1])[:, 0]
    while len(seeds) < count and apart.max() > 0.02:
        seeds.append(int(apart.argmax()))
        apart = np.minimum(apart, cdist(features, features[seeds[-1:]])[:, 0])
    cells = KDTree(features[seeds]).query(features)[1]
    return np.array([features[cells == cell].mean(axis=0) for cell in range(len(seeds))])


def distance(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """To the nearest centre, and NaN for an unknown frame."""
    found, known = np.full(len(features), np.nan), complete(features)
    found[known] = KDTree(centres).query(features[known])[0]
    return found
