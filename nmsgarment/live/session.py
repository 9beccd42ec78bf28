"""From stamped samples to stamped estimates. It knows nothing of sockets, and is told the time."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live.donning_check import DonningCheck
from nmsgarment.live.feed import Feed, Part
from nmsgarment.live.frames import FramePipeline, LiveFrame, Quality, end_of
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.lsl import Described
from nmsgarment.live.recorder import Recorder
from nmsgarment.live.source import LiveSource
from nmsgarment.live.wiring import Wanted, Wire, connect
from nmsgarment.notes import Note

NAME = "nmsgarment"
PATIENCE_S = 0.3  # for samples that are late
_SHOWN_FRAMES, _SHOWN_NOTES = 1000, 12
_EARLY_CHUNKS = 1000  # that are kept of one stream while the others have not begun
_CLOCKS_APART_S = 30.0

Chunk = tuple[np.ndarray, np.ndarray]  # samples, and their stamps in seconds
Pulled = Mapping[int, Chunk]  # by stream


@dataclass(frozen=True)
class Parts:
    """What a session is made of. `emg` is by source and `sensors` by segment, and each wire names one of `streams`."""

    pipeline: FramePipeline
    leg: LiveLeg
    emg: Mapping[str, Wire]
    sensors: Mapping[str, Wire]
    streams: Sequence[Described]

    def wires(self, stream: int) -> dict[Part, Wire]:
        """Return the wires of that stream."""
        kinds = {"emg": self.emg, "sensor": self.sensors}
        return {(kind, name): wire for kind, of in kinds.items() for name, wire in of.items() if wire.stream == stream}


class Due(NamedTuple):
    """The rows of output that have come due, their stamps, and the notes on them."""

    rows: np.ndarray
    stamps_s: np.ndarray
    notes: list[Note]


class LiveSession:
    """One run of `live`. A row of output is the torques, the muscles' forces, the `Quality`, and 1 outside calibration.

    Attributes
    ----------
    used : list of int
        The streams that it reads.
    stalled : set of int
        Those that lacked the latest frame.
    output : Described
        The stream that it gives.
    heard_s : float
        When samples last came.
    """

    def __init__(self, parts: Parts, donning: str, recorder: Recorder | None) -> None:
        self._parts, self._recorder = parts, recorder
        pipeline = parts.pipeline
        self.used = sorted({wire.stream for wire in (*parts.emg.values(), *parts.sensors.values())})
        labels = (*pipeline.columns, *pipeline.muscles, "quality", "outside_calibration")
        units = ("N*m",) * len(pipeline.columns) + ("N",) * len(pipeline.muscles) + ("", "")
        self.output = Described(NAME, ENVELOPE_RATE_HZ, labels, units)
        rates_hz = {segment: parts.streams[wire.stream].rate_hz for segment, wire in parts.sensors.items()}
        self.check = DonningCheck(donning, pipeline.sources, parts.leg, rates_hz)
        self.stalled: set[int] = set()
        self.heard_s = -math.inf
        self._frame = 1
        self._early: dict[int, deque[Chunk]] = {index: deque(maxlen=_EARLY_CHUNKS) for index in self.used}
        self._feeds: dict[int, Feed] = {}
        self._unusable: set[int] = set()  # streams that came back in a form that the model cannot read
        self._origin_s = 0.0  # of the frames, on the streams' clock
        self._wall_origin_s = 0.0  # the same on the caller's clock
        self._no_estimate = LiveFrame(
            np.full(len(pipeline.columns), np.nan), np.full(len(pipeline.muscles), np.nan), Quality.NONE, False
        )
        self._shown: deque[LiveFrame] = deque(maxlen=_SHOWN_FRAMES)
        self._notes: deque[Note] = deque(maxlen=_SHOWN_NOTES)

    @property
    def has_started(self) -> bool:
        """Whether every stream has had samples."""
        return bool(self._feeds)

    @property
    def elapsed_s(self) -> float:
        """The time of the latest frame."""
        return (self._frame - 1) / ENVELOPE_RATE_HZ

    def advance(self, pulled: Pulled, now_s: float) -> Due:
        """Take what has come, and estimate the frames that are due. `now_s` was read before the pull.

        A frame is due once every stream has covered it, or when patience is over. It then has no estimate.
        """
        pulled = {index: chunk for index, chunk in pulled.items() if index not in self._unusable}
        if any(len(stamps_s) for _, stamps_s in pulled.values()):
            self.heard_s = now_s
        notes = self._receive(pulled if self._feeds else self._start(pulled, now_s))
        overdue = (now_s - self._wall_origin_s - PATIENCE_S) * ENVELOPE_RATE_HZ
        rows, stamps_s = [], []
        while self._feeds:
            lacking = self._lacking()
            if lacking and self._frame > overdue:
                break
            if lacking:
                notes += self._settled(lacking)
                lacking = self._lacking()
            said = self._on_stalls(lacking)
            self.stalled = lacking
            frame = self._estimate(said)
            self._shown.append(frame)
            rows.append([*frame.torque_nm.tolist(), *frame.force_n.tolist(), frame.quality, frame.outside])
            self._frame += 1
            stamps_s.append(self._origin_s + self.elapsed_s)
            notes += map(self._timed, said)
        self._notes.extend(notes)
        return Due(np.array(rows, float).reshape(-1, len(self.output.labels)), np.array(stamps_s), notes)

    def describe_anew(self, index: int, streams: Sequence[Described], wanted: Wanted) -> list[Note]:
        """Wire a stream again that has come back. `streams` are all of them, as they now describe themselves."""
        before, now = self._parts.streams[index], streams[index]
        try:
            emg, sensors, _ = connect(wanted, streams)
            parts = replace(self._parts, emg=emg, sensors=sensors, streams=streams)
            if now.rate_hz != before.rate_hz or parts.wires(index).keys() != self._parts.wires(index).keys():
                raise InputError(f"it now has {now.rate_hz:g} Hz, or other sources", "Start it as it was.")
        except InputError as error:
            self._unusable.add(index)
            message = f"Stream {now.name} has come back in another form, and is not read: {error.cause}."
            notes = [Note("stream-stalled", message, error.remedy, signals=(now.name,))]
        else:
            self._unusable.discard(index)
            self._parts = parts
            if self._feeds:
                self._feeds[index].rewire(now, parts.wires(index))
            else:
                self._early[index].clear()
            is_the_same = (now.labels, now.units) == (before.labels, before.units)
            message = f"Stream {now.name} has come back with other channels or units, which are read anew."
            notes = [] if is_the_same else [Note("stream-back", message, signals=(now.name,))]
        notes = [self._timed(note) for note in notes]
        self._notes.extend(notes)
        return notes

    def state(self, now_s: float) -> dict[str, Any]:
        """Describe the session for its page. NaN is None, as JSON has no other way."""
        parts = self._parts
        joints = parts.pipeline.joints
        torque_nm = np.reshape([frame.torque_nm for frame in self._shown], (-1, len(joints))).T.round(1)
        latest = self._shown[-1] if self._shown else self._no_estimate
        return {
            "time_s": self.elapsed_s,
            "delay_s": now_s - self._wall_origin_s - self.elapsed_s if self._feeds else 0,
            "joints": [joint.words for joint in joints],
            "shown": [{"sign": joint.shown_sign, "positive": joint.opposite} for joint in joints],
            "torque_nm": np.where(np.isnan(torque_nm), np.array(None), torque_nm).tolist(),
            "quality": int(latest.quality),
            "outside": latest.outside,
            "checked": self.check.is_done,
            "streams": [{"name": parts.streams[i].name, "stalled": i in self.stalled} for i in self.used],
            "sources": [self._state_of(source) for source in parts.pipeline.sources],
            "notes": [str(note) for note in self._notes],
        }

    def _state_of(self, source: LiveSource) -> dict[str, Any]:
        return {
            "name": source.name,
            "rows": source.garment.layout.rows if source.garment else 0,
            "muscles": source.muscles,
            "bad": source.bad.tolist(),
            "level_uv": np.nan_to_num(1e6 * source.level_v).round(1).tolist(),
            "stalled": self._parts.emg[source.name].stream in self.stalled,
        }

    def _start(self, pulled: Pulled, now_s: float) -> Pulled:
        """Wait until all streams have samples, and make that time 0. Return what has come by then, or nothing."""
        for index, (samples, stamps_s) in pulled.items():
            if len(stamps_s):
                self._early[index].append((samples, stamps_s))
        if not all(self._early.values()):
            return {}
        whole = {}
        for index, chunks in self._early.items():
            samples_of, stamps_of = zip(*chunks, strict=True)
            whole[index] = np.concatenate(samples_of), np.concatenate(stamps_of)
        latest_s = [stamps_s[-1] for _, stamps_s in whole.values()]
        if np.ptp(latest_s) > _CLOCKS_APART_S:
            cause = f"the streams' clocks are {np.ptp(latest_s):.0f} s apart"
            raise InputError(cause, "Stamp all with Lab Streaming Layer's clock.")
        self._origin_s = float(max(stamps_s[0] for _, stamps_s in whole.values()))
        self._wall_origin_s = now_s - (min(latest_s) - self._origin_s)
        self._early = {}
        for index in whole:
            self._feeds[index] = Feed(self._parts.streams[index], self._parts.wires(index), self._origin_s)
        return whole

    def _receive(self, pulled: Pulled) -> list[Note]:
        """Put the new samples on their tracks, and record them even if they are too late. Report any gaps."""
        notes: list[Note] = []
        for index, (samples, stamps_s) in pulled.items():
            feed = self._feeds[index]
            self._record(feed, feed.add(samples, stamps_s, notes))
            notes += feed.on_gaps()
        notes = [self._timed(note) for note in notes]
        while self._recorder and self._recorder.faults:
            notes.append(self._recorder.faults.pop())
        return notes

    def _lacking(self) -> set[int]:
        """Return the streams that have not covered the present frame."""
        return {i for i, feed in self._feeds.items() if feed.track.end < end_of(self._frame, feed.track.rate_hz)}

    def _settled(self, lacking: set[int]) -> list[Note]:
        """Stop waiting for late samples to catch up, if the present frame is overdue even by their own stamps."""
        notes: list[Note] = []
        for feed in (self._feeds[index] for index in lacking):
            if feed.track.waits_until < end_of(self._frame, feed.track.rate_hz):
                self._record(feed, feed.track.settle())
                notes += map(self._timed, feed.on_gaps())
        return notes

    def _record(self, feed: Feed, blocks: Iterable[np.ndarray]) -> None:
        """Go through a stream's new rows, and write the channels of every source and sensor in them."""
        for rows in blocks:
            if self._recorder:
                for (kind, name), values in feed.split(rows).items():
                    add = self._recorder.add_emg if kind == "emg" else self._recorder.add_sensor
                    add(name, values)

    def _on_stalls(self, lacking: set[int]) -> list[Note]:
        """Name the streams that lack this frame and had the last, and those the other way round."""
        notes = []
        for index in lacking - self.stalled:
            name = self._parts.streams[index].name
            notes.append(Note("stream-stalled", f"Stream {name} has stalled. No torque is given.", signals=(name,)))
        for index in self.stalled - lacking:
            name = self._parts.streams[index].name
            notes.append(Note("stream-back", f"Stream {name} is back.", signals=(name,)))
        return notes

    def _estimate(self, notes: list[Note]) -> LiveFrame:
        """Take the present frame's samples from the tracks, and estimate it as far as it can be trusted."""
        parts = self._parts
        taken: dict[Part, np.ndarray] = {}
        for feed in self._feeds.values():
            track = feed.track
            first = end_of(self._frame - 1, track.rate_hz) if self._frame > 1 else 0
            taken |= feed.split(track.take(first, end_of(self._frame, track.rate_hz)))
        emg = {source: taken["emg", source] for source in parts.emg}
        sensors = {segment: taken["sensor", segment] for segment in parts.sensors}
        self.check.step(emg, sensors, notes)
        said: list[Note] = []
        frame = parts.pipeline.step(emg, parts.leg.step(sensors, notes, is_placed=self.check.is_done), said)
        # Nothing that is held is sent, and the angles of sensors that are not placed yet mean nothing.
        unsaid = ("input-held", "beyond-geometry") if self.check.is_wrong else ("input-held",)
        notes += [note for note in said if note.code not in unsaid]
        if frame.quality == Quality.NONE or self.check.is_wrong or self.stalled or parts.leg.has_slipped:
            return self._no_estimate
        if not (self.check.is_done and parts.leg.is_settled) or any(feed.is_slow for feed in self._feeds.values()):
            return replace(frame, quality=Quality.DOUBTFUL)
        return frame

    def _timed(self, note: Note) -> Note:
        """Put the session's present time on a note."""
        now_s = self.elapsed_s
        return replace(note, message=f"{now_s:.2f} s: {note.message}", spans_s=((now_s, now_s),))
