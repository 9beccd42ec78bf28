"""The source model of `auto`, a frame at a time."""

import numpy as np
from scipy.signal import sosfilt_zi

from nmsgarment.envelopes.streams import Channels, EnvelopeStream
from nmsgarment.garment.electrodes import reference
from nmsgarment.garment.field import SPLIT_ITERATIONS, Field
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.powers import CAUSAL_WEIGHTS, filters
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ, EmgSettings
from nmsgarment.numerics.jit import compiled, compiled_for_sums
from nmsgarment.numerics.sections import run_sections


class SourceStream(EnvelopeStream):
    """Splits the power of each spatial filter among the field's sources. `levels` (2, muscle) scale the envelopes."""

    def __init__(
        self, field: Field, layout: Layout, emg_settings: EmgSettings, muscles: list[str], levels: np.ndarray
    ) -> None:
        self._field, self._layout, self._groups = field, layout, emg_settings.reference_groups
        self._filters = filters(layout)
        self._columns = np.array([field.anatomy.names.index(muscle) for muscle in muscles])
        self._floor, self._range = levels[0], np.diff(levels, axis=0)[0]
        self._smoothing = emg_settings.sections_after(ENVELOPE_RATE_HZ)
        self._state: np.ndarray | None = None
        self._past = np.full((len(CAUSAL_WEIGHTS), len(self._filters)), np.nan)
        self._placed: Field | None = None
        self.rewire(Channels(np.zeros(layout.size, bool)))
        # The first call of a compiled kernel loads it, which takes longer than a frame.
        self._source_levels(np.ones((1, len(self._filters))), self._past.copy())
        run_sections(self._smoothing, np.zeros((1, 1)), np.zeros((len(self._smoothing), 2, 1)), False)

    def rewire(self, channels: Channels) -> None:
        """Drop the filters that have a bad electrode. After a shift the field is moved, and not the signals."""
        field = channels.correction.moved if channels.correction else self._field
        if field is not self._placed:
            maps, noise = field.maps(field.values)
            self._maps = np.ascontiguousarray(maps.double().numpy())
            self._noise = noise.double().numpy()[0]
            self._unit_power, self._placed = float(field.unit_power), field
        self._used = (~self._filters[:, channels.bad].any(axis=1)).astype(float)
        self._wiring = reference(self._layout, self._groups, ~channels.bad) @ self._filters.T

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return the smoothed amplitude of each muscle's source."""
        amplitudes = np.sqrt(self._source_levels(clean @ self._wiring, self._past)[self._columns])
        if self._state is None:  # as if the first frame had lasted for ever
            self._state = sosfilt_zi(self._smoothing)[..., None] * amplitudes
        run_sections(self._smoothing, amplitudes[None], self._state, False)
        return np.fmax((amplitudes - self._floor) / self._range, 0)

    def _source_levels(self, filtered: np.ndarray, past: np.ndarray) -> np.ndarray:
        power = _power(filtered, self._unit_power, past, CAUSAL_WEIGHTS)
        return _split(power, self._used, self._maps, self._noise, SPLIT_ITERATIONS)


@compiled
def _power(filtered: np.ndarray, unit_power: float, past: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each filter's power over the last frames. `past` has them newest first, or NaN at first, and moves on."""
    newest = np.zeros(filtered.shape[1])
    for sample in range(len(filtered)):
        for f in range(len(newest)):
            newest[f] += filtered[sample, f] ** 2
    newest /= len(filtered) * unit_power
    power = np.zeros(len(newest))
    for age in range(len(past) - 1, -1, -1):
        for f in range(len(power)):
            past[age, f] = past[age - 1, f] if age and not np.isnan(past[age - 1, f]) else newest[f]
            power[f] += weights[age] * past[age, f]
    return np.maximum(power, 1e-9)


@compiled_for_sums
def _split(power: np.ndarray, used: np.ndarray, maps: np.ndarray, noise: np.ndarray, iterations: int) -> np.ndarray:
    """Find the sources' levels that explain one frame's power, as `Measured.split` does. `maps` is (source, filter)."""
    level = (maps @ (power * used)) / (maps @ maps.sum(axis=0))
    expected, rising, falling = np.empty(len(power)), np.empty(len(power)), np.empty(len(power))
    for _ in range(iterations):
        for f in range(len(power)):
            expected[f] = noise[f]
        for s in range(len(level)):
            source_level = level[s]
            for f in range(len(power)):
                expected[f] += source_level * maps[s, f]
        for f in range(len(power)):
            inverse = 1 / expected[f]
            rising[f] = used[f] * power[f] * inverse * inverse
            falling[f] = used[f] * inverse
        for s in range(len(level)):
            above, below = 0.0, 0.0
            for f in range(len(power)):
                above += maps[s, f] * rising[f]
                below += maps[s, f] * falling[f]
            level[s] = max(level[s] * above / max(below, 1e-20), 1e-6)
    return level
