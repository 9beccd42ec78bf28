"""What all methods for a garment share: its filters, and the correction for putting it on again."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmsgarment.envelopes.base import Extracted, Extractor, TrialEmg
from nmsgarment.envelopes.streams import Correction, ImageStream
from nmsgarment.errors import InputError
from nmsgarment.garment import donning, dropouts, locate, quality
from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.donning import Moments
from nmsgarment.garment.electrodes import Electrodes, reconstruct
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import FLIPS, Garment
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.garment.powers import powers
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ, EmgSettings
from nmsgarment.monitor import emg as monitor
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import spans, spans_s, widened
from nmsgarment.signals.series import nearest_samples

_FLIP_TRIALS = 3  # of a donning, which show a flip as well as all would
# Prefixes of the arrays in `state`
_FIELD = "field."  # the fitted source model
_UNFITTED_FIELD = "unfitted_field."  # what the source model would be fitted to
_MOMENTS = "moments."  # of the signals in the first donning


@dataclass(frozen=True)
class _Filtered:
    """One trial of one garment after the filters, with all its electrodes' signals."""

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
    moments: Moments | None = None  # only of a calibration trial in the first donning
    faults: TimeSeries | None = None  # as in `Electrodes`
    seen: np.ndarray | None = None

    def settled(self, series: TimeSeries) -> TimeSeries:
        """Cut a series to the part of this trial's window in which the filters have settled."""
        return settled(series, self.emg.window_s)


@dataclass(frozen=True)
class Site:
    """Where a method finds a muscle."""

    weights: np.ndarray  # of each electrode, up to 1
    centre: np.ndarray  # column and row, from 0
    confidence: float | None = None


class GarmentExtractor(Extractor):
    """The base of the envelope methods for a garment.

    A method fills in `features`, `learn`, `extract` and `stream`. `settings` are its table in [methods], if it has one.
    """

    def __init__(self, emg_settings: EmgSettings, garment: Garment, settings: Any = None) -> None:
        super().__init__(emg_settings)
        self.garment, self.layout, self.settings = garment, garment.layout, settings
        self._late_field: Field | None = None

    @property
    @abstractmethod
    def muscles(self) -> list[str]:
        """Return the muscles that the method found. Before `fit`, return those that it looks for, if it can tell."""

    @abstractmethod
    def sites(self) -> dict[str, Site]:
        """Return where on the garment the method finds each muscle."""

    @abstractmethod
    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Reduce a trial's signals to all that the method needs of them.

        The signals are as they would have been in the first donning.
        """

    @abstractmethod
    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Fit the method to the calibration's trials, and keep the outcome in `state`."""

    @abstractmethod
    def extract(self, trial: PreparedTrial) -> Extracted:
        """Turn one trial's features into muscle envelopes."""

    @property
    def reads_field(self) -> bool:
        """Tell whether the envelopes come from the source model. If not, only another donning needs that model."""
        return False

    @property
    def has_causal_power(self) -> bool:
        """Tell whether a trial's `power` must be worked out from past samples alone."""
        return False

    def correction(self, emg: TrialEmg, *, if_moved: bool) -> Correction | None:
        """Find the live correction for a new donning, from a few seconds of its EMG.

        Return None if donnings are not corrected. With `if_moved`, also if the garment does not seem to have shifted.
        """
        trial = self._filtered(emg)
        power = settled(trial.power, emg.window_s)
        if not self.can_correct or (if_moved and not (self._seems_moved(power) or self._flip([trial]))):
            return None
        moved = self._shift([trial])
        trial = self._turned_over(trial, moved.flip)
        restored = self._restored(trial, moved)
        # The least-squares matrix that turns the recorded signals into the restored ones
        signals = trial.electrodes.signals.data
        mixing = np.linalg.pinv(signals.T @ signals, rcond=1e-9, hermitian=True) @ (signals.T @ restored.signals.data)
        is_bad = np.isin(np.arange(self.layout.size) + 1, list(restored.bad))
        return Correction(moved, mixing, is_bad)

    def fit(self, recorded: Sequence[TrialEmg], *, seed: int) -> list[PreparedTrial]:
        """Fit the method to the calibration's EMG. Return the prepared trials in their order, for `envelopes`."""
        trials = self.prepare_calibration(recorded)
        self.learn(list(trials.values()), seed)
        return [trials[index] for index in range(len(recorded))]

    def predict(self, emg: TrialEmg) -> Extracted:
        """Turn one trial's raw EMG into envelopes. A new donning's shift is estimated from this trial alone."""
        return self.envelopes(self.prepare([emg])[0])

    def prepare_calibration(self, recorded: Sequence[TrialEmg]) -> dict[int, PreparedTrial]:
        """Prepare the calibration's trials one donning after the other, and return them by their index in `recorded`.

        The first trial's donning is the one that the others are moved back to.
        """
        first = recorded[0].donning
        self.state.pop("seen", None)
        self.state["hum_lines_hz"] = self.emg_settings.hum_lines_hz([emg.raw for emg in recorded])
        self.state["donning"] = np.array([first])
        later = sorted({emg.donning for emg in recorded} - {first})
        trials: dict[int, PreparedTrial] = {}
        for number in (first, *later):
            group = {index: emg for index, emg in enumerate(recorded) if emg.donning == number}
            prepared = self.prepare(group.values(), calibrating=True)
            trials |= zip(group, prepared, strict=True)
            if number == first:
                needs_field = self.reads_field or any(map(self.corrects, later))
                self._keep_field(trials.values(), is_needed=needs_field)
                usual = Moments.pooled([trial.moments for trial in trials.values() if trial.moments])
                self.state |= {_MOMENTS + name: array for name, array in vars(usual).items()}
        of_each = np.array([trial.seen for trial in trials.values()])
        is_task = [not recorded[index].is_mvc for index in trials]
        self.state["seen"] = np.median(of_each[is_task] if any(is_task) else of_each, axis=0)
        self.state["seen"][2] = of_each[:, 2].max()
        return trials

    def prepare(
        self, recorded: Iterable[TrialEmg], moved: Field | None = None, *, calibrating: bool = False
    ) -> list[PreparedTrial]:
        """Filter the trials of one donning, move them back to the first donning, and reduce them to features.

        `moved` is the source model of their donning. If that is needed and not given, all the trials together show it.
        """
        ready, waiting = [], []
        for filtered in map(self._filtered, recorded):
            if moved is None and self.corrects(filtered.emg.donning):
                waiting.append(filtered)
            else:
                ready.append(self._reduced(filtered, moved, calibrating))
        if waiting:
            moved = self._shift(waiting)
        return ready + [self._reduced(filtered, moved, calibrating) for filtered in waiting]

    def envelopes(self, trial: PreparedTrial) -> Extracted:
        """Return what `extract` gives, with the notes on the garment and with NaN where the garment dropped out."""
        emg = trial.emg
        found = self.extract(trial)
        notes = found.notes + self._on_donning(trial) + self._on_electrodes(trial)
        found = replace(found, bad_electrodes=trial.bad_electrodes, notes=notes)
        if trial.faults and not emg.is_mvc:
            whole = replace(trial.faults, data=quality.of_the_whole(trial.faults.data)[:, None], channels=("all",))
            faults = monitor.on_clock(whole, found.envelopes)
            if emg.lost is not None:  # which has a note of its own
                faults[widened(emg.lost[nearest_samples(emg.raw, found.envelopes.time_s)], ENVELOPE_RATE_HZ / 2)] = 0
            found = replace(found, faults=np.repeat(faults, len(found.envelopes.channels), axis=1))
        if emg.lost is None:
            return found
        message = f"The {self._name} drops out from {spans(emg.raw, emg.lost)}. Nothing is estimated there."
        note = Note("emg-dropout", message, signals=(self._name,), spans_s=spans_s(emg.raw, emg.lost))
        envelopes = dropouts.blanked(found.envelopes, emg.raw, emg.lost)
        return replace(found, envelopes=envelopes, notes=[*found.notes, note])

    @property
    def can_correct(self) -> bool:
        """Tell whether a later donning is moved back to the first."""
        return self.emg_settings.correct_donning

    def corrects(self, donning_number: int) -> bool:
        """Tell whether the trials of this donning are moved back to the first donning."""
        return self.can_correct and self.state["donning"][0] != donning_number

    @property
    def field(self) -> Field:
        """Return the source model, and fit it now if the calibration did not need it.

        Such a late fit stays out of `state`, so that what is saved is of the calibration alone.
        """
        groups = self.emg_settings.reference_groups
        stored = self.stored(_FIELD)
        if stored:
            return Field.from_arrays(self.layout, groups, stored)
        if self._late_field is None:
            stored = self.stored(_UNFITTED_FIELD)
            self._late_field = locate.find_muscles(stored["power"], Anatomy.from_arrays(stored), self.layout, groups)
        return self._late_field

    def state_with_field(self) -> dict[str, np.ndarray]:
        """Return a copy of `state` as it would be if the source model had been fitted in calibration."""
        others = {name: array for name, array in self.state.items() if not name.startswith(_UNFITTED_FIELD)}
        return others | {_FIELD + name: array for name, array in self.field.arrays().items()}

    @property
    def calibrated_anatomy(self) -> Anatomy:
        """Return the muscles' usual places, as the calibration stored them."""
        return Anatomy.from_arrays(self.stored(_FIELD) or self.stored(_UNFITTED_FIELD))

    def anatomy(self, method: str) -> Anatomy:
        """Return the muscles' usual places under this layout. If it has none, raise an error that names `method`."""
        anatomy = Anatomy.of(self.layout)
        if not anatomy.muscles:
            raise InputError(
                f"`{method}` names muscles by their place, and knows only garments that wrap round a shank or thigh",
                'Set segment = "shank" or "thigh" in `layout`, or give `pairs` and use a method that reads them.',
            )
        return anatomy

    def scale_images(self, grids: Sequence[TimeSeries]) -> None:
        """Store each electrode's baseline and peak, from the electrodes' envelopes in the calibration's trials."""
        self.state["electrode_levels"] = levels(grids, self.emg_settings)

    def images(self, grid: TimeSeries) -> TimeSeries:
        """Normalise the electrodes' envelopes, and rebuild those of the bad electrodes."""
        return reconstruct(normalise(grid, self.state["electrode_levels"]), self.layout, self.emg_settings)

    def image_stream(self, smoothing: np.ndarray) -> ImageStream:
        """Make the causal form of `images`."""
        return ImageStream(self.layout, self.emg_settings, smoothing, self.state["electrode_levels"])

    @property
    def _name(self) -> str:
        return f"{self.layout.segment} garment".strip()

    def _filtered(self, emg: TrialEmg) -> _Filtered:
        """Filter a trial's electrodes, and let go of its raw signals."""
        with emg.blamed():
            hum_lines_hz, seen = self.state["hum_lines_hz"], self.state.get("seen")
            electrodes = Electrodes.prepare(emg.raw, self.layout, self.emg_settings, hum_lines_hz, seen)
        power = powers(electrodes, self.layout, causal=self.has_causal_power)
        return _Filtered(replace(emg, raw=emg.raw.select([])), electrodes, power)

    def _shift(self, trials: Sequence[_Filtered]) -> Field:
        """Find how the garment sits in these trials of one donning."""
        flip = self._flip(trials)
        return replace(locate.find_shift(self.field, self._powers(trials, flip)), flip=flip)

    def _flip(self, trials: Sequence[_Filtered]) -> str:
        """Tell whether the garment is inside out or upside down. Return one of `FLIPS`, which is empty if neither."""
        if not self.layout.wraps:
            return ""
        return locate.best_flip(self.field, {flip: self._powers(trials[:_FLIP_TRIALS], flip) for flip in FLIPS})

    def _powers(self, trials: Sequence[_Filtered], flip: str) -> list[TimeSeries]:
        return [settled(self._turned_over(trial, flip).power, trial.emg.window_s) for trial in trials]

    def _turned_over(self, trial: _Filtered, flip: str) -> _Filtered:
        """Number the electrodes by where they lie on the leg, with the garment worn that way."""
        if not flip:
            return trial
        order, recorded = self.layout.flipped(flip), trial.electrodes
        bad = {int(order[number - 1]) + 1: reason for number, reason in recorded.bad.items()}
        electrodes = replace(recorded, signals=replace(recorded.signals, data=recorded.signals.data[:, order]), bad=bad)
        return _Filtered(trial.emg, electrodes, powers(electrodes, self.layout, causal=self.has_causal_power))

    def _reduced(self, trial: _Filtered, moved: Field | None, calibrating: bool) -> PreparedTrial:
        """Reduce a filtered trial to the method's features, after undoing the shift if the garment has `moved`."""
        recorded = trial.electrodes
        trial = self._turned_over(trial, moved.flip) if moved else trial
        electrodes = self._restored(trial, moved) if moved else recorded
        features = self.features(electrodes, calibrating=calibrating)
        moments = None
        if calibrating and not moved:
            moments = Moments.of(trial.electrodes, trial.power, trial.emg.window_s)
        return PreparedTrial(
            trial.emg, features, trial.power, recorded.bad, moved, moments, recorded.faults, recorded.seen
        )

    def _restored(self, trial: _Filtered, moved: Field) -> Electrodes:
        """Return the electrodes' signals as they would have been in the first donning."""
        restored = donning.restore(trial.electrodes, trial.power, self.field, moved)
        usual = self.stored(_MOMENTS)
        if not usual:
            return restored
        present = Moments.of(restored, trial.power, trial.emg.window_s)
        return donning.matched(restored, present, Moments(**usual), self.field, moved)

    def _keep_field(self, trials: Iterable[PreparedTrial], *, is_needed: bool) -> None:
        """Store the source model if it `is_needed`, and else only what it would be fitted to: its fit takes seconds."""
        power = locate.sampled([trial.settled(trial.power) for trial in trials])
        anatomy = Anatomy.of(self.layout).moved_to(self.garment.pairs, self.layout, only_if_far=self.reads_field)
        if is_needed:
            prefix = _FIELD
            arrays = locate.find_muscles(power, anatomy, self.layout, self.emg_settings.reference_groups).arrays()
        else:
            prefix = _UNFITTED_FIELD
            arrays = anatomy.arrays() | {"power": power}
        self.state |= {prefix + name: array for name, array in arrays.items()}
        self._late_field = None

    def _on_electrodes(self, trial: PreparedTrial) -> list[Note]:
        """Name each electrode that works for a part of the trial only. The report's map shows those that never do."""
        if not trial.faults:
            return []
        faults = quality.of_single_electrodes(trial.faults.data)
        notes = []
        for index in np.flatnonzero(faults.any(axis=0) & ~faults.all(axis=0)):
            faulty = faults[:, index] > 0
            what = f"{monitor.WORDS[faults[:, index].max()]}, from {spans(trial.faults, faulty)}"
            outcome = " Its neighbours stand in for it." if index + 1 in trial.bad_electrodes else ""
            signal = f"{self.layout.segment} {index + 1}".strip()
            message = f"Electrode {index + 1} of the {self._name} {what}.{outcome}"
            notes.append(Note("channel-failed", message, signals=(signal,), spans_s=spans_s(trial.faults, faulty)))
        return notes

    def _on_donning(self, trial: PreparedTrial) -> list[Note]:
        """Return a note if the garment's shift was corrected, or if it seems to have shifted within one donning."""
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
        """Tell whether the garment seems to have shifted. A familiar pattern of power spares the source model's fit."""
        unfitted = self.stored(_UNFITTED_FIELD)
        if unfitted and locate.pattern_change(unfitted["power"], power) < locate.SAME_PATTERN:
            return False
        return locate.seems_moved(self.field, power)
