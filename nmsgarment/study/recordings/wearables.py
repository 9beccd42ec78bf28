"""A study's inertial sensors, on the cameras' clock if the trial has motion."""

from dataclasses import dataclass, replace
from pathlib import PurePath

from nmsgarment.errors import InputError, concerning
from nmsgarment.inertial import clock, sensors, tilt
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import IMU, TrialEntry, listed
from nmsgarment.study.recordings.access import Recordings

_SETTLING_S = 6.0  # read beyond a window, for the filter that finds gravity
_SAME_CLOCK_S = 0.03  # a smaller offset may be the soft tissue's


@dataclass(frozen=True)
class Wearables:
    tilted: TimeSeries
    start_s: float  # of the files' first sample, on the trial's clock
    notes: list[Note]


def read(recordings: Recordings, names: list[str], side: str) -> tuple[TimeSeries, list[Note]]:
    """As recorded, with notes. A channel's name is joined to its file's, which may tell the segment."""
    streams, notes = [], []
    for name in names:
        file, stem = recordings.read(name), PurePath(name.replace("\\", "/")).stem
        streams += [
            replace(s, channels=tuple(f"{stem} / {c}" if len(names) > 1 else c for c in s.channels))
            for s in file.analogs
        ]
        notes += file.typed_notes
    with concerning(recordings.path(names[0])):
        if not streams:
            raise InputError("it holds no analog channels", "Name the file of the inertial sensors.")
        found, own_notes = sensors.of_streams(streams, side, recordings.config.imu)
    return found, list(dict.fromkeys(notes + own_notes))


def standing(recordings: Recordings, side: str) -> TimeSeries | None:
    subject = recordings.config.subject
    if not (names := listed(subject.static_imu if subject else None)):
        return None
    return tilt.tilted(read(recordings, names, side)[0])


def of_trial(
    recordings: Recordings, entry: TrialEntry, side: str, segments: TimeSeries | None, cutoff_hz: float | None
) -> Wearables:
    """`segments` is the `turning` of its markers. EMG that was recorded with the sensors is moved with them."""
    names = entry.files_of(IMU)
    found, notes = read(recordings, names, side)
    with concerning(recordings.path(names[0])):
        if stated := recordings.clocks.of(entry, IMU):
            found = stated.move(found)
        elif segments and cutoff_hz:
            offset_s, moved_notes = _aligned(recordings, entry, found, segments, cutoff_hz)
            found, notes = replace(found, start_s=found.start_s + offset_s), notes + moved_notes
        elif recordings.config.sync and entry.offset_s is None:  # the EMG's trigger serves sensors on its clock too
            clocks = (recordings.clocks.of(entry, source) for source in _worn_with(recordings, entry, found, None))
            found = shared.move(found) if (shared := next(filter(None, clocks), None)) else found
        recordings.cut(found, entry)  # which refuses a window outside it
        tilted = tilt.tilted(found.crop(*recordings.span_s(entry, _SETTLING_S)))
        if not complete(tilted.select(NEEDED).crop(*entry.window).data).any():
            raise InputError(f"it has no unbroken data in trial '{entry.name}'", "Choose another `window_s`.")
    return Wearables(tilted, found.start_s, notes)


def _aligned(
    recordings: Recordings, entry: TrialEntry, found: TimeSeries, segments: TimeSeries, cutoff_hz: float
) -> tuple[float, list[Note]]:
    overlaps = min(found.end_s, segments.end_s) > max(found.start_s, segments.start_s)
    if (offset := clock.find(found, segments, cutoff_hz)) is None:
        if overlaps:  # the check against the markers tells more exactly what is wrong
            return 0.0, []
        remedy = "Check that it is of this trial and this leg, or give the trial an `offset_s`."
        raise InputError("it is on another clock, and its shank never turns as the markers show", remedy)
    if overlaps and min(abs(offset.seconds), abs(offset.seconds + (offset.rival_s or 0))) < _SAME_CLOCK_S:
        return 0.0, []
    moved = [s for s in _worn_with(recordings, entry, found, segments) if not recordings.clocks.of(entry, s)]
    for source in moved:
        recordings.clocks.align(entry, source, offset.seconds)
    what = " and the ".join(["inertial sensors", *(f"{source} EMG" for source in moved)])
    message = f"By the shank's angular speed, the cameras' 0 s is {-offset.seconds:.3f} s on the clock of the {what}."
    notes = [Note("clock-aligned", message, signals=(IMU, *moved))]
    if offset.rival_s:
        message = f"Another offset, {offset.rival_s:+.2f} s from that, fits nearly as well."
        remedy = "Record a start from standing, or give `offset_s`."
        notes.append(Note("clock-ambiguous", message, remedy, signals=(IMU, *moved)))
    return offset.seconds, notes


def _worn_with(recordings: Recordings, entry: TrialEntry, found: TimeSeries, cameras: TimeSeries | None) -> list[str]:
    """The sources of EMG that start and end with the sensors, rather than with the cameras."""
    sources = []
    for source in [*entry.garment, *[BIPOLAR] * bool(entry.emg)]:
        if (names := entry.files_of(source)) in ([entry.motion], [entry.forces]):
            continue
        start_s, end_s = recordings.extent_s(names[0])
        apart_s = [abs(other.start_s - start_s) + abs(other.end_s - end_s) for other in (found, cameras) if other]
        if apart_s[0] <= min(apart_s) and min(end_s, found.end_s) > max(start_s, found.start_s):
            sources.append(source)
    return sources
