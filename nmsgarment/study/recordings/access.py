"""A study's files, read and cut to its trials."""

import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from nmsgarment import io
from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.errors import InputError, StudyFileError, concerning
from nmsgarment.io import memory
from nmsgarment.io.text import on_code_page
from nmsgarment.notes import Note
from nmsgarment.runtime.files import sha256
from nmsgarment.runtime.memo import Memo
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.pulses import Clock
from nmsgarment.skeleton.markers import of_one_person
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.reading import default_name
from nmsgarment.study.config.schema import SHORTEST_S, StudyFile, SubjectTable, TrialEntry, fits, listed
from nmsgarment.study.recordings import columns, sensors
from nmsgarment.study.recordings.clocks import Clocks

LONG_S = 120.0  # from this length on, a recording is read in pieces
_PIECE_S = 30.0
_KEPT_BYTES = 300e6  # on disk
_KEPT_EMG_BYTES = 500e6
_MARGIN_S = 0.5  # read beyond a window, so that filters and muscles have settled inside it
_Table = TypeVar("_Table", TrialEntry, SubjectTable)


class Recordings:
    """Access to the files that a study names. It keeps what several stages need.

    `path` is the study file. `in_memory` holds, by name, data that stand in for files. Such a study has no file there.
    """

    def __init__(self, path: Path, config: StudyFile, in_memory: Mapping[str, io.Recording] | None = None) -> None:
        self.study_path = path
        self._folder = path.absolute().parent
        self._in_memory = in_memory or {}
        trials = [self._with_all_sensors(entry, "emg", "imu") for entry in config.trial]
        subject = self._with_all_sensors(config.subject, "static_imu") if config.subject else None
        self.config = config.model_copy(update={"trial": trials, "subject": subject})
        self._merged = lru_cache(maxsize=2)(lambda names: sensors.merged({name: self.read(name) for name in names}))
        self._read = lru_cache(maxsize=4)(lambda name: io.read(self.path(name), self.options(name)))
        self._kept: dict[Path, io.Recording] = {}
        self._motion_clocks: dict[str, TimeSeries] = {}  # by trial
        names = [entry.name for entry in config.trial]
        self.study_notes = (
            on_code_page(path.read_bytes(), names, "save the study as UTF-8") if in_memory is None else []
        )
        # Checked and cut to their trials, so that screening, fitting and predicting read each file once
        self.kept_emg: Memo[TrialEmg] = Memo(_KEPT_EMG_BYTES, lambda emg: emg.raw.data.nbytes)
        self.clocks = Clocks(config.sync, self.read_all, self.path)
        self._sha256 = lru_cache(maxsize=None)(self._hash)

    @property
    def subject_name(self) -> str:
        """The subject's `name`, or else what the study file is named after."""
        given = self.config.subject.name if self.config.subject else ""
        return given or (self.study_path.stem if self._in_memory else default_name(self.study_path))

    def _with_all_sensors(self, table: _Table, *keys: str) -> _Table:
        """Return the table with each pattern under these keys replaced by the files that fit it."""
        for key in keys:
            names = [name for pattern in listed(getattr(table, key)) for name in self._fitting(pattern)]
            value = names[0] if len(names) == 1 else names
            table = table.model_copy(update={key: value if names else None})
        return table

    def _fitting(self, pattern: str) -> list[str]:
        """List the files that fit a name with a *. A pattern that fits none stays, to be reported as a missing file."""
        written = Path(pattern.replace("\\", "/"))
        if "*" not in written.name:
            return [pattern]
        found = self.path(str(written.parent)).glob(written.name)
        return sorted((written.parent / path.name).as_posix() for path in found) or [pattern]

    def path(self, name: str) -> Path:
        """Return the path of a file that the study names, which is also how errors name it."""
        return Path(name) if name in self._in_memory else _as_on_disk(self._folder, name)

    def paths(self) -> list[Path]:
        """List the paths of the study file and of all that it names, which no result may replace."""
        return [self.study_path, *map(self.path, self.config.file_names)]

    def exists(self, name: str) -> bool:
        """Tell whether a name stands for a file on disk or for data in memory."""
        return name in self._in_memory or self.path(name).is_file()

    def options(self, name: str) -> io.FileOptions:
        """Return a file's options from [files]. Where several patterns fit, a later one takes precedence."""
        stated: dict[str, object] = {}
        for pattern, options in self.config.files.items():
            if fits(name, pattern):
                stated |= options.model_dump(exclude_unset=True)
        return io.FileOptions.model_validate(stated)

    def require(self, name: str) -> Path:
        """Return a file's path, and refuse one that is missing."""
        if not self.exists(name):
            remedy = f"Check the name in {self.study_path.name}. Paths are relative to that file."
            if not name.isprintable():
                remedy += " Put a path with \\ in 'single quotes'."
            raise StudyFileError("there is no such file", remedy, self.path(name))
        return self.path(name)

    def read(self, name: str) -> io.Recording:
        """Read a file that the study names.

        Files with markers are slow to read and are needed by several stages, so they stay in memory, up to a limit.
        """
        if name in self._in_memory:
            return self._in_memory[name]
        path = self.require(name)
        if path in self._kept:
            return self._kept[path]
        recording = self._read(name)
        if recording.markers is not None and sum(file.stat().st_size for file in [*self._kept, path]) < _KEPT_BYTES:
            self._kept[path] = recording
        return recording

    def read_all(self, *names: str) -> io.Recording:
        """Read one file, or the files of single sensors as one recording."""
        return self.read(names[0]) if len(names) == 1 else self._merged(names)

    def extent_s(self, name: str) -> tuple[float, float]:
        """Return when a file's main channels start and end, on its own clock."""
        if name not in self._in_memory:
            lasts_s = io.duration_s(self.require(name), self.options(name))
            if lasts_s:
                return 0.0, lasts_s
        analog = self.read(name).analog
        return (analog.start_s, analog.end_s) if analog else (0.0, 0.0)

    def _part(self, entry: TrialEntry, source: str) -> io.Recording:
        """Read a source's files. Of a long file, read only what the trial needs, if its format allows."""
        names = entry.files_of(source)
        if len(names) > 1 or names[0] in self._in_memory or self.extent_s(names[0])[1] < LONG_S:
            return self.read_all(*names)
        clock = self.clocks.of(entry, source) or Clock(0.0)
        latency_s = self.config.emg.latency_s
        start_s, end_s = self.span_s(self._within_motion(entry, source), 2 * _MARGIN_S)
        first_s = _on_own_clock(start_s + latency_s, clock)
        last_s = _on_own_clock(end_s + latency_s, clock)
        path, options = self.path(names[0]), self.options(names[0])
        lasts_s = io.duration_s(path, options)
        if lasts_s is None or not (first_s < lasts_s and last_s > 0):
            return self.read_all(*names)
        return io.read(path, options, span_s=(max(first_s, 0), min(last_s, lasts_s)))

    def pieces(self, entry: TrialEntry, source: str) -> list[TrialEntry]:
        """Split a long validation trial into windows in a row, which share their ends. Any other trial stays whole."""
        names = entry.files_of(source)
        if entry.use != "validate" or not names:
            return [entry]
        with concerning(self.path(names[0]), trial=entry.name):
            first_s, last_s = self._shared_span_s(entry, source)
        if last_s - first_s < LONG_S:
            return [entry]
        ends_s = np.linspace(first_s, last_s, round((last_s - first_s) / _PIECE_S) + 1).tolist()
        return [entry.model_copy(update={"window_s": window_s}) for window_s in pairwise(ends_s)]

    def _shared_span_s(self, entry: TrialEntry, source: str) -> tuple[float, float]:
        """Find the time that the source's EMG, the motion and the window have in common, on the motion's clock."""
        clock = self.clocks.of(entry, source) or Clock(0.0)
        own_s = np.array(self.extent_s(entry.files_of(source)[0]))
        spans_s = [own_s * clock.pace + clock.offset_s - self.config.emg.latency_s, entry.window]
        if entry.motion:
            motion = self._motion_clock(entry)
            spans_s.append((motion.start_s, motion.end_s))
        starts_s, ends_s = zip(*spans_s, strict=True)
        return max(starts_s), min(ends_s)

    def hashes(self, names: list[str]) -> dict[str, str]:
        """Return the SHA-256 of each of these files that exists, by name."""
        return {name: self._sha256(name) for name in names if self.exists(name)}

    def sha256_of(self, uses: Sequence[str]) -> set[str]:
        """Return the hashes of the files of the trials with these uses, by which a person is known again."""
        names = [name for entry in self.config.trial if entry.use in uses for name in entry.files]
        return set(self.hashes(names).values())

    def _hash(self, name: str) -> str:
        return memory.sha256(self._in_memory[name]) if name in self._in_memory else sha256(self.path(name))

    def markers(self, name: str) -> TimeSeries:
        """Return the subject's markers from a file."""
        with concerning(self.path(name)):
            markers = self.read(name).markers
            if markers is None:
                raise InputError(
                    "it holds no markers",
                    "Name a C3D or TRC file, or for a trial a MOT file of joint angles, or its channels as `angles`.",
                )
            return of_one_person(markers, self.config.subject.marker_prefix if self.config.subject else None)

    def motion(self, entry: TrialEntry) -> TimeSeries:
        """Return a trial's markers, its `angles` and pose, or the columns of its file of joint angles in lower case."""
        name = entry.motion
        assert name is not None
        file = self.read(name)
        if entry.is_tabled:
            with concerning(self.path(name)):
                return columns.angles(file, entry)
        if file.markers is None and file.analog:
            channels = tuple(channel.lower() for channel in file.analog.channels)
            if any("_angle_" in channel for channel in channels):
                return replace(file.analog, channels=channels)
        return self.markers(name)

    def fascicles(self, entry: TrialEntry) -> TimeSeries | None:
        """Return the fascicle lengths that a trial names, from its `ultrasound` file or else from that of `motion`."""
        name = entry.ultrasound or entry.motion
        if not (entry.fascicles and name):
            return None
        with concerning(self.path(name)):
            return self.cut(columns.fascicles(self.read(name), entry.fascicles), entry)

    def _motion_clock(self, entry: TrialEntry) -> TimeSeries:
        """Return the times of a trial's motion, as a series with no channels."""
        if entry.name not in self._motion_clocks:
            self._motion_clocks[entry.name] = self.motion(entry).select([])
        return self._motion_clocks[entry.name]

    def cut(self, series: TimeSeries, entry: TrialEntry) -> TimeSeries:
        """Cut a series to the trial's window and a margin. Refuse one that has too little inside the window."""
        if len(series.crop(*entry.window)) < SHORTEST_S * series.rate_hz:
            raise InputError(
                f"it runs from {series.start_s:g} to {series.end_s:g} s, which leaves under {SHORTEST_S} s "
                f"for trial '{entry.name}'",
                "Correct `window_s`, or give a longer recording.",
            )
        return series.crop(*self.span_s(entry))

    def span_s(self, entry: TrialEntry, margin_s: float = _MARGIN_S) -> tuple[float, float]:
        """Return the trial's window with a margin at either end.

        The margin of a trial that is fitted stops short of validation data, which the filters would leak in.
        """
        start_s, end_s = entry.window
        earliest_s, latest_s = start_s - margin_s, end_s + margin_s
        files = {self.path(name).resolve() for name in entry.files}
        if entry.use == "validate":
            return earliest_s, latest_s
        for other in self.config.trial:
            if other.use == "validate" and files & {self.path(name).resolve() for name in other.files}:
                if other.window[1] <= start_s:
                    earliest_s = max(earliest_s, other.window[1] + 1e-4)
                if other.window[0] >= end_s:
                    latest_s = min(latest_s, other.window[0] - 1e-4)
        return earliest_s, latest_s

    def emg(self, entry: TrialEntry, source: str, muscles: list[str]) -> TrialEmg:
        """Return the EMG of a garment, or the bipolar channels of `muscles`, cut to a trial on the motion's clock."""
        names = entry.files_of(source)
        if not names:
            key = 'emg = "FILE"' if source == BIPOLAR else f'garment = {{ {source} = "FILE" }}'
            raise StudyFileError(f"trial '{entry.name}' has no {source} EMG", f"Add {key} to it.", self.study_path)
        path = self.path(names[0])
        with concerning(path, trial=entry.name):
            file = self._part(entry, source)
            analog = file.analog
            if analog is None:
                absent = InputError("it holds no analog channels", f"Name the EMG file in trial '{entry.name}'.")
                raise file.analog_fault or absent
            if source == BIPOLAR:
                raw = self._bipolar(file, entry, muscles) if muscles else analog.select([])
            else:
                garment = self.config.garment[source]
                raw = garment.electrodes(analog if garment.channels else self.clocks.without_trigger(analog, source))
            clock = self.clocks.of(entry, source)
            if clock:
                raw = clock.move(raw)
            raw = replace(raw, start_s=raw.start_s - self.config.emg.latency_s)
            if entry.motion and entry.use != "mvc":
                check_overlap(raw, self._motion_clock(entry), "markers", file.typed_notes)
            entry = self._within_motion(entry, source)
            cut = self.cut(raw, entry)
            if len(cut) < len(raw):
                cut = replace(cut, data=cut.data.copy("K"))  # a view would keep the whole recording in memory
            return TrialEmg(
                cut,
                entry.window,
                path,
                entry.donning,
                is_mvc=entry.use == "mvc",
                labels=self.config.bipolar if source == BIPOLAR else {},
                notes=(*file.typed_notes, *self.clocks.notes(entry, source)),
                trial=entry.name,
            )

    def _bipolar(self, file: io.Recording, entry: TrialEntry, muscles: list[str]) -> TimeSeries:
        """Return one channel for each muscle. An MVC's file may lack the muscles that it is not for, which are NaN."""
        parts, errors = {}, []
        for muscle in muscles:
            name = self.config.bipolar[muscle]
            try:
                parts[muscle] = sensors.channel(file, name)
            except InputError as error:
                errors.append(error)
                continue
            unit = parts[muscle].units[0]
            if unit in ("N", "N·m", "m", "rad"):
                cause = f"channel '{name}' is in {unit}, so it is not EMG"
                raise InputError(cause, f"Name another channel for {muscle}; `inspect` lists them.")
        if errors and not (parts and entry.use == "mvc"):
            raise errors[0]
        first = next(iter(parts.values()))
        absent = replace(first, data=np.full(first.data.shape, np.nan))
        return replace(sensors.together([parts.get(muscle, absent) for muscle in muscles]), channels=tuple(muscles))

    def used_s(self, entry: TrialEntry) -> dict[str, tuple[float, float]]:
        """Return the part that a trial uses of each EMG file that it moves in time.

        The parts are by the file's hash, and on that file's own clock.
        """
        found: dict[str, tuple[float, float]] = {}
        sources = list(entry.garment)
        if entry.emg and self.config.bipolar:
            sources.append(BIPOLAR)
        for source in sources:
            window_s = self._within_motion(entry, source).window_s
            clock = self.clocks.of(entry, source)
            if window_s and clock:
                start_s, end_s = window_s
                own_s = (_on_own_clock(start_s, clock), _on_own_clock(end_s, clock))
                found |= dict.fromkeys(self.hashes(entry.files_of(source)).values(), own_s)
        return found

    def _within_motion(self, entry: TrialEntry, source: str) -> TrialEntry:
        """Narrow the trial's window to its motion, if the source has its own clock.

        Such EMG may run on through other trials, which must not count as this one.
        """
        if not entry.motion or self.clocks.of(entry, source) is None:
            return entry
        motion = self._motion_clock(entry)
        return entry.model_copy(
            update={"window_s": (max(entry.window[0], motion.start_s), min(entry.window[1], motion.end_s))}
        )

    def strikes_s(self, entry: TrialEntry) -> list[float]:
        """Return the foot strikes that the motion file marks for the leg under study."""
        subject = self.config.subject
        return self.read(entry.motion).foot_strikes_s(subject.side) if entry.motion and subject else []


def _on_own_clock(time_s: float, clock: Clock) -> float:
    """Convert a time on the motion's clock to the source's own."""
    return (time_s - clock.offset_s) / clock.pace


def _as_on_disk(folder: Path, name: str) -> Path:
    """Find a file under `folder` as the disk spells it. If no one file fits, return the path as it is written.

    A study from Windows or macOS may spell a path with \\, in other letter case, or with other accents.
    """

    def plain(part: str) -> str:
        return unicodedata.normalize("NFC", part).casefold()

    path = folder
    with suppress(OSError, ValueError):
        if (folder / name).exists():
            return folder / name
        for part in Path(name.replace("\\", "/")).parts:
            if (path / part).exists():
                path = path / part
            else:
                alike = [other for other in path.iterdir() if plain(other.name) == plain(part)]
                (path,) = alike  # a ValueError unless there is exactly one
        return path
    return folder / name


def check_overlap(emg: TimeSeries, motion: TimeSeries, of_motion: str, notes: Sequence[Note]) -> None:
    """Refuse EMG that has no time in common with the motion. One of the `notes` on its file may tell why."""
    if min(emg.end_s, motion.end_s) - max(emg.start_s, motion.start_s) < SHORTEST_S:
        why = [str(note) for note in notes if note.code == "clock-unsynchronised"]
        raise InputError(
            f"its EMG ({round(emg.start_s, 3):.13g} to {round(emg.end_s, 3):.13g} s) does not overlap the {of_motion} "
            f"({motion.start_s:g} to {motion.end_s:g} s)",
            " ".join(why) or "Give the trial an `offset_s`, or name the trigger channels in [sync].",
        )
