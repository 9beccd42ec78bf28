"""The compiled sum of a fitted geometry's terms, for any number of joints."""

import numpy as np

from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.splines import look_up


@compiled
def evaluate(
    angles_rad: np.ndarray,
    ranges_rad: np.ndarray,
    joints: np.ndarray,
    exponents: np.ndarray,
    gates: np.ndarray,
    grouped: np.ndarray,
    weights: np.ndarray,
    splines: np.ndarray,
    lengths_m: np.ndarray,
    arms_m: np.ndarray,
) -> None:
    """Fill in `lengths_m` (time, muscle) and `arms_m` (time, muscle, joint), which must come as zeros.

    Parameters
    ----------
    angles_rad, ranges_rad : numpy.ndarray
        (time, coordinate), and (coordinate, lowest and highest).
    joints : numpy.ndarray
        Which of the coordinates have moment arms.
    exponents : numpy.ndarray
        (term, coordinate): each term is a product of Chebyshev polynomials of these degrees.
    gates : numpy.ndarray
        (term, 2): a coordinate, and the scaled value that it must exceed for the term to count.
    grouped : numpy.ndarray
        (term, member): the muscles that the term belongs to. A shorter list ends with −1.
    weights : numpy.ndarray
        (term, 1 + joint, member): the term's weight in the length, and in the slope for each joint.
    splines : numpy.ndarray
        For each muscle, one table per joint for its length, and then one per joint for its slope.
    """
    count = len(joints)
    per_rad = 2 / (ranges_rad[:, 1] - ranges_rad[:, 0])
    scaled = np.empty(len(ranges_rad))
    overshoot_rad = np.empty(len(ranges_rad))
    values = np.ones((len(ranges_rad), exponents.max() + 2))
    slopes = np.zeros_like(values)
    for frame in range(len(angles_rad)):
        for c in range(len(scaled)):
            inside_rad = np.minimum(np.maximum(angles_rad[frame, c], ranges_rad[c, 0]), ranges_rad[c, 1])
            overshoot_rad[c] = angles_rad[frame, c] - inside_rad
            scaled[c] = (inside_rad - ranges_rad[c, 0]) * per_rad[c] - 1
            _chebyshev(scaled[c], values[c], slopes[c])
        length_m, slope_m = lengths_m[frame], arms_m[frame]
        _add_terms(scaled, values, slopes, joints, exponents, gates, grouped, weights, length_m, slope_m)
        for muscle in range(len(length_m)):
            for j in range(count):
                c, table = joints[j], 2 * count * muscle + j
                length_m[muscle] += look_up(splines, table, scaled[c])[0]
                slope_m[muscle, j] += look_up(splines, table + count, scaled[c])[1]
                slope_m[muscle, j] *= per_rad[c]
                length_m[muscle] += slope_m[muscle, j] * overshoot_rad[c]
                slope_m[muscle, j] *= -1  # a muscle that shortens as the angle grows has a positive arm


@compiled
def _chebyshev(x: float, values: np.ndarray, slopes: np.ndarray) -> None:
    """Fill in Chebyshev's polynomials at `x` and their slopes, by degree. Those of degree 0 come as 1 and 0."""
    values[1], slopes[1] = x, 1
    for n in range(2, len(values)):
        values[n] = 2 * x * values[n - 1] - values[n - 2]
        slopes[n] = 2 * values[n - 1] + 2 * x * slopes[n - 1] - slopes[n - 2]


@compiled
def _add_terms(
    scaled: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    joints: np.ndarray,
    exponents: np.ndarray,
    gates: np.ndarray,
    grouped: np.ndarray,
    weights: np.ndarray,
    length_m: np.ndarray,
    slope_m: np.ndarray,
) -> None:
    """Add the polynomial terms of one frame to each muscle's length, and to its slopes in the scaled joints."""
    for term in range(len(exponents)):
        if scaled[int(gates[term, 0])] <= gates[term, 1]:
            continue
        members = 0
        while members < grouped.shape[1] and grouped[term, members] >= 0:
            members += 1
        product = 1.0
        for c in range(len(scaled)):
            product *= values[c, exponents[term, c]]
        for member in range(members):
            length_m[grouped[term, member]] += weights[term, 0, member] * product
        for j, joint in enumerate(joints):
            if exponents[term, joint] == 0:  # the term does not depend on this joint
                continue
            slope = 1.0
            for c in range(len(scaled)):
                slope *= slopes[c, exponents[term, c]] if c == joint else values[c, exponents[term, c]]
            for member in range(members):
                slope_m[grouped[term, member], j] += weights[term, 1 + j, member] * slope
