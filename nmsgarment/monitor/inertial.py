"""An inertial sensor that sends zeros, or repeats its last sample."""

import numpy as np

from nmsgarment.numerics.jit import compiled

_WHOLE_S = 0.1  # for which all six axes repeat. The slowest sensor that is read has a new sample in a third of that
_AXIS_S = 0.3  # for which one axis repeats. A gyroscope never clips for so long
_SAME = 1e-7  # what interpolation leaves of a constant
_SUDDEN = 5e-3  # in m/s² or rad/s. A signal with no noise comes to rest by smaller steps
_MOVES = 3.0, 1.0  # the change in m/s² and in rad/s which shows that a sensor moves
_LAST, _STILL, _STEP, _SINCE = range(4)


class SensorWatch:
    """Follows one sensor, from samples that come in any portions."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = float(rate_hz)
        self._state = np.zeros((_SINCE + 6, 6))
        self._state[_LAST] = np.nan
        self(np.empty((0, 6)))  # loads the kernel

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Take samples (time, 6) in SI. Return for each how many samples the fault has lasted by then, or 0."""
        return _stuck_for(np.ascontiguousarray(samples, float), self._state, self._rate_hz)


def stuck(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """Mark the samples of a whole trial that are zeros or frozen, each fault from its beginning."""
    lasted = SensorWatch(rate_hz)(samples)
    found = lasted > 0
    for first in np.flatnonzero(np.diff(found.astype(int), prepend=0) > 0):
        found[max(first + 1 - lasted[first], 0) : first] = True
    return found


@compiled
def _stuck_for(samples: np.ndarray, state: np.ndarray, rate_hz: float) -> np.ndarray:
    """`state` has each axis's last value, for how long it has been still, its step before that, and all axes then."""
    lasted = np.zeros(len(samples), np.int64)
    for row, values in enumerate(samples):
        if not np.isfinite(values.sum()):
            continue
        for axis in range(6):
            step = abs(values[axis] - state[_LAST, axis])
            if step < _SAME:
                state[_STILL, axis] += 1
            else:
                state[_STILL, axis], state[_STEP, axis] = 0, step if np.isfinite(step) else 0
                state[_SINCE + axis] = values
            state[_LAST, axis] = values[axis]
        still = state[_STILL]
        turns = np.abs(values[3:]).max() > _MOVES[1] / 3
        if not values[:3].any():  # gravity is never 0
            lasted[row] = 1
        elif still.min() >= _WHOLE_S * rate_hz and (turns or state[_STEP, :3].max() > _SUDDEN):
            lasted[row] = still.min()
        else:
            for axis in range(6):
                if still[axis] >= _AXIS_S * rate_hz and state[_STEP, axis] > _SUDDEN:
                    changes = np.abs(values - state[_SINCE + axis])
                    if changes[:3].max() > _MOVES[0] or changes[3:].max() > _MOVES[1]:
                        state[_SINCE + axis] = np.inf  # so that it stays found until the axis changes
                        lasted[row] = max(lasted[row], still[axis])
    return lasted
