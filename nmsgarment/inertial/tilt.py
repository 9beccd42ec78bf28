"""Which way is up, as each sensor sees it. With no magnetometer the heading drifts, so nothing here uses that."""

from dataclasses import replace

import numpy as np
import vqf

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete, runs

RATE_HZ = 100.0
_SHORTEST_S = 0.3
_SMOOTH_HZ = 15.0


def tilted(sensors: TimeSeries) -> TimeSeries:
    """Find which way is up for each sensor, from its acceleration and angular velocity.

    The result is (time, segment, 6) at 100 Hz, in each sensor's axes: the unit vector that points up, and then the
    smoothed angular velocity.
    """
    data = np.full(sensors.data.shape, np.nan)
    for run in runs(complete(sensors.data), shortest=round(_SHORTEST_S * sensors.rate_hz)):
        for index in range(len(sensors.channels)):
            acc = np.ascontiguousarray(sensors.data[run, index, :3])
            gyr = np.ascontiguousarray(sensors.data[run, index, 3:])
            turning = TimeSeries(data=gyr, channels=("x", "y", "z"), rate_hz=sensors.rate_hz)
            data[run, index, :3] = up(vqf.offlineVQF(gyr, acc, None, 1 / sensors.rate_hz)["quat6D"])
            data[run, index, 3:] = lowpass(turning, _SMOOTH_HZ).data
    return replace(sensors, data=data, unit="").resample(RATE_HZ)


def up(quaternions: np.ndarray) -> np.ndarray:
    """Return the world's z in the sensor's axes, from one or more rows of w, x, y and z."""
    w, x, y, z = quaternions.T if quaternions.ndim > 1 else quaternions.tolist()  # plain floats are quicker live
    return np.array([2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)]).T


def pitches(ups: np.ndarray, mountings: np.ndarray) -> np.ndarray:
    """Return how far each segment's lower end is swung forwards, or the foot's toes are raised, as (time, segment).

    `ups` is (time, segment, xyz). A mounting turns from a sensor's axes to its segment's: x forward, y up, z right.
    """
    forward, along = np.einsum("sij,tsj->its", mountings[:, :2], ups)
    return np.arctan2(forward, along)
