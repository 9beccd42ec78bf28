"""All of a model but its learned arrays. This is model.json."""

import math
from collections.abc import Sequence

from pydantic import BaseModel

from nmsgarment.angles.estimator import AngleDesign
from nmsgarment.notes import Note
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.methods import Methods
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.stages.envelopes import Sources
from nmsgarment.subject.drive import Drive


class FittedTrial(BaseModel):
    """A trial that a model has seen, known by the hashes of its files."""

    name: str
    use: str
    donning: int
    window_s: tuple[float, float] | None
    sha256: list[str]
    moved_s: dict[str, tuple[float, float]] = {}  # by hash: in place of the window, for EMG on its own clock


class Manifest(BaseModel):
    """The contents of model.json. Settings are spelt out, so a changed preset changes no model."""

    written_by: str
    seed: int
    synthetic: bool
    input_sha256: dict[str, str]
    fitted_on: list[FittedTrial]
    pretrained_on: list[FittedTrial] = []
    skeleton: Skeleton | None  # a model of EMG alone has none
    methods: Methods
    sources: Sources | None
    torque_method: str | None
    drive: Drive | None
    angles: AngleDesign | None = None
    inertial_segments: list[str] = []  # that had a sensor in calibration
    angle_cutoff_hz: float | None = None  # the calibration's
    highest_cutoff_hz: float | None = None  # of the calibration's kinematics, which tells running from walking
    latency_s: float = 0.0  # estimated, beyond the study's own
    notes: list[Note] = []
    plugins: dict[str, str] = {}  # the class behind each plug-in method, for messages. It is never imported.
    plugin_sha256: dict[str, str] = {}  # of each such class's source, where that could be read

    @property
    def has_mvc(self) -> bool:
        """Tell whether the envelopes are fractions of an MVC, by an MVC trial or as the study states."""
        stated = self.sources is not None and self.sources.emg_settings.fraction_of_mvc and not self.sources.garments
        return stated or any(trial.use == "mvc" for trial in self.fitted_on)

    def holds_out(self, recordings: Recordings, entry: TrialEntry) -> bool:
        """Tell whether a trial shares no data with those that the model was fitted or pre-trained on.

        The files' content decides, since a trial's `use` may be mistaken or come from another study.
        """
        hashes = set(recordings.hashes(entry.files).values())
        moved_s = recordings.used_s(entry)
        for fitted in self.fitted_on + self.pretrained_on:
            for shared in hashes & set(fitted.sha256):
                their_start_s, their_end_s = fitted.moved_s.get(shared, fitted.window_s or (-math.inf, math.inf))
                start_s, end_s = moved_s.get(shared, entry.window)
                if max(their_start_s, start_s) < min(their_end_s, end_s):
                    return False
        return True


def fitted_trials(recordings: Recordings, trials: Sequence[TrialEntry]) -> list[FittedTrial]:
    """Describe the calibrate and MVC trials among these, so that a later study can tell what was held out."""
    return [
        FittedTrial(
            **entry.model_dump(include={"name", "use", "donning", "window_s"}),
            sha256=list(recordings.hashes(entry.files).values()),
            moved_s=recordings.used_s(entry),
        )
        for entry in trials
        if entry.use in ("calibrate", "mvc")
    ]
