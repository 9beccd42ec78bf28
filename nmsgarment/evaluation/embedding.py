"""The t-SNE view of a network's features, and its quality: Wei et al., sections IV-C and V-A."""

import numpy as np

from nmsgarment.errors import InputError

_NEIGHBOURS = 10


def require() -> None:
    """Raise an `InputError` unless scikit-learn is installed."""
    try:
        import sklearn  # noqa: F401
    except ImportError:
        raise InputError("t-SNE needs scikit-learn", "Install nmsgarment with the extra [papers].") from None


def embed(features: np.ndarray, seed: int) -> np.ndarray:
    """Place the features (window, feature) in three dimensions by t-SNE."""
    from sklearn.manifold import TSNE

    if len(features) < 3 * _NEIGHBOURS:
        raise InputError(
            f"t-SNE needs {3 * _NEIGHBOURS} windows, and the test part has {len(features)}", "Leave it out."
        )
    return TSNE(3, perplexity=min(30, len(features) / 4), random_state=seed % 2**32).fit_transform(features)


def quality(features: np.ndarray, points: np.ndarray, target: np.ndarray) -> dict[str, float]:
    """Measure how well the embedded `points` keep the features' neighbours, and how smooth the target is on them.

    The paper names these measures without formulas. t-SNE has no scale, so distances are in RMS radii of the cloud.
    """
    from sklearn.manifold import trustworthiness
    from sklearn.neighbors import LocalOutlierFactor

    points = points / np.sqrt(points.var(axis=0).sum())
    outliers = LocalOutlierFactor(n_neighbors=_NEIGHBOURS).fit(points)
    distances, nearest = outliers.kneighbors()
    return {
        "trustworthiness": float(trustworthiness(features, points, n_neighbors=_NEIGHBOURS)),
        "continuity": float(trustworthiness(points, features, n_neighbors=_NEIGHBOURS)),
        "neighbour_distance": float(distances.mean()),
        "neighbour_distance_sd": float(distances.mean(axis=1).std()),
        "gradient_roughness": float(np.abs(target[nearest] - target[:, None]).mean() / max(np.ptp(target), 1e-12)),
        "local_outlier_factor": float(-outliers.negative_outlier_factor_.mean()),
    }
