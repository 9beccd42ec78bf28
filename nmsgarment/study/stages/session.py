"""The skeletal stages of one study: scaling, tracking and inverse dynamics, each done once."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from os import cpu_count
from pathlib import Path

from nmsgarment.errors import InputError, concerning
from nmsgarment.io.text import decode
from nmsgarment.notes import Note
from nmsgarment.runtime import progress
from nmsgarment.runtime.cache import cached_call
from nmsgarment.signals.cycles import merge_events
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import dynamics, motion, static, subject
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.timing import Timing, shared_lag_s
from nmsgarment.study.config.schema import SubjectTable, TrialEntry
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.recordings.wearables import Wearables
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.references import References


@dataclass(frozen=True)
class Mechanics:
    motion: motion.Motion
    # Valid inside the trial's window only. An error says why there is none: fatal for `run`, not for `predict`.
    reference: dynamics.Reference | InputError
    strikes_s: tuple[float, ...]
    notes: list[Note]
    scene: Scene | None = None

    @property
    def doubtful(self) -> bool:
        return isinstance(self.reference, InputError) or bool(self.reference.doubts)

    @property
    def timing(self) -> Timing | None:
        return None if isinstance(self.reference, InputError) else self.reference.timing

    def required_reference(self) -> dynamics.Reference:
        if isinstance(self.reference, InputError):
            raise self.reference
        return self.reference


class Session:
    def __init__(self, recordings: Recordings, cache: Path) -> None:
        self.recordings, self.config, self._call = recordings, recordings.config, cached_call(cache)
        self.checkpoints = cache / "checkpoints"
        self._mechanics: dict[tuple[str, str], Mechanics | InputError] = {}
        self._alone: dict[tuple[str, str], Mechanics | InputError] = {}  # before the study's shared lag
        self._solvers: dict[str, Solvers] = {}
        # Fitted, by method, seed and trials, for all torque methods.
        self.envelope_models: dict[tuple[str, int, frozenset[str]], EnvelopeModel] = {}
        self.wearables: dict[str, Wearables | InputError] = {}  # by trial
        self.logged: set[str] = set()  # the warnings that the logger has had

    @cached_property
    def skeleton(self) -> Skeleton:
        person = self._subject
        standing = self._standing if person.static or not (person.height_m or person.model) else person.height_m
        path = self.recordings.require(person.model) if person.model else None
        with concerning(path or self.recordings.study_path), progress.stage("Scaling the model", 1):
            xml = decode(path.read_bytes()) if path else None
            if xml and person.is_scaled:
                scaled = subject.as_it_is(
                    xml, side=person.side, mass_kg=person.mass_kg, call=self._call, stems=person.coordinates
                )
                return scaled.model_copy(update={"up": person.up or scaled.up})
            assert standing is not None and person.mass_kg is not None
            return subject.scale(
                standing, side=person.side, mass_kg=person.mass_kg, xml=xml, call=self._call, stems=person.coordinates
            )

    def with_static_markers(self, skeleton: Skeleton) -> Skeleton:
        """A saved skeleton, with the markers of this study's static trial if that is another one."""
        if self.config.subject is None:
            return skeleton
        if self.config.subject.side != skeleton.side:
            remedy = "Calibrate a model for each leg."
            raise InputError(f"the model is for the {skeleton.side} leg", remedy, self.recordings.study_path)
        if self.config.subject.static is None:
            return skeleton.model_copy(update={"up": self.config.subject.up or skeleton.up})
        with concerning(self.recordings.path(self.config.subject.static)):
            return subject.with_markers_of(self._standing, skeleton, self._call)

    def solvers(self, skeleton: Skeleton) -> Solvers:
        if skeleton.xml not in self._solvers:
            with progress.stage("Sampling the joints and muscles", 1):
                compiled = self.config.subject is None or self.config.subject.solver == "compiled"
                self._solvers[skeleton.xml] = Solvers(skeleton, self._call, compiled=compiled)
        return self._solvers[skeleton.xml]

    def mechanics(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> list[Mechanics]:
        self.analyse(skeleton, entries)
        found = []
        for entry in entries:
            if isinstance(done := self._mechanics[entry.name, skeleton.xml], InputError):
                raise done
            found.append(done)
        return found

    def measured(self, use: str) -> list[tuple[TrialEntry, Mechanics]]:
        """The trials of that use which have motion, on the study's own skeleton."""
        entries = [entry for entry in self.recordings.trials if entry.use == use and entry.motion]
        return list(zip(entries, self.mechanics(self.skeleton, entries), strict=True)) if entries else []

    def analyse(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> None:
        """Analyse the trials, with the lag that the study's plates share. Store each error for `mechanics` to raise."""
        todo = [entry for entry in entries if entry.motion and (entry.name, skeleton.xml) not in self._mechanics]
        for entry, found in zip(todo, self._each_alone(skeleton, todo), strict=True):
            if isinstance(found, Mechanics) and found.timing and (lag_s := self._shared_lag_s(skeleton)):
                found = self._with_reference(skeleton, entry, found.motion, lag_s)
            self._mechanics[entry.name, skeleton.xml] = found

    def _shared_lag_s(self, skeleton: Skeleton) -> float:
        """Pool the calibrate trials, so that validation touches nothing that is fitted. If they tell nothing, all."""
        for uses in (("calibrate",), ("calibrate", "validate")):
            entries = [entry for entry in self.config.trial if entry.motion and entry.use in uses]
            analysed = (found for found in self._each_alone(skeleton, entries) if isinstance(found, Mechanics))
            timings = [found.timing for found in analysed if found.timing]
            if timings:
                return shared_lag_s(timings)
        return 0.0

    def _each_alone(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> list[Mechanics | InputError]:
        """Analyse the trials in parallel, each by its own evidence."""
        if todo := [entry for entry in entries if (entry.name, skeleton.xml) not in self._alone]:
            solvers = self.solvers(skeleton)

            def attempt(entry: TrialEntry) -> Mechanics | InputError:
                try:
                    return self._with_reference(skeleton, entry, self._motion(solvers, entry))
                except InputError as error:
                    return error

            # The threads wait for worker processes, or run compiled code.
            pool = ThreadPoolExecutor(min(8, cpu_count() or 1))
            try:
                with progress.stage("Inverse kinematics and dynamics", len(todo)) as advance:
                    for entry, done in zip(todo, pool.map(attempt, todo), strict=True):
                        self._alone[entry.name, skeleton.xml] = done
                        advance()
            finally:
                pool.shutdown(cancel_futures=True)
        return [self._alone[entry.name, skeleton.xml] for entry in entries]

    def scenes(self, skeleton: Skeleton) -> dict[str, Scene]:
        """By trial, with the doubtful ones first."""
        doubtful, others = dict[str, Scene](), dict[str, Scene]()
        for entry in self.config.trial:
            done = self._mechanics.get((entry.name, skeleton.xml))
            if isinstance(done, Mechanics) and done.scene:
                (doubtful if done.doubtful else others)[entry.name] = done.scene
        return doubtful | others

    @property
    def _subject(self) -> SubjectTable:
        assert self.config.subject is not None  # a study with motion has one
        return self.config.subject

    @cached_property
    def _standing(self) -> static.Standing:
        person = self._subject
        if person.static is None:
            raise InputError(
                "subject.static is missing",
                "Name a standing trial, or give `height_m` if the trials hold joint angles.",
                self.recordings.study_path,
            )
        with concerning(self.recordings.path(person.static)):
            markers = self.recordings.markers(person.static)
            standing = static.analyse(markers, person.side, roles=self.config.markers, up=person.up)
        weighed_kg = self.recordings.read(person.static).load_kg
        if weighed_kg > 10 and person.mass_kg and abs(weighed_kg / person.mass_kg - 1) > 0.1:
            message = f"The plates bear {weighed_kg:.0f} kg in the static trial."
            standing.notes.append(Note("mass-differs", message, "Check `mass_kg`."))
        return standing

    def _motion(self, solvers: Solvers, entry: TrialEntry) -> motion.Motion:
        assert entry.motion is not None
        with concerning(self.recordings.path(entry.motion)):
            given = self.recordings.cut(self.recordings.motion(entry.motion), entry)
            if given.data.ndim == 2:
                moved = motion.follow(solvers, given, grounded=entry.ground_contact, cutoff_hz=entry.lowpass_hz)
            else:
                upright = entry.ground_contact and self._subject.up is None
                moved = motion.track(solvers, given, forward=entry.forward, cutoff_hz=entry.lowpass_hz, upright=upright)
            if not complete(moved.lengths.crop(*entry.window).data).any():
                raise InputError(f"the leg is not seen in trial '{entry.name}'", "Choose another `window_s`.")
        return moved

    def _with_reference(
        self, skeleton: Skeleton, entry: TrialEntry, moved: motion.Motion, lag_s: float = 0.0
    ) -> Mechanics:
        assert entry.motion is not None
        notes = [*self.recordings.read(entry.motion).typed_notes, *moved.notes]
        references = References(self.recordings, skeleton, entry, moved, self._call, lag_s)
        reference: dynamics.Reference | InputError
        try:
            reference = references.chosen()
            notes, on_plates_s = notes + reference.doubts + reference.notes, reference.strikes_s
        except InputError as error:
            reference, on_plates_s = error, ()
        found_s = merge_events(self.recordings.strikes_s(entry), on_plates_s, moved.strikes_s)
        strikes_s = found_s if entry.foot_strikes_s is None else tuple(sorted(entry.foot_strikes_s))
        return Mechanics(moved, reference, strikes_s, notes, references.scene(reference))
