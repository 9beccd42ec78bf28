"""The network that `hybrid` shares across people, with its muscles and the movements that it knows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.calibration import intervals
from nmsgarment.calibration.design import Design
from nmsgarment.calibration.prior import Prior, Subject
from nmsgarment.calibration.settings import FIBRE_SHIFT
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.learning import kernel_map
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import bridge
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.subject.model import SubjectModel

# How far the network's muscles may lie from the prior's, as the SD of each group's offset
MUSCLE_SDS = {
    "max_isometric_force_n": 0.1,
    "optimal_fibre_length_m": 0.07,
    FIBRE_SHIFT: 0.05,
    "delay_s": 0.2,
    "slow_time_constant_s": 0.2,
    "passive_strain": 0.25,
    "tendon_strain": 0.1,
}
ONE_STRIDE_S = 1.9  # a shorter calibration cannot tell what is usual of a person from what is odd in one stride
_FEWEST_FRAMES = 50  # that give the EMG its scale
_REACH = 0.65  # in `movement.features`: other people's walks are nearer than this, and a run is further
_OF_A_PERSON = (*PARAMETERS, FIBRE_SHIFT, "emg_gain")  # the network takes the place of the other EMG parameters


@dataclass(frozen=True)
class SharedNetwork:
    """What the training across people has found.

    Attributes
    ----------
    weights : dict of str to numpy.ndarray
        Of an `ExcitationNetwork`.
    muscles : Prior
        The typical muscles that it drives.
    centres : numpy.ndarray
        Of the `movement.features` that it was trained on.
    one_stride_share : float
        How much of what a single stride teaches holds in a person's other strides.
    """

    weights: Mapping[str, np.ndarray]
    muscles: Prior
    centres: np.ndarray
    one_stride_share: float = 1.0


def typical_muscles(subject: Subject, envelopes: np.ndarray, prior: Prior) -> SubjectModel:
    """Return the muscles that the network drives in this person, before they adapt.

    The `envelopes` (time, signal) give the EMG its scale. An MVC does not, since the network was trained without one.
    """
    settings = subject.settings.model_copy(update={"synergies": 0})
    return replace(subject, has_mvc=False, settings=settings).starting_model(envelopes, prior)


def personal_design(subject: Subject, start: SubjectModel, prior: Prior, scored_s: float) -> Design:
    """Return how a person may differ from `start`, as a map from a vector of independent unit normals.

    It is the prior of [methods.hill], for the unknowns that this much calibration frees.
    """
    unknowns = Unknowns(replace(subject, has_mvc=False), start, prior.widths)
    free = np.isin(unknowns.names, _OF_A_PERSON) & (unknowns.after_s <= scored_s)
    design = unknowns.design.only(free)
    colouring = np.linalg.cholesky(unknowns.prior_covariance[np.ix_(free, free)])
    return Design(design.parameters, np.tensordot(colouring.T, design.matrix, axes=1))


def nearness(apart: np.ndarray, over_a_stride: np.ndarray) -> np.ndarray:
    """Rate frames from 1, in a known movement, to 0, from their distance to its centres and that distance's RMS.

    Any movement passes through poses of gait now and then, with other loads. So its whole stride must be near.
    """
    return np.nan_to_num(np.exp(-((np.maximum(apart, over_a_stride) / _REACH) ** 4)))


def described(leg: TimeSeries, clock: TimeSeries, *centres: np.ndarray) -> TimeSeries:
    """Return the movement's features on `clock`, followed by its `nearness` to each set of centres.

    It is known at every time, so it opens no gap that the muscles' lengths do not have.
    """
    features = movement.features(leg)
    columns = [features]
    for known in centres:
        apart = kernel_map.distance(features, known)
        columns.append(nearness(apart, movement.over_a_stride(apart, leg.rate_hz))[:, None])
    data = np.where(np.isfinite(features[:, :1]), np.hstack(columns), np.nan)
    channels = tuple(f"movement/{number}" for number in range(data.shape[1]))
    whole = bridge(replace(leg, data=data, channels=channels, unit=""), np.inf)
    known_s = whole.time_s[np.isfinite(whole.data[:, 0])]
    if not len(known_s):
        return replace(clock, data=np.zeros((len(clock), len(channels))), channels=channels, unit="")
    return replace(clock, data=whole.at(clock.time_s.clip(known_s[0], known_s[-1])), channels=channels, unit="")


def envelopes_near(centres: np.ndarray, trials: Sequence[TorqueInputs], signals: Sequence[str]) -> np.ndarray | None:
    """Join the envelopes (time, signal) of the frames whose movement is near these centres, or None if few are."""
    parts = [np.zeros((0, len(signals)))]
    for inputs in trials:
        for interval in intervals.intervals(inputs):
            near = described(inputs.leg, interval.envelopes, centres).data[:, -1]
            # Whole strides are kept, since each muscle is active in its own part of one.
            near = movement.over_a_stride(near, interval.envelopes.rate_hz)
            parts.append(interval.envelopes.select(signals).data[near > 0.5])
    envelopes = np.concatenate(parts)
    return envelopes if len(envelopes) >= _FEWEST_FRAMES else None
