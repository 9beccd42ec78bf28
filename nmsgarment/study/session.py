"""One open study. It calls the skeletal stages as they are needed, and keeps their outcomes so that each runs once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from os import cpu_count
from pathlib import Path
from typing import Any, TypeVar

from nmsgarment.errors import InputError, concerning
from nmsgarment.inertial import mounting
from nmsgarment.runtime import progress
from nmsgarment.runtime.cache import cached_call
from nmsgarment.runtime.worker import Message
from nmsgarment.signals.cycles import merge_events
from nmsgarment.skeleton import static, subject
from nmsgarment.skeleton.dynamics import Reference
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.solvers import CompiledSkeleton, Solvers
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.timing import Timing, shared_lag_s
from nmsgarment.study.config.schema import IMU, SubjectTable, TrialEntry
from nmsgarment.study.recordings import wearables
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.recordings.wearables import Wearables
from nmsgarment.study.screening import Screening
from nmsgarment.study.stages import inertial, mechanics, references, scaling
from nmsgarment.study.stages.envelopes import EnvelopeModel, Envelopes
from nmsgarment.study.stages.mechanics import Mechanics
from nmsgarment.study.stages.references import References
from nmsgarment.study.stages.torque import MeasuredTrial

Outcome = TypeVar("Outcome")
_MOST_THREADS = 8


class Session:
    """The memory of one study. Only `fitting`, `prediction` and what calls those use it, and no stage does.

    The methods that take a `skeleton` serve a saved model's as well as the study's own. The sessions of two legs share
    `tracked`, as `Solvers` describes it.

    Attributes
    ----------
    screening : Screening
        The trials that the latest calibration or prediction has left out.
    envelope_models : dict
        Those that are fitted, by method, seed and trials, for all torque methods to share.
    logged : set of str
        The warnings that the logger has had.
    """

    def __init__(self, recordings: Recordings, cache: Path, tracked: dict[str, Message] | None = None) -> None:
        self._tracked = tracked
        self.recordings, self.config = recordings, recordings.config
        self.checkpoints = cache / "checkpoints"
        self.screening = Screening(self.config.trial)
        self.envelope_models: dict[tuple[str, int, frozenset[str]], EnvelopeModel] = {}
        self.logged: set[str] = set()
        self._call = cached_call(cache)
        self._outcomes: dict[Hashable, Future[Any]] = {}
        self._solvers: dict[Hashable, Solvers] = {}
        self._saved: dict[Hashable, CompiledSkeleton] = {}
        self._sensor_skeletons: dict[str, Skeleton] = {}

    @cached_property
    def skeleton(self) -> Skeleton:
        """The study's own scaled model."""
        person = self._subject
        needs_static = person.static or not (person.height_m or person.model)
        scaled = scaling.skeleton(self.recordings, person, self._standing if needs_static else None, self._call)
        return scaled.model_copy(update={"both_legs": person.both_legs})

    def adopt(self, skeleton: Skeleton, compiled: CompiledSkeleton) -> Skeleton:
        """Take up a saved model's skeleton. Return it with the markers of this study's static trial, if it has one."""
        self._saved[_identity(skeleton)] = compiled
        person = self.config.subject
        if person is None:
            return skeleton
        if person.side != skeleton.side:
            remedy = "Calibrate a model for each leg."
            raise InputError(f"the model is for the {skeleton.side} leg", remedy, self.recordings.study_path)
        if person.static is None:
            return skeleton.model_copy(update={"up": person.up or skeleton.up})
        with concerning(self.recordings.path(person.static)):
            return subject.with_markers_of(self._standing, skeleton, self._call)

    def solvers(self, skeleton: Skeleton) -> Solvers:
        """Return the skeleton's solvers. They need no OpenSim if it was adopted with its compiled form."""
        key = _identity(skeleton)
        if key not in self._solvers:
            compiled = self.config.subject is None or self.config.subject.solver == "compiled"
            with progress.stage("Sampling the joints and muscles", 1):
                known = self._saved.get(key)
                self._solvers[key] = Solvers(
                    skeleton, self._call, compiled=compiled, known=known, tracked=self._tracked
                )
        return self._solvers[key]

    def analyse(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> None:
        """Work out the mechanics of these trials in parallel. A trial's fault is raised once it is asked for."""
        entries = [entry for entry in entries if entry.motion and entry.use != "passive"]
        self._each_alone(skeleton, entries)
        for entry in entries:
            with suppress(InputError):
                self.mechanics(skeleton, entry)

    def mechanics(self, skeleton: Skeleton, entry: TrialEntry) -> Mechanics:
        """Return the motion of a trial that has one, with its reference or a note on why there is none."""
        self._each_alone(skeleton, [entry])
        return self._once(self._mechanics, skeleton, entry)

    def reference(self, skeleton: Skeleton, entry: TrialEntry) -> Reference:
        """Return a trial's reference, with the lag that the study's plates share corrected. Raise why there is none."""
        return self._once(self._reference, skeleton, entry)

    def sensors(self, skeleton: Skeleton, entry: TrialEntry) -> Wearables:
        """Return a trial's inertial sensors, checked against its markers if it has any."""
        # They move the EMG's clock, of which a trial has only one. So the first skeleton's serve any other.
        return self._once(self._sensors, self._sensor_skeletons.setdefault(entry.name, skeleton), entry)

    def align_wearables(self, skeleton: Skeleton) -> None:
        """Put the EMG that is on the sensors' clock on the cameras'. This must come before any EMG is read."""
        for entry in self.screening.trials:
            if entry.imu and entry.motion and entry.is_estimated:
                with suppress(InputError):  # which is raised again for whoever needs that trial's sensors
                    self.sensors(skeleton, entry)

    def envelopes(self, model: EnvelopeModel, entry: TrialEntry) -> Envelopes:
        """Return one trial's envelopes by that method."""
        return model.extract(self.recordings, entry, self.screening.trials)

    def moving(self, use: str) -> list[TrialEntry]:
        """List the trials of that use which have motion and are not left out."""
        return [entry for entry in self.screening.trials if entry.use == use and entry.motion]

    def measured(
        self, model: EnvelopeModel, use: str = "calibrate", worn: Mapping[str, Motion] | None = None
    ) -> list[MeasuredTrial]:
        """Return the `moving` trials of that use, on the study's own skeleton and with that method's envelopes.

        Trials with no markers take their place, if their motion from sensors is given as `worn`.
        """
        trials = []
        for entry in [entry for entry in self.screening.trials if entry.name in worn] if worn else self.moving(use):
            motion = worn[entry.name] if worn else self.mechanics(self.skeleton, entry).motion
            if references.lacks_plates(self.recordings, entry):
                reference = references.unknown(self.skeleton, motion)
            else:
                reference = self.reference(self.skeleton, entry)
            has_one_clock = entry.is_tabled and not (entry.emg or entry.garment)
            fascicles = self.recordings.fascicles(entry)
            trials.append(MeasuredTrial(self.envelopes(model, entry), motion, reference, fascicles, has_one_clock))
        return trials

    def scenes(self, skeleton: Skeleton) -> dict[str, Scene]:
        """Return the scene of each trial that was analysed, also if it is left out, with the doubtful ones first."""
        analysed = {}
        for entry in self.config.trial:
            if _key(self._mechanics, skeleton, entry) in self._outcomes:
                with suppress(InputError):
                    analysed[entry.name] = self.mechanics(skeleton, entry)
        in_order = sorted(analysed.items(), key=lambda item: not item[1].doubtful)
        return {name: found.scene for name, found in in_order if found.scene}

    @property
    def _subject(self) -> SubjectTable:
        assert self.config.subject is not None  # a study with motion has one
        return self.config.subject

    @cached_property
    def _standing(self) -> static.Standing:
        return scaling.standing(self.recordings, self._subject)

    def _once(self, step: Callable[[Skeleton, TrialEntry], Outcome], skeleton: Skeleton, entry: TrialEntry) -> Outcome:
        """Run a step on a trial the first time only. Later calls return the same value, or raise the same error."""
        key = _key(step, skeleton, entry)
        if key not in self._outcomes:
            outcome: Future[Outcome] = Future()
            try:
                outcome.set_result(step(skeleton, entry))
            except InputError as error:
                outcome.set_exception(error)
            self._outcomes[key] = outcome
        return self._outcomes[key].result()

    def _each_alone(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> None:
        """Find the motion and the reference of each trial by its own evidence, in parallel."""
        todo = [entry for entry in entries if _key(self._lone_reference, skeleton, entry) not in self._outcomes]
        if not todo:
            return
        self.solvers(skeleton)  # once, before the threads need them

        def attempt(entry: TrialEntry) -> None:
            with suppress(InputError):  # which `_once` has kept
                self._once(self._lone_reference, skeleton, entry)

        # The threads wait for worker processes, or run compiled code.
        pool = ThreadPoolExecutor(min(_MOST_THREADS, cpu_count() or 1))
        try:
            with progress.stage("Inverse kinematics and dynamics", len(todo)) as advance:
                for _ in pool.map(attempt, todo):
                    advance()
        finally:
            pool.shutdown(cancel_futures=True)

    def _motion(self, skeleton: Skeleton, entry: TrialEntry) -> Motion:
        return mechanics.motion_of(self.recordings, self.solvers(skeleton), entry)

    def _references(self, skeleton: Skeleton, entry: TrialEntry, lag_s: float = 0.0) -> References:
        motion = self._once(self._motion, skeleton, entry)
        return References(self.recordings, skeleton, entry, motion, self._call, lag_s)

    def _lone_reference(self, skeleton: Skeleton, entry: TrialEntry) -> Reference:
        """Find the reference before the study's shared lag is known."""
        return self._references(skeleton, entry).chosen()

    def _reference(self, skeleton: Skeleton, entry: TrialEntry) -> Reference:
        lag_s = self._lag_s(skeleton, entry)
        if lag_s:
            return self._references(skeleton, entry, lag_s).chosen()
        return self._once(self._lone_reference, skeleton, entry)

    def _lag_s(self, skeleton: Skeleton, entry: TrialEntry) -> float:
        """Return the lag that the study's plates share, or 0 if this trial's clock is settled otherwise.

        The calibrate trials are pooled, so that validation touches nothing that is fitted. Only if they tell nothing
        are all trials pooled.
        """
        if not self._timings(skeleton, [entry]):
            return 0.0
        moving = [other for other in self.config.trial if other.motion and other.is_estimated]
        calibrating = [other for other in moving if other.use == "calibrate"]
        return shared_lag_s(self._timings(skeleton, calibrating) or self._timings(skeleton, moving))

    def _timings(self, skeleton: Skeleton, entries: Sequence[TrialEntry]) -> list[Timing]:
        """Collect what these trials say of the plates' clock. One with no reference says nothing."""
        self._each_alone(skeleton, entries)
        timings = []
        for entry in entries:
            with suppress(InputError):
                timings.append(self._once(self._lone_reference, skeleton, entry).timing)
        return [timing for timing in timings if timing]

    def _mechanics(self, skeleton: Skeleton, entry: TrialEntry) -> Mechanics:
        assert entry.motion is not None
        motion = self._once(self._motion, skeleton, entry)
        notes = [*self.recordings.read(entry.motion).typed_notes, *motion.notes]
        reference, no_reference = None, None
        try:
            reference = self.reference(skeleton, entry)
            notes += reference.doubts + reference.notes
        except InputError as error:
            no_reference = mechanics.on_missing_reference(error)
        on_plates_s = reference.strikes_s if reference else ()
        # A user's own reference tells a strike less exactly than the heel does, so its stances only fill in.
        begun_s, ended_s = reference.stance_edges_s() if reference and entry.ground_contact else ((), ())
        found_s = merge_events(self.recordings.strikes_s(entry), on_plates_s, motion.strikes_s, begun_s)
        strikes_s = mechanics.strikes_s(entry, found_s)
        toe_offs_s = merge_events(ended_s, motion.toe_offs_s(skeleton.side)) if entry.ground_contact else ()
        scene = self._references(skeleton, entry, self._lag_s(skeleton, entry)).scene(reference)
        return Mechanics(motion, reference, strikes_s, notes, no_reference, scene, toe_offs_s)

    def _sensors(self, skeleton: Skeleton, entry: TrialEntry) -> Wearables:
        if entry.motion is None:
            return wearables.of_trial(self.recordings, entry, skeleton.side, None, None)
        motion = self.mechanics(skeleton, entry).motion
        segments = inertial.segments_of(self.solvers(skeleton), motion)
        found = wearables.of_trial(self.recordings, entry, skeleton.side, segments, motion.cutoff_hz)
        for source, offset_s in found.emg_offsets_s.items():
            self.recordings.clocks.align(entry, source, offset_s)
        with concerning(self.recordings.path(entry.files_of(IMU)[0]), trial=entry.name):
            mounting.check_against_markers(found.tilted, segments.select(found.tilted.channels))
        return found


def _identity(skeleton: Skeleton) -> Hashable:
    """Tell skeletons apart by all that their solvers depend on."""
    return skeleton.xml, skeleton.both_legs, *skeleton.joints


def _key(step: Callable[..., Any], skeleton: Skeleton, entry: TrialEntry) -> Hashable:
    return step.__name__, entry.name, _identity(skeleton)
