"""How alike a pair's envelope is from stride to stride: Hodossy et al. (2023), sections II-D and II-E."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

from nmsgarment.angles.pairs import Pair
from nmsgarment.signals import TimeSeries, filters
from nmsgarment.signals.cycles import time_normalise

MEASURES = ["peak_cov_percent", "area_cov_percent", "phase_spread_percent"]
FEWEST_CYCLES = 3
_AT_ONCE = 32  # pairs, to bound the memory


def cycles_of(electrodes: TimeSeries, angle: TimeSeries, pairs: Sequence[Pair], swing: float) -> np.ndarray:
    """Return the pairs' envelopes from each peak of the angle to the next, as (cycle, percent, pair).

    `swing` is the angle's whole range. Cycles with a gap are left out.
    """
    values = np.nan_to_num(angle.data[:, 0] - np.nanmedian(angle.data[:, 0]))
    if values.max() <= -values.min():  # flexion is the far side, whatever its sign
        values = -values
    peaks_s = angle.time_s[find_peaks(values, prominence=0.5 * swing)[0]].tolist()
    passed = filters.highpass(electrodes, 20, order=4)
    if passed.rate_hz > 800:
        passed = filters.lowpass(passed, 400, order=4)
    parts = []
    for start in range(0, len(pairs), _AT_ONCE):
        first, second = np.transpose(pairs[start : start + _AT_ONCE])
        rectified = np.abs(passed.data[:, first] - passed.data[:, second])
        series = replace(passed, data=rectified, channels=("",) * len(first), unit="")
        parts.append(time_normalise(filters.lowpass(series, 10, mirror=True), peaks_s)[:, :-1])
    cycles = np.concatenate(parts, axis=2)
    return cycles[np.isfinite(cycles).all(axis=(1, 2))]


def rank(cycles: np.ndarray) -> pd.DataFrame:
    """Rank the pairs by how alike their cycles are. Rank 1 is the most consistent, except in `disagreement_rank`.

    The table has one row per pair, with the three measures, the rankings and the pair's means.
    """
    peak, area = cycles.max(axis=1), cycles.mean(axis=1)
    phasors = np.exp(2j * np.pi * cycles.argmax(axis=1) / cycles.shape[1])
    mean = phasors.mean(axis=0)
    spread = 100 * np.abs(np.angle(phasors * mean.conj())).mean(axis=0) / (2 * np.pi)
    variations = [100 * measure.std(axis=0, ddof=1) / measure.mean(axis=0) for measure in (peak, area)]
    table = pd.DataFrame(dict(zip(MEASURES, [*variations, spread], strict=True)))
    ranks = table.rank(method="first")
    tie = ranks.sum(axis=1) / (3 * len(table) + 1)  # under 1, so it only breaks ties
    return table.assign(
        # Going down the three lists together, a pair is chosen when it has occurred in all of them.
        agreement_rank=(ranks.max(axis=1) + tie).rank(method="first").astype(int),
        disagreement_rank=(ranks.min(axis=1) + tie).rank(method="first", ascending=False).astype(int),
        norm_rank=np.square(table).sum(axis=1).rank(method="first").astype(int),
        mean_peak=peak.mean(axis=0),
        mean_area=area.mean(axis=0),
        mean_phase_percent=100 * np.angle(mean) / (2 * np.pi) % 100,
    )
