"""Non-negative factorisation with smooth, independent weightings: Simonetti et al. (2022), equations 1 to 3."""

import numpy as np

_TINY = 1e-9


def factorise(
    data: np.ndarray,
    rank: int,
    rng: np.random.Generator,
    *,
    restarts: int,
    iterations: int,
    laplacian: np.ndarray | None = None,
    smoothness: float = 0.0,
    independence: float = 0.0,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Factorise (channel, sample) data from several random starts, and return the results with the best fit first.

    Each result is the weightings (channel, rank) and the primitives (rank, sample).
    `laplacian` is the negative of ∇² on the channels. The penalties `smoothness` and `independence` are relative to the
    first term of the denominator, so they mean the same for any amount of data. No library's NMF has these terms.
    """
    channels = len(data)
    data = data.astype(np.float32) + _TINY
    weights = rng.uniform(0.1, 1, (restarts, channels, rank)).astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    primitives = rng.uniform(0.5, 1.5, (restarts, rank, data.shape[1])).astype(np.float32) * data.sum(axis=0) / rank
    for _ in range(iterations):
        penalty = independence * (weights.sum(axis=2, keepdims=True) - weights)
        if laplacian is not None:
            penalty = penalty + smoothness * (laplacian.astype(np.float32) @ weights)
        total = primitives.sum(axis=2)[:, None] + _TINY
        weights *= (data / (weights @ primitives + _TINY)) @ primitives.swapaxes(1, 2)
        weights /= total * np.maximum(1 + channels / rank * penalty, 0.1)
        weights = np.maximum(weights / (weights.sum(axis=1, keepdims=True) + _TINY), _TINY)
        primitives *= weights.swapaxes(1, 2) @ (data / (weights @ primitives + _TINY))
        np.maximum(primitives, _TINY, out=primitives)
    fitted = weights @ primitives + _TINY
    divergence = (data * np.log(data / fitted) - data + fitted).sum(axis=(1, 2))
    return [(weights[index].astype(float), primitives[index].astype(float)) for index in divergence.argsort()]
