"""Each trial's reference: from plates, a dynamometer or the user's own inverse dynamics, or for a leg in the air."""

from dataclasses import replace

import numpy as np
from scipy import constants

from nmsgarment.errors import InputError, concerning
from nmsgarment.notes import Note, texts
from nmsgarment.runtime.worker import Call
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton import dynamics, dynamometer, imported, timing
from nmsgarment.skeleton.coordinates import OF_THE_HIP, directions
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings import columns
from nmsgarment.study.recordings.access import Recordings

_LARGEST_NM_KG = 8.0  # sprinting and landing from a jump take about 5
_IN_THE_AIR = "Only if the foot touches nothing, as when seated, set ground_contact = false."


def lacks_plates(recordings: Recordings, entry: TrialEntry) -> bool:
    """Tell whether a trial was recorded with no force plates. One whose plates are there but faulty does not."""
    if entry.forces or entry.reference or not entry.ground_contact:
        return False
    if entry.plates == [] or entry.motion is None:
        return True
    try:
        file = recordings.read(entry.motion)
    except InputError:  # which is raised again when its motion is read
        return False
    is_faulty = file.analog_fault or any(note.code == "plate-left-out" for note in file.typed_notes)
    return file.forces is None and not is_faulty


def unknown(skeleton: Skeleton, motion: Motion) -> dynamics.Reference:
    """Return the reference of a trial that `lacks_plates`. It is valid in no frame."""
    moments = tuple(coordinate.moment for coordinate in skeleton.coordinates)
    frames = len(motion.coordinates)
    torque = replace(motion.coordinates, data=np.full((frames, len(moments)), np.nan), channels=moments, unit="N·m")
    return dynamics.Reference(torque, np.zeros(frames, bool), (), [], [])


class References:
    """The ways to get one trial's reference torque.

    `shared_lag_s` is how late the study's plates are, where that is known.
    """

    def __init__(
        self,
        recordings: Recordings,
        skeleton: Skeleton,
        entry: TrialEntry,
        motion: Motion,
        call: Call,
        shared_lag_s: float = 0.0,
    ) -> None:
        self._offset_s = -shared_lag_s if shared_lag_s else entry.forces_offset_s
        self._lag_notes = [timing.lag_note(shared_lag_s)] if shared_lag_s else []
        self._recordings, self._skeleton, self._entry, self._motion = recordings, skeleton, entry, motion
        self._call = call
        self._plates_file = entry.forces or entry.motion or ""
        time_s = motion.coordinates.time_s
        self._inside = np.isin(time_s.round(6), motion.coordinates.crop(*entry.window).time_s.round(6))

    def chosen(self) -> dynamics.Reference:
        """Return the reference that the trial's table asks for. It is valid inside the trial's window only."""
        with concerning(self._recordings.path(self._plates_file), trial=self._entry.name):
            if self._entry.torques:
                found = self._on_dynamometer()
            elif self._entry.reference:
                found = self._compared() if self._entry.forces else self._imported()
            elif self._entry.ground_contact:
                found = self._on_plates()
            else:
                found = self._in_the_air()
            return self._plausible(self._in_window(found))

    def scene(self, found: dynamics.Reference | None) -> Scene | None:
        """Return the trial's motion and ground forces for the report, or None if its forces cannot be read."""
        try:
            forces = self._forces()
        except InputError:
            return None
        stance = found.stance if found else np.zeros_like(self._inside)
        corners_m = self._recordings.read(self._plates_file).plate_corners_m
        weight_n = self._skeleton.mass_kg * constants.g
        return Scene.of(self._motion, self._skeleton.side, forces, corners_m, stance, weight_n)

    def _in_window(self, found: dynamics.Reference) -> dynamics.Reference:
        torque = replace(found.torque, data=np.where(self._inside[:, None], found.torque.data, np.nan))
        return replace(found, torque=torque, stance=found.stance & self._inside)

    def _plausible(self, found: dynamics.Reference) -> dynamics.Reference:
        """Refuse a torque that no person can make, and make one unknown that never changes."""
        moments = [coordinate.moment for coordinate in self._skeleton.coordinates]
        for coordinate, torque_nm in zip(self._skeleton.coordinates, found.torque.select(moments).data.T, strict=True):
            sizes_nm = np.abs(torque_nm[np.isfinite(torque_nm)])
            if len(sizes_nm) and np.percentile(sizes_nm, 95) > _LARGEST_NM_KG * self._skeleton.mass_kg:
                cause = f"the {coordinate.words}'s reference reaches {sizes_nm.max():.0f} N·m, which no person can"
                remedy = "Check the units of the forces, their points and the free torque, and the model's own forces."
                raise InputError(cause, remedy)
        if not self._entry.ground_contact:  # a leg that is held still has a constant torque
            return found
        torque, notes = imported.without_placeholders(found.torque)
        return replace(found, torque=torque, notes=found.notes + [note for note in notes if note.signals[0] in moments])

    def _in_the_air(self) -> dynamics.Reference:
        """Return the free leg's inverse dynamics. A hip that a goniometer does not follow may rest on a seat."""
        self._check_unloaded()
        found = dynamics.without_contact(self._skeleton, self._motion, self._call)
        if not self._entry.is_tabled:
            return found
        followed = [directions()[name][0] for name in self._entry.angles]
        if set(followed) & set(OF_THE_HIP):
            return found
        is_resting = np.isin(found.torque.channels, [self._skeleton.coordinate(stem).moment for stem in OF_THE_HIP])
        return replace(found, torque=replace(found.torque, data=np.where(is_resting, np.nan, found.torque.data)))

    def _on_dynamometer(self) -> dynamics.Reference:
        """Return the trial's measured `torques`, less those of the study's passive trials."""
        recordings, passive = self._recordings, []
        for other in recordings.config.trial:
            if other.use == "passive" and other.motion:
                with concerning(recordings.path(other.motion)):
                    angles = recordings.motion(other).crop(*other.window)
                    torques = columns.torques(recordings.read(other.motion), other)
                passive.append(dynamometer.Passive(angles, torques.resample_like(angles)))
        measured = recordings.cut(columns.torques(recordings.read(self._plates_file), self._entry), self._entry)
        return dynamometer.reference(self._skeleton, self._motion, measured, passive)

    def _their_torque(self) -> tuple[TimeSeries, list[Note]]:
        """Read the user's own inverse dynamics from the trial's `reference` file."""
        name = self._entry.reference or ""
        with concerning(self._recordings.path(name)):
            return imported.torque_in(self._recordings.read(name), self._skeleton, self._motion)

    def _imported(self) -> dynamics.Reference:
        with concerning(self._recordings.path(self._entry.reference or "")):
            torque, notes = self._their_torque()
            found = imported.reference(
                self._skeleton, self._motion, torque, self._call, grounded=self._entry.ground_contact
            )
        return replace(found, notes=notes + found.notes)

    def _compared(self) -> dynamics.Reference:
        """Return the reference from the plates, with how far the user's own differs from it.

        Ours is used, since it is checked frame by frame. If the plates give none, the user's is used with a doubt.
        """
        try:
            ours = self._in_window(self._on_plates())
        except InputError as error:
            found = self._imported()
            unchecked = Note("reference-doubtful", f"The `reference` is used unchecked, since {error.cause}.")
            return replace(found, doubts=[*found.doubts, unchecked])
        moments = [coordinate.moment for coordinate in self._skeleton.coordinates]
        theirs = self._their_torque()[0].select(moments)
        apart = imported.differences(ours.torque.select(moments), theirs, self._motion.cutoff_hz)
        return replace(ours, theirs=theirs, apart=apart, notes=ours.notes + imported.disagreements(apart))

    def _check_unloaded(self) -> None:
        """Refuse `ground_contact = false` if the subject loads a plate with that foot, or walks.

        Without the ground's force, the reference of a walk would be ten times too small, and still be fitted.
        """
        try:
            loaded = np.nanmax(np.abs(self._forces().data[..., :3])) > 0.5 * self._skeleton.mass_kg * constants.g
            bears = loaded and self._on_plates().stance.any()
        except InputError:
            bears = False
        if bears or self._travel_m() > 1:
            does = "loads a plate with that foot" if bears else "walks"
            cause = f"trial '{self._entry.name}' has ground_contact = false, but the subject {does}"
            raise InputError(cause, "Remove that line.", self._recordings.path(self._plates_file))

    def _travel_m(self) -> float:
        """Return how far the pelvis moves forwards inside the window."""
        ahead_m = self._motion.coordinates["pelvis_tx"][self._inside]
        return np.nanmax(ahead_m) - np.nanmin(ahead_m)

    def _forces(self) -> TimeSeries:
        """Return the plates' forces on the motion's clock, as far as the study tells their offset."""
        file = self._recordings.read(self._plates_file)
        if self._entry.plates == []:
            raise InputError("the trial has `plates = []`", "Remove that line, or choose `hybrid`, which needs none.")
        if file.forces is None:
            remedy = f"Name a file as `forces` or `reference` in trial '{self._entry.name}', or use `predict`."
            absent = InputError("it holds no force-plate data", " ".join([*file.notes, remedy, _IN_THE_AIR]))
            raise file.analog_fault or absent
        forces = replace(file.forces, start_s=file.forces.start_s + (self._offset_s or 0))
        # The plates' zero is found round the window, and must not come from a validation trial in the same file.
        allowed = forces.crop(*self._recordings.span_s(self._entry, np.inf))
        return allowed if len(allowed) > 1 else forces

    def _on_plates(self) -> dynamics.Reference:
        """Work out the reference by inverse dynamics from the plates. Refuse a trial with no valid contact."""
        entry, offset_s = self._entry, self._offset_s
        with concerning(self._recordings.path(self._plates_file)):
            forces = self._forces()
            file = self._recordings.read(self._plates_file)
            empty_s = file.plates_empty_s
            if empty_s and offset_s:
                empty_s = (empty_s[0] + offset_s, empty_s[1] + offset_s)
            found = dynamics.reference(
                self._skeleton,
                self._motion,
                forces,
                file.plate_corners_m,
                plates=entry.plates,
                call=self._call,
                empty_s=empty_s,
                find_lag=offset_s is None,
                synthetic=self._recordings.config.synthetic is True,
            )
            if not (found.stance & self._inside).any():
                reasons = texts([*found.doubts, *found.notes, *file.typed_notes])[:3]
                remedy = "Check `side`, `plates`, `window_s`, `up`, and the forces' units and clock."
                remedy += " To do without force plates, set `plates = []`."
                raise InputError(
                    f"trial '{entry.name}' has no valid contact of the {self._skeleton.side} foot with a force plate",
                    " ".join([*reasons, remedy, _IN_THE_AIR]),
                )
        return replace(found, notes=file.typed_notes + self._lag_notes + found.notes)
