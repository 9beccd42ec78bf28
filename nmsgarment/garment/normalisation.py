"""One baseline and one peak per channel, for all trials."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from nmsgarment.garment.settings import EmgSettings
from nmsgarment.signals import TimeSeries

_EDGE_S = 0.25  # where the filters start up


def settled(envelope: TimeSeries, window_s: tuple[float, float]) -> TimeSeries:
    """Return the part of the window that is away from the recording's edges."""
    edge_s = min(_EDGE_S, (envelope.end_s - envelope.start_s) / 4)
    return envelope.crop(envelope.start_s + edge_s, envelope.end_s - edge_s).crop(*window_s)


def levels(envelopes: Sequence[TimeSeries], emg_settings: EmgSettings) -> np.ndarray:
    """Return each channel's baseline and peak over all trials, as (2, channel).

    Both are NaN for a channel that is missing or flat in every trial.
    """
    width = max(1, round(emg_settings.peak_median_s * envelopes[0].rate_hz))
    values = np.concatenate([envelope.data for envelope in envelopes])
    found = np.full((2, values.shape[1]), np.nan)
    for channel, column in enumerate(values.T):
        known = column[np.isfinite(column)]
        if not len(known):
            continue
        baseline = 0.0
        if emg_settings.baseline_percentile:
            baseline = max(0, np.percentile(known, emg_settings.baseline_percentile))
        peak = median_filter(known, width).max()
        if peak > baseline:
            found[:, channel] = baseline, peak
    return found


def normalise(envelope: TimeSeries, levels: np.ndarray) -> TimeSeries:
    """Scale each channel to 0 at its baseline and 1 at its peak. What is below the baseline becomes 0."""
    baseline, peak = levels
    return replace(envelope, data=np.maximum((envelope.data - baseline) / (peak - baseline), 0), unit="")
