"""A trial in terms that compare between people: per kilogram, and with flexion and dorsiflexion positive."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from nmsgarment.signals.gaps import complete

_INDEPENDENT_PER_S = 50  # whatever the rate of the markers


@dataclass(frozen=True)
class Frames:
    """A Hill model's estimate of some frames, with all that the band and the fusion read of them.

    Each array starts with time. Torques are (time, joint) in N·m/kg, and NaN where they are unknown.

    Attributes
    ----------
    features : numpy.ndarray
        Of the movement, from `movement.features`.
    hill : numpy.ndarray
        The muscles' torque.
    margin : numpy.ndarray
        Half of the band that the calibration's own errors give it.
    effort : numpy.ndarray
        The muscles' summed torques, whatever their sign.
    beyond : numpy.ndarray
        (time, 2): the movement's and the effort's distance from the calibration.
    reference : numpy.ndarray
    rate_hz : numpy.ndarray
        Of the trial that each frame is from.
    """

    features: np.ndarray
    hill: np.ndarray
    margin: np.ndarray
    effort: np.ndarray
    beyond: np.ndarray
    reference: np.ndarray
    rate_hz: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> "Frames":
        """Put the frames of several trials one after the other."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def scored(self) -> np.ndarray:
        """The mask of the frames in which everything is known, the reference included."""
        return complete(self.features) & complete(self.hill) & complete(self.reference) & complete(self.beyond)

    def of_joints(self, columns: list[int]) -> "Frames":
        """Keep the torques of those joints, in that order."""
        names = "hill", "margin", "effort", "reference"
        return replace(self, **{name: getattr(self, name)[:, columns] for name in names})

    def share_each(self, kept: int, informative_s: float) -> np.ndarray:
        """Return the weights of `kept` frames that stand for this trial. Beyond `informative_s`, strides repeat."""
        scored_s = np.sum(1 / self.rate_hz[self.scored])
        return np.full(kept, _INDEPENDENT_PER_S * min(scored_s, informative_s) / kept)

    def __getitem__(self, frames: np.ndarray | slice) -> "Frames":
        return replace(self, **{field.name: getattr(self, field.name)[frames] for field in fields(self)})

    def __len__(self) -> int:
        return len(self.features)
