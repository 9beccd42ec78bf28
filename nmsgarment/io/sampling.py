"""From a table's time column to an even clock."""

from dataclasses import dataclass, field

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits
from nmsgarment.notes import Note
from nmsgarment.signals.stamps import SAME_RATE

_SHORTEST_PAUSE_S = 0.03


@dataclass(frozen=True)
class Sampled:
    """A table's values, (time, column), on an even clock."""

    values: np.ndarray
    rate_hz: float
    start_s: float
    notes: list[Note] = field(default_factory=list)


def clock(time_s: np.ndarray, stated_rate_hz: float = np.nan) -> tuple[float, float]:
    """Return the rate and the start of an even time column, which is often rounded to a few decimals."""
    _check_times(time_s)
    rate_hz = _even_rate_hz(time_s, np.arange(len(time_s)), stated_rate_hz)
    if rate_hz:
        return rate_hz, float(time_s[0])
    raise _uneven(time_s)


def evenly(time_s: np.ndarray, values: np.ndarray, stated_rate_hz: float = np.nan) -> Sampled:
    """Put a table on an even clock. Uneven steps are resampled, a few lost rows are bridged, and a pause is NaN."""
    _check_times(time_s)
    rows = np.arange(len(time_s))
    start_s = float(time_s[0])
    rate_hz = _even_rate_hz(time_s, rows, stated_rate_hz)
    if rate_hz:
        return Sampled(values, rate_hz, start_s)
    elapsed_s = time_s - start_s
    steps_s = np.diff(time_s)
    if steps_s.min() < 0:
        raise _uneven(time_s)
    step_s, shift_s = np.polyfit(rows, elapsed_s, 1)
    if np.abs(shift_s + step_s * rows - elapsed_s).max() < 0.6 * np.median(steps_s[steps_s > 0]):
        # Even after all, but with too few decimals, or with one time for each packet of samples.
        as_stated = abs(stated_rate_hz * step_s - 1) * len(rows) < 1
        return Sampled(values, float(stated_rate_hz if as_stated else 1 / step_s), start_s)
    if np.mean(steps_s == 0) > 0.2:
        raise _uneven(time_s)
    return _from_uneven(time_s, values, stated_rate_hz)


def numbered(rows: np.ndarray, values: np.ndarray, rate_hz: float, start_s: float) -> Sampled:
    """Put values in their `rows` of an even clock, from 0. A few lost rows are bridged, and a pause is NaN."""
    steps = np.diff(rows)
    if (steps == 1).all():
        return Sampled(values, rate_hz, start_s)
    time_s = start_s + rows / rate_hz
    if not (steps >= 0).all():
        raise _uneven(time_s)
    lost = (steps - 1).clip(0).sum()
    message = f"{lost:.0f} of {rows[-1] + 1:.0f} rows are missing, the most after {time_s[steps.argmax()]:.3f} s."
    gaps_s = tuple((time_s[row], time_s[row + 1]) for row in np.flatnonzero(steps > 1))
    pauses = steps > max(_SHORTEST_PAUSE_S * rate_hz, 3.5)
    notes = [Note("rows-missing", message, spans_s=gaps_s)] if lost else []
    return Sampled(_resampled(rows / rate_hz, values, pauses, rate_hz), rate_hz, start_s, notes)


def at_a_slower_rate(column: np.ndarray, table_hz: float, own_hz: float) -> np.ndarray | None:
    """Pick the samples of a slower channel from a column that is as long as the table's fastest.

    They are at the top, over empty cells or zeros, or spread out between empty cells. Return None if the channel is
    not slower, or was resampled to fill its column.
    """
    if not own_hz < table_hz * (1 - SAME_RATE):
        return None
    expected = len(column) * own_hz / table_hz
    most = round((expected + 2) * (1 + SAME_RATE))
    if not np.nan_to_num(column[most:]).any():
        used = np.flatnonzero(np.nan_to_num(column)).max(initial=0) + 1
        return column[: max(used, round(expected))]
    present = column[np.isfinite(column)]
    return present if len(present) <= most else None


def _from_uneven(time_s: np.ndarray, values: np.ndarray, stated_rate_hz: float) -> Sampled:
    """Resample a table that has lost rows of an even clock, or that never had one."""
    start_s = float(time_s[0])
    elapsed_s = time_s - start_s
    steps_s = np.diff(time_s)
    usual_s = float(np.percentile(steps_s, 50, method="higher"))
    pauses = steps_s > max(_SHORTEST_PAUSE_S, 3.5 * usual_s)
    if steps_s[pauses].sum() > elapsed_s[-1] / 2:
        raise _uneven(time_s)
    single_step_s = steps_s[np.abs(steps_s / usual_s - 1) < 0.51].mean()
    rows = np.append(0, np.cumsum(np.round(steps_s / single_step_s)))  # each row's number, had none been lost
    rate_hz = _even_rate_hz(time_s, rows, stated_rate_hz) if np.diff(rows).min() > 0 else None
    if rate_hz:
        return numbered(rows, values, rate_hz, start_s)
    rate_hz = float(f"{1 / _typical_step_s(steps_s[~pauses]):.3g}")
    note = Note("resampled", f"The times are not evenly spaced, so the table is resampled at {rate_hz:g} Hz.")
    return Sampled(_resampled(elapsed_s, values, pauses, rate_hz), rate_hz, start_s, [note])


def _typical_step_s(steps_s: np.ndarray) -> float:
    """Return the median step over time, not over rows, since an integrator crowds tiny steps into a few instants."""
    ordered = np.sort(steps_s)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def _resampled(elapsed_s: np.ndarray, values: np.ndarray, pauses: np.ndarray, rate_hz: float) -> np.ndarray:
    """Interpolate the values at that rate. `pauses` marks the steps between rows that become NaN."""
    frames = int(elapsed_s[-1] * rate_hz + 1e-6) + 1
    limits.check_size(frames, values.shape[1])
    even_s = np.arange(frames) / rate_hz
    found = np.column_stack([np.interp(even_s, elapsed_s, column) for column in values.T])
    for row in np.flatnonzero(pauses):
        inside_s = elapsed_s[row : row + 2] + np.array([0.01, -0.01]) / rate_hz  # the rows at both ends stay
        start, stop = np.searchsorted(even_s, inside_s)
        found[start:stop] = np.nan
    return found


def _check_times(time_s: np.ndarray) -> None:
    if not (len(time_s) > 1 and (np.abs(time_s) < 1e12).all() and time_s[-1] - time_s[0] > 1e-12):
        raise InputError("its time column is incomplete or does not increase", "Export it with times in seconds.")


def _even_rate_hz(time_s: np.ndarray, rows: np.ndarray, stated_rate_hz: float) -> float | None:
    """Find a rate that puts each time at its number in `rows`, or return None.

    The stated rate, a whole number and the measured rate are tried in turn, each with its own slack in samples.
    """
    measured_hz = rows[-1] / (time_s[-1] - time_s[0])
    for rate_hz, slack in ((stated_rate_hz, 0.25), (round(measured_hz), 0.1), (measured_hz, 0.4)):
        if 0 < rate_hz < 1e15 and np.abs((time_s - time_s[0]) * rate_hz - rows).max() <= slack:
            return float(rate_hz)
    return None


def _uneven(time_s: np.ndarray) -> InputError:
    worst = np.abs(np.diff(time_s) - np.median(np.diff(time_s))).argmax()
    return InputError(
        f"its samples are not evenly spaced ({time_s[worst]:.13g} s is followed by {time_s[worst + 1]:.13g} s)",
        "Export it at a constant rate, with every row and enough decimals in the time column.",
    )
