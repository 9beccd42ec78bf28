"""The difference of two chosen electrodes per muscle: Simonetti et al. (2022), section 2.3.4."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.envelopes.base import Extracted
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial, Site
from nmsgarment.envelopes.streams import Channels, EnvelopeStream, Rectifier
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.normalisation import levels, normalise
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_SHIFTS = (0, 1, -1, 2, -2)  # in rows: the given pair, and then its stand-ins in the order of preference


class Pairs(GarmentExtractor):
    """The method `pairs`, which reads each muscle from the two electrodes that the study names.

    Where a pair has a bad electrode, the nearest good pair of its column stands in, with its own scale.
    """

    @property
    def muscles(self) -> list[str]:
        """Return the muscles that have a pair."""
        return list(self.garment.pairs)

    def sites(self) -> dict[str, Site]:
        """Return each muscle's two electrodes and the point between them."""
        numbers = np.arange(1, self.layout.size + 1)
        weights = {muscle: np.isin(numbers, pair).astype(float) for muscle, pair in self.garment.pairs.items()}
        return {muscle: Site(pair, self.layout.centre(pair)) for muscle, pair in weights.items()}

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Keep the envelope of every candidate pair."""
        return {"pairs": electrodes.pair_envelopes([pair for _, pair in self.candidates()])}

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Store the baseline and the peak of every candidate pair."""
        envelopes = [trial.settled(trial.features["pairs"]) for trial in trials]
        self.state["pair_levels"] = levels(envelopes, self.emg_settings)

    def extract(self, trial: PreparedTrial) -> Extracted:
        """Return the scaled envelope of each muscle's first good pair."""
        with trial.emg.blamed():
            return self._chosen(trial.features["pairs"])

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form, which follows all candidate pairs so that one can take over at once."""
        return _PairStream(self, Rectifier(smoothing, self.state["pair_levels"]))

    def labels(self, trial: PreparedTrial) -> TimeSeries:
        """Return the envelopes in the settled part of a trial, for a network to learn from."""
        return self._chosen(trial.settled(trial.features["pairs"])).envelopes

    def _chosen(self, unscaled: TimeSeries) -> Extracted:
        """Scale the candidates' envelopes, choose each muscle's first good one, and note every stand-in."""
        muscles = [muscle for muscle, _ in self.candidates()]
        candidates = normalise(unscaled, self.state["pair_levels"])
        valid = np.isfinite(candidates.data).all(axis=0)
        columns, notes = [], []
        for muscle, given in self.garment.pairs.items():
            column = next((i for i, name in enumerate(muscles) if name == muscle and valid[i]), None)
            if column is None:
                raise InputError(
                    f"electrodes {list(given)} of {muscle} are bad, and so are the pairs above and below",
                    f"Choose other electrodes for {muscle} in `pairs`.",
                )
            if column != muscles.index(muscle):
                message = f"{muscle} uses electrodes {candidates.channels[column]}: one of {list(given)} is bad."
                notes.append(Note("pair-replaced", message, signals=(muscle,)))
            columns.append(column)
        envelopes = replace(candidates, data=candidates.data[:, columns], channels=tuple(self.muscles))
        return Extracted(envelopes, notes=notes)

    def candidates(self) -> list[tuple[str, tuple[int, int]]]:
        """List each muscle's own pair and then its stand-ins, as the muscle and two electrodes counted from 0."""
        candidates = []
        for muscle, (first, second) in self.garment.pairs.items():
            for rows in _SHIFTS:
                pair = self.layout.shifted((first - 1, second - 1), rows)
                if pair:
                    candidates.append((muscle, pair))
        return candidates


class _PairStream(EnvelopeStream):
    def __init__(self, pairs: Pairs, rectifier: Rectifier) -> None:
        self._pairs, self._rectifier = pairs, rectifier
        owners, candidates = zip(*pairs.candidates(), strict=True)
        firsts, seconds = np.transpose(candidates)
        each_electrode = np.eye(pairs.layout.size)
        self._differences = each_electrode[:, firsts] - each_electrode[:, seconds]  # (electrode, candidate)
        self._owned = np.equal.outer(pairs.muscles, owners)  # (muscle, candidate)

    def rewire(self, channels: Channels) -> None:
        """Choose each muscle's first usable pair. A muscle with none keeps its own, which reads NaN."""
        unusable = self._rectifier.leave_out(self._differences[channels.lacking].any(axis=0))
        usable = self._owned & ~unusable
        self._chosen = np.where(usable.any(axis=1), usable.argmax(axis=1), self._owned.argmax(axis=1))
        self._wiring = channels.referencing(self._pairs.layout, self._pairs.emg_settings) @ self._differences

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return the envelope of each muscle's chosen pair."""
        return self._rectifier(clean @ self._wiring)[self._chosen]
