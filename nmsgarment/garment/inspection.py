"""The signal quality of each electrode or channel, for a look while the subject is still in the lab."""

from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.garment.layout import Layout
from nmsgarment.garment.quality import bad_electrodes, block_rms
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.signals import TimeSeries, filters

SLOWEST_HZ, SHORTEST_S = 250.0, 0.3
IDLE = "no activity"
_LONGEST_S = 60.0
_LEAST_CONTRAST = 1.6  # of an active channel's loudest RMS to its quiet RMS
_CLIPPED_SHARE = 0.005  # of the samples, at the channel's extremes
_HUM_SHARE = 0.8  # of the channel's power
_HUM_EXCESS = 3.0  # in amplitude, over the median electrode's hum


@dataclass(frozen=True)
class ChannelQuality:
    """The signal quality of one channel.

    Amplitudes are after the high-pass and the mains filter, in the channel's unit.
    """

    channel: str
    rms: float
    quiet_rms: float
    mains_share: float
    fault: str  # a reason for which `run` leaves the electrode out or refuses the channel
    warning: str


def channel_quality(raw: TimeSeries, layout: Layout | None, emg_settings: EmgSettings) -> list[ChannelQuality]:
    """Judge each channel by its first minute. With a `layout`, electrodes are also compared with each other."""
    raw = raw.crop(raw.start_s, raw.start_s + _LONGEST_S)
    finite = np.isfinite(raw.data)
    samples = replace(raw, data=np.where(finite, raw.data, 0.0))
    flat = np.ptp(samples.data, axis=0) == 0

    passed = filters.highpass(samples, 20)
    hum_lines_hz = np.union1d(emg_settings.hum_lines_hz([samples]), [50, 60])
    with_hum = passed.data.var(axis=0)
    without_hum = filters.notch(passed, list(hum_lines_hz)).data.var(axis=0)
    mains_share = np.where(flat, 0, 1 - without_hum / with_hum.clip(1e-300)).clip(0, 1)
    humming = mains_share > _HUM_SHARE

    clean = emg_settings.clean(samples, hum_lines_hz)
    if layout:  # all of a garment's electrodes hum alike, which the reference removes
        hum = with_hum * mains_share
        humming &= hum > _HUM_EXCESS**2 * np.median(hum)
        faults = bad_electrodes(raw, clean, layout, emg_settings.model_copy(update={"most_bad_share": 1}))
    else:
        faulty = np.flatnonzero(flat | ~finite.all(axis=0))
        faults = {int(index) + 1: "flat" if flat[index] else "missing samples" for index in faulty}

    rms = block_rms(clean)
    quiet = np.percentile(rms, 10, axis=0)
    warnings = {  # the first that holds is given, so a flat channel gets none
        "": flat,
        "clipped": _clipped(samples.data),
        "hum": humming,
        IDLE: (rms.max(axis=0) < _LEAST_CONTRAST * quiet) & (layout is None),  # a grid also covers bone
    }
    return [
        ChannelQuality(
            channel=name,
            rms=float(clean.data[:, index].std()),
            quiet_rms=float(quiet[index]),
            mains_share=float(mains_share[index]),
            fault=faults.get(index + 1, ""),
            warning=next((warning for warning, holds in warnings.items() if holds[index]), ""),
        )
        for index, name in enumerate(raw.channels)
    ]


def _clipped(samples: np.ndarray) -> np.ndarray:
    """Tell which channels keep returning to their extremes, beyond the two samples that any channel has there."""
    at_an_extreme = (samples == samples.max(axis=0)) | (samples == samples.min(axis=0))
    return at_an_extreme.sum(axis=0) - 2 > _CLIPPED_SHARE * len(samples)
