"""The skeletal stages of one trial: its motion, and that motion together with its reference and its foot strikes."""

from dataclasses import dataclass, replace
from pathlib import Path

from nmsgarment.errors import InputError, concerning
from nmsgarment.notes import Note
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import dynamometer, motion
from nmsgarment.skeleton.dynamics import Reference
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.solvers import Solvers
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings.access import Recordings


@dataclass(frozen=True)
class Mechanics:
    """All that is known of one trial's movement.

    Attributes
    ----------
    motion : Motion
    reference : Reference or None
        It is valid inside the trial's window only.
    strikes_s : tuple of float
    notes : list of Note
        On the motion and its file, and on the reference if there is one.
    no_reference : Note or None
        Why there is no reference.
    scene : Scene or None
        For the report's picture of the leg on the plates.
    toe_offs_s : tuple of float
    """

    motion: Motion
    reference: Reference | None
    strikes_s: tuple[float, ...]
    notes: list[Note]
    no_reference: Note | None = None
    scene: Scene | None = None
    toe_offs_s: tuple[float, ...] = ()

    @property
    def doubtful(self) -> bool:
        """Whether the reference is missing, or may be wrong even where it is valid."""
        return self.reference is None or bool(self.reference.doubts)


def motion_of(recordings: Recordings, solvers: Solvers, entry: TrialEntry) -> Motion:
    """Track the trial's markers, or follow its file of joint angles."""
    person = recordings.config.subject
    assert entry.motion is not None and person is not None
    with concerning(recordings.path(entry.motion), trial=entry.name):
        given = recordings.cut(recordings.motion(entry), entry)
        if entry.is_tabled:
            moved = dynamometer.motion_of(solvers, given, entry.lowpass_hz)
        elif given.data.ndim == 2:
            moved = motion.follow(solvers, given, grounded=entry.ground_contact, cutoff_hz=entry.lowpass_hz)
        else:
            upright = entry.ground_contact and person.up is None
            moved = motion.track(solvers, given, forward=entry.forward, cutoff_hz=entry.lowpass_hz, upright=upright)
        if not complete(moved.lengths.crop(*entry.window).data).any():
            raise InputError(f"the leg is not seen in trial '{entry.name}'", "Choose another `window_s`.")
    return moved


def strikes_s(entry: TrialEntry, found_s: tuple[float, ...] = ()) -> tuple[float, ...]:
    """Return the foot strikes that the study states for the trial, or else those that were found."""
    return found_s if entry.foot_strikes_s is None else tuple(sorted(entry.foot_strikes_s))


def on_missing_reference(error: InputError) -> Note:
    """Word the fault that kept a trial from having a reference as a note."""
    why = f"{Path(str(error.source)).name}: {error.cause}"
    return Note("no-reference", f"There is no reference to score against: {why}.")


def with_other_motion(entry: TrialEntry, moved: Motion, measured: Mechanics | None) -> Mechanics:
    """Put a motion from sensors or EMG in place of the cameras', whose reference stays if the trial has one."""
    if measured:
        # The ground's force belongs to the place in the lab that the cameras saw.
        reference = measured.reference and replace(measured.reference, ground=None)
        return replace(measured, motion=moved, reference=reference, notes=moved.notes)
    no_reference = Note("no-reference", "With no motion, there is no reference to score against.")
    return Mechanics(moved, None, strikes_s(entry) or moved.strikes_s, moved.notes, no_reference)
