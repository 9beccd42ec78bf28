"""Smooth curves as cubic pieces on an even grid, which compiled code can read whatever their formula."""

from collections.abc import Callable

import numpy as np

from nmsgarment.numerics.jit import inlined

Curve = Callable[[np.ndarray], np.ndarray]  # to (2, point): value and slope


def tabulate(curve: Curve, low: float, high: float, pieces: int) -> np.ndarray:
    """Return a table (1 + piece, 4) of cubics that follow the curve from `low` to `high`.

    The first row places the grid: its start, the pieces per unit, and their number. Each further row holds one cubic's
    coefficients, with the constant first. Beyond the grid, the curve goes on as a straight line.
    """
    knots, width = np.linspace(low, high, pieces + 1, retstep=True)
    nudge = 1e-9 * width  # at a corner, each piece takes the slope on its own side
    values = curve(knots)[0]
    rise = np.diff(values)
    # The slopes at both ends of each piece, per piece's width
    first = width * curve(knots[:-1] + nudge)[1]
    last = width * curve(knots[1:] - nudge)[1]
    cubics = np.column_stack([values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise])
    return np.vstack([[low, 1 / width, pieces, 0], cubics])


@inlined
def look_up(tables: np.ndarray, which: int, x: float) -> tuple[float, float]:
    """Return the value and the slope at `x` of table number `which` in a stack of tables from `tabulate`."""
    per_unit, pieces = tables[which, 0, 1], tables[which, 0, 2]
    place = (x - tables[which, 0, 0]) * per_unit
    inside = min(place, pieces - 1e-9) if place > 0 else 0.0  # NaN lands here too, and never indexes
    piece = np.int32(inside)
    along = inside - piece
    row = np.uint32(piece + 1)  # an unsigned index needs no test for wrapping round
    a, b, c, d = tables[which, row, 0], tables[which, row, 1], tables[which, row, 2], tables[which, row, 3]
    slope = b + along * (2 * c + 3 * d * along)
    return a + along * (b + along * (c + along * d)) + slope * (place - inside), slope * per_unit
