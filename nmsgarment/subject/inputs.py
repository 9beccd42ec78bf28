"""What a torque method reads: a whole trial offline, or one frame in live use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nmsgarment.signals import TimeSeries


@dataclass(frozen=True)
class TorqueInputs:
    """What a `TorqueMethod` reads of one trial. Each series has its own rate, and is NaN where it is unknown.

    Attributes
    ----------
    envelopes : TimeSeries
        One channel per EMG signal, at 100 Hz: 0 at rest, and 1 at the calibration's peak.
    lengths : TimeSeries
        Of every muscle-tendon unit, in metres, at the motion's rate.
    moment_arms : TimeSeries
        (time, muscle, joint) in metres, for the estimated joints.
    angles : TimeSeries
        "hip", "knee" and "ankle" in radians, with flexion and dorsiflexion positive, on the clock of the lengths.
    reference : TimeSeries or None
        Inverse dynamics in N·m, only for a method that `tracks`.

    Examples
    --------
    >>> def soleus_per_frame(inputs: nmsgarment.TorqueInputs):
    ...     return inputs.envelopes.resample_like(inputs.lengths)["SOL"]
    """

    envelopes: TimeSeries
    lengths: TimeSeries
    moment_arms: TimeSeries  # (time, muscle, joint) for the estimated joints
    images: Mapping[str, TimeSeries] = field(default_factory=dict)  # by garment, where a network reads them
    reference: TimeSeries | None = None  # only for a method that `tracks`
    angles: TimeSeries | None = None  # as `movement.leg_angles` gives them, on the clock of the lengths
    readings: Mapping[str, TimeSeries] = field(default_factory=dict)  # by garment, as in `Extracted`
    fascicles: TimeSeries | None = None  # in metres by MTU, from ultrasound; only in calibration

    @property
    def leg(self) -> TimeSeries:
        """The `angles`, for the steps that need them."""
        assert self.angles is not None
        return self.angles

    def delayed(self, seconds: float) -> "TorqueInputs":
        """Return a copy whose EMG is that much later on the clock."""

        def later(series: TimeSeries) -> TimeSeries:
            return replace(series, start_s=series.start_s + seconds)

        images = {garment: later(series) for garment, series in self.images.items()}
        readings = {garment: later(series) for garment, series in self.readings.items()}
        return replace(self, envelopes=later(self.envelopes), images=images, readings=readings)


Trials = Sequence[tuple[TorqueInputs, TimeSeries]]  # each with its reference torque


@dataclass(frozen=True)
class TorqueFrame:
    """What the `stream` of a `TorqueMethod` reads of one frame. Frames come at 100 Hz.

    Attributes
    ----------
    envelopes : numpy.ndarray
        One value for each of the method's `signals`.
    lengths_m : numpy.ndarray
        One for each of its `muscles`.
    moment_arms_m : numpy.ndarray
        (muscle, joint), for the joints of its `columns`.
    angles_rad : numpy.ndarray
        Hip flexion, knee flexion and dorsiflexion.

    Examples
    --------
    >>> def torque_nm(frame: nmsgarment.TorqueFrame, force_n):
    ...     return force_n @ frame.moment_arms_m
    """

    envelopes: np.ndarray
    lengths_m: np.ndarray
    moment_arms_m: np.ndarray
    angles_rad: np.ndarray
    features: np.ndarray  # (1, feature) of the movement, from `movement.MovementStream`
