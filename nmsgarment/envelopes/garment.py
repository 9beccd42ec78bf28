"""What all methods for a garment share: its filters, and the correction for putting it on again."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmsgarment.envelopes.base import Extracted, Extractor, Take
from nmsgarment.errors import InputError, concerning
from nmsgarment.garment import donning, dropouts, locate
from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.electrodes import Electrodes, reconstruct
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.garment.powers import powers
from nmsgarment.garment.recipe import Recipe
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import spans


@dataclass(frozen=True)
class Worn:
    """One take, filtered. `moved` is the field of its donning, unless that is the first."""

    take: Take
    electrodes: Electrodes  # as recorded
    restored: Electrodes  # as they would have been in the first donning
    power: TimeSeries
    moved: Field | None = None


@dataclass(frozen=True)
class Site:
    """Where a method finds a muscle."""

    weights: np.ndarray  # of each electrode, up to 1
    centre: np.ndarray  # column and row, from 0
    confidence: float | None = None


class GarmentExtractor(Extractor):
    """`options` are the method's own settings, if it has any."""

    def __init__(self, recipe: Recipe, garment: Garment, options: Any = None) -> None:
        super().__init__(recipe)
        self.garment, self.layout, self.options = garment, garment.layout, options

    @property
    @abstractmethod
    def muscles(self) -> list[str]:
        """Before `fit`, those that the method looks for; after it, those that it found."""

    @abstractmethod
    def sites(self) -> dict[str, Site]: ...

    @abstractmethod
    def summarise(self, worn: Worn) -> Any:
        """All that `learn` needs of a take, so that its raw signals can be let go."""

    @abstractmethod
    def learn(self, summaries: Sequence[Any], seed: int) -> None: ...

    @abstractmethod
    def extract(self, worn: Worn) -> Extracted: ...

    def fit(self, takes: Sequence[Take], *, seed: int) -> None:
        self.learn(self.survey(takes), seed)

    def survey(self, takes: Sequence[Take]) -> list[Any]:
        """Find the muscles in the first take's donning, and summarise every take."""
        self.state["hum_lines_hz"] = self.recipe.hum_lines_hz([take.raw for take in takes])
        self.state["donning"] = np.array([takes[0].donning])
        summaries, recordings = [], []
        for worn in (self.wear(take) for take in takes if take.donning == takes[0].donning):
            summaries.append(self.summarise(worn))
            recordings.append(settled(worn.power, worn.take.window_s))
        field = locate.find_muscles(recordings, self.layout, self.recipe.reference_groups)
        self.state |= {f"field.{name}": value for name, value in field.arrays().items()}
        for later in sorted({take.donning for take in takes} - {takes[0].donning}):
            moved = self.align(group := [take for take in takes if take.donning == later])
            summaries += [self.summarise(self.wear(take, moved)) for take in group]
        return summaries

    def predict(self, take: Take, moved: Field | None = None) -> Extracted:
        """`moved` is from `align`. Without it, a new donning's shift is estimated from this take alone."""
        worn = self.wear(take, moved or self.align([take]))
        found = self.extract(worn)
        found = replace(found, bad_electrodes=worn.electrodes.bad, notes=found.notes + self._on_donning(worn))
        if take.lost is None:
            return found
        note = f"The {self._name} drops out from {spans(take.raw, take.lost)}. Nothing is estimated there."
        envelopes = dropouts.blanked(found.envelopes, take.raw, take.lost)
        return replace(found, envelopes=envelopes, notes=[*found.notes, note])

    @property
    def can_correct(self) -> bool:
        return self.recipe.correct_donning and "donning" in self.state  # which a model of format 1 lacks

    def corrects(self, donning_number: int) -> bool:
        return self.can_correct and self.state["donning"][0] != donning_number

    def align(self, takes: Sequence[Take]) -> Field | None:
        """The field under the garment in these takes of one donning, if that needs a correction."""
        if not self.corrects(takes[0].donning):
            return None
        return locate.find_shift(self.field, [settled(self.wear(take).power, take.window_s) for take in takes])

    def wear(self, take: Take, moved: Field | None = None) -> Worn:
        with concerning(take.source):
            electrodes = Electrodes.prepare(take.raw, self.layout, self.recipe, self.state["hum_lines_hz"])
        power = powers(electrodes, self.layout)
        restored = donning.restore(electrodes, power, self.field, moved) if moved else electrodes
        return Worn(take, electrodes, restored, power, moved)

    @property
    def field(self) -> Field:
        return Field.from_arrays(self.layout, self.recipe.reference_groups, self.stored("field."))

    def anatomy(self, method: str) -> Anatomy:
        if not (anatomy := Anatomy.of(self.layout)).muscles:
            raise InputError(
                f"`{method}` names muscles by their place, and knows only garments that wrap round a shank or thigh",
                'Set segment = "shank" or "thigh" in `layout`, or give `pairs` and use a method that reads them.',
            )
        return anatomy

    def scale_images(self, grids: Sequence[TimeSeries]) -> None:
        self.state["electrode_levels"] = levels(grids, self.recipe)

    def images(self, grid: TimeSeries) -> TimeSeries:
        """The electrodes' envelopes, normalised, with the bad ones rebuilt."""
        return reconstruct(normalise(grid, self.state["electrode_levels"]), self.layout, self.recipe)

    @property
    def _name(self) -> str:
        return f"{self.layout.segment} garment".strip()

    def _on_donning(self, worn: Worn) -> list[str]:
        name = self._name
        if worn.moved:
            turn, lift = worn.moved.shift
            where = f"turned by {turn:+.1f} columns and lifted by {lift:+.1f} rows"
            return [f"In donning {worn.take.donning} the {name} is {where}. That is corrected."]
        as_fitted = "donning" in self.state and self.state["donning"][0] == worn.take.donning
        if as_fitted and locate.seems_moved(self.field, settled(worn.power, worn.take.window_s)):
            return [f"The {name} seems to sit elsewhere than in calibration. If so, give the trial a new `donning`."]
        return []
