"""What the calibration covered, which frames lie outside it, and what to record to cover them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.learning import kernel_map
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, spans, spans_s
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs, Trials

_FLAGGED_SHARE = 0.25  # of a trial's frames
_FAR = 0.5  # in `movement.features`. Other strides of a task stay under it, and a run after a walk does not.
_HARDER = 2.0  # times the calibration's effort
_CENTRES = 200
_WIDER_RAD, _FASTER = np.radians(10), 1.3


@dataclass(frozen=True)
class Coverage:
    centres: np.ndarray  # of the movement
    angles_rad: np.ndarray  # (lowest and highest, joint)
    speeds_rad_s: np.ndarray  # the highest of each joint
    levels: np.ndarray  # each envelope's highest RMS over a stride

    @classmethod
    def of(cls, trials: Trials, signals: Sequence[str]) -> "Coverage":
        """Over all the tracked frames of the calibration, since its reference is often one stance of a stride."""
        features = np.concatenate([movement.features(inputs.leg) for inputs, _ in trials])
        features = features[complete(features)]
        angles_rad, speeds = features[:, :3] * movement.ANGLE_SCALE_RAD, features[:, 3:6] * movement.SPEED_SCALE_RAD_S
        return cls(
            kernel_map.cluster(features[kernel_map.thinned(len(features))], _CENTRES),
            np.array([angles_rad.min(axis=0), angles_rad.max(axis=0)]),
            np.abs(speeds).max(axis=0),
            np.nanmax(np.concatenate([_levels(inputs, signals) for inputs, _ in trials]), axis=0).clip(1e-3),
        )

    def distance(self, inputs: TorqueInputs, signals: Sequence[str]) -> TimeSeries:
        """How far the movement and the effort are from the calibration's. Over 1 is outside it."""
        angles = inputs.leg
        apart = movement.over_a_stride(kernel_map.distance(movement.features(angles), self.centres), angles.rate_hz)
        # One electrode's level says little, so the effort is the geometric mean of all that have risen.
        effort = np.log((_levels(inputs, signals) / self.levels).clip(1)).mean(axis=1)
        data = np.column_stack([apart / _FAR, effort / np.log(_HARDER)])
        return replace(angles, data=data, channels=("movement", "effort"), unit="")

    def stream(self, rate_hz: float) -> Callable[[np.ndarray], bool]:
        """Make the causal test, on each frame's features, of whether the last second's movement is outside."""
        past = movement.PastStride(rate_hz, 1)
        return lambda features: bool(past(kernel_map.distance(features, self.centres))[0] > _FAR)

    def advice(self, angles: TimeSeries, distance: TimeSeries) -> list[Note]:
        """A note if much of a trial is outside. Both series are on one clock."""
        if not is_flagged(distance):
            return []
        frames, reasons = outside(distance), []
        reached = np.array([f(angles.data[frames], axis=0) for f in (np.nanmin, np.nanmax)])
        fastest = np.nanmax(np.abs(movement.speeds(angles)[frames]), axis=0)
        for joint, now, known in zip(movement.JOINTS, reached.T, self.angles_rad.T, strict=True):
            if now[0] < known[0] - _WIDER_RAD or now[1] > known[1] + _WIDER_RAD:
                ranges = ("{:z.0f}° to {:z.0f}°".format(*np.degrees(ends)) for ends in (now, known))
                reasons.append("the {} goes from {} (calibration: {})".format(joint, *ranges))
        if (ratios := fastest / self.speeds_rad_s.clip(0.5)).max() > _FASTER:
            reasons.append(f"the {movement.JOINTS[ratios.argmax()]} moves {ratios.max():.1f} times as fast")
        if (effort := np.nanmax(distance["effort"], initial=0)) > 1:
            reasons.append(f"the EMG is {_HARDER**effort:.1f} times as strong")
        why = "; ".join(reasons) or "the joints move in another pattern, or more slowly"
        where = f"in {share_outside(distance):.0%} of its frames, at {spans(distance, frames)}"
        remedy = "To cover that, record this task at this speed and effort on force plates, and calibrate on it."
        message = f"Outside the calibration {where}: {why}."
        return [Note("outside-calibration", message, remedy, spans_s=spans_s(distance, frames))]


def outside(distance: TimeSeries) -> np.ndarray:
    return np.asarray((distance.data > 1).any(axis=1))


def share_outside(distance: TimeSeries) -> float:
    known = complete(distance.data)
    return float(outside(distance)[known].mean()) if known.any() else np.nan


def is_flagged(distance: TimeSeries) -> bool:
    return share_outside(distance) >= _FLAGGED_SHARE


def _levels(inputs: TorqueInputs, signals: Sequence[str]) -> np.ndarray:
    envelopes = inputs.envelopes.select(signals).at(inputs.leg.time_s)
    return np.column_stack([movement.over_a_stride(envelope, inputs.leg.rate_hz) for envelope in envelopes.T])
