"""One stream in a session: its channels are wired, its samples put on an even clock, and its faults named."""

import math
from collections.abc import Iterable, Mapping
from itertools import accumulate

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.live.lsl import Described
from nmsgarment.live.track import Track
from nmsgarment.live.wiring import Wire
from nmsgarment.notes import Note
from nmsgarment.signals.stamps import RateCheck, counter_among

Part = tuple[str, str]  # "emg" and a source, or "sensor" and a segment


class Feed:
    """The sources and sensors that one stream carries. Its track holds them side by side, in SI.

    Attributes
    ----------
    track : Track
    is_slow : bool
        Whether it steadily sends fewer samples than its rate says.
    """

    def __init__(self, stream: Described, wires: Mapping[Part, Wire], origin_s: float) -> None:
        ends = list(accumulate(len(wire.columns) for wire in wires.values()))
        self._columns = {
            part: slice(end - len(wires[part].columns), end) for part, end in zip(wires, ends, strict=True)
        }
        self.track = Track(stream.rate_hz, ends[-1], origin_s)
        self._sends_nan = False
        self.rewire(stream, wires)

    def rewire(self, stream: Described, wires: Mapping[Part, Wire]) -> None:
        """Read the same parts from these columns from now on."""
        self._stream, self._wires = stream, [wires[part] for part in self._columns]
        self._counter, self._rate = counter_among(stream.labels), RateCheck(stream.rate_hz)
        self.is_slow = False

    def split(self, rows: np.ndarray) -> dict[Part, np.ndarray]:
        """Divide rows of the track among the parts."""
        return {part: rows[:, columns] for part, columns in self._columns.items()}

    def add(self, samples: np.ndarray, stamps_s: np.ndarray, notes: list[Note]) -> Iterable[np.ndarray]:
        """Take the stream's samples, and give the track's new rows in blocks."""
        if not len(stamps_s):
            return ()
        self._check_rate(stamps_s, notes)
        wired = np.concatenate([wire.read(samples) for wire in self._wires], axis=1)
        if self._sends_nan or math.isnan(samples.sum()):
            self._on_nan(wired, notes)
        return self.track.add(wired, stamps_s, None if self._counter is None else samples[:, self._counter])

    def on_gaps(self) -> list[Note]:
        """Name the samples that were lost since the last call. A slow stream loses some all the time."""
        lost_s, name = sum(self.track.dropped_s), self._stream.name
        self.track.dropped_s.clear()
        if not lost_s or self.is_slow:
            return []
        return [Note("samples-dropped", f"Stream {name} dropped {1000 * lost_s:.0f} ms of samples.", signals=(name,))]

    def _check_rate(self, stamps_s: np.ndarray, notes: list[Note]) -> None:
        """Refuse a stream that is faster than it states. A slower one may only be losing samples, and goes on."""
        rate_hz = None if self.is_slow else self._rate.other_rate_hz(stamps_s)
        if rate_hz is None:
            return
        name, stated_hz = self._stream.name, self._stream.rate_hz
        what = f"{name} states {stated_hz:g} Hz, but sends {float(f'{rate_hz:.3g}'):g} Hz"
        remedy = f'Correct its sender, or state the true rate with --rate "{name}=HZ".'
        if rate_hz > stated_hz:
            raise InputError(f"stream {what}", remedy)
        self.is_slow = True
        notes.append(Note("rate-differs", f"Stream {what}.", f"It may be losing samples. {remedy}", signals=(name,)))

    def _on_nan(self, wired: np.ndarray, notes: list[Note]) -> None:
        """Say when a whole source or any axis of a sensor turns NaN, and when that ends."""
        lost = np.zeros(len(wired), bool)
        for (kind, _), values in self.split(np.isnan(wired)).items():
            lost |= values.all(axis=1) if kind == "emg" else values.any(axis=1)
        name = self._stream.name
        if lost.any() and not self._sends_nan:
            notes.append(Note("samples-dropped", f"Stream {name} has a gap: it sends NaN.", signals=(name,)))
        if (self._sends_nan or lost.any()) and not lost[-1]:
            notes.append(Note("stream-back", f"Stream {name} sends numbers again.", signals=(name,)))
        self._sends_nan = bool(lost[-1])
