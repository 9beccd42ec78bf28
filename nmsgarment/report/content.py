"""What a report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nmsgarment.envelopes.garment import Site
from nmsgarment.garment.layout import Garment
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.torque import coverage
from nmsgarment.torque.base import Fitted
from nmsgarment.torque.drive import Drive

TRACKING = "tracking"  # the use of a trial whose estimate has read the reference
LEFT_OUT = "Left out:"  # opens the note on a trial that could not be used
SYNTHETIC = "These data are synthetic. The scores say nothing about accuracy on people."


@dataclass(kw_only=True)
class TrialContent:
    name: str
    use: str
    held_out: bool
    kinematics: TimeSeries
    lengths: TimeSeries
    moment_arms: TimeSeries
    marker_errors: TimeSeries
    cutoff_hz: float
    strikes_s: tuple[float, ...]
    notes: list[str]
    reference: TimeSeries | None = None
    stance: np.ndarray | None = None  # on the reference's clock
    their_reference: TimeSeries | None = None  # the user's own inverse dynamics, where ours is used
    apart: dict[str, tuple[float, float]] = field(default_factory=dict)  # from it by joint: N·m, and of the peak
    remedies: dict[str, str] = field(default_factory=dict)  # by note, for the terminal
    envelopes: TimeSeries | None = None
    bad_electrodes: dict[str, dict[int, str]] = field(default_factory=dict)
    torque: TimeSeries | None = None
    activations: TimeSeries | None = None
    muscle_forces: TimeSeries | None = None
    passive_forces: TimeSeries | None = None
    fibre_lengths: TimeSeries | None = None
    excitations: TimeSeries | None = None
    measured_excitations: TimeSeries | None = None
    torque_margin: TimeSeries | None = None
    force_margins: TimeSeries | None = None
    remainder: TimeSeries | None = None
    distance: TimeSeries | None = None  # from the calibration
    baselines: dict[str, TimeSeries] = field(default_factory=dict)  # on the reference's clock

    @property
    def share_outside(self) -> float:
        return coverage.share_outside(self.distance) if self.distance else np.nan

    @property
    def flagged(self) -> bool:
        return self.distance is not None and coverage.is_flagged(self.distance)

    def warn(self, remedies: dict[str, str]) -> None:
        """Puts these notes first, and drops every repeated note."""
        self.notes[:], self.remedies = dict.fromkeys([*remedies, *self.notes]), remedies

    def excitation_changes(self) -> pd.DataFrame:
        """How far tracking moved each excitation, over the frames that it tracked."""
        columns = ["trial", "muscle", "measured_rms", "change_rms", "largest_change"]
        if not (self.excitations and self.measured_excitations and self.reference):
            return pd.DataFrame(columns=columns)
        time_s = self.reference.time_s[complete(self.reference.data)]
        measured = self.measured_excitations.at(time_s)
        change = self.excitations.at(time_s) - measured
        sizes = [np.sqrt(np.nanmean(values**2, axis=0)) for values in (measured, change)] + [
            np.nanmax(abs(change), axis=0)
        ]
        return pd.DataFrame(dict(zip(columns, [self.name, self.excitations.channels, *sizes], strict=True)))


@dataclass(kw_only=True)
class StudyContent:
    title: str
    skeleton: Skeleton
    trials: list[TrialContent]
    scores: pd.DataFrame
    drive: Drive | None
    garments: dict[str, Garment]
    sites: dict[str, dict[str, Site]]  # by garment, then muscle
    fitted: list[Fitted]
    settings: dict[str, str]
    without_motion: list[TrialContent]  # the trials again, with angles from the EMG
    motion_cost: pd.DataFrame
    scenes: dict[str, Scene]  # by trial, also of those that are left out


@dataclass(kw_only=True)
class ComparisonContent:
    title: str
    trials: dict[str, list[TrialContent]]  # by combination of methods
    envelope_trials: dict[str, list[TrialContent]]  # by envelope method
    reference: str | None  # the method that envelopes are scored against
    garments: dict[str, Garment]
    sites: dict[str, dict[str, dict[str, Site]]]  # by method, garment and muscle
    tables: dict[str, pd.DataFrame]


def grouped_notes(trials: Sequence[TrialContent]) -> list[str]:
    """Each note once, with the trials that it concerns unless that is all of them."""
    names_of: dict[str, list[str]] = {}
    for trial in trials:
        for note in trial.notes:
            names_of.setdefault(note, []).append(trial.name)
    return [note if len(names) == len(trials) else f"{', '.join(names)}: {note}" for note, names in names_of.items()]


def excitation_changes(trials: Sequence[TrialContent]) -> pd.DataFrame:
    tables = [trial.excitation_changes() for trial in trials]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
