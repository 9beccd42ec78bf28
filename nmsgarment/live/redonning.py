"""The live re-donning step: from a few seconds of raw signals to the corrections for them."""

from collections.abc import Iterable, Mapping

import numpy as np

from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.streams import Correction
from nmsgarment.errors import InputError
from nmsgarment.garment import dropouts
from nmsgarment.live.source import LiveSource
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_SHORTEST_S = 2.0


def corrections(
    sources: Iterable[LiveSource], emg: Mapping[str, np.ndarray], *, if_moved: bool
) -> dict[str, Correction]:
    """Find each garment's correction from its raw `emg`. With `if_moved`, only of those that seem to have shifted.

    It changes no source, so it may run beside them.
    """
    found = {}
    for source in sources:
        if source.garment is None:
            continue
        volts = np.asarray(emg.get(source.name, ()), float)
        if volts.shape[1:] != (source.channel_count,) or len(volts) < _SHORTEST_S * source.rate_hz:
            remedy = f"Give at least {_SHORTEST_S:g} s of its {source.channel_count} electrodes, in walking."
            raise InputError(f"the {source.name} EMG has the shape {volts.shape}", remedy)
        electrodes = tuple(str(number) for number in range(1, source.channel_count + 1))
        raw = TimeSeries(data=volts, channels=electrodes, rate_hz=source.rate_hz, unit="V")
        trial = TrialEmg(dropouts.bridged(raw, dropouts.lost_by_all(raw)), (raw.start_s, raw.end_s))
        correction = source.garment.correction(trial, if_moved=if_moved)
        if correction:
            found[source.name] = correction
    return found


def apply(sources: Iterable[LiveSource], found: Mapping[str, Correction]) -> list[Note]:
    """Correct the sources from now on, and say how each garment has shifted."""
    notes = []
    for source in sources:
        if source.name in found:
            source.correct(found[source.name])
            message = f"The {source.name} garment is {found[source.name].moved.where}. That is corrected."
            notes.append(Note("donning-corrected", message, signals=(source.name,)))
    return notes
