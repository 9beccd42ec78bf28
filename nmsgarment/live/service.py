"""The `live` command: finding the streams, and pumping them through a session."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from nmsgarment.errors import InputError, suggest
from nmsgarment.live import lsl, page, recorder, wiring
from nmsgarment.live.donning_check import MODES
from nmsgarment.live.frames import FramePipeline
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.session import NAME, LiveSession, Parts
from nmsgarment.notes import Note
from nmsgarment.runtime.files import check_destination
from nmsgarment.runtime.threads import one_thread

_POLL_S, _SHOW_S, _SAVE_S = 0.002, 0.1, 1.0

Say = Callable[[str], None]


@dataclass(frozen=True)
class LiveModel:
    """A model that is ready for streams.

    `build` takes the rates of the EMG by source, and those of the sensors by segment.
    """

    wanted: wiring.Wanted
    build: Callable[[Mapping[str, float], Mapping[str, float]], tuple[FramePipeline, LiveLeg]]
    donnings: tuple[int, int]  # the calibration's first, and one that it never had


@dataclass(frozen=True)
class Options:
    """The options of the command, which docs/live.md describes."""

    out: Path
    port: int = 0
    donning: str = "check"
    network: bool = False
    wait_s: float = 60.0
    seconds: float | None = None
    idle_s: float | None = None


def run(model: LiveModel, options: Options, say: Say) -> None:
    """Wait for the streams, and then estimate, publish, show and record until the session ends."""
    if options.donning not in MODES:
        raise InputError(f"--donning cannot be '{options.donning}'", suggest(options.donning, MODES))
    check_destination(options.out)
    recorder.check_unused(options.out)
    library = lsl.library(network=options.network)
    with _stopping() as stop, page.served(options.port) as shown, one_thread():
        say(f"Page: {shown.url}")
        resolver = library.ContinuousResolver()
        found = _find(library, resolver, model.wanted, options, stop, shown)
        if found is None:
            return
        inlets, (emg, sensors, notes) = found
        streams = _described(inlets, model.wanted)
        rates_hz = [{name: streams[wire.stream].rate_hz for name, wire in wires.items()} for wires in (emg, sensors)]
        parts = Parts(*model.build(*rates_hz), emg, sensors, streams)
        with closing(recorder.Recorder(options.out, model.wanted, *rates_hz)) as saved:
            session = LiveSession(parts, options.donning, saved)
            outlet = lsl.outlet(library, session.output, "Torque")
            _say_all(notes, say)
            names = ", ".join(streams[index].name for index in session.used)
            say(f"Reading {names}, and publishing the stream {NAME}. Ctrl-C ends it.")

            shown_s = saved_s = 0.0
            while not (stop.is_set() or _is_over(session, options, library.local_clock())):
                now_s = library.local_clock()
                due = session.advance({index: inlets[index].pull() for index in session.used}, now_s)
                for row, stamp_s in zip(due.rows, due.stamps_s, strict=True):
                    outlet.push_sample(row, stamp_s)
                _say_all(due.notes, say)
                if now_s > shown_s + _SHOW_S:
                    shown.state, shown_s = session.state(now_s), now_s
                if now_s > saved_s + _SAVE_S:
                    _keep(saved, model, session, options)
                    saved_s = now_s
                    for index in session.stalled if session.has_started else session.used:
                        others = [inlet.described for inlet in inlets if inlet is not inlets[index]]
                        if inlets[index].reconnect(resolver.results(), others):
                            _say_all(session.describe_anew(index, _described(inlets, model.wanted), model.wanted), say)
                time.sleep(_POLL_S)

            last_notes: list[Note] = []
            session.check.finish(last_notes)
            _keep(saved, model, session, options)
            _say_all(last_notes, say)
            say(f"Recording: {options.out / recorder.STUDY}")


def _described(inlets: list[lsl.Inlet], wanted: wiring.Wanted) -> list[lsl.Described]:
    return wiring.as_stated(wanted, [inlet.described for inlet in inlets])


def _say_all(notes: list[Note], say: Say) -> None:
    for note in notes:
        say(str(note))


def _keep(saved: recorder.Recorder, model: LiveModel, session: LiveSession, options: Options) -> None:
    """Make the recording whole on disk, as of a new donning if the session has corrected one."""
    saved.flush()
    as_calibrated, new = model.donnings
    with suppress(OSError):  # the study as it was last written stays
        saved.describe(new if session.check.has_corrected or options.donning == "new" else as_calibrated)


def _is_over(session: LiveSession, options: Options, now_s: float) -> bool:
    """Tell whether the session has lasted its `seconds`, or has been idle for too long."""
    is_idle = options.idle_s is not None and session.has_started and now_s - session.heard_s > options.idle_s
    return is_idle or (options.seconds is not None and session.elapsed_s >= options.seconds)


def _find(
    library: ModuleType, resolver: Any, wanted: wiring.Wanted, options: Options, stop: threading.Event, shown: page.Page
) -> tuple[list[lsl.Inlet], wiring.Wiring] | None:
    """Wait for streams that have all that the model needs, and return them with their wiring. None if stopped.

    Two looks in a row must show the same streams, so that an optional sensor is not missed.
    """
    inlets: dict[str, lsl.Inlet] = {}
    deadline_s = time.monotonic() + options.wait_s
    before = None
    while not stop.wait(0.5):
        offered = {
            s.uid(): s
            for s in resolver.results()
            if s.nominal_srate() and s.name() != NAME and s.channel_format() != library.cf_string
        }
        for uid in offered.keys() - inlets.keys():
            with suppress(library.util.LostError, library.util.TimeoutError):
                inlets[uid] = lsl.Inlet(library, offered[uid], network=options.network)
        present = [inlet for uid, inlet in inlets.items() if uid in offered]
        streams = _described(present, wanted)
        try:
            wires = wiring.connect(wanted, streams)
        except InputError as error:
            has_twins = any("#" in stream.name for stream in streams)
            seen = ", ".join(f"{s.name} ({s.source_id})" if has_twins else s.name for s in streams) or "none"
            seen = f"Streams {'on the network' if options.network else 'on this machine'}: {seen}."
            shown.state = {"notes": [f"So far, {error.cause}. {error.remedy}", seen]}
            if time.monotonic() > deadline_s:
                further = "" if options.network else " --network looks on other machines too."
                raise InputError(error.cause, f"{error.remedy} {seen}{further}") from error
        else:
            if before == offered.keys():
                return present, wires
        before = set(offered)
    return None


@contextmanager
def _stopping() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C or a request to terminate sets, so that the session ends in order."""
    stop = threading.Event()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
