"""A garment's signals: cleaned, re-referenced, paired and repaired."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.garment.layout import Layout
from nmsgarment.garment.quality import bad_electrodes
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.monitor import emg as monitor
from nmsgarment.signals import TimeSeries


@dataclass(frozen=True)
class Electrodes:
    """One recording of a garment, filtered and re-referenced.

    `bad` gives the reason for each bad electrode, by its number. Those are zero in `signals` and NaN in envelopes.
    `faults` are the monitor's through time, and `seen` is what the monitor makes of this recording alone.
    """

    signals: TimeSeries
    bad: dict[int, str]
    emg_settings: EmgSettings
    faults: TimeSeries | None = None
    seen: np.ndarray | None = None

    @classmethod
    def prepare(
        cls,
        raw: TimeSeries,
        layout: Layout,
        emg_settings: EmgSettings,
        hum_lines_hz: np.ndarray,
        seen: np.ndarray | None = None,
    ) -> "Electrodes":
        """Filter a raw recording, find its bad electrodes, and re-reference the good ones.

        `seen` is what the monitor saw in calibration. Without it, this recording's other electrodes serve.
        """
        # The filters are linear, so it makes no difference that the papers re-reference first.
        finite = replace(raw, data=np.where(np.isfinite(raw.data), raw.data, 0.0))
        clean = emg_settings.clean(finite, hum_lines_hz)
        blocks = monitor.measured(finite, clean, common=True)
        own = monitor.of_a_garment(monitor.usual([blocks]))
        faults = monitor.faults_of(blocks, own if seen is None else seen)
        bad = bad_electrodes(raw, clean, layout, emg_settings, faults.data)
        good = ~np.isin(np.arange(1, layout.size + 1), list(bad))
        referenced = clean.data @ reference(layout, emg_settings.reference_groups, good)
        return cls(replace(clean, data=referenced), bad, emg_settings, faults, own)

    def envelopes(self) -> TimeSeries:
        """Return the envelope of each electrode."""
        return self._envelopes(self.signals, [(index,) for index in range(len(self.signals.channels))])

    def pair_envelopes(self, pairs: Sequence[tuple[int, int]]) -> TimeSeries:
        """Return the envelope of the difference within each pair of electrodes. Their indices count from 0."""
        first, second = np.transpose(pairs)
        differences = self.signals.data[:, first] - self.signals.data[:, second]
        names = tuple(f"{a + 1}-{b + 1}" for a, b in pairs)
        return self._envelopes(replace(self.signals, data=differences, channels=names), pairs)

    def _envelopes(self, signals: TimeSeries, sources: Sequence[Sequence[int]]) -> TimeSeries:
        """Return the signals' envelopes. `sources` has the indices of the electrodes that each signal is made from."""
        envelopes = self.emg_settings.envelope(signals)
        for channel, indices in enumerate(sources):
            if any(index + 1 in self.bad for index in indices):
                envelopes.data[:, channel] = np.nan
        return envelopes


def reference(layout: Layout, groups: int, good: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix that takes from each good electrode the mean of its group, and zeroes the others.

    The columns are divided into that many `groups` of neighbours. `good` is a mask of the electrodes.
    """
    matrix = np.diag(good.astype(float))
    for group in np.array_split(np.arange(layout.size).reshape(layout.columns, -1), groups):
        electrodes = group[good[group]]
        if len(electrodes):
            matrix[np.ix_(electrodes, electrodes)] -= 1 / len(electrodes)
    return matrix


def reconstruct(envelopes: TimeSeries, layout: Layout, emg_settings: EmgSettings) -> TimeSeries:
    """Fill each NaN electrode with the mean of its neighbours, which is bilinear interpolation on a grid.

    With `reconstruct = "complete"`, an electrode beside another bad one stays zero.
    """
    data = envelopes.data.copy()
    missing = set(np.flatnonzero(np.isnan(data).all(axis=0)).tolist())
    while missing:
        filled = set()
        for index in missing:
            valid = [neighbour for neighbour in layout.neighbours(index) if neighbour not in missing]
            if valid and (emg_settings.reconstruct == "available" or valid == layout.neighbours(index)):
                data[:, index] = data[:, valid].mean(axis=1)
                filled.add(index)
        if not filled:
            break
        missing -= filled
    return replace(envelopes, data=np.nan_to_num(data))
