"""The `live` command: finding the streams, and pumping them through a session."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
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
    """`build` takes the rates of the EMG by source, and of the sensors by segment."""

    wanted: wiring.Wanted
    build: Callable[[Mapping[str, float], Mapping[str, float]], tuple[FramePipeline, LiveLeg]]
    donnings: tuple[int, int]  # the calibration's first, and one that it never had


@dataclass(frozen=True)
class Options:
    out: Path
    port: int = 0
    donning: str = "check"
    network: bool = False
    wait_s: float = 60.0
    seconds: float | None = None
    idle_s: float | None = None


def run(model: LiveModel, options: Options, say: Say) -> None:
    if options.donning not in MODES:
        raise InputError(f"--donning cannot be '{options.donning}'", suggest(options.donning, MODES))
    check_destination(options.out)
    recorder.check_unused(options.out)
    library = lsl.library(network=options.network)
    with ExitStack() as stack:
        stop, shown = stack.enter_context(_stopping()), stack.enter_context(page.served(options.port))
        stack.enter_context(one_thread())
        say(f"Page: {shown.url}")
        resolver = library.ContinuousResolver()
        if not (found := _find(library, resolver, model.wanted, options, stop, shown)):
            return
        inlets, (emg, sensors, notes) = found
        streams = [inlet.described for inlet in inlets]
        rates_hz = [{name: streams[wire.stream].rate_hz for name, wire in wires.items()} for wires in (emg, sensors)]
        parts = Parts(*model.build(*rates_hz), emg, sensors, streams)
        saved = recorder.Recorder(options.out, model.wanted, *rates_hz)
        stack.callback(saved.close)
        session = LiveSession(parts, options.donning, saved)
        outlet = lsl.outlet(library, session.output, "Torque")
        names = ", ".join(streams[index].name for index in session.used)
        for line in [*notes, f"Reading {names}, and publishing the stream {NAME}. Ctrl-C ends it."]:
            say(str(line))

        shown_s = saved_s = 0.0
        while not (stop.is_set() or _is_over(session, options, library.local_clock())):
            now_s = library.local_clock()
            rows, stamps_s, notes = session.advance({index: inlets[index].pull() for index in session.used}, now_s)
            for row, stamp_s in zip(rows, stamps_s, strict=True):
                outlet.push_sample(row, stamp_s)
            for note in notes:
                say(str(note))
            if now_s > shown_s + _SHOW_S:
                shown.state, shown_s = session.state(now_s), now_s
            if now_s > saved_s + _SAVE_S:
                _keep(saved, model, session, options)
                saved_s = now_s
                for index in session.stalled if session.has_started else session.used:
                    inlets[index].reconnect(resolver.results())
            time.sleep(_POLL_S)
        notes = []
        session.check.finish(notes)
        _keep(saved, model, session, options)
        for line in [*notes, f"Recording: {options.out / recorder.STUDY}"]:
            say(str(line))


def _keep(saved: recorder.Recorder, model: LiveModel, session: LiveSession, options: Options) -> None:
    saved.flush()
    with suppress(OSError):  # the study as it was last written stays
        saved.describe(model.donnings[session.check.has_corrected or options.donning == "new"])


def _is_over(session: LiveSession, options: Options, now_s: float) -> bool:
    is_idle = options.idle_s is not None and session.has_started and now_s - session.heard_s > options.idle_s
    return is_idle or (options.seconds is not None and session.elapsed_s >= options.seconds)


def _find(
    library: ModuleType, resolver: Any, wanted: wiring.Wanted, options: Options, stop: threading.Event, shown: page.Page
) -> tuple[list[lsl.Inlet], tuple[dict[str, wiring.Wire], dict[str, wiring.Wire], list[Note]]] | None:
    """Once two looks in a row have shown the same streams, so that an optional sensor is not missed."""
    inlets: dict[str, lsl.Inlet] = {}
    deadline_s, before = time.monotonic() + options.wait_s, None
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
        try:
            wires = wiring.connect(wanted, [inlet.described for inlet in present])
        except InputError as error:
            seen = ", ".join(inlet.described.name for inlet in present) or "none"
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
    """Ctrl-C and a request to terminate end the session in order."""
    stop = threading.Event()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
