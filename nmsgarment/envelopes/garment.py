"""What all methods for a garment share: its filters, and the correction for putting it on again."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmsgarment.envelopes.base import Extracted, Extractor, TrialEmg
from nmsgarment.envelopes.streams import Correction, ImageStream
from nmsgarment.errors import InputError
from nmsgarment.garment import donning, dropouts, locate
from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.donning import Moments
from nmsgarment.garment.electrodes import Electrodes, reconstruct
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.garment.powers import powers
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import spans, spans_s

_FIELD, _UNFITTED_FIELD, _MOMENTS = "field.", "unfitted_field.", "moments."


@dataclass(frozen=True)
class _Filtered:
    emg: TrialEmg  # with its clock, but no channels
    electrodes: Electrodes
    power: TimeSeries


@dataclass(frozen=True)
class PreparedTrial:
    """One trial of one garment, filtered and reduced to what its method reads, so the raw signals can be let go."""

    emg: TrialEmg  # with its clock, but no channels
    features: dict[str, TimeSeries]
    power: TimeSeries
    bad_electrodes: dict[int, str]
    moved: Field | None  # the field of its donning, unless that is the first
    moments: Moments | None = None  # of a calibration trial in the first

    def settled(self, series: TimeSeries) -> TimeSeries:
        return settled(series, self.emg.window_s)


@dataclass(frozen=True)
class Site:
    """Where a method finds a muscle."""

    weights: np.ndarray  # of each electrode, up to 1
    centre: np.ndarray  # column and row, from 0
    confidence: float | None = None


class GarmentExtractor(Extractor):
    """A method fills in `features`, `learn`, `extract` and `stream`.

    `settings` are its table in [methods], if it has one.
    """

    def __init__(self, emg_settings: EmgSettings, garment: Garment, settings: Any = None) -> None:
        super().__init__(emg_settings)
        self.garment, self.layout, self.settings = garment, garment.layout, settings
        self._late_field: Field | None = None

    @property
    @abstractmethod
    def muscles(self) -> list[str]:
        """Before `fit`, those that the method looks for, if it can tell. After it, those that it found."""

    @abstractmethod
    def sites(self) -> dict[str, Site]: ...

    @abstractmethod
    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """All that the method needs of a trial's signals. These are as they would have been in the first donning."""

    @abstractmethod
    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None: ...

    @abstractmethod
    def extract(self, trial: PreparedTrial) -> Extracted: ...

    @property
    def reads_field(self) -> bool:
        """Whether the envelopes come from the source model, which is otherwise needed for another donning only."""
        return False

    @property
    def has_causal_power(self) -> bool:
        return False

    def correction(self, emg: TrialEmg, *, if_moved: bool) -> Correction | None:
        """For a new donning, from a few seconds of it. With `if_moved`, None unless it seems to have shifted."""
        trial = self._filtered(emg)
        power = settled(trial.power, emg.window_s)
        if not self.can_correct or (if_moved and not self._seems_moved(power)):
            return None
        moved = locate.find_shift(self.field, [power])
        restored, signals = self._restored(trial, moved), trial.electrodes.signals.data
        mixing = np.linalg.pinv(signals.T @ signals, rcond=1e-9, hermitian=True) @ (signals.T @ restored.signals.data)
        return Correction(moved, mixing, np.isin(np.arange(self.layout.size) + 1, list(restored.bad)))

    def fit(self, recorded: Sequence[TrialEmg], *, seed: int) -> list[PreparedTrial]:
        """Returns the trials in their order, for `envelopes`."""
        trials = self.prepare_calibration(recorded)
        self.learn(list(trials.values()), seed)
        return [trials[index] for index in range(len(recorded))]

    def predict(self, emg: TrialEmg) -> Extracted:
        """A new donning's shift is estimated from this trial alone."""
        return self.envelopes(self.prepare([emg])[0])

    def prepare_calibration(self, recorded: Sequence[TrialEmg]) -> dict[int, PreparedTrial]:
        """By index, one donning after the other. The first trial's donning is the one that others are moved back to."""
        first = recorded[0].donning
        self.state["hum_lines_hz"] = self.emg_settings.hum_lines_hz([emg.raw for emg in recorded])
        self.state["donning"] = np.array([first])
        later = sorted({emg.donning for emg in recorded} - {first})
        trials: dict[int, PreparedTrial] = {}
        for number in (first, *later):
            group = {index: emg for index, emg in enumerate(recorded) if emg.donning == number}
            trials |= zip(group, self.prepare(group.values(), calibrating=True), strict=True)
            if number == first:
                self._keep_field(trials.values(), is_needed=self.reads_field or any(map(self.corrects, later)))
                usual = Moments.pooled([trial.moments for trial in trials.values() if trial.moments])
                self.state |= {_MOMENTS + name: array for name, array in vars(usual).items()}
        return trials

    def prepare(
        self, recorded: Iterable[TrialEmg], moved: Field | None = None, *, calibrating: bool = False
    ) -> list[PreparedTrial]:
        """Trials of one donning. Unless it is known how the garment has `moved`, they show that together."""
        ready, waiting = [], []
        for filtered in map(self._filtered, recorded):
            if moved is None and self.corrects(filtered.emg.donning):
                waiting.append(filtered)
            else:
                ready.append(self._reduced(filtered, moved, calibrating))
        if waiting:
            moved = locate.find_shift(self.field, [settled(trial.power, trial.emg.window_s) for trial in waiting])
        return ready + [self._reduced(filtered, moved, calibrating) for filtered in waiting]

    def envelopes(self, trial: PreparedTrial) -> Extracted:
        """What `extract` gives, with the notes on the garment and without the times in which it dropped out."""
        found, emg = self.extract(trial), trial.emg
        found = replace(found, bad_electrodes=trial.bad_electrodes, notes=found.notes + self._on_donning(trial))
        if emg.lost is None:
            return found
        message = f"The {self._name} drops out from {spans(emg.raw, emg.lost)}. Nothing is estimated there."
        note = Note("emg-dropout", message, signals=(self._name,), spans_s=spans_s(emg.raw, emg.lost))
        envelopes = dropouts.blanked(found.envelopes, emg.raw, emg.lost)
        return replace(found, envelopes=envelopes, notes=[*found.notes, note])

    @property
    def can_correct(self) -> bool:
        """Whether a later donning is moved back to the first."""
        return self.emg_settings.correct_donning

    def corrects(self, donning_number: int) -> bool:
        return self.can_correct and self.state["donning"][0] != donning_number

    @property
    def field(self) -> Field:
        """The source model. A late fit stays out of `state`, so that what is saved is of the calibration alone."""
        groups = self.emg_settings.reference_groups
        if stored := self.stored(_FIELD):
            return Field.from_arrays(self.layout, groups, stored)
        if self._late_field is None:
            stored = self.stored(_UNFITTED_FIELD)
            self._late_field = locate.find_muscles(stored["power"], Anatomy.from_arrays(stored), self.layout, groups)
        return self._late_field

    def state_with_field(self) -> dict[str, np.ndarray]:
        """A copy, as it would be if the source model had been needed at once."""
        others = {name: array for name, array in self.state.items() if not name.startswith(_UNFITTED_FIELD)}
        return others | {_FIELD + name: array for name, array in self.field.arrays().items()}

    @property
    def calibrated_anatomy(self) -> Anatomy:
        return Anatomy.from_arrays(self.stored(_FIELD) or self.stored(_UNFITTED_FIELD))

    def anatomy(self, method: str) -> Anatomy:
        if not (anatomy := Anatomy.of(self.layout)).muscles:
            raise InputError(
                f"`{method}` names muscles by their place, and knows only garments that wrap round a shank or thigh",
                'Set segment = "shank" or "thigh" in `layout`, or give `pairs` and use a method that reads them.',
            )
        return anatomy

    def scale_images(self, grids: Sequence[TimeSeries]) -> None:
        self.state["electrode_levels"] = levels(grids, self.emg_settings)

    def images(self, grid: TimeSeries) -> TimeSeries:
        """The electrodes' envelopes, normalised, with the bad ones rebuilt."""
        return reconstruct(normalise(grid, self.state["electrode_levels"]), self.layout, self.emg_settings)

    def image_stream(self, smoothing: np.ndarray) -> ImageStream:
        """Make the causal form of `images`."""
        return ImageStream(self.layout, self.emg_settings, smoothing, self.state["electrode_levels"])

    @property
    def _name(self) -> str:
        return f"{self.layout.segment} garment".strip()

    def _filtered(self, emg: TrialEmg) -> _Filtered:
        with emg.blamed():
            electrodes = Electrodes.prepare(emg.raw, self.layout, self.emg_settings, self.state["hum_lines_hz"])
        power = powers(electrodes, self.layout, causal=self.has_causal_power)
        return _Filtered(replace(emg, raw=emg.raw.select([])), electrodes, power)

    def _reduced(self, trial: _Filtered, moved: Field | None, calibrating: bool) -> PreparedTrial:
        features = self.features(self._restored(trial, moved) if moved else trial.electrodes, calibrating=calibrating)
        moments = Moments.of(trial.electrodes, trial.power, trial.emg.window_s) if calibrating and not moved else None
        return PreparedTrial(trial.emg, features, trial.power, trial.electrodes.bad, moved, moments)

    def _restored(self, trial: _Filtered, moved: Field) -> Electrodes:
        restored = donning.restore(trial.electrodes, trial.power, self.field, moved)
        usual = self.stored(_MOMENTS)
        if not usual:
            return restored
        present = Moments.of(restored, trial.power, trial.emg.window_s)
        return donning.matched(restored, present, Moments(**usual), self.field, moved)

    def _keep_field(self, trials: Iterable[PreparedTrial], *, is_needed: bool) -> None:
        """Its fit takes seconds. Until that is needed, only what it would be fitted to is kept."""
        power = locate.sampled([trial.settled(trial.power) for trial in trials])
        anatomy = Anatomy.of(self.layout).moved_to(self.garment.pairs, self.layout, only_if_far=self.reads_field)
        if is_needed:
            prefix = _FIELD
            arrays = locate.find_muscles(power, anatomy, self.layout, self.emg_settings.reference_groups).arrays()
        else:
            prefix, arrays = _UNFITTED_FIELD, anatomy.arrays() | {"power": power}
        self.state |= {prefix + name: array for name, array in arrays.items()}
        self._late_field = None

    def _on_donning(self, trial: PreparedTrial) -> list[Note]:
        name = self._name
        if trial.moved:
            message = f"In donning {trial.emg.donning} the {name} is {trial.moved.where}. That is corrected."
            return [Note("donning-corrected", message, signals=(name,))]
        as_fitted = self.state["donning"][0] == trial.emg.donning
        if as_fitted and self._seems_moved(trial.settled(trial.power)):
            message = f"The {name} seems to sit elsewhere than in calibration."
            return [Note("donning-not-corrected", message, "If so, give the trial a new `donning`.", signals=(name,))]
        return []

    def _seems_moved(self, power: TimeSeries) -> bool:
        unfitted = self.stored(_UNFITTED_FIELD)
        if unfitted and locate.pattern_change(unfitted["power"], power) < locate.SAME_PATTERN:
            return False
        return locate.seems_moved(self.field, power)
