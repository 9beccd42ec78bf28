"""The difference of two chosen electrodes per muscle: Simonetti et al. (2022), section 2.3.4."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.envelopes.base import Extracted, GarmentExtractor, Take
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.normalisation import levels, normalise, settled

_SHIFTS = (0, 1, -1, 2, -2)  # rows


class Pairs(GarmentExtractor):
    """Where a pair has a bad electrode, the nearest sound pair of its column stands in, with its own scale."""

    def fit(self, takes: Sequence[Take], *, seed: int) -> None:
        self.state["hum_lines_hz"] = self.recipe.hum_lines_hz([take.raw for take in takes])
        pairs = [pair for _, pair in self._candidates()]
        envelopes = [settled(self.electrodes(take).pair_envelopes(pairs), take.window_s) for take in takes]
        self.state["pair_levels"] = levels(envelopes, self.recipe)

    def predict(self, take: Take) -> Extracted:
        return self._from_pairs(self.electrodes(take), take)

    def _from_pairs(self, electrodes: Electrodes, take: Take) -> Extracted:
        muscles, pairs = zip(*self._candidates(), strict=True)
        candidates = normalise(electrodes.pair_envelopes(pairs), self.state["pair_levels"])
        sound = np.isfinite(candidates.data).all(axis=0)
        columns, notes = [], []
        for muscle, given in self.garment.pairs.items():
            column = next((i for i, name in enumerate(muscles) if name == muscle and sound[i]), None)
            if column is None:
                raise InputError(
                    f"electrodes {list(given)} of {muscle} are bad, and so are the pairs above and below",
                    f"Choose other electrodes for {muscle} in `pairs`.",
                    take.source,
                )
            if column != muscles.index(muscle):
                notes.append(f"{muscle} uses electrodes {candidates.channels[column]}: one of {list(given)} is bad.")
            columns.append(column)
        envelopes = replace(candidates, data=candidates.data[:, columns], channels=tuple(self.garment.pairs))
        return Extracted(envelopes, electrodes.bad, notes)

    def _candidates(self) -> list[tuple[str, tuple[int, int]]]:
        return [
            (muscle, pair)
            for muscle, (first, second) in self.garment.pairs.items()
            for rows in _SHIFTS
            if (pair := self.garment.layout.shifted((first - 1, second - 1), rows))
        ]
