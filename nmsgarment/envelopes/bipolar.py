"""Conventional bipolar EMG, one channel per muscle."""

from collections.abc import Sequence

import numpy as np

from nmsgarment.envelopes.base import Extracted, Extractor, Take
from nmsgarment.errors import InputError, concerning
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import runs

_DROPOUT_S = 0.5
_LEAST_CONTRAST = 1.8  # of an envelope's peak over its baseline. Noise has about 1.5, and a muscle in gait over 4


class Bipolar(Extractor):
    def fit(self, takes: Sequence[Take], *, seed: int) -> None:
        self.state["hum_lines_hz"] = self.recipe.hum_lines_hz([take.raw for take in takes])
        self.state["levels"] = levels([settled(self._envelope(take), take.window_s) for take in takes], self.recipe)

    def predict(self, take: Take) -> Extracted:
        inside = take.raw.crop(*take.window_s)
        notes = [
            f"The EMG of {muscle} is flat from {inside.time_s[run.start]:.2f} to {inside.time_s[run.stop]:.2f} s."
            for muscle in inside.channels
            for run in runs(np.diff(inside[muscle]) == 0, shortest=round(_DROPOUT_S * inside.rate_hz))
        ]
        baseline, peak = self.state["levels"]
        if idle := np.array(inside.channels)[peak < _LEAST_CONTRAST * baseline].tolist():
            notes.append(f"The EMG of {', '.join(idle)} looks like noise alone in calibration. Drop it from [bipolar].")
        return Extracted(normalise(self._envelope(take), self.state["levels"]), notes=notes)

    def _envelope(self, take: Take) -> TimeSeries:
        with concerning(take.source):
            for muscle in take.raw.channels:
                remedy = "Export the channel whole, choose a `window_s` where it is sound, or drop it from [bipolar]."
                if len(missing := take.raw.time_s[~np.isfinite(take.raw[muscle])]):
                    raise InputError(f"the EMG of {muscle} is NaN, first at {missing[0]:.3f} s", remedy)
                if np.ptp(take.raw.crop(*take.window_s)[muscle]) == 0:
                    raise InputError(f"the EMG of {muscle} is flat", remedy)
            return self.recipe.envelope(self.recipe.clean(take.raw, self.state["hum_lines_hz"]))
