"""Forward and inverse kinematics of a chain of joints, compiled. `chain.Chain` describes the arrays."""

import math

import numpy as np

from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.splines import look_up

_MOST_STEPS = 100
_TOLERANCE = 1e-6  # rad or m
_LEAST_DAMPING = 1e-7  # holds a coordinate that no marker shows where it was


@compiled
def pose(
    q: np.ndarray,
    parents: np.ndarray,
    offsets: np.ndarray,
    motions: np.ndarray,
    tables: np.ndarray,
    frames: np.ndarray,
    twists: np.ndarray,
) -> None:
    """Fill in each body's frame, (3, 4), and each motion's twist, for the coordinates `q`.

    A twist is the spin that the motion gives, and then the velocity that it gives the origin, per unit of `q`.
    """
    here = np.empty((3, 4))  # the frame after the motions so far
    turn = np.zeros((3, 4))
    turned = np.empty((3, 4))
    motion = 0
    for body in range(1, len(frames)):
        _compose(frames[parents[body - 1]], offsets[body - 1, 0], here)
        while motion < len(motions) and motions[motion, 0] == body:
            amount, rate = look_up(tables, motion, q[int(motions[motion, 2])])
            x, y, z = motions[motion, 3], motions[motion, 4], motions[motion, 5]
            turns = motions[motion, 1] != 0
            for i in range(3):
                along = here[i, 0] * x + here[i, 1] * y + here[i, 2] * z
                twists[motion, i], twists[motion, 3 + i] = (rate * along, 0.0) if turns else (0.0, rate * along)
                here[i, 3] += 0.0 if turns else amount * along
            if turns:  # by Rodrigues' formula
                sine, cosine = math.sin(amount), math.cos(amount)
                for i in range(3):
                    j, k = (i + 1) % 3, (i + 2) % 3
                    twists[motion, 3 + i] = here[j, 3] * twists[motion, k] - here[k, 3] * twists[motion, j]
                    both = (1 - cosine) * motions[motion, 3 + j] * motions[motion, 3 + k]
                    turn[i, i] = cosine + (1 - cosine) * motions[motion, 3 + i] ** 2
                    skew = sine * motions[motion, 3 + i]
                    turn[j, k] = both - skew
                    turn[k, j] = both + skew
                _compose(here, turn, turned)
                here, turned = turned, here
            motion += 1
        _compose(here, offsets[body - 1, 1], frames[body])


@compiled
def solve(
    targets_m: np.ndarray,
    weights: np.ndarray,
    bodies: np.ndarray,
    places_m: np.ndarray,
    moves: np.ndarray,
    columns: np.ndarray,
    free: np.ndarray,
    bounds: np.ndarray,
    q: np.ndarray,
    parents: np.ndarray,
    offsets: np.ndarray,
    motions: np.ndarray,
    tables: np.ndarray,
    values: np.ndarray,
    posed: np.ndarray,
) -> None:
    """Fit each frame's markers by the Levenberg-Marquardt method, from the frame before, and the first from `q`.

    Parameters
    ----------
    targets_m
        The measured markers, (time, marker, xyz).
    weights, bodies, places_m
        Each marker's weight, its body, and its place on that body.
    moves
        Which motions move each marker, (marker, motion).
    columns, free, bounds
        Each motion's place in `free`, the coordinates to solve for, and their lower and upper bounds.
    values, posed
        The results: the coordinates, (time, coordinate), and the bodies' frames, (time, body, 3, 4).
    """
    size = len(free)
    best = q.copy()
    twists = np.zeros((len(motions), 6))
    normal = np.zeros((size, size))  # the normal equations are normal @ step = descent
    descent = np.zeros(size)
    step = np.zeros(size)
    factor = np.zeros((size, size))
    slopes = np.zeros((size, 3))
    touched = np.zeros(size, np.int64)
    at_m = np.zeros(3)
    for frame in range(len(targets_m)):
        frames = posed[frame]
        least = np.inf
        damping = _LEAST_DAMPING if frame else 1e-2
        for _ in range(_MOST_STEPS):
            pose(q, parents, offsets, motions, tables, frames, twists)
            cost = 0.0
            for marker in range(len(weights)):
                if not math.isnan(targets_m[frame, marker, 0]):
                    _place(frames[bodies[marker]], places_m[marker], at_m)
                    for i in range(3):
                        cost += weights[marker] * (targets_m[frame, marker, i] - at_m[i]) ** 2
            if cost > least:
                damping = max(10 * damping, 1e-4)
            else:
                least = cost
                damping = max(damping / 10, _LEAST_DAMPING)
                for i in range(len(q)):
                    best[i] = q[i]
                normal.fill(0)
                descent.fill(0)
                for marker in range(len(weights)):
                    if math.isnan(targets_m[frame, marker, 0]):
                        continue
                    _place(frames[bodies[marker]], places_m[marker], at_m)
                    count = _slopes(at_m, moves[marker], columns, twists, slopes, touched)
                    for a in range(count):
                        for i in range(3):
                            weighted = weights[marker] * slopes[a, i]
                            descent[touched[a]] += weighted * (targets_m[frame, marker, i] - at_m[i])
                            for b in range(count):
                                normal[touched[a], touched[b]] += weighted * slopes[b, i]
            for a in range(size):  # a coordinate that presses on its bound stays there
                now = best[free[a]]
                pressed = (now <= bounds[a, 0] and descent[a] < 0) or (now >= bounds[a, 1] and descent[a] > 0)
                step[a] = 1e12 if pressed else damping
            _cholesky_solve(normal, descent, factor, step)
            largest = 0.0
            for a in range(size):
                q[free[a]] = min(max(best[free[a]] + step[a], bounds[a, 0]), bounds[a, 1])
                largest = max(largest, abs(q[free[a]] - best[free[a]]))
            if largest < _TOLERANCE:
                break
        for i in range(len(q)):
            values[frame, i] = q[i] = best[i]
        pose(q, parents, offsets, motions, tables, frames, twists)


@compiled
def _slopes(
    at_m: np.ndarray,
    moves: np.ndarray,
    columns: np.ndarray,
    twists: np.ndarray,
    slopes: np.ndarray,
    touched: np.ndarray,
) -> int:
    """Find a point's velocity per unit of each coordinate that moves it, and return how many do.

    The velocities go into the first rows of `slopes`, and those coordinates' columns into `touched`.
    """
    count = 0
    for motion in range(len(moves)):
        if moves[motion]:
            row = 0
            while row < count and touched[row] != columns[motion]:
                row += 1
            if row == count:
                touched[row] = columns[motion]
                slopes[row, 0] = slopes[row, 1] = slopes[row, 2] = 0.0
                count += 1
            for i in range(3):
                j, k = (i + 1) % 3, (i + 2) % 3
                slopes[row, i] += twists[motion, 3 + i] + twists[motion, j] * at_m[k] - twists[motion, k] * at_m[j]
    return count


@compiled
def _cholesky_solve(matrix: np.ndarray, right: np.ndarray, factor: np.ndarray, x: np.ndarray) -> None:
    """Solve `(matrix + diag(x)) @ solution = right`, into `x`. LAPACK's overhead would exceed the work.

    `factor` takes the Cholesky factor, with the reciprocals on its diagonal.
    """
    size = len(x)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j] + (x[i] if i == j else 0.0)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / math.sqrt(max(total, 1e-14)) if i == j else total * factor[j, j]
    for i in range(size):
        x[i] = right[i]
        for k in range(i):
            x[i] -= factor[i, k] * x[k]
        x[i] *= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            x[i] -= factor[k, i] * x[k]
        x[i] *= factor[i, i]


@compiled
def _compose(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Write into `out` the frame `second`, which is given in the frame `first`."""
    for i in range(3):
        for j in range(4):
            out[i, j] = first[i, 0] * second[0, j] + first[i, 1] * second[1, j] + first[i, 2] * second[2, j]
        out[i, 3] += first[i, 3]


@compiled
def _place(frame: np.ndarray, point: np.ndarray, out: np.ndarray) -> None:
    """Write into `out` where a point of that frame is in the ground's."""
    for i in range(3):
        out[i] = frame[i, 0] * point[0] + frame[i, 1] * point[1] + frame[i, 2] * point[2] + frame[i, 3]
