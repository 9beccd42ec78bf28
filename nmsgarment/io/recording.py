"""What one file holds."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from nmsgarment.signals import TimeSeries

FORCE_UNIT = "N, N·m"


@dataclass(frozen=True)
class Event:
    time_s: float
    label: str
    context: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    markers: TimeSeries | None = None  # (time, marker, xyz)
    # (time, plate, 6): the force on the subject, then its moment about the lab's origin. Unlike a centre of
    # pressure, this wrench can be filtered and summed.
    forces: TimeSeries | None = None
    analog: TimeSeries | None = None
    plate_corners_m: np.ndarray | None = None  # (plate, 4, xyz)
    events: tuple[Event, ...] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def streams(self) -> dict[str, TimeSeries]:
        held = {"markers": self.markers, "forces": self.forces, "analog": self.analog}
        return {kind: series for kind, series in held.items() if series is not None}


def wrench(force_n: np.ndarray, point_m: np.ndarray, torque_nm: np.ndarray) -> np.ndarray:
    """From a force, its point of application and the free torque. The point is undefined at zero load."""
    point_m, torque_nm = (np.where(np.isfinite(values), values, 0.0) for values in (point_m, torque_nm))
    return np.concatenate([force_n, np.cross(point_m, force_n) + torque_nm], axis=-1)


def distinct(labels: Iterable[str]) -> tuple[str, ...]:
    """Keeps repeated labels apart: the second RKNE becomes RKNE#2."""
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[label] += 1
        names.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return tuple(names)
