"""Envelopes without labels: the activity of each muscle in a field that was fitted from an anatomical prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.envelopes.base import Extracted
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial, Site
from nmsgarment.envelopes.source_stream import SourceStream
from nmsgarment.envelopes.streams import EnvelopeStream
from nmsgarment.errors import InputError
from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.locate import necessity
from nmsgarment.garment.normalisation import levels, normalise
from nmsgarment.garment.powers import filters
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import forward, lowpass

LOW_CONFIDENCE = 0.6
_FEWEST_ROWS, _FEWEST_COLUMNS = 4, 6
_SHORTEST_S = 1.0
_TELLING_GROWTH = 0.15  # of the misfit. On simulated subjects a silent muscle stays near this, an active one far above.


class Auto(GarmentExtractor):
    """The method `auto`, which reads each muscle's amplitude from the source model."""

    @staticmethod
    def suits(layout: Layout) -> bool:
        """Tell whether a layout has known muscles under it, and enough electrodes to tell them apart."""
        return layout.rows >= _FEWEST_ROWS and layout.columns >= _FEWEST_COLUMNS and bool(Anatomy.of(layout).muscles)

    @property
    def muscles(self) -> list[str]:
        """Return the source model's muscles, or before `fit` all that lie under the garment."""
        if self.stored("field."):
            return self.field.anatomy.muscles
        if self.layout.rows < _FEWEST_ROWS or self.layout.columns < _FEWEST_COLUMNS:
            cause = f"{self.layout.rows} rows by {self.layout.columns} columns are too few to tell muscles apart"
            raise InputError(cause, f"Give `pairs`, or use at least {_FEWEST_ROWS} by {_FEWEST_COLUMNS}.")
        return self.anatomy("auto").muscles

    def sites(self) -> dict[str, Site]:
        """Return each muscle's map on the electrodes, its centre and the confidence in it."""
        field = self.field
        maps = field.amplitudes(field.values).transpose(-1, -2).flatten(1).double().numpy()
        map_of = dict(zip(field.anatomy.names, maps, strict=True))
        centre_of = dict(zip(field.anatomy.names, field.centres(), strict=True))
        return {
            muscle: Site(map_of[muscle] / map_of[muscle].max(), centre_of[muscle], float(confidence))
            for muscle, confidence in zip(self.muscles, self.state["confidence"], strict=True)
        }

    @property
    def reads_field(self) -> bool:
        """Tell that the envelopes come from the source model."""
        return True

    @property
    def has_causal_power(self) -> bool:
        """Tell whether the filters are causal, in which case the `power` must be so too."""
        return self.emg_settings.causal

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Keep nothing, since this method reads the `power`, which every prepared trial has."""
        return {}

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Store each muscle's baseline and peak, and the confidence in it, from 0 to 1."""
        whole = [self._unscaled(trial) for trial in trials]
        if sum(map(len, whole)) < _SHORTEST_S * whole[0].rate_hz:
            raise InputError(f"`auto` has under {_SHORTEST_S:g} s of EMG to fit", "Add calibration trials.")
        self.state["muscle_levels"] = levels(whole, self.emg_settings)
        self.state["confidence"] = self._repeatability(trials) * self._plausibility() * self._necessity(trials)

    def extract(self, trial: PreparedTrial) -> Extracted:
        """Return each muscle's scaled amplitude, with a note on those of low confidence."""
        envelopes = normalise(self._amplitudes(trial.power, trial.moved), self.state["muscle_levels"])
        return Extracted(replace(envelopes, data=np.nan_to_num(envelopes.data)), {}, self._on_confidence())

    def _on_confidence(self) -> list[Note]:
        confidences = zip(self.muscles, self.state["confidence"], strict=True)
        doubtful = {muscle: confidence for muscle, confidence in confidences if confidence < LOW_CONFIDENCE}
        if not doubtful:
            return []
        listed = ", ".join(f"{muscle} ({confidence:.2f})" for muscle, confidence in doubtful.items())
        message = f"`auto` has low confidence in {listed}: weak, hard to tell from a neighbour, or out of place."
        return [Note("muscle-doubtful", message, signals=tuple(doubtful))]

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form. It smooths at the frames' rate, and so has no use for `smoothing`."""
        return self.source_stream()

    def source_stream(self) -> SourceStream:
        """Make the causal form of the source model."""
        return SourceStream(self.field, self.layout, self.emg_settings, self.muscles, self.state["muscle_levels"])

    def labels(self, trial: PreparedTrial) -> TimeSeries:
        """Return the envelopes in the settled part of a trial, for a network to learn from."""
        return normalise(self._unscaled(trial), self.state["muscle_levels"])

    def _unscaled(self, trial: PreparedTrial) -> TimeSeries:
        return trial.settled(self._amplitudes(trial.power, trial.moved))

    def _amplitudes(self, power: TimeSeries, moved: Field | None) -> TimeSeries:
        """Return each muscle's smoothed amplitude, by the source model of the trial's donning."""
        field = moved or self.field
        amplitude = replace(power, data=np.sqrt(field.levels(power)), channels=field.anatomy.names)
        if self.emg_settings.causal:
            return forward(amplitude.select(self.muscles), self.emg_settings.sections_after(ENVELOPE_RATE_HZ))
        return lowpass(
            amplitude.select(self.muscles),
            self.emg_settings.lowpass_hz,
            order=self.emg_settings.lowpass_order,
            mirror=True,
        )

    def _repeatability(self, trials: Sequence[PreparedTrial]) -> np.ndarray:
        """Return how reliable each muscle's envelope is, from 0 to 1.

        The odd and the even rows each measure the envelope alone. Their correlation is stepped up to that of all rows
        by the Spearman-Brown formula.
        """
        rows = np.abs(filters(self.layout)).argmax(axis=1) % self.layout.rows

        def from_rows(trial: PreparedTrial, parity: int) -> np.ndarray:
            power = replace(trial.power, data=np.where(rows % 2 == parity, trial.power.data, np.nan))
            return self._unscaled(replace(trial, power=power)).data

        odd = np.concatenate([from_rows(trial, 0) for trial in trials])  # the first, third and so on
        even = np.concatenate([from_rows(trial, 1) for trial in trials])
        odd = odd - odd.mean(axis=0)
        even = even - even.mean(axis=0)
        spread = np.linalg.norm(odd, axis=0) * np.linalg.norm(even, axis=0)
        correlation = np.maximum((odd * even).sum(axis=0) / np.maximum(spread, 1e-30), 0)
        return 2 * correlation / (1 + correlation)

    def _necessity(self, trials: Sequence[PreparedTrial]) -> np.ndarray:
        """Return how much the source model needs each muscle to fit the data, from 0 to 1."""
        field = self.field
        growth = necessity(field, [trial.settled(trial.power) for trial in trials if trial.moved is None])
        return -np.expm1(-growth[np.isin(field.anatomy.names, self.muscles)].clip(0) / _TELLING_GROWTH)

    def _plausibility(self) -> np.ndarray:
        """Return how well each muscle's centre suits its usual place, from 0 to 1."""
        field = self.field
        centres = dict(zip(field.anatomy.names, field.centres(), strict=True))
        strangeness = np.array([field.anatomy.strangeness(m, centres[m], self.layout) for m in self.muscles])
        return 1 / (1 + strangeness**4)
