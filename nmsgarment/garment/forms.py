"""Whether EMG is raw, rectified, or an envelope already."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass

_SMOOTH_HZ, _ROUGH_SHARE = 25.0, 0.2  # an envelope has next to nothing above that frequency
_SLOWEST_RAW_HZ = 150.0
_LONGEST_S = 30.0


class Form(IntEnum):
    """How far EMG was processed before it was stored. A saved model holds the number."""

    RAW = 0
    RECTIFIED = 1
    ENVELOPE = 2


def forms(emg: TimeSeries) -> list[Form]:
    """Return the form of each channel that is not flat."""
    emg = emg.crop(emg.start_s, emg.start_s + _LONGEST_S)
    found = []
    for channel in emg.data.T:
        values = channel[np.isfinite(channel)]
        if len(values) > 8 and np.ptp(values) > 0:
            found.append(_form(replace(emg, data=values[:, None], channels=("",), unit="")))
    return found


def usual(recordings: Sequence[TimeSeries]) -> Form:
    """Return the commonest form among the recordings' channels."""
    counts = Counter(form for emg in recordings for form in forms(emg))
    return max(Form, key=counts.__getitem__)


def _form(channel: TimeSeries) -> Form:
    """Judge one channel's form. Raw EMG with an offset is all positive too, but it swings as far down as up."""
    values = channel.data[:, 0]
    low, middle, high = np.percentile(values, [0.5, 50, 99.5])
    if low < -0.25 * high:
        return Form.RAW
    if channel.rate_hz < _SLOWEST_RAW_HZ:
        return Form.ENVELOPE
    rough = (values - lowpass(channel, _SMOOTH_HZ).data[:, 0]).std() / values.std()
    if rough < _ROUGH_SHARE and low < 0.5 * high:
        return Form.ENVELOPE
    one_sided = values.min() >= 0 and low < 0.03 * high and middle - low < 0.4 * (high - middle)
    return Form.RECTIFIED if one_sided else Form.RAW
