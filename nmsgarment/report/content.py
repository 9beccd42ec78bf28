"""What a report shows."""

from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from nmsgarment.calibration.parameter_table import Fitted
from nmsgarment.envelopes.garment import Site
from nmsgarment.evaluation.result import Result
from nmsgarment.garment.layout import Garment
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.subject.drive import Drive


@dataclass(kw_only=True)
class StudyContent:
    """What one model's report shows."""

    title: str
    skeleton: Skeleton | None  # a study of EMG alone has none
    trials: list[Result]
    scores: pd.DataFrame
    drive: Drive | None
    garments: dict[str, Garment]
    sites: dict[str, dict[str, Site]]  # by garment, then muscle
    fitted: list[Fitted]
    muscles: tuple[Muscle, ...]  # as calibrated
    undetermined_muscles: list[str]
    settings: dict[str, str]
    without_motion: list[Result]  # the trials again, with angles from inertial sensors or the EMG
    strides: dict[str, pd.DataFrame]  # by trial
    outcomes: pd.DataFrame
    motion_cost: pd.DataFrame
    scenes: dict[str, Scene]  # by trial, also of those that are left out


@dataclass(kw_only=True)
class ComparisonContent:
    """What the report of a comparison of methods shows."""

    title: str
    trials: dict[str, list[Result]]  # by combination of methods
    envelope_trials: dict[str, list[Result]]  # by envelope method
    reference: str | None  # the method that envelopes are scored against
    garments: dict[str, Garment]
    sites: dict[str, dict[str, dict[str, Site]]]  # by method, garment and muscle
    tables: dict[str, pd.DataFrame]


@dataclass(kw_only=True)
class CohortContent:
    """What the report of a cohort shows. The tables are those of the files of the same names."""

    subjects: list[str]  # the folders of the studies that ran
    failures: pd.DataFrame
    is_synthetic: bool
    settings: str
    remarks: list[str]
    scores: pd.DataFrame  # the `judged` rows of each recording once, with the `subject`'s folder and the `person`
    summary_by_condition: pd.DataFrame
    fitted: list[str]  # the conditions that have an estimate, and no held-out trial
    members: dict[str, int]  # how many people each group has
    comparisons: pd.DataFrame
    agreement: pd.DataFrame
    spm: pd.DataFrame
    figures: dict[str, Figure]
