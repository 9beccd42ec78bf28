"""From stamped samples to stamped estimates. It knows nothing of sockets, and is told the time."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live.donning_check import DonningCheck
from nmsgarment.live.frames import FramePipeline, Quality, end_of
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.lsl import Described
from nmsgarment.live.recorder import Recorder
from nmsgarment.live.track import Track
from nmsgarment.live.wiring import Wire
from nmsgarment.notes import Note
from nmsgarment.skeleton.coordinates import Coordinate

NAME = "nmsgarment"
PATIENCE_S = 0.3  # for samples that are late
_SHOWN_FRAMES, _SHOWN_NOTES = 1000, 12
_CLOCKS_APART_S = 30.0

Pulled = Mapping[int, tuple[np.ndarray, np.ndarray]]  # by stream: samples, and their stamps in seconds


@dataclass(frozen=True)
class Parts:
    pipeline: FramePipeline
    leg: LiveLeg
    emg: Mapping[str, Wire]
    sensors: Mapping[str, Wire]
    streams: Sequence[Described]


class LiveSession:
    """A row of output is the torques, the muscles' forces, the `Quality`, and 1 outside the calibration."""

    def __init__(self, parts: Parts, donning: str, recorder: Recorder | None) -> None:
        self._parts, self._recorder, pipeline = parts, recorder, parts.pipeline
        self.used = sorted({wire.stream for wire in (*parts.emg.values(), *parts.sensors.values())})
        labels = (*pipeline.columns, *pipeline.muscles, "quality", "outside_calibration")
        units = ("N*m",) * len(pipeline.columns) + ("N",) * len(pipeline.muscles) + ("", "")
        self.output = Described(NAME, ENVELOPE_RATE_HZ, labels, units)
        rates_hz = {segment: parts.streams[wire.stream].rate_hz for segment, wire in parts.sensors.items()}
        self.check = DonningCheck(donning, parts.pipeline.sources, parts.leg, rates_hz)
        self.stalled: set[int] = set()
        self.frame, self.heard_s = 1, -math.inf
        self._early: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {index: [] for index in self.used}
        self._tracks: dict[int, Track] = {}
        self._origin_s = self._wall_origin_s = 0.0
        self._shown: deque[np.ndarray] = deque(maxlen=_SHOWN_FRAMES)
        self._notes: deque[str] = deque(maxlen=_SHOWN_NOTES)

    @property
    def has_started(self) -> bool:
        return bool(self._tracks)

    @property
    def elapsed_s(self) -> float:
        return (self.frame - 1) / ENVELOPE_RATE_HZ

    def advance(self, pulled: Pulled, now_s: float) -> tuple[np.ndarray, np.ndarray, list[Note]]:
        """The rows that are due, their stamps, and notes. `now_s` was read before the pull.

        A frame is due once every stream has covered it, or when patience is over. It then has no estimate.
        """
        if any(len(stamps_s) for _, stamps_s in pulled.values()):
            self.heard_s = now_s
        rows, notes, first = [], list[Note](), self.frame
        self._receive(pulled if self._tracks else self._start(pulled, now_s), notes)
        overdue = (now_s - self._wall_origin_s - PATIENCE_S) * ENVELOPE_RATE_HZ
        while self._tracks:
            lacking = {i for i, track in self._tracks.items() if track.end < end_of(self.frame, track.rate_hz)}
            if lacking and self.frame > overdue:
                break
            said = [
                Note("stream-stalled", f"Stream {self._parts.streams[i].name} has stalled. No torque is given.")
                for i in lacking - self.stalled
            ]
            said += [
                Note("stream-back", f"Stream {self._parts.streams[i].name} is back.") for i in self.stalled - lacking
            ]
            self.stalled = lacking
            rows.append(self._row(said))
            notes += [replace(note, message=f"{self.frame / ENVELOPE_RATE_HZ:.2f} s: {note.message}") for note in said]
            self.frame += 1
        self._shown.extend(row[[*range(len(self._parts.pipeline.columns)), -2, -1]] for row in rows)
        self._notes.extend(map(str, notes))
        stamps_s = self._origin_s + np.arange(first, self.frame) / ENVELOPE_RATE_HZ
        return np.reshape(rows, (-1, len(self.output.labels))), stamps_s, notes

    def state(self, now_s: float) -> dict[str, Any]:
        """For the page. NaN is None, as JSON has no other way."""
        shown = np.reshape(self._shown, (-1, len(self._parts.pipeline.columns) + 2))
        torque_nm = shown[:, :-2].T.round(1)
        sources = [
            {
                "name": stream.name,
                "rows": stream.garment.layout.rows if stream.garment else 0,
                "muscles": stream.muscles,
                "bad": stream.bad.tolist(),
                "level_uv": np.nan_to_num(1e6 * stream.level_v).round(1).tolist(),
                "stalled": self._parts.emg[stream.name].stream in self.stalled,
            }
            for stream in self._parts.pipeline.sources
        ]
        return {
            "time_s": self.elapsed_s,
            "delay_s": now_s - self._wall_origin_s - self.elapsed_s if self._tracks else 0,
            "joints": [Coordinate.named(column).words for column in self._parts.pipeline.columns],
            "torque_nm": np.where(np.isnan(torque_nm), np.array(None), torque_nm).tolist(),
            "quality": int(shown[-1, -2]) if len(shown) else 0,
            "outside": bool(len(shown) and shown[-1, -1] == 1),
            "checked": self.check.is_done,
            "streams": [{"name": self._parts.streams[i].name, "stalled": i in self.stalled} for i in self.used],
            "sources": sources,
            "notes": list(self._notes),
        }

    def _start(self, pulled: Pulled, now_s: float) -> Pulled:
        """Time 0 is the first at which all streams have samples. Returns what has come so far, once it is known."""
        for index, part in pulled.items():
            if len(part[1]):
                self._early[index] = [*self._early[index][-1000:], part]
        if not all(self._early.values()):
            return {}
        whole = {
            i: (np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))
            for i, parts in self._early.items()
        }
        latest_s = [stamps_s[-1] for _, stamps_s in whole.values()]
        if np.ptp(latest_s) > _CLOCKS_APART_S:
            raise InputError(
                f"the streams' clocks are {np.ptp(latest_s):.0f} s apart", "Stamp all with Lab Streaming Layer's clock."
            )
        self._origin_s = max(stamps_s[0] for _, stamps_s in whole.values())
        self._wall_origin_s, self._early = now_s - (min(latest_s) - self._origin_s), {}
        for index in whole:
            stream = self._parts.streams[index]
            self._tracks[index] = Track(stream.rate_hz, len(stream.labels), self._origin_s)
        return whole

    def _receive(self, pulled: Pulled, notes: list[Note]) -> None:
        """All that comes is recorded, also if it is too late for an estimate."""
        for index, (samples, stamps_s) in pulled.items():
            track = self._tracks[index]
            for rows in track.add(samples, stamps_s) if len(stamps_s) else ():
                if self._recorder:
                    for add, wires in (
                        (self._recorder.add_emg, self._parts.emg),
                        (self._recorder.add_sensor, self._parts.sensors),
                    ):
                        for name in (name for name, wire in wires.items() if wire.stream == index):
                            add(name, wires[name].read(rows))
            if track.dropped_s:
                lost = (
                    f"Stream {self._parts.streams[index].name} dropped {1000 * sum(track.dropped_s):.0f} ms of samples."
                )
                notes.append(Note("samples-dropped", f"{self.elapsed_s:.2f} s: {lost}"))
                track.dropped_s.clear()
        while self._recorder and self._recorder.faults:
            notes.append(self._recorder.faults.pop())

    def _row(self, notes: list[Note]) -> np.ndarray:
        parts = self._parts
        taken = {
            index: track.take(
                end_of(self.frame - 1, track.rate_hz) * (self.frame > 1), end_of(self.frame, track.rate_hz)
            )
            for index, track in self._tracks.items()
        }
        emg, sensors = (
            {name: wire.read(taken[wire.stream]) for name, wire in wires.items()}
            for wires in (parts.emg, parts.sensors)
        )
        self.check.step(emg, sensors, notes)
        said: list[Note] = []
        frame = parts.pipeline.step(emg, parts.leg.step(sensors, notes), said)
        quality = frame.quality
        # Nothing that is held is sent, and the angles of sensors that are not placed yet mean nothing.
        unsaid = ("input-held", "beyond-geometry") if self.check.is_wrong else ("input-held",)
        notes += [note for note in said if note.code not in unsaid]
        if quality == Quality.NONE or self.check.is_wrong or self.stalled:
            return np.append(np.full(len(self.output.labels) - 2, np.nan), [Quality.NONE, 0])
        if not (self.check.is_done and parts.leg.is_settled):
            quality = Quality.DOUBTFUL
        return np.concatenate([frame.torque_nm, frame.force_n, [quality, frame.outside]])
