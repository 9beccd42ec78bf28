"""CEINMS's spline, with the ends of Forsythe, Malcolm and Moler, which SciPy lacks."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly
from scipy.linalg import solve_banded

_ONLINE_FRAMES = 15


def slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the spline's slopes at the knots `x`, for each column of `y`.

    An end piece has the third derivative of the cubic through the four points at that end.
    """
    if len(x) < 3:
        return np.zeros_like(y) + (y[-1] - y[0]) / (np.ptp(x) or 1)
    steps = np.diff(x)[:, None]
    chords = np.diff(y, axis=0) / steps
    right = np.zeros_like(y)  # of the tridiagonal equations for the second derivatives
    right[1:-1] = 6 * np.diff(chords, axis=0)
    if len(x) > 3:
        bends = right[1:-1] / (steps[1:] + steps[:-1])
        right[0] = (bends[0] - bends[1]) / (x[3] - x[0]) * steps[0]
        right[-1] = (bends[-1] - bends[-2]) / (x[-1] - x[-4]) * steps[-1]
    h = steps[:, 0]
    bands = np.array([[0, -1, *h[1:]], [1, *(2 * (h[1:] + h[:-1])), 1], [*h[:-1], -1, 0]])
    second = solve_banded((1, 1), bands, right, check_finite=False)
    last = chords[-1] + steps[-1] * (second[-2] + 2 * second[-1]) / 6
    return np.vstack([chords - steps * (2 * second[:-1] + second[1:]) / 6, last])


def through(x: np.ndarray, y: np.ndarray) -> PPoly:
    """Return the spline through those points."""
    return CubicHermiteSpline(x, y, slopes(x, y[:, None])[:, 0])


def online_taps() -> list[np.ndarray]:
    """Return the weights, newest first, that give the spline's slope at its newest frame.

    There is one set for each number of frames so far, from 1.
    """
    return [slopes(np.arange(float(size)), np.eye(size))[-1, ::-1] for size in range(1, _ONLINE_FRAMES + 1)]
