"""The interface of envelope methods."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nmsgarment.errors import concerning
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.recipe import Recipe
from nmsgarment.signals import TimeSeries


@dataclass(frozen=True)
class Take:
    """One source's raw EMG in one trial. It may run past the window, to let filters settle."""

    raw: TimeSeries
    window_s: tuple[float, float]
    source: object = None  # for messages


@dataclass(frozen=True)
class Extracted:
    envelopes: TimeSeries  # one channel per muscle: 0 at rest, 1 at the calibration's peak
    bad_electrodes: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Extractor(ABC):
    """Turns one source, a garment or the bipolar channels, into envelopes. All that it learns is in `state`."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.state: dict[str, np.ndarray] = {}

    @abstractmethod
    def fit(self, takes: Sequence[Take], *, seed: int) -> None: ...

    @abstractmethod
    def predict(self, take: Take) -> Extracted: ...


class GarmentExtractor(Extractor):
    """`options` are the method's own settings, if it has any."""

    def __init__(self, recipe: Recipe, garment: Garment, options: Any = None) -> None:
        super().__init__(recipe)
        self.garment, self.options = garment, options

    def electrodes(self, take: Take) -> Electrodes:
        with concerning(take.source):
            return Electrodes.prepare(take.raw, self.garment.layout, self.recipe, self.state["hum_lines_hz"])
