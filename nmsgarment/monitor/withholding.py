"""What is done about a signal's fault, and how the user is told."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import spans, spans_s

_LEAST_LEFT_S = 0.5
WIDER = "The estimate is kept, with a wider band."


def is_throughout(faulty: np.ndarray, usable: np.ndarray, rate_hz: float) -> bool:
    """Tell whether a fault leaves next to nothing of the `usable` frames.

    Such a trial has no sound part to compare with, and withholding would lose all of it.
    """
    return bool((usable & ~faulty).sum() < _LEAST_LEFT_S * rate_hz)


def withheld(
    envelopes: TimeSeries, faults: np.ndarray, words: Mapping[int, str], usable: np.ndarray, remedy: str
) -> tuple[TimeSeries, np.ndarray, list[Note]]:
    """Make each envelope unknown while it has a fault, unless that lasts throughout.

    `faults` is (time, channel), with 0 for none and else a key of `words`. Return the envelopes, the mask of the
    faulty values that are kept, and a note for each group of channels with the same fault at the same times.
    """
    data, kept = envelopes.data.copy(), np.zeros(faults.shape, bool)
    groups: dict[tuple[str, tuple[tuple[float, float], ...]], list[str]] = {}
    for column in np.flatnonzero(faults[usable].any(axis=0)):
        faulty = faults[:, column] > 0
        outcome = "Nothing is estimated there."
        if is_throughout(faulty, usable, envelopes.rate_hz):
            kept[:, column], outcome = True, WIDER
        else:
            data[faulty, column] = np.nan
        commonest = int(np.bincount(faults[faulty, column]).argmax())
        what = f"{words[commonest]}, from {spans(envelopes, faulty)}. {outcome}"
        groups.setdefault((what, spans_s(envelopes, faulty)), []).append(envelopes.channels[column])
    notes = [
        Note("channel-failed", f"The EMG of {', '.join(names)} {what}", remedy, signals=tuple(names), spans_s=times_s)
        for (what, times_s), names in groups.items()
    ]
    return replace(envelopes, data=data), kept, notes
