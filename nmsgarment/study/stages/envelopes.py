"""The envelope stage: one method on all of a study's EMG sources, its garments and its bipolar channels."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from nmsgarment.envelopes.base import Extracted, Extractor, TrialEmg
from nmsgarment.envelopes.bipolar import Bipolar
from nmsgarment.envelopes.clusters import Clusters
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial
from nmsgarment.envelopes.methods import garment_extractor
from nmsgarment.envelopes.networks import Network
from nmsgarment.errors import InputError
from nmsgarment.garment import dropouts, forms
from nmsgarment.garment.field import Field as SourceModel
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ, EmgSettings
from nmsgarment.monitor.emg import WORDS
from nmsgarment.monitor.withholding import withheld
from nmsgarment.notes import Note, each_once
from nmsgarment.runtime import progress
from nmsgarment.signals.series import TimeSeries, in_a_row, side_by_side
from nmsgarment.study.config.methods import BIPOLAR, Methods
from nmsgarment.study.config.schema import StudyFile, TrialEntry
from nmsgarment.study.recordings.access import Recordings


class Sources(BaseModel):
    """Which method reads which muscles from where."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    method: str
    emg_settings: EmgSettings = Field(validation_alias="recipe", serialization_alias="recipe")  # as in model.json
    garments: dict[str, Garment]
    bipolar: list[str]

    def method_on(self, garment: str) -> str:
        """Return the method for one garment. On a thigh `nnmf-knn` stands in for `nnmf`, whose rules are a shank's."""
        on_thigh = self.garments[garment].layout.segment == "thigh"
        return "nnmf-knn" if self.method == "nnmf" and on_thigh else self.method


@dataclass(frozen=True)
class Envelopes:
    """One trial's envelopes from all sources. `images` and `readings` are those of `Extracted`, by garment.

    `faults` are the monitor's, on the clock of the `series`. Once a trial is whole, only those are left whose values
    are kept.
    """

    series: TimeSeries
    bad_electrodes: dict[str, dict[int, str]]  # by garment
    images: dict[str, TimeSeries]
    notes: list[Note]
    readings: dict[str, TimeSeries]
    faults: TimeSeries | None = None


@dataclass
class _Done:
    """What has been worked out for one study."""

    prepared: dict[tuple[str, str], PreparedTrial] = field(default_factory=dict)  # by garment and trial
    moved: dict[tuple[str, int], SourceModel | None] = field(default_factory=dict)  # by garment and donning


class EnvelopeModel:
    """The envelope methods of all of a study's sources.

    With a garment, bipolar channels add the muscles that it lacks. `staged` is the model before any tuning.
    """

    def __init__(self, sources: Sources, methods: Methods) -> None:
        self.sources = sources
        self.bipolar = Bipolar(sources.emg_settings)
        self.staged = self
        self.fitted_on: Sequence[TrialEntry] = ()  # what `fit` was given
        self.garments: dict[str, GarmentExtractor] = {}
        for name, garment in sources.garments.items():
            method = sources.method_on(name)
            self.garments[name] = garment_extractor(method, sources.emg_settings, garment, methods.of(method))
        self._done: WeakKeyDictionary[Recordings, _Done] = WeakKeyDictionary()
        self.extracted: WeakKeyDictionary[Recordings, dict[str, Envelopes]] = WeakKeyDictionary()

    @property
    def extractors(self) -> dict[str, Extractor]:
        """Return the method of each source that is in use, by the source's name."""
        extractors: dict[str, Extractor] = dict(self.garments)
        if self.sources.bipolar:
            extractors[BIPOLAR] = self.bipolar
        return extractors

    @property
    def networks(self) -> dict[str, Network]:
        """Return the garments' methods that are networks, by garment."""
        return {name: extractor for name, extractor in self.garments.items() if isinstance(extractor, Network)}

    @property
    def muscles(self) -> list[str]:
        """List the muscles of the garments, and then those of the bipolar channels."""
        return [muscle for extractor in self.garments.values() for muscle in extractor.muscles] + self.sources.bipolar

    @property
    def knows_muscles(self) -> bool:
        """Tell whether every garment's muscles are known. A plug-in tells its muscles only once it is fitted."""
        return all(extractor.muscles for extractor in self.garments.values())

    @property
    def takes_other_walking(self) -> bool:
        """Tell whether a method may factorise validate trials, if the calibration has too few gait cycles."""
        return any(isinstance(found, Clusters) and found.settings.other_walking for found in self.garments.values())

    def assign_muscles(self, config: StudyFile) -> None:
        """Leave to the bipolar channels the muscles that no garment reads. Refuse a muscle that two garments read."""
        found = [muscle for extractor in self.garments.values() for muscle in extractor.muscles]
        twice = [muscle for muscle in found if found.count(muscle) > 1]
        if twice:
            cause = f"`{self.sources.method}` looks for {twice[0]} under two garments"
            raise InputError(cause, "Give one garment per segment.")
        self.sources.bipolar = [muscle for muscle in config.bipolar if muscle not in found]

    def fit(
        self,
        recordings: Recordings,
        trials: Sequence[TrialEntry],
        strikes_s: Mapping[str, tuple[float, ...]],
        seed: int,
    ) -> None:
        """Fit each source's method to the calibrate and MVC trials among these. `strikes_s` is by trial."""
        done = _Done()
        self._done[recordings] = done
        self.fitted_on = trials
        with progress.stage("Finding the muscles", len(self.garments) + 1) as advance:
            for name, extractor in self.garments.items():
                entries = calibration_entries(trials, name)
                recorded = [
                    replace(self.emg(recordings, e, name), strikes_s=strikes_s.get(e.name, ())) for e in entries
                ]
                for entry, trial in zip(entries, extractor.fit(recorded, seed=seed), strict=True):
                    # A shift that was found from the trials in another order differs a little from a later one.
                    group = [other for other in entries if other.donning == entry.donning]
                    if trial.moved is None or group == _shift_entries(trials, entry.donning, name):
                        done.prepared[name, entry.name] = trial
                        done.moved[name, entry.donning] = trial.moved
                advance()
            self.assign_muscles(recordings.config)
            if self.sources.bipolar:
                entries = calibration_entries(trials, BIPOLAR)
                self.bipolar.fit([self.emg(recordings, entry, BIPOLAR) for entry in entries], seed=seed)

    def with_second_readings(
        self, recordings: Recordings, trials: Sequence[TrialEntry], unpaired: Sequence[str]
    ) -> Self:
        """Return a copy whose networks draw on the source model too. It may add `unpaired` muscles that it lacks."""
        networks = {}
        lacking = [muscle for muscle in unpaired if muscle not in self.muscles]
        with progress.stage("Checking the pairs", len(self.networks)) as advance:
            for name, network in self.networks.items():
                entries = calibration_entries(trials, name)
                prepared = [self._prepared(recordings, entry, name, trials) for entry in entries]
                networks[name] = network.with_second_reading(prepared, lacking)
                lacking = [muscle for muscle in lacking if muscle not in networks[name].muscles]
                advance()
        return self.with_networks(networks)

    def with_networks(self, networks: Mapping[str, Network]) -> Self:
        """Return a copy with these networks in place of its own. It shares the filtered trials."""
        tuned = copy(self)
        tuned.garments = self.garments | dict(networks)
        tuned.extracted = WeakKeyDictionary()
        return tuned

    def extract(self, recordings: Recordings, entry: TrialEntry, trials: Sequence[TrialEntry]) -> Envelopes:
        """Give one trial's envelopes. If it is of a new donning, those of the study's `trials` show the shift."""
        if not self.extractors:
            clock = recordings.cut(recordings.motion(entry), entry)
            nothing = TimeSeries(
                data=np.zeros((len(clock), 0)), channels=(), rate_hz=clock.rate_hz, start_s=clock.start_s
            )
            return Envelopes(nothing.resample(ENVELOPE_RATE_HZ), {}, {}, [], {})

        first_source = next(iter(self.extractors))
        pieces = recordings.pieces(entry, first_source)
        if len(pieces) > 1:
            return _without_faults(self._extract_pieces(recordings, pieces, trials), entry)
        done = self.extracted.setdefault(recordings, {})
        if entry.name not in done:
            done[entry.name] = _without_faults(self._extract_all(recordings, entry, trials), entry)
        return deepcopy(done[entry.name])  # results share its arrays, and a user may change those

    def emg(self, recordings: Recordings, entry: TrialEntry, source: str) -> TrialEmg:
        """Read and check one source's raw EMG in a trial. Of a long trial, only the first piece is read.

        The study may be a later one than the calibration's. Its own tables say where the channels are.
        """
        self._check_has_source(recordings, source)
        muscles = self.sources.bipolar if source == BIPOLAR else []
        signal = self.sources.emg_settings.signal
        part = recordings.pieces(entry, source)[0]

        def read() -> TrialEmg:
            return _checked(recordings.emg(part, source, muscles), source, signal)

        if part not in recordings.config.trial:  # a piece of a long trial is needed only once
            return read()
        return recordings.kept_emg.get((entry.name, source, tuple(muscles), signal), read)

    def _check_has_source(self, recordings: Recordings, source: str) -> None:
        """Refuse a study that lacks the model's bipolar muscles, or this garment with the model's layout."""
        config = recordings.config
        if source == BIPOLAR:
            absent = [muscle for muscle in self.sources.bipolar if muscle not in config.bipolar]
            if absent:
                cause = f"the model needs {', '.join(absent)}"
                raise InputError(cause, "Add that to [bipolar].", recordings.study_path)
        elif source not in config.garment or config.garment[source].layout != self.sources.garments[source].layout:
            remedy = "Describe it as in the study that the model was calibrated on."
            raise InputError(f"the model needs [garment.{source}] with its layout", remedy, recordings.study_path)

    def _extract_pieces(
        self, recordings: Recordings, pieces: Sequence[TrialEntry], trials: Sequence[TrialEntry]
    ) -> Envelopes:
        """Extract a long trial piece by piece, and join the envelopes.

        Each piece is judged alone, so one with too many bad electrodes costs only its own time.
        """
        parts, faults = [], []
        with progress.stage(f"Reading {pieces[0].name} in pieces", len(pieces)) as advance:
            for piece in pieces:
                try:
                    parts.append((piece.window, self._extract_piece(recordings, piece, trials)))
                except InputError as error:
                    faults.append((piece.window, error))
                for name in self.garments:
                    self._done.setdefault(recordings, _Done()).prepared.pop((name, piece.name), None)
                advance()
        if not parts:
            _, first_fault = faults[0]
            raise first_fault
        notes = each_once(note for _, part in parts for note in part.notes)
        for (start_s, end_s), fault in faults:
            message = f"Nothing is estimated from {start_s:.0f} to {end_s:.0f} s: {fault.cause}."
            notes.append(Note("emg-dropout", message, spans_s=((start_s, end_s),)))
        bad: dict[str, dict[int, str]] = {name: {} for name in self.garments}
        for _, part in parts:
            for name in self.garments:
                bad[name] |= part.bad_electrodes[name]
        _, first = parts[0]
        images = {name: in_a_row([part.images[name].crop(*span) for span, part in parts]) for name in first.images}
        series = in_a_row([part.series.crop(*span) for span, part in parts])
        of_channels = in_a_row([part.faults.crop(*span) for span, part in parts if part.faults])
        return Envelopes(series, bad, images, notes, {}, of_channels)

    def _extract_piece(self, recordings: Recordings, piece: TrialEntry, trials: Sequence[TrialEntry]) -> Envelopes:
        """Extract one piece of a long trial. To save memory, keep its images as float32 and drop its readings."""
        found = self._extract_all(recordings, piece, trials)
        images = {name: replace(series, data=series.data.astype(np.float32)) for name, series in found.images.items()}
        return replace(found, images=images, readings={})

    def _extract_all(self, recordings: Recordings, entry: TrialEntry, trials: Sequence[TrialEntry]) -> Envelopes:
        """Extract the envelopes of every source, and join them side by side."""
        parts: dict[str, Extracted] = {}
        notes: list[Note] = []
        for name, extractor in self.garments.items():
            trial = self._prepared(recordings, entry, name, trials)
            parts[name] = extractor.envelopes(trial)
            notes += trial.emg.notes
        if self.sources.bipolar:
            emg = self.emg(recordings, entry, BIPOLAR)
            parts[BIPOLAR] = self.bipolar.predict(emg)
            notes += emg.notes
        series = side_by_side([part.envelopes for part in parts.values()])
        if len(series) < 2:
            raise InputError(f"the EMG files of trial '{entry.name}' do not overlap", "Export them on one clock.")
        notes += [note for part in parts.values() for note in part.notes]
        images = {name: part.images for name, part in parts.items() if part.images}
        readings = {name: part.readings for name, part in parts.items() if part.readings}
        bad = {name: parts[name].bad_electrodes for name in self.garments}
        return Envelopes(series, bad, images, notes, readings, side_by_side([_faults(part) for part in parts.values()]))

    def _prepared(
        self, recordings: Recordings, entry: TrialEntry, source: str, trials: Sequence[TrialEntry]
    ) -> PreparedTrial:
        """Return a garment's trial as prepared for its method, which is done only once.

        A new donning's trials show its shift together, and so are prepared together.
        """
        extractor = self.garments[source]
        done = self._done.setdefault(recordings, _Done())
        if extractor.corrects(entry.donning) and (source, entry.donning) not in done.moved:
            group = _shift_entries(trials, entry.donning, source) if entry.files_of(source) else []
            group = group or [entry]
            prepared = extractor.prepare(self.emg(recordings, other, source) for other in group)
            for other, trial in zip(group, prepared, strict=True):
                done.prepared[source, other.name] = trial
            done.moved[source, entry.donning] = prepared[0].moved
        if (source, entry.name) not in done.prepared:
            moved = done.moved.get((source, entry.donning))
            done.prepared[source, entry.name] = extractor.prepare([self.emg(recordings, entry, source)], moved)[0]
        return done.prepared[source, entry.name]


def _faults(part: Extracted) -> TimeSeries:
    faults = np.zeros(part.envelopes.data.shape) if part.faults is None else part.faults
    return replace(part.envelopes, data=faults.astype(np.float32))


def _without_faults(found: Envelopes, entry: TrialEntry) -> Envelopes:
    """Withhold each envelope while the monitor finds a fault in its raw EMG."""
    assert found.faults is not None
    start_s, end_s = entry.window
    usable = (found.series.time_s >= start_s) & (found.series.time_s <= end_s)
    faults = np.nan_to_num(found.faults.data).round().astype(np.int8)
    series, kept, notes = withheld(found.series, faults, WORDS, usable, "Check its electrodes, cable, gain and unit.")
    return replace(found, series=series, notes=found.notes + notes, faults=replace(series, data=kept))


def unfitted(config: StudyFile, method: str | None, *, needs_no_emg: bool = False) -> EnvelopeModel | None:
    """Make the envelope model of a study, by default with the method that suits it.

    A study without EMG gets None, unless a method is asked for. If its torque method `needs_no_emg`, it gets a model
    with no sources, whose envelopes have no channels.
    """
    if method is None and not (config.garment or config.bipolar):
        no_sources = Sources(method=BIPOLAR, emg_settings=config.emg, garments={}, bipolar=[])
        return EnvelopeModel(no_sources, config.methods) if needs_no_emg else None
    unpaired = [name for name, garment in config.garment.items() if not garment.pairs]
    if not method:
        method = _default_method(config)
    garments = {} if method == BIPOLAR else config.garment
    has_table = bool(config.bipolar if method == BIPOLAR else garments)
    if not has_table:
        table = "[bipolar]" if method == BIPOLAR else "[garment.NAME]"
        raise InputError(f"the envelope method '{method}' needs a {table} table", "Add one, or choose another.")
    if method == "pairs" and unpaired:
        remedy = "Add two electrodes per muscle, such as pairs = { TA = [6, 7] }, or use `auto`."
        raise InputError(f"the envelope method 'pairs' needs `pairs` in [garment.{unpaired[0]}]", remedy)
    sources = Sources(method=method, emg_settings=config.emg, garments=garments, bipolar=[])
    model = EnvelopeModel(sources, config.methods)
    model.assign_muscles(config)
    if not any(entry.use == "calibrate" for entry in config.trial):
        raise InputError("no trial calibrates the model", 'Give at least one use = "calibrate".')
    return model


def _default_method(config: StudyFile) -> str:
    if not config.garment:
        return BIPOLAR
    return "pairs" if all(garment.pairs for garment in config.garment.values()) else "auto"


def calibration_entries(trials: Sequence[TrialEntry], source: str) -> list[TrialEntry]:
    """List the calibrate trials, and then the MVC trials that have this source. An MVC may be of one garment only."""
    entries = [entry for entry in trials if entry.use == "calibrate"]
    return entries + [entry for entry in trials if entry.use == "mvc" and entry.files_of(source)]


def _checked(emg: TrialEmg, source: str, signal: str) -> TrialEmg:
    """Refuse EMG that its method cannot read, and bridge the times in which a whole garment dropped out."""
    if source == BIPOLAR:
        Bipolar.check(emg)
        return emg
    sample = emg.raw.crop(emg.raw.start_s, emg.raw.start_s + 3).select(emg.raw.channels[::4])
    found = forms.forms(sample) if signal == "auto" else []
    if len(found) > 1 and forms.Form.RAW not in found:
        remedy = 'Give the raw recording, or name envelopes in [bipolar]. If it is raw, set signal = "raw" in [emg].'
        with emg.blamed():
            raise InputError("a garment's electrodes must be raw, and these are not", remedy)
    lost = dropouts.lost_by_all(emg.raw)
    return replace(emg, raw=dropouts.bridged(emg.raw, lost), lost=lost) if lost.any() else emg


def _shift_entries(trials: Sequence[TrialEntry], donning: int, source: str) -> list[TrialEntry]:
    """List the trials that show a donning's shift. Validation trials count only if the donning has no others."""
    entries = [entry for entry in trials if entry.donning == donning and entry.files_of(source)]
    entries = [entry for entry in entries if entry.use != "passive"]
    return [entry for entry in entries if entry.use != "validate"] or entries
