"""People's trials as the windows that the shared network is trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import constants
from scipy.spatial import KDTree
from torch import Tensor

from nmsgarment.calibration import intervals
from nmsgarment.calibration.design import Design
from nmsgarment.calibration.prior import Prior, Subject
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.learning import kernel_map
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.population import shared
from nmsgarment.population.examples import ScoredTrial
from nmsgarment.population.trial_scores import EARLY_STANCE_S
from nmsgarment.signals.cycles import is_walking
from nmsgarment.signals.gaps import any_known, complete
from nmsgarment.subject import movement, network
from nmsgarment.subject.model import SubjectModel

OFFSETS = (*PARAMETERS, "emg_gain")  # the order of every table of parameters here
_LEAD_IN, _LONGEST = 25, 105  # frames
_WINDOWS_PER_TRIAL = 3  # its further strides would say little more of the typical person
_CENTRES, _FRAMES_PER_PERSON = 300, 600
_SHARE_OF_PEOPLE = 1 / 3  # that must have made a movement, for the network to learn it
_NEAR = 0.45  # in `movement.features`


@dataclass(frozen=True)
class TaughtStudy:
    """One study of one of the people.

    Attributes
    ----------
    subject : Subject
    trials : list of ScoredTrial
    to_common : numpy.ndarray
        (the study's joint, ankle and knee): from N·m to N·m/kg, with dorsiflexion and knee flexion positive.
    """

    subject: Subject
    trials: list[ScoredTrial]
    to_common: np.ndarray


def common_movements(people: Sequence[Sequence[TaughtStudy]]) -> np.ndarray:
    """Return the centres of the movements that many of these people made.

    A network that has seen one or two people run is further off in the next runner than the Hill model is.
    """
    samples = []
    for studies in people:
        features = np.concatenate([movement.features(t.inputs.leg) for study in studies for t in study.trials])
        features = features[complete(features)]
        samples.append(features[np.linspace(0, len(features) - 1, _FRAMES_PER_PERSON).astype(int)])
    everyone = np.concatenate(samples) if samples else np.zeros((0, 1))
    makers = sum(KDTree(sample).query(everyone)[0] < _NEAR for sample in samples)
    common = everyone[makers >= max(2, _SHARE_OF_PEOPLE * len(people))]
    return kernel_map.cluster(common, _CENTRES) if len(common) else common


def windows(people: Sequence[Sequence[TaughtStudy]], centres: np.ndarray, prior: Prior) -> dict[str, Tensor]:
    """Cut the trials in known movements into windows, and stack each field of theirs as (window, ...).

    All windows get as many frames, MTUs and personal unknowns as the largest. Nothing that is added is scored, and an
    added MTU has no moment arm.
    """
    found = []
    for number, study in enumerate(study for studies in people for study in studies):
        found += [window | {"study": np.array(number)} for window in _of_study(study, centres, prior)]
    stacked = {}
    for name in found[0] if found else ():
        shape = np.max([window[name].shape for window in found], axis=0).astype(int)
        array = np.stack([_padded(name, window[name], shape) for window in found])
        is_read_by_network = name in ("means", "features", "members", "heard")
        stacked[name] = torch.tensor(array, dtype=torch.float32 if is_read_by_network else None)
    return stacked


def _padded(name: str, array: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Pad an array to that shape. What the Hill layer reads must stay possible, so its last value is repeated."""
    if not array.ndim:
        return array
    widths = [(0, wanted - has) for wanted, has in zip(shape, array.shape, strict=True)]
    if name in ("lengths_m", "values"):
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=np.nan if name == "reference" else 0)


def _of_study(study: TaughtStudy, centres: np.ndarray, prior: Prior) -> list[dict[str, np.ndarray]]:
    """Return a study's windows, each with the study's muscles. There are none if it calibrates on nothing known."""
    subject = study.subject
    calibration = [trial.inputs for trial in study.trials if not trial.held_out]
    envelopes = shared.envelopes_near(centres, calibration, subject.drive.signals)
    if envelopes is None:
        return []
    start = shared.typical_muscles(subject, envelopes, prior)
    of_muscles = {
        "values": np.array([start.values(name) for name in OFFSETS]),
        "personal": _matrix(shared.personal_design(subject, start, prior, 0.0)),
        "shared": _matrix(subject.population_design(list(shared.MUSCLE_SDS))),
        "members": network.members_of(list(subject.drive.weights)).numpy(),
        "heard": start.excitation.own.any(axis=0).astype(float),
    }
    return [window | of_muscles for trial in study.trials for window in _of_trial(study, trial, start, centres)]


def _matrix(design: Design) -> np.ndarray:
    """Return a design's map as (element, parameter, MTU), with all parameters of `OFFSETS`."""
    moved = dict.fromkeys(OFFSETS, np.zeros(design.matrix.shape[::2])) | design.blocks()
    return np.stack([moved[name] for name in OFFSETS], axis=1)


def _of_trial(
    study: TaughtStudy, trial: ScoredTrial, start: SubjectModel, centres: np.ndarray
) -> list[dict[str, np.ndarray]]:
    """Cut out a trial's first windows whose movement is known."""
    drive = study.subject.drive
    stance = replace(trial.reference, data=trial.stance[:, None].astype(float), channels=("stance",))
    walking = is_walking(trial.reference, trial.stance)
    found = []
    for interval in intervals.intervals(trial.inputs):
        time_s = interval.envelopes.time_s
        envelopes, lengths_m, arms_m = intervals.arrays(interval, drive.signals, list(drive.weights))
        moving = shared.described(trial.inputs.leg, interval.envelopes, centres).data
        used = study.to_common.any(axis=1)
        reference = trial.reference.at(time_s)[:, used] @ study.to_common[used]
        reference[moving[:, -1] < 0.5] = np.nan
        in_stance = stance.at(time_s)[:, 0] > 0.5
        in_stance_before = np.pad(in_stance, (round(EARLY_STANCE_S * ENVELOPE_RATE_HZ), 0))[: len(in_stance)]
        by_frame = {
            "means": network.running_means(torch.tensor(envelopes @ start.excitation.own)).numpy(),
            "features": moving[:, :-1],
            "plain": start.excitation(envelopes),
            "lengths_m": lengths_m,
            "arms": arms_m @ study.to_common,
            "reference": reference,
            "swing": walking & ~in_stance,
            "early_stance": walking & in_stance & ~in_stance_before,
        }
        for simulated, scored in intervals.pieces(any_known(reference), lead_in=_LEAD_IN, longest=_LONGEST):
            window = {name: array[simulated][: _LEAD_IN + _LONGEST].copy() for name, array in by_frame.items()}
            window["reference"][: scored.start] = np.nan
            window["weight_n"] = np.array(study.subject.mass_kg * constants.g)
            found.append(window | {"held_out": np.array(trial.held_out), "walking": np.array(walking)})
    return found[:_WINDOWS_PER_TRIAL]
