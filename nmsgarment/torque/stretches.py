"""Trials as unbroken stretches and batches, on the one clock that the muscle model steps on."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.torque.base import Inputs


def stretches(inputs: Inputs) -> list[Inputs]:
    """On the envelopes' clock. Geometry is splined, since kinks would show in the fibre velocity."""
    found = []
    for run in runs(complete(inputs.lengths.data), shortest=4):
        time_s = inputs.lengths.time_s[run]
        step_s = 1 / inputs.envelopes.rate_hz
        envelopes = inputs.envelopes.crop(time_s[0] - 0.99 * step_s, time_s[-1] + 0.99 * step_s)
        if len(envelopes) > 1:
            lengths, moment_arms = (
                TimeSeries(
                    data=CubicSpline(time_s, series.data[run])(envelopes.time_s),
                    channels=series.channels,
                    rate_hz=envelopes.rate_hz,
                    start_s=envelopes.start_s,
                )
                for series in (inputs.lengths, inputs.moment_arms)
            )
            found.append(Inputs(envelopes, lengths, moment_arms))
    return found


def pieces(scored: np.ndarray, *, lead_in: int, longest: int) -> list[tuple[slice, slice]]:
    """Cover the scored frames with pieces of similar length: the frames to simulate, and those of them to score."""
    frames = np.flatnonzero(scored)
    found = []
    for part in np.array_split(frames, -(-len(frames) // longest)) if len(frames) else []:
        start = max(0, part[0] - lead_in)
        found.append((slice(start, part[-1] + 1), slice(part[0] - start, None)))
    return found


def stack(arrays: list[np.ndarray], *, hold: bool) -> np.ndarray:
    """A batch. Shorter arrays go on with their last frame, or with NaN."""
    longest = max(map(len, arrays))
    tails = [np.repeat(a[-1:] if hold else np.full_like(a[-1:], np.nan), longest - len(a), axis=0) for a in arrays]
    return np.stack([np.concatenate(pair) for pair in zip(arrays, tails, strict=True)])


def with_noisy_copies(batch: list[np.ndarray], pairs: int, sd: float, span: float, seed: int) -> list[np.ndarray]:
    """Copies of a batch whose first array, the envelopes, is multiplied and divided by smooth log-normal noise.

    An envelope varies from stride to stride much more than the torque does. A few strides hide that, and a fit
    to them alone leans on whichever channel happened to suit them.
    """
    if not (pairs and sd):
        return batch
    envelopes, *others = (np.concatenate([array] * pairs) for array in batch)
    noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=envelopes.shape), span, axis=1, mode="wrap")
    factor = np.exp(sd * noise / noise.std())
    return [np.concatenate([envelopes * factor, envelopes / factor]), *(np.concatenate([a, a]) for a in others)]
