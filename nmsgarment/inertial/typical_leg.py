"""Inertial sensors on the typical leg, for a subject who was never seen by cameras.

People's markers show what ideal sensors on their segments would have measured, and which joint angles went with that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.model import InertialModel, SensorTrial
from nmsgarment.inertial.mounting import Landmarks
from nmsgarment.signals import TimeSeries

SEGMENTS = (*NEEDED, "foot")  # a pelvis shows no axis to place its sensor by
_RATE_HZ = 100
_LONGEST_S = 4.0  # of each trial, so that no person outweighs the others
_UP, _RIGHT = np.eye(3)[1:]  # in a segment's axes


@dataclass(frozen=True)
class Stride:
    """The first seconds of one person's trial with ideal sensors, and whether it is a walk."""

    trial: SensorTrial
    walking: bool

    @classmethod
    def of(cls, ideal: SensorTrial, *, walking: bool) -> "Stride":
        """Keep as much of a trial as the fit reads."""
        segments = ideal.segments.select(SEGMENTS)
        first = int(np.isfinite(ideal.angles_rad).all(axis=1).argmax())
        kept = slice(first, first + round(_LONGEST_S * segments.rate_hz))
        segments = replace(segments, data=segments.data[kept], start_s=segments.time_s[first])
        return cls(SensorTrial(segments.resample(_RATE_HZ), segments, ideal.angles_rad[kept], 1), walking)


def fit(strides: Sequence[Stride]) -> dict[str, np.ndarray] | None:
    """Return the state of an `InertialModel` for these people, or None if none of them walks."""
    walks = [np.nanmean(stride.trial.segments.data[..., :3], axis=0) for stride in strides if stride.walking]
    if not walks:
        return None
    model = _aligned(SEGMENTS, {})
    model.fit_maps([stride.trial for stride in strides])
    # Left and right legs lean to opposite sides, so only the lean forwards is kept.
    landmarks = Landmarks(
        swing_axis=np.tile(_RIGHT, (len(SEGMENTS), 1)),
        up_in_strides=np.mean(walks, axis=0) * [1, 1, 0],
        up_in_standing=np.tile(_UP, (len(SEGMENTS), 1)),
    )
    model.keep_landmarks(landmarks)
    return {name: array for name, array in model.state.items() if name not in ("donnings", "mountings")}


def placed(
    state: Mapping[str, np.ndarray], trials: Mapping[int, Sequence[TimeSeries]], standing: TimeSeries | None
) -> InertialModel:
    """Place a subject's sensors on the typical leg, from their `trials` by donning and their first `standing`."""
    worn = [sensors.channels for of_donning in trials.values() for sensors in of_donning]
    model = _aligned([name for name in SEGMENTS if all(name in channels for channels in worn)], state)
    first = min(trials)
    donnings = sorted(trials)
    mountings = [model.redonned(trials[n], standing if n == first else None).mountings for n in donnings]
    model.state |= {"donnings": np.array(donnings), "mountings": np.array(mountings)}
    return model


def _aligned(segments: Sequence[str], state: Mapping[str, np.ndarray]) -> InertialModel:
    """Make a model with this state, whose sensors are aligned with their segments."""
    model = InertialModel(segments)
    model.state = {**state, "donnings": np.array([1]), "mountings": np.tile(np.eye(3), (1, len(segments), 1, 1))}
    return model
