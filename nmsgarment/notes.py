"""Warnings and remarks about a result, as data. Code tells notes apart by their `code`, never by their wording."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

INFO, WARNING = "info", "warning"


class NoteKind(NamedTuple):
    """The severity of all notes with one code, and what the code means. The manual lists these."""

    severity: str
    meaning: str


CODES = {
    # The study and its files
    "synthetic-data": NoteKind(INFO, "The recordings are simulated, in whole or in part."),
    "trial-left-out": NoteKind(WARNING, "A trial's recordings cannot be used, and the others ran without it."),
    "not-held-out": NoteKind(WARNING, "A validate trial shares recordings with the calibration."),
    "text-encoding": NoteKind(INFO, "A file is no Unicode, so a name in it may be misread."),
    "column-left-out": NoteKind(INFO, "A column of a table holds no numbers."),
    "rows-missing": NoteKind(WARNING, "A table's times have gaps."),
    "row-count": NoteKind(INFO, "A file's header announces more rows than the file has."),
    "resampled": NoteKind(INFO, "A table's times are uneven, so it is resampled."),
    "rate-differs": NoteKind(WARNING, "The rate that is used is not the one that the file states."),
    "rate-assumed": NoteKind(WARNING, "A file states no rate, so a usual one is taken."),
    "unit-assumed": NoteKind(INFO, "A file or stream states no unit, so its size or a convention tells it."),
    "stream-pauses": NoteKind(WARNING, "A recorded stream has a gap."),
    "analogs-left-out": NoteKind(WARNING, "A C3D file's markers can be read, and its analog channels cannot."),
    "clock-aligned": NoteKind(INFO, "A trigger or the movement put a recording on the motion's clock."),
    "clock-ambiguous": NoteKind(WARNING, "The movement fits another offset between two clocks nearly as well."),
    "clock-unsynchronised": NoteKind(WARNING, "A stream or a sensor was recorded on a clock of its own."),
    # Markers and the skeleton
    "static-marker-dropped": NoteKind(WARNING, "A marker of the static trial is not where its label says."),
    "static-trial-doubtful": NoteKind(WARNING, "The static trial gives a doubtful scaling."),
    "up-axis": NoteKind(INFO, "A trial has another up axis than the static trial."),
    "mass-differs": NoteKind(WARNING, "The study's mass is not the model's, or not what the plates bear."),
    "marker-off": NoteKind(WARNING, "A marker is far from its place on the body."),
    "markers-misfit": NoteKind(WARNING, "The markers do not fit the model for a time."),
    "leg-not-tracked": NoteKind(WARNING, "Too few markers are seen for a time."),
    "angle-missing": NoteKind(WARNING, "A file of joint angles lacks a coordinate."),
    "angle-implausible": NoteKind(WARNING, "A joint angle is beyond what a person can do."),
    "beyond-geometry": NoteKind(WARNING, "A joint angle leaves the range that the muscle geometry was fitted to."),
    "model-setting": NoteKind(INFO, "Your model prescribes a coordinate, disables a muscle or has a stiff tendon."),
    "passive-forces": NoteKind(INFO, "Your model's springs, ligaments or dampers carry a part of the net torque."),
    "slow-solver": NoteKind(INFO, "OpenSim does a step that is usually compiled."),
    # Force plates and the reference
    "plate-left-out": NoteKind(WARNING, "A force plate cannot be read."),
    "plate-corrected": NoteKind(INFO, "A force plate's baseline or unit is corrected."),
    "plates-lag": NoteKind(INFO, "The force plates' lag behind the motion is corrected."),
    "no-contact": NoteKind(WARNING, "The plates' loads never meet the foot."),
    "frames-not-scored": NoteKind(INFO, "The reference is not valid for a time, so it is not used there."),
    "ground-force-doubtful": NoteKind(WARNING, "The ground's force does not suit the motion."),
    "reference-doubtful": NoteKind(WARNING, "Your own inverse dynamics is unchecked, or disagrees with the motion."),
    "torque-unknown": NoteKind(INFO, "A joint's torque is missing or constant, so it is neither fitted nor scored."),
    "passive-removed": NoteKind(INFO, "The passive trials' torque is taken out of a dynamometer's."),
    "no-passive-trial": NoteKind(WARNING, "A dynamometer's torque is used as it is, since there is no passive trial."),
    "sign-reversed": NoteKind(WARNING, "A dynamometer's angle or torque seems to have the wrong sign."),
    "no-reference": NoteKind(INFO, "The trial has no inverse dynamics to be scored against."),
    # EMG
    "emg-form": NoteKind(INFO, "The EMG is rectified or smoothed already, or is a percentage of an MVC."),
    "emg-dropout": NoteKind(WARNING, "EMG is missing or flat for a time."),
    "emg-only-noise": NoteKind(WARNING, "A channel shows no activity in calibration."),
    "emg-short": NoteKind(WARNING, "The EMG does not cover the whole motion."),
    "emg-high": NoteKind(WARNING, "An envelope is far above its peak in calibration."),
    "emg-low": NoteKind(WARNING, "An envelope stays far below its peak in calibration."),
    "channel-failed": NoteKind(WARNING, "A channel is noisy, hums, clips, or is silent, flat or far too loud."),
    "emg-unusual": NoteKind(WARNING, "A muscle's level or timing is unlike the calibration's. It may be a finding."),
    "emg-swapped": NoteKind(WARNING, "Two channels are each active when the other's muscle should be."),
    "emg-latency": NoteKind(WARNING, "The EMG seems early or late for the movement, or of the other leg."),
    "emg-drift": NoteKind(WARNING, "The EMG's clock runs fast or slow against the movement's."),
    "emg-latency-corrected": NoteKind(INFO, "The EMG's latency is estimated and corrected."),
    "emg-disagrees": NoteKind(WARNING, "The EMG does not follow the torque that the movement suggests."),
    "noise-floor-removed": NoteKind(INFO, "An envelope's noise floor has risen since the calibration."),
    "pair-replaced": NoteKind(INFO, "A neighbouring pair of electrodes stands in for one with a bad electrode."),
    "pairs-kept": NoteKind(INFO, "The model's pairs are used, and not the study's."),
    "source-model-used": NoteKind(INFO, "The source model stands in for pairs that the study does not give."),
    "muscle-doubtful": NoteKind(WARNING, "An envelope may belong to another muscle than its name says."),
    "muscle-not-found": NoteKind(WARNING, "The envelope method finds no place for a muscle."),
    "donning-corrected": NoteKind(INFO, "A garment or sensor was put on again, and its shift is corrected."),
    "donning-not-corrected": NoteKind(WARNING, "Electrodes were or seem to have been put on again, uncorrected."),
    # Inertial sensors, and angles without markers
    "sensor-dropout": NoteKind(WARNING, "An inertial sensor has no samples for a time, or frozen ones or zeros."),
    "sensor-slips": NoteKind(WARNING, "An inertial sensor seems to have turned on its segment."),
    "sensor-clips": NoteKind(WARNING, "A gyroscope reaches the end of its range."),
    "sensor-unused": NoteKind(INFO, "A segment's sensor is not used."),
    "sensor-error": NoteKind(INFO, "How far the sensors' angles are from the markers' in calibration."),
    "leg-on-its-side": NoteKind(WARNING, "The leg lies so that gravity does not show its angles."),
    "angles-estimated": NoteKind(INFO, "Joint angles are learned from EMG or from other sensors, and not measured."),
    "needs-markers": NoteKind(INFO, "A trial is estimated from its markers, and cannot be without them."),
    # The model
    "joint-not-estimated": NoteKind(INFO, "None of a joint's own muscles has EMG."),
    "emg-unused": NoteKind(INFO, "A muscle with EMG is not in the model, or crosses none of the study's coordinates."),
    "no-antagonists": NoteKind(WARNING, "A joint has EMG for one direction only."),
    "joint-not-in-population": NoteKind(INFO, "Nothing is known of this coordinate from other people."),
    "not-fitted": NoteKind(WARNING, "The calibration has no inverse dynamics, so the muscles are the population's."),
    "joint-not-fitted": NoteKind(WARNING, "A joint is estimated, although no calibrate trial has its torque."),
    "no-emg": NoteKind(INFO, "The study has no EMG, so `assisted` shares the torque by least effort."),
    "network-unused": NoteKind(INFO, "`hybrid`'s shared network knows none of the calibration's movements."),
    "forces-undetermined": NoteKind(WARNING, "Calibrations with other muscle forces fit as well."),
    "outside-calibration": NoteKind(WARNING, "The movement or the effort is unlike the calibration's."),
    "left-out-of-population": NoteKind(INFO, "The subject is in the population, so its fit without them is used."),
    "population-lacks-prior": NoteKind(INFO, "The study's population has no prior, so the built-in one is used."),
    "population-lacks-network": NoteKind(INFO, "The study's population has no network, so the built-in one is used."),
    "model-edited": NoteKind(WARNING, "model.json was changed after it was saved."),
    "plugin-changed": NoteKind(WARNING, "A plug-in's code has changed since the calibration."),
    "plain-text": NoteKind(WARNING, "A plug-in, or a model of an earlier release, gave a note without a code."),
    # Live use
    "input-held": NoteKind(WARNING, "Samples or angles are missing, and their last values stand in."),
    "samples-dropped": NoteKind(WARNING, "A stream has lost samples."),
    "stream-stalled": NoteKind(WARNING, "A stream has stopped."),
    "stream-back": NoteKind(INFO, "A stream runs again."),
    "channel-back": NoteKind(INFO, "A channel works again."),
    "source-failed": NoteKind(WARNING, "Most channels of a garment or an amplifier have failed."),
    "no-equilibrium": NoteKind(WARNING, "A muscle fibre has found no equilibrium."),
    "donning-unchanged": NoteKind(INFO, "The garments and sensors sit as in calibration."),
    "donning-unknown": NoteKind(WARNING, "The first strides do not show how the garments and sensors sit."),
    "recording-stopped": NoteKind(WARNING, "The live session's data can no longer be written."),
}


@dataclass(frozen=True)
class Note:
    """One warning or remark about a result. `str(note)` is its message followed by its remedy.

    Parameters
    ----------
    code : str
        The kind of note. docs/notes.md lists the codes, and your own method may use others.
    message : str
        What was found. Its wording may change between releases.
    remedy : str, optional
        What to do about it.
    severity : {"info", "warning"}, optional
        By default that of the code, and "warning" for a code of your own.
    trial : str, optional
        The trial's name. It is empty for a note on the whole study.
    signals : tuple of str, optional
        The muscles, channels, markers or sensors that it concerns.
    spans_s : tuple of (float, float), optional
        The start and end of each time that it concerns. With none, it concerns the whole trial.
    private_remedy : str, optional
        A remedy that may name people. It is printed and logged, and is written to no file.

    Examples
    --------
    >>> note = nmsgarment.Note("emg-dropout", "SOL is flat.", "Check its cable.", signals=("SOL",))
    >>> note.severity, str(note)
    ('warning', 'SOL is flat. Check its cable.')
    """

    code: str
    message: str
    remedy: str = ""
    _: KW_ONLY
    severity: str = ""
    trial: str = ""
    signals: tuple[str, ...] = ()
    spans_s: tuple[tuple[float, float], ...] = ()
    private_remedy: str = ""

    def __post_init__(self) -> None:
        usual = CODES[self.code].severity if self.code in CODES else WARNING
        if self.severity not in ("", INFO, WARNING):
            raise ValueError(f"a note's severity is '{INFO}' or '{WARNING}', not '{self.severity}'")
        # Tuples of plain values make notes hashable, so that one that is found twice can be given once.
        object.__setattr__(self, "severity", self.severity or usual)
        object.__setattr__(self, "signals", tuple(map(str, self.signals)))
        object.__setattr__(self, "spans_s", tuple((float(start_s), float(end_s)) for start_s, end_s in self.spans_s))

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}" if self.remedy else self.message


def typed(notes: Iterable[Note | str]) -> list[Note]:
    """Turn any plain strings among these into notes."""
    return [note if isinstance(note, Note) else Note("plain-text", note) for note in notes]


def texts(notes: Iterable[Note]) -> list[str]:
    """Return the wording of these notes, each once."""
    return list(dict.fromkeys(map(str, notes)))


def each_once(notes: Iterable[Note]) -> list[Note]:
    """Drop the repeats among these notes, and keep their order."""
    return list(dict.fromkeys(notes))


def for_the_user(note: Note) -> str:
    """Word a note for the terminal or the log, which may show what a shared report must not."""
    return f"{note} {note.private_remedy}" if note.private_remedy else str(note)
