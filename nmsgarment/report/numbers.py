"""How a number is written. Every page and message takes it from here, so that one number reads the same in all."""

import math

MISSING = "–"


def three_digits(value: float, *, signed: bool = False) -> str:
    """Write a measured value with three significant digits and at most three decimals, and no exponent."""
    if not math.isfinite(value):
        return MISSING
    decimals = 2 - math.floor(math.log10(abs(float(f"{value:.3g}")))) if value else 3
    return f"{value:{'+' if signed else ''}z.{min(max(decimals, 0), 3)}f}"


def p_value(p: float) -> str:
    """Write a p-value to three decimals."""
    if not math.isfinite(p):
        return MISSING
    return "<0.001" if p < 0.001 else f"{p:.3f}"
