"""One analysed trial as plain data, which every output is a function of."""

from dataclasses import dataclass, field

import numpy as np

from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate


@dataclass(kw_only=True, eq=False, repr=False)
class AnalysedTrial:
    """What the stages have found in one trial. `Result` adds the outputs that are worked out, and the scores."""

    name: str
    use: str
    held_out: bool
    subject: str = ""
    group: str = ""
    condition: str = ""
    mass_kg: float | None = None  # a trial of EMG alone has none
    typed_notes: list[Note] = field(default_factory=list)
    series: dict[str, TimeSeries] = field(default_factory=dict)  # by name in `outputs.OUTPUTS`
    coordinates: tuple[Coordinate, ...] = ()  # of the reference and the moment arms
    muscles: tuple[Muscle, ...] = ()  # as calibrated
    # From the motion
    cutoff_hz: float | None = None
    foot_strikes_s: tuple[float, ...] = ()
    toe_offs_s: tuple[float, ...] = ()
    from_sensors: bool = False  # inertial ones
    # From inverse dynamics
    stance: np.ndarray | None = None  # on the reference's clock
    reference_differences: dict[str, tuple[float, float]] = field(default_factory=dict)  # by joint: N·m, of the peak
    baselines: dict[str, TimeSeries] = field(default_factory=dict)  # on the reference's clock
    condyles_apart_m: float | None = None  # at the knee; a planar model has no condyles

    # From the EMG
    bad_electrodes: dict[str, dict[int, str]] = field(default_factory=dict)

    @property
    def side(self) -> str:
        """The leg, "right" or "left". It is empty for a trial of EMG alone."""
        return self.coordinates[0].side if self.coordinates else ""
