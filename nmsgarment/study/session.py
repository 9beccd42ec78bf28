"""The skeletal stages of one study: scaling, tracking and inverse dynamics, each done once."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import cpu_count
from pathlib import Path

import numpy as np
from scipy import constants

from nmsgarment import progress
from nmsgarment.errors import InputError, concerning
from nmsgarment.io.text import decode
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import merge_events
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import dynamics, motion, static, subject
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.cache import cached_call
from nmsgarment.study.config import TrialEntry
from nmsgarment.study.envelopes import Reader
from nmsgarment.study.recordings import Recordings


@dataclass(frozen=True)
class Mechanics:
    motion: motion.Motion
    # Valid inside the trial's window only. An error says why there is none: fatal for `run`, not for `predict`.
    reference: dynamics.Reference | InputError
    strikes_s: tuple[float, ...]
    notes: list[str]


class Session:
    def __init__(self, recordings: Recordings, cache: Path) -> None:
        self.recordings, self.config, self._call = recordings, recordings.config, cached_call(cache)
        self.checkpoints = cache / "checkpoints"
        self._mechanics: dict[tuple[str, str], Mechanics] = {}
        self._solvers: dict[str, Solvers] = {}
        self.readers: dict[tuple[str, int], Reader] = {}  # fitted, by method and seed, for all torque methods

    @cached_property
    def skeleton(self) -> Skeleton:
        person = self.config.subject
        standing = person.height_m if person.height_m and not person.static else self._standing
        path = self.recordings.require(person.model) if person.model else None
        with concerning(path or self.recordings.study_path), progress.stage("Scaling the model", 1):
            xml = decode(path.read_bytes()) if path else None
            return subject.scale(standing, side=person.side, mass_kg=person.mass_kg, xml=xml, call=self._call)

    def wearing_our_markers(self, skeleton: Skeleton) -> Skeleton:
        """A saved skeleton, with the markers of this study's static trial if that is another one."""
        if self.config.subject.side != skeleton.side:
            remedy = "Calibrate a model for each leg."
            raise InputError(f"the model is for the {skeleton.side} leg", remedy, self.recordings.study_path)
        if self.config.subject.static is None:
            return skeleton.model_copy(update={"up": self.config.subject.up or skeleton.up})
        with concerning(self.recordings.path(self.config.subject.static)):
            return subject.with_markers_of(self._standing, skeleton, self._call)

    def solvers(self, skeleton: Skeleton) -> Solvers:
        if skeleton.xml not in self._solvers:
            with progress.stage("Surveying the joints and muscles", 1):
                compiled = self.config.subject.solver == "compiled"
                self._solvers[skeleton.xml] = Solvers(skeleton, self._call, compiled=compiled)
        return self._solvers[skeleton.xml]

    def mechanics(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> list[Mechanics]:
        if todo := [entry for entry in entries if (entry.name, skeleton.xml) not in self._mechanics]:
            solvers = self.solvers(skeleton)
            # The threads wait for worker processes, or run compiled code.
            pool = ThreadPoolExecutor(min(8, cpu_count() or 1))
            try:
                with progress.stage("Inverse kinematics and dynamics", len(todo)) as advance:
                    for entry, done in zip(todo, pool.map(lambda e: self._analyse(solvers, e), todo), strict=True):
                        self._mechanics[entry.name, skeleton.xml] = done
                        advance()
            finally:
                pool.shutdown(cancel_futures=True)
        return [self._mechanics[entry.name, skeleton.xml] for entry in entries]

    @cached_property
    def _standing(self) -> static.Standing:
        person = self.config.subject
        if person.static is None:
            raise InputError(
                "subject.static is missing",
                "Name a standing trial, or give `height_m` if the trials hold joint angles.",
                self.recordings.study_path,
            )
        with concerning(self.recordings.path(person.static)):
            markers = self.recordings.markers(person.static)
            standing = static.analyse(markers, person.side, roles=self.config.markers, up=person.up)
        if (weighed_kg := self.recordings.read(person.static).load_kg) > 10 and abs(
            weighed_kg / person.mass_kg - 1
        ) > 0.1:
            standing.notes.append(f"The plates bear {weighed_kg:.0f} kg in the static trial. Check `mass_kg`.")
        return standing

    def _analyse(self, solvers: Solvers, entry: TrialEntry) -> Mechanics:
        skeleton = solvers.skeleton
        assert entry.motion is not None
        with concerning(self.recordings.path(entry.motion)):
            given = self.recordings.cut(self.recordings.motion(entry.motion), entry)
            if given.data.ndim == 2:
                moved = motion.follow(solvers, given, grounded=entry.ground_contact, cutoff_hz=entry.lowpass_hz)
            else:
                moved = motion.track(solvers, given, forward=entry.forward, cutoff_hz=entry.lowpass_hz)
            if not complete(moved.lengths.crop(*entry.window).data).any():
                raise InputError(f"the leg is not seen in trial '{entry.name}'", "Choose another `window_s`.")
        notes = [*self.recordings.read(entry.motion).notes, *moved.notes]
        reference: dynamics.Reference | InputError
        try:
            reference = self._reference(skeleton, entry, moved)
            notes, on_plates_s = notes + reference.notes, reference.strikes_s
        except InputError as error:
            reference, on_plates_s = error, ()
        found_s = merge_events(self.recordings.strikes_s(entry), on_plates_s, moved.strikes_s)
        strikes_s = found_s if entry.foot_strikes_s is None else tuple(sorted(entry.foot_strikes_s))
        return Mechanics(moved, reference, strikes_s, notes)

    def _reference(self, skeleton: Skeleton, entry: TrialEntry, moved: motion.Motion) -> dynamics.Reference:
        time_s = moved.coordinates.time_s
        inside = np.isin(time_s.round(6), moved.coordinates.crop(*entry.window).time_s.round(6))
        if entry.ground_contact:
            found = self._on_plates(skeleton, entry, moved, inside)
        else:
            self._check_unloaded(skeleton, entry, moved, inside)
            found = dynamics.without_contact(skeleton, moved, self._call)
        torque = replace(found.torque, data=np.where(inside[:, None], found.torque.data, np.nan))
        return replace(found, torque=torque, stance=found.stance & inside)

    def _check_unloaded(self, skeleton: Skeleton, entry: TrialEntry, moved: motion.Motion, inside: np.ndarray) -> None:
        """Without the ground's force, the reference of a walk would be ten times too small, and still be fitted."""
        forces = self.recordings.read(entry.motion or "").forces
        try:
            loaded = (
                forces is not None and np.nanmax(np.abs(forces.data[..., :3])) > 0.5 * skeleton.mass_kg * constants.g
            )
            bears = loaded and self._on_plates(skeleton, entry, moved, inside).stance.any()
        except InputError:
            bears = False
        if bears or np.nanmax(ahead_m := moved.coordinates["pelvis_tx"][inside]) - np.nanmin(ahead_m) > 1:
            does = "loads a plate with that foot" if bears else "walks"
            cause = f"trial '{entry.name}' has ground_contact = false, but the subject {does}"
            raise InputError(cause, "Remove that line.", self.recordings.path(entry.motion or ""))

    def _on_plates(
        self, skeleton: Skeleton, entry: TrialEntry, moved: motion.Motion, inside: np.ndarray
    ) -> dynamics.Reference:
        name = entry.forces or entry.motion or ""
        in_the_air = "Only if the foot touches nothing, as when seated, set ground_contact = false."
        with concerning(self.recordings.path(name)):
            file = self.recordings.read(name)
            if file.forces is None:
                remedy = f"Name a file with ground forces as `forces` in trial '{entry.name}', or use `predict`."
                raise InputError("it holds no force-plate data", " ".join([*file.notes, remedy, in_the_air]))
            forces = file.forces.crop(*self.recordings.span_s(entry))
            found = dynamics.reference(
                skeleton, moved, forces if len(forces) else file.forces, file.plate_corners_m,
                plates=entry.plates, call=self._call,
            )  # fmt: skip
            if not (found.stance & inside).any():
                remedy = (
                    "Leave the trial out, or check `side`, `plates`, `window_s`, `up`, and the forces' units and clock."
                )
                raise InputError(
                    f"trial '{entry.name}' has no valid contact of the {skeleton.side} foot with a force plate",
                    " ".join([*found.notes[:3], remedy, in_the_air]),
                )
        return replace(found, notes=file.notes + found.notes)


@dataclass(frozen=True)
class Trial:
    """One trial of a study, to pass to `Model.predict`. `use` is calibrate, validate or mvc."""

    name: str
    use: str
    _entry: TrialEntry = field(repr=False)
    _session: Session = field(repr=False)

    @property
    def donning(self) -> int:
        return self._entry.donning

    def emg(self, source: str) -> TimeSeries:
        """The raw signals of a garment, in the order of its electrodes, or those of `bipolar`."""
        config = self._session.config
        return self._session.recordings.take(self._entry, source, list(config.bipolar)).raw
