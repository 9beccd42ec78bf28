"""From the lab's axes to OpenSim's: x forward, y up, z right."""

from dataclasses import replace
from typing import Literal

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.signals import TimeSeries

Axis = Literal["+x", "-x", "+y", "-y", "+z", "-z"]


def direction(axis: str) -> np.ndarray:
    """Return the unit vector of an axis such as "-y"."""
    return np.eye(3)["xyz".index(axis[1])] * (-1 if axis[0] == "-" else 1)


def nearest_axis(vector: np.ndarray) -> str:
    """Name the axis, such as "-y", that is nearest to a vector's direction."""
    index = int(np.abs(vector).argmax())
    return ("+" if vector[index] > 0 else "-") + "xyz"[index]


def unit(vector: np.ndarray) -> np.ndarray:
    """Scale vectors to a length of 1, along the last axis."""
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


def to_model_axes(up: str, forward: np.ndarray) -> np.ndarray:
    """Return the rotation whose rows are the model's axes in the lab."""
    y = direction(up)
    level = forward - (forward @ y) * y
    if np.linalg.norm(level) <= 1e-6 * np.linalg.norm(forward):
        raise InputError(f"the forward direction lies along the up axis {up}", "Correct `up` or `forward`.")
    return np.array([unit(level), y, np.cross(unit(level), y)])


def rotate(series: TimeSeries, rotation: np.ndarray) -> TimeSeries:
    """Rotate markers, or both halves of a wrench."""
    vectors = series.data.reshape(*series.data.shape[:2], -1, 3)
    return replace(series, data=(vectors @ rotation.T).reshape(series.data.shape))


def facing(pelvis_m: np.ndarray, standing_m: np.ndarray) -> np.ndarray:
    """Return the mean direction that the pelvis faces. `standing_m` are its markers when it faced +x.

    The direction of travel would not do: it is nil on a treadmill, and backwards in backward walking.
    """
    total = np.zeros(3)
    for frame_m in pelvis_m[:: max(1, len(pelvis_m) // 500)]:
        seen = np.isfinite(frame_m[:, 0])
        if seen.sum() >= 3:
            now = frame_m[seen] - frame_m[seen].mean(axis=0)
            then = standing_m[seen] - standing_m[seen].mean(axis=0)
            # Kabsch's method gives the rotation from then to now, whose first column is where +x has turned.
            left, _, right = np.linalg.svd(now.T @ then)
            total += (left * [1, 1, np.linalg.det(left @ right)]) @ right[:, 0]
    if not total.any():
        raise InputError(
            "no frame shows three of the pelvis markers of the static trial",
            "Label the pelvis markers as in the static trial, and fill their gaps.",
        )
    return unit(total)
