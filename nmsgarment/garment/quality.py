"""Finding bad electrodes. The rules are fixed, and an electrode is bad for a whole recording."""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.stats import median_abs_deviation

from nmsgarment.errors import InputError
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.monitor.emg import BLOCK_S
from nmsgarment.signals import TimeSeries

_TOGETHER_BLOCKS = 41  # 2 s to either side


def bad_electrodes(
    raw: TimeSeries, clean: TimeSeries, layout: Layout, emg_settings: EmgSettings, faults: np.ndarray | None = None
) -> dict[int, str]:
    """Find the bad electrodes, and return the reason for each by its number. Too many raise an `InputError`.

    `faults` are the monitor's, (block, electrode).
    """
    samples = np.where(np.isfinite(raw.data), raw.data, 0.0)
    rules: dict[str, np.ndarray] = {}
    if emg_settings.bad_electrodes == "relative":
        rules = _relative(clean, layout)
        if faults is not None:
            rules = {"faulty for a time": of_single_electrodes(faults).max(axis=0, initial=0) > 0} | rules
    rules |= _absolute(samples, raw.units[0], emg_settings)
    rules |= {"flat": np.ptp(samples, axis=0) == 0, "missing samples": ~np.isfinite(raw.data).all(axis=0)}
    rules["missing"] = np.isnan(raw.data).all(axis=0)
    bad = {}
    for reason, hit in rules.items():  # of several reasons, the last is kept
        for index in np.flatnonzero(hit):
            bad[int(index) + 1] = reason
    if len(bad) > emg_settings.most_bad_share * layout.size:
        raise InputError(
            f"{len(bad)} of {layout.size} electrodes are bad ({', '.join(sorted(set(bad.values())))})",
            "Check the garment's contact and cables. If the signals are good, change the rules in [emg].",
        )
    return dict(sorted(bad.items()))


def of_single_electrodes(faults: np.ndarray) -> np.ndarray:
    """Return the monitor's faults without those that many electrodes have within a few seconds of each other.

    A garment that is noisy all over crosses the limit electrode by electrode, and none of them is to blame.
    """
    nearby = maximum_filter1d(faults, _TOGETHER_BLOCKS, axis=0) if len(faults) else faults
    return faults * (of_the_whole(nearby) == 0)[:, None]


def of_the_whole(faults: np.ndarray) -> np.ndarray:
    """Return for each block the fault that over a quarter of the electrodes have, or 0."""
    return np.sort(faults, axis=1)[:, -(faults.shape[1] // 4 + 1)]


def block_rms(clean: TimeSeries) -> np.ndarray:
    """Return each channel's RMS about its mean in consecutive short blocks, as (block, channel)."""
    size = min(len(clean), round(BLOCK_S * clean.rate_hz))
    return clean.data[: len(clean) // size * size].reshape(-1, size, len(clean.channels)).std(axis=1)


def _relative(clean: TimeSeries, layout: Layout) -> dict[str, np.ndarray]:
    """Compare the electrodes with each other, and return a mask of them for each kind of fault.

    An active muscle is loud too, but it is quiet at times and its neighbours pick it up.
    """
    rms = block_rms(clean)
    quiet = np.percentile(rms, 10, axis=0)
    loud = rms.max(axis=0)

    def neighbours_median(values: np.ndarray) -> np.ndarray:
        return np.array([np.median(values[layout.neighbours(index)]) for index in range(layout.size)])

    def stands_out(values: np.ndarray, factor: float) -> np.ndarray:
        # The middle of a patch of bad electrodes has only bad neighbours, so a large excess suffices.
        over_all = values / max(np.median(values), np.finfo(float).tiny ** 0.5)
        over_neighbours = values > factor * neighbours_median(values)
        return (over_all > factor) & (over_neighbours | (over_all > 4 * factor))

    return {
        "artefact": stands_out(loud, 8),
        "noisy": stands_out(quiet, 4),
        "dead": (rms < 0.05 * np.median(rms, axis=1, keepdims=True)).mean(axis=0) > 0.1,
    }


def _absolute(samples: np.ndarray, unit: str, emg_settings: EmgSettings) -> dict[str, np.ndarray]:
    """Apply the published rules that [emg] sets, and return a mask of the electrodes for each."""
    if unit != "V" and (emg_settings.largest_v or emg_settings.smallest_sd_v):
        raise InputError("[emg] has limits in volts, but the file states no unit", "Use the default [emg] preset.")
    sd = samples.std(axis=0)
    rules = {}
    if emg_settings.largest_v:
        rules["too large"] = np.abs(samples - samples.mean(axis=0)).max(axis=0) > emg_settings.largest_v
    if emg_settings.largest_sd_mads:
        rules["outlying"] = sd - np.median(sd) > emg_settings.largest_sd_mads * median_abs_deviation(sd, scale="normal")
    if emg_settings.largest_sd_medians:
        rules["too variable"] = sd > emg_settings.largest_sd_medians * np.median(sd)
    if emg_settings.smallest_sd_v:
        rules["silent"] = sd < emg_settings.smallest_sd_v
    return rules
