"""The live re-donning step: from a few seconds of raw signals to the corrections for them."""

from collections.abc import Iterable, Mapping

import numpy as np

from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.garment import Correction, GarmentExtractor
from nmsgarment.errors import InputError
from nmsgarment.garment import dropouts
from nmsgarment.live.streams import Stream
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_SHORTEST_S = 2.0


def corrections(streams: Iterable[Stream], emg: Mapping[str, np.ndarray], *, if_moved: bool) -> dict[str, Correction]:
    """By garment. It changes no stream, so it may run beside them."""
    found = {}
    for stream in streams:
        if not isinstance(extractor := stream.extractor, GarmentExtractor):
            continue
        volts = np.asarray(emg.get(stream.name, ()), float)
        if volts.shape[1:] != (stream.channels,) or len(volts) < _SHORTEST_S * stream.rate_hz:
            remedy = f"Give at least {_SHORTEST_S:g} s of its {stream.channels} electrodes, in walking."
            raise InputError(f"the {stream.name} EMG has the shape {volts.shape}", remedy)
        raw = TimeSeries(
            data=volts, channels=tuple(map(str, range(1, stream.channels + 1))), rate_hz=stream.rate_hz, unit="V"
        )
        trial = TrialEmg(dropouts.bridged(raw, dropouts.lost_by_all(raw)), (raw.start_s, raw.end_s))
        if correction := extractor.correction(trial, if_moved=if_moved):
            found[stream.name] = correction
    return found


def apply(streams: Iterable[Stream], found: Mapping[str, Correction]) -> list[Note]:
    """Correct the streams from now on, and say how each garment has shifted."""
    notes = []
    for stream in streams:
        if stream.name in found:
            stream.correct(found[stream.name])
            message = f"The {stream.name} garment is {found[stream.name].moved.where}. That is corrected."
            notes.append(Note("donning-corrected", message, signals=(stream.name,)))
    return notes
