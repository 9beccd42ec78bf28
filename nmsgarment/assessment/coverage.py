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
# A note names a joint that goes this much further than in calibration, or this many times as fast.
_WIDER_RAD = np.radians(10)
_FASTER = 1.3


@dataclass(frozen=True)
class Coverage:
    """The movements and the efforts that the calibration trials had."""

    centres: np.ndarray  # of the clusters of the movement's features
    angles_rad: np.ndarray  # (lowest and highest, joint)
    speeds_rad_s: np.ndarray  # the highest of each joint
    levels: np.ndarray  # each envelope's highest RMS over a stride

    @classmethod
    def of(cls, trials: Trials, signals: Sequence[str]) -> "Coverage":
        """Sum up all tracked frames of the calibration, since its reference is often only one stance of a stride."""
        features = np.concatenate([movement.features(inputs.leg) for inputs, _ in trials])
        features = features[complete(features)]
        angles_rad = features[:, :3] * movement.ANGLE_SCALE_RAD
        speeds_rad_s = features[:, 3:6] * movement.SPEED_SCALE_RAD_S
        levels = np.concatenate([_levels(inputs, signals) for inputs, _ in trials])
        return cls(
            centres=kernel_map.cluster(features[kernel_map.thinned(len(features))], _CENTRES),
            angles_rad=np.array([angles_rad.min(axis=0), angles_rad.max(axis=0)]),
            speeds_rad_s=np.abs(speeds_rad_s).max(axis=0),
            levels=np.nanmax(levels, axis=0).clip(1e-3),
        )

    def distance(self, inputs: TorqueInputs, signals: Sequence[str]) -> TimeSeries:
        """Measure how far each frame's movement and effort are from the calibration's. Over 1 is outside it."""
        angles = inputs.leg
        apart = movement.over_a_stride(kernel_map.distance(movement.features(angles), self.centres), angles.rate_hz)
        # One electrode's level says little, so the effort is the geometric mean of all that have risen.
        effort = np.log((_levels(inputs, signals) / self.levels).clip(1)).sum(axis=1) / max(len(signals), 1)
        data = np.column_stack([apart / _FAR, effort / np.log(_HARDER)])
        return replace(angles, data=data, channels=("movement", "effort"), unit="")

    def stream(self, rate_hz: float) -> Callable[[np.ndarray], bool]:
        """Make the causal test, on each frame's features, of whether the last second's movement is outside."""
        past = movement.PastStride(rate_hz, 1)
        return lambda features: bool(past(kernel_map.distance(features, self.centres))[0] > _FAR)

    def advice(self, angles: TimeSeries, distance: TimeSeries) -> list[Note]:
        """Return a note if much of a trial is outside the calibration. Both series are on one clock."""
        if not is_flagged(distance):
            return []
        frames = outside(distance)
        why = "; ".join(self._reasons(angles, distance, frames)) or "the joints move in another pattern, or more slowly"
        where = f"in {share_outside(distance):.0%} of its frames, at {spans(distance, frames)}"
        remedy = "To cover that, record this task at this speed and effort on force plates, and calibrate on it."
        message = f"Outside the calibration {where}: {why}."
        return [Note("outside-calibration", message, remedy, spans_s=spans_s(distance, frames))]

    def _reasons(self, angles: TimeSeries, distance: TimeSeries, frames: np.ndarray) -> list[str]:
        """Say how the range, the speed and the effort in these frames go beyond the calibration's."""
        reasons = []
        reached = np.array([np.nanmin(angles.data[frames], axis=0), np.nanmax(angles.data[frames], axis=0)])
        for joint, now, known in zip(movement.JOINTS, reached.T, self.angles_rad.T, strict=True):
            if now[0] < known[0] - _WIDER_RAD or now[1] > known[1] + _WIDER_RAD:
                reasons.append(f"the {joint} goes from {_in_degrees(now)} (calibration: {_in_degrees(known)})")

        fastest = np.nanmax(np.abs(movement.speeds(angles)[frames]), axis=0)
        ratios = fastest / self.speeds_rad_s.clip(0.5)
        if ratios.max() > _FASTER:
            reasons.append(f"the {movement.JOINTS[ratios.argmax()]} moves {ratios.max():.1f} times as fast")

        effort = np.nanmax(distance["effort"], initial=0)
        if effort > 1:
            reasons.append(f"the EMG is {_HARDER**effort:.1f} times as strong")
        return reasons


def outside(distance: TimeSeries) -> np.ndarray:
    """Return the mask of the frames whose movement or effort is outside the calibration."""
    return np.asarray((distance.data > 1).any(axis=1))


def share_outside(distance: TimeSeries) -> float:
    """Return the share of the known frames that are outside the calibration, or NaN if none is known."""
    known = complete(distance.data)
    return float(outside(distance)[known].mean()) if known.any() else np.nan


def is_flagged(distance: TimeSeries) -> bool:
    """Tell whether so many frames are outside the calibration that the user should be warned."""
    return share_outside(distance) >= _FLAGGED_SHARE


def _in_degrees(ends_rad: np.ndarray) -> str:
    lowest, highest = np.degrees(ends_rad)
    return f"{lowest:z.0f}° to {highest:z.0f}°"


def _levels(inputs: TorqueInputs, signals: Sequence[str]) -> np.ndarray:
    """Return each envelope's RMS over a stride, (time, signal), on the clock of the angles."""
    envelopes = inputs.envelopes.select(signals).at(inputs.leg.time_s)
    levels = [movement.over_a_stride(envelope, inputs.leg.rate_hz) for envelope in envelopes.T]
    return np.reshape(levels, envelopes.T.shape).T
