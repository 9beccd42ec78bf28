"""The envelopes of all of a study's EMG sources: its garments and its bipolar channels."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import BaseModel

from nmsgarment.envelopes import GARMENT_METHODS, Bipolar, Extractor, Take
from nmsgarment.errors import InputError, suggest
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.recipe import Recipe
from nmsgarment.signals.series import TimeSeries, side_by_side
from nmsgarment.study.config import Methods, StudyFile, TrialEntry
from nmsgarment.study.recordings import BIPOLAR, Recordings


class Sources(BaseModel):
    """Which method reads which muscles from where."""

    method: str
    recipe: Recipe
    garments: dict[str, Garment]
    bipolar: list[str]

    @property
    def muscles(self) -> list[str]:
        return [muscle for garment in self.garments.values() for muscle in garment.pairs] + self.bipolar

    def extractors(self, methods: Methods) -> dict[str, Extractor]:
        options = getattr(methods, self.method, None)
        found: dict[str, Extractor] = {
            name: GARMENT_METHODS[self.method](self.recipe, garment, options) for name, garment in self.garments.items()
        }
        return found | ({BIPOLAR: Bipolar(self.recipe)} if self.bipolar else {})

    def take(self, recordings: Recordings, entry: TrialEntry, source: str) -> Take:
        """The study may be a later one, whose own tables say where the channels are."""
        config = recordings.config
        if source == BIPOLAR and (absent := [muscle for muscle in self.bipolar if muscle not in config.bipolar]):
            raise InputError(f"the model needs {', '.join(absent)}", "Add that to [bipolar].", recordings.study_path)
        if source != BIPOLAR and getattr(config.garment.get(source), "layout", None) != self.garments[source].layout:
            remedy = "Describe it as in the study that the model was calibrated on."
            raise InputError(f"the model needs [garment.{source}] with its layout", remedy, recordings.study_path)
        return recordings.take(entry, source, self.bipolar)


@dataclass(frozen=True)
class Envelopes:
    series: TimeSeries
    bad_electrodes: dict[str, dict[int, str]]  # by garment
    notes: list[str]


def choose(config: StudyFile, method: str | None) -> Sources | None:
    """None for a study without EMG. With a garment method, bipolar channels add the muscles that it lacks."""
    if method is None and not (config.garment or config.bipolar):
        return None
    method = method or ("pairs" if config.garment else BIPOLAR)
    if method not in (valid := [BIPOLAR, *GARMENT_METHODS]):
        raise InputError(f"there is no envelope method '{method}'", suggest(method, valid))
    garments = {} if method == BIPOLAR else config.garment
    if not (config.bipolar if method == BIPOLAR else garments):
        table = "[bipolar]" if method == BIPOLAR else "[garment.NAME]"
        raise InputError(f"the envelope method '{method}' needs a {table} table", "Add one, or choose another method.")
    for name, garment in garments.items():
        if not garment.pairs:
            remedy = "Add two electrodes per muscle, such as pairs = { TA = [6, 7] }."
            raise InputError(f"the envelope method '{method}' needs `pairs` in [garment.{name}]", remedy)
    covered = {muscle for garment in garments.values() for muscle in garment.pairs}
    bipolar = [muscle for muscle in config.bipolar if muscle not in covered]
    return Sources(method=method, recipe=config.emg, garments=garments, bipolar=bipolar)


def fit(sources: Sources, recordings: Recordings, entries: Sequence[TrialEntry], seed: int) -> dict[str, Extractor]:
    extractors = sources.extractors(recordings.config.methods)
    for source, extractor in extractors.items():
        # An MVC trial may have been recorded with one garment only.
        used = [entry for entry in entries if entry.use != "mvc" or recordings.file_of(entry, source)]
        extractor.fit([sources.take(recordings, entry, source) for entry in used], seed=seed)
    return extractors


def extract(sources: Sources, extractors: dict[str, Extractor], recordings: Recordings, entry: TrialEntry) -> Envelopes:
    parts = {name: extractor.predict(sources.take(recordings, entry, name)) for name, extractor in extractors.items()}
    series = side_by_side([part.envelopes for part in parts.values()])
    if len(series) < 2:
        raise InputError(f"the EMG files of trial '{entry.name}' do not overlap", "Export them on one clock.")
    notes = [note for name in parts for note in recordings.read(recordings.file_of(entry, name) or "").notes]
    notes += [note for part in parts.values() for note in part.notes]
    return Envelopes(series, {name: parts[name].bad_electrodes for name in sources.garments}, notes)
