"""A study's inertial sensors, on the cameras' clock if the trial has motion."""

from dataclasses import dataclass, replace
from pathlib import PurePath

from nmsgarment.errors import InputError, concerning
from nmsgarment.inertial import clock, orientations, sensors, tilt
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.notes import Note, each_once
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import IMU, TrialEntry, listed
from nmsgarment.study.recordings.access import Recordings

_SETTLING_S = 6.0  # read beyond a window, for the filter that finds gravity
_SAME_CLOCK_S = 0.03  # a smaller offset may be the soft tissue's


@dataclass(frozen=True)
class Wearables:
    """One trial's inertial sensors, on the trial's clock.

    Attributes
    ----------
    tilted : TimeSeries
        As `tilt.tilted` gives them.
    start_s : float
        When the files' first sample is.
    notes : list of Note
    emg_offsets_s : dict of str to float
        For each source of EMG that was recorded with the sensors, the offset that puts it on that clock too.
    """

    tilted: TimeSeries
    start_s: float
    notes: list[Note]
    emg_offsets_s: dict[str, float]


def read(recordings: Recordings, names: list[str], side: str) -> tuple[TimeSeries, list[Note]]:
    """Read the inertial sensors in these files, on their own clock, and return them with notes."""
    streams, notes = _streams(recordings, names)
    with concerning(recordings.path(names[0])):
        if not streams:
            raise InputError("it holds no analog channels", "Name the file of the inertial sensors.")
        found, own_notes = sensors.of_streams(streams, side, recordings.config.imu)
    return found, each_once(notes + own_notes)


def _streams(recordings: Recordings, names: list[str]) -> tuple[list[TimeSeries], list[Note]]:
    """Gather the files' channels. With several files, each name is joined to its file's, which may tell the segment."""
    streams, notes = [], []
    for name in names:
        file = recordings.read(name)
        stem = PurePath(name.replace("\\", "/")).stem
        prefix = f"{stem} / " if len(names) > 1 else ""
        for series in file.analogs:
            streams.append(replace(series, channels=tuple(prefix + label for label in series.channels)))
        notes += file.typed_notes
    return streams, notes


def standing(recordings: Recordings, side: str) -> TimeSeries | None:
    """Return the sensors of the subject's standing trial as `tilt.tilted` gives them, or None if there is none."""
    subject = recordings.config.subject
    names = listed(subject.static_imu) if subject else []
    if not names:
        return None
    found, _ = read(recordings, names, side)
    return tilt.tilted(found)


def of_trial(
    recordings: Recordings, entry: TrialEntry, side: str, segments: TimeSeries | None, cutoff_hz: float | None
) -> Wearables:
    """Read a trial's sensors, and put them on its clock: as stated, by the markers, or by the EMG's trigger.

    `segments` is the `turning` of the trial's markers, which were low-passed at `cutoff_hz`.
    """
    names = entry.files_of(IMU)
    emg_offsets_s = {}
    with concerning(recordings.path(names[0]), trial=entry.name):
        found, notes = read(recordings, names, side)
        stated = recordings.clocks.of(entry, IMU)
        if stated:
            found = stated.move(found)
        elif segments and cutoff_hz:
            offset = _offset(found, segments, cutoff_hz)
            if offset:
                worn = _worn_with(recordings, entry, found, segments)
                emg_offsets_s = {source: offset.seconds for source in worn if not recordings.clocks.of(entry, source)}
                found = replace(found, start_s=found.start_s + offset.seconds)
                notes += _on_offset(offset, list(emg_offsets_s))
        elif recordings.config.sync and entry.offset_s is None:
            found = _moved_with_emg(recordings, entry, found)
        recordings.cut(found, entry)  # which refuses a window outside it
        notes += sensors.on_dropouts(found.crop(*entry.window))
        _check_convention(recordings, names, side, found, segments)
        tilted = tilt.tilted(found.crop(*recordings.span_s(entry, _SETTLING_S)))
        if not complete(tilted.select(NEEDED).crop(*entry.window).data).any():
            raise InputError(f"it has no unbroken data in trial '{entry.name}'", "Choose another `window_s`.")
    return Wearables(tilted, found.start_s, notes, emg_offsets_s)


def _check_convention(
    recordings: Recordings, names: list[str], side: str, found: TimeSeries, segments: TimeSeries | None
) -> None:
    """Check the convention of any orientations, unless the study states it. `found` is on the trial's clock."""
    settings = recordings.config.imu
    if settings.orientations:
        return
    streams, _ = _streams(recordings, names)
    if not sensors.are_orientations(streams, side, settings):
        return

    def measured_in(convention: str) -> TimeSeries:
        measured, _ = sensors.of_streams(streams, side, settings.model_copy(update={"orientations": convention}))
        return replace(measured, start_s=found.start_s)

    orientations.check(measured_in, segments)


def _offset(found: TimeSeries, segments: TimeSeries, cutoff_hz: float) -> clock.Offset | None:
    """Find the sensors' offset from the cameras' clock. Return None if they seem to be on it."""
    overlaps = min(found.end_s, segments.end_s) > max(found.start_s, segments.start_s)
    offset = clock.find(found, segments, cutoff_hz)
    if offset is None:
        if overlaps:  # the check against the markers tells more exactly what is wrong
            return None
        remedy = "Check that it is of this trial and this leg, or give the trial an `offset_s`."
        raise InputError("it is on another clock, and its shank never turns as the markers show", remedy)
    least_s = min(abs(offset.seconds), abs(offset.seconds + (offset.rival_s or 0)))
    return None if overlaps and least_s < _SAME_CLOCK_S else offset


def _on_offset(offset: clock.Offset, moved: list[str]) -> list[Note]:
    """Tell the user of the offset, and of the sources of EMG that are `moved` with the sensors."""
    what = " and the ".join(["inertial sensors", *(f"{source} EMG" for source in moved)])
    message = f"By the shank's angular speed, the cameras' 0 s is {-offset.seconds:.3f} s on the clock of the {what}."
    notes = [Note("clock-aligned", message, signals=(IMU, *moved))]
    if offset.rival_s:
        message = f"Another offset, {offset.rival_s:+.2f} s from that, fits nearly as well."
        remedy = "Record a start from standing, or give `offset_s`."
        notes.append(Note("clock-ambiguous", message, remedy, signals=(IMU, *moved)))
    return notes


def _moved_with_emg(recordings: Recordings, entry: TrialEntry, found: TimeSeries) -> TimeSeries:
    """Move the sensors by the trigger of the EMG that was recorded on their clock, if there is one."""
    for source in _worn_with(recordings, entry, found, None):
        shared = recordings.clocks.of(entry, source)
        if shared:
            return shared.move(found)
    return found


def _worn_with(recordings: Recordings, entry: TrialEntry, found: TimeSeries, cameras: TimeSeries | None) -> list[str]:
    """List the sources of EMG that start and end with the sensors, rather than with the cameras."""
    sources = []
    candidates = [*entry.garment, BIPOLAR] if entry.emg else list(entry.garment)
    for source in candidates:
        names = entry.files_of(source)
        if names in ([entry.motion], [entry.forces]):
            continue
        start_s, end_s = recordings.extent_s(names[0])
        apart_s = [abs(other.start_s - start_s) + abs(other.end_s - end_s) for other in (found, cameras) if other]
        if apart_s[0] <= min(apart_s) and min(end_s, found.end_s) > max(start_s, found.start_s):
            sources.append(source)
    return sources
