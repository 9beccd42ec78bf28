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
_LEAST_CONTRAST = 1.6
_CLIPPED_SHARE, _HUM_SHARE, _HUM_EXCESS = 0.005, 0.8, 3.0


@dataclass(frozen=True)
class ChannelQuality:
    """Amplitudes are after the high-pass and the mains filter, in the channel's unit."""

    channel: str
    rms: float
    quiet_rms: float
    mains_share: float
    fault: str  # a reason for which `run` leaves the electrode out or refuses the channel
    warning: str


def channel_quality(raw: TimeSeries, layout: Layout | None, emg_settings: EmgSettings) -> list[ChannelQuality]:
    """Of the first minute. With a `layout`, electrodes are also compared with each other."""
    raw = raw.crop(raw.start_s, raw.start_s + _LONGEST_S)
    finite = np.isfinite(raw.data)
    samples = replace(raw, data=np.where(finite, raw.data, 0.0))
    passed = filters.highpass(samples, 20)
    hum_lines_hz = np.union1d(emg_settings.hum_lines_hz([samples]), [50, 60])
    without_hum = filters.notch(passed, list(hum_lines_hz)).data.var(axis=0)
    clean = emg_settings.clean(samples, hum_lines_hz)
    flat = np.ptp(samples.data, axis=0) == 0
    mains_share = np.where(flat, 0, 1 - without_hum / passed.data.var(axis=0).clip(1e-300)).clip(0, 1)
    clipped = ((samples.data == samples.data.max(axis=0)) | (samples.data == samples.data.min(axis=0))).sum(axis=0) - 2
    faults = {int(n) + 1: "flat" if flat[n] else "missing samples" for n in np.flatnonzero(flat | ~finite.all(axis=0))}
    humming = mains_share > _HUM_SHARE
    if layout:  # all of a garment's electrodes hum alike, which the reference removes
        hum = passed.data.var(axis=0) * mains_share
        humming &= hum > _HUM_EXCESS**2 * np.median(hum)
        faults = bad_electrodes(raw, clean, layout, emg_settings.model_copy(update={"most_bad_share": 1}))
    quiet = np.percentile(blocks := block_rms(clean), 10, axis=0)
    doubts = {
        "": flat,
        "clipped": clipped > _CLIPPED_SHARE * len(raw),
        "hum": humming,
        IDLE: (blocks.max(axis=0) < _LEAST_CONTRAST * quiet) & (layout is None),  # a grid also covers bone
    }
    return [
        ChannelQuality(
            name,
            float(clean.data[:, n].std()),
            float(quiet[n]),
            float(mains_share[n]),
            faults.get(n + 1, ""),
            next((doubt for doubt, holds in doubts.items() if holds[n]), ""),
        )
        for n, name in enumerate(raw.channels)
    ]
