"""A trial in terms that compare between people: per kilogram, and with flexion and dorsiflexion positive."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.torque import movement
from nmsgarment.torque.base import TorqueEstimate, TorqueInputs, TorqueMethod

JOINTS = ("ankle", "knee")
_INDEPENDENT_PER_S = 50  # whatever the rate of the markers


@dataclass(frozen=True)
class Frames:
    """Each array starts with time. Torques are (time, joint) in N·m/kg, and NaN where they are unknown."""

    features: np.ndarray  # of the movement
    hill: np.ndarray
    margin: np.ndarray  # from the calibration's own errors
    effort: np.ndarray  # the muscles' summed torques, whatever their sign
    beyond: np.ndarray  # (time, 2): `Coverage.distance`
    reference: np.ndarray
    rate_hz: np.ndarray

    @classmethod
    def of(
        cls,
        method: TorqueMethod,
        inputs: TorqueInputs,
        estimate: TorqueEstimate,
        distance: TimeSeries | None = None,
        reference: TimeSeries | None = None,
    ) -> "Frames":
        """From the Hill model's `estimate`."""
        assert estimate.forces and estimate.torque_margin
        clock, factors = estimate.torque, per_kg(method)
        arms_m = inputs.moment_arms.select(estimate.forces.channels).data
        effort_nm = effort(estimate.forces.data, arms_m)
        return cls(
            features=movement.features(inputs.leg),
            hill=clock.data * factors,
            margin=estimate.torque_margin.data * abs(factors),
            effort=effort_nm * abs(factors),
            beyond=distance.data if distance else np.zeros((len(clock), 2)),
            reference=(reference.at(clock.time_s) if reference else np.full_like(clock.data, np.nan)) * factors,
            rate_hz=np.full(len(clock), clock.rate_hz),
        )

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> "Frames":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def scored(self) -> np.ndarray:
        return complete(self.features) & complete(self.hill) & complete(self.reference) & complete(self.beyond)

    def share_each(self, kept: int, informative_s: float) -> np.ndarray:
        """The weights of `kept` frames that stand for this trial. Beyond `informative_s`, strides repeat."""
        scored_s = np.sum(1 / self.rate_hz[self.scored])
        return np.full(kept, _INDEPENDENT_PER_S * min(scored_s, informative_s) / kept)

    def __getitem__(self, frames: np.ndarray | slice) -> "Frames":
        return replace(self, **{field.name: getattr(self, field.name)[frames] for field in fields(self)})

    def __len__(self) -> int:
        return len(self.features)


def joint_columns(method: TorqueMethod) -> list[int]:
    """Where the estimated joints are in `JOINTS`."""
    return [JOINTS.index(joint.label) for joint in method.coordinates]


def per_kg(method: TorqueMethod) -> np.ndarray:
    """By estimated joint, the factor from the model's N·m."""
    return np.array([joint.sign for joint in method.coordinates]) / method.context.mass_kg


def effort(force_n: np.ndarray, arms_m: np.ndarray) -> np.ndarray:
    """Add up the muscles' torques whatever their sign. Errors grow with that, even where the torques cancel."""
    return np.einsum("tu,tuj->tj", force_n, np.abs(arms_m))
