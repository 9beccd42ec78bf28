"""A study's trials in the form that the fit of the prior across people takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from nmsgarment.calibration import intervals
from nmsgarment.calibration.prior import Subject
from nmsgarment.calibration.residuals import Batch
from nmsgarment.population.across_people import Example
from nmsgarment.population.trial_scores import TrialScores
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import is_walking
from nmsgarment.signals.gaps import any_known
from nmsgarment.skeleton.coordinates import ANKLE, Coordinate
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.inputs import TorqueInputs

_LONGEST_S = 3.0  # of each trial. Its further strides would cost time, and say little more of the typical person.


@dataclass(frozen=True)
class ScoredTrial:
    """A trial with its reference.

    Attributes
    ----------
    inputs : TorqueInputs
    reference : TimeSeries
    stance : numpy.ndarray of bool
        On the reference's clock.
    held_out : bool
    """

    inputs: TorqueInputs
    reference: TimeSeries
    stance: np.ndarray
    held_out: bool


def example(subject: Subject, trials: Sequence[ScoredTrial]) -> Example:
    """Gather the first seconds of each of this person's trials."""
    drive = subject.drive
    pieces, kept = [], []
    for trial in trials:
        piece = _first_piece(drive, trial)
        if piece is not None:
            pieces.append(piece)
            kept.append(trial)
    held_out = np.array([trial.held_out for trial in kept])
    walking = np.array([is_walking(trial.reference, trial.stance) for trial in kept])
    *arrays, with_stance = intervals.stacked(pieces)
    reference_nm = with_stance[..., :-1]
    tensors = [torch.tensor(array) for array in (*arrays, reference_nm)]
    stance = with_stance[..., -1] > 0.5
    ankle = [Coordinate.named(joint).stem for joint in drive.joints].index(ANKLE)
    scores = TrialScores(Batch(*tensors), ankle, stance, held_out, walking, list(drive.weights), subject.mass_kg)
    calibration = [(trial.inputs, trial.reference) for trial in trials if not trial.held_out]
    envelopes = intervals.tracked_envelopes(calibration, drive.signals)
    calibration_batch = Batch(*(tensor[~held_out] for tensor in tensors))
    return Example(subject, envelopes, calibration_batch, scores)


def _first_piece(drive: Drive, trial: ScoredTrial) -> list[np.ndarray] | None:
    """Cut out the first piece that a batch would have. The stance rides along as a last column of the reference."""
    reference = trial.reference
    stance = np.where(any_known(reference.data), trial.stance, np.nan)
    both = replace(reference, data=np.column_stack([reference.data, stance]), channels=(*reference.channels, "stance"))
    pieces = intervals.rows([(trial.inputs, both)], drive.signals, list(drive.weights), _LONGEST_S)
    return pieces[0] if pieces else None
