"""What the motion alone tells of the ground: when each foot is on it, and how much it must bear.

A foot is on the ground where it rests against what carries it. No height enters, so ramps and stairs are as floors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import constants
from scipy.ndimage import binary_closing, binary_erosion, median_filter
from scipy.spatial.distance import cdist

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete, runs

_RESTING_SHARE = 0.13  # of the foot's speed in swing
_SLOWEST_M_S = 0.08  # markers at rest seem to move at less
_BELT_BLOCK_S = 6.0
_WIDEST_BELT_M = 1.8
_SHORTEST_S, _SLACK_S = 0.04, 0.1
_NEAR_M = 0.08  # a foot may bear load this far along its path from where it rests
_LONGEST_ROLL_S = 0.5


@dataclass(frozen=True)
class Support:
    """When one foot rests and when it may bear load, on the markers' clock."""

    resting: np.ndarray  # (time, heel and ball)
    steps: list[slice]  # each time that it may bear load, from before it comes to rest until it has rolled off

    @property
    def at_rest(self) -> np.ndarray:
        """The frames in which the heel or the ball rests."""
        return self.resting[:, 0] | self.resting[:, 1]

    @property
    def down(self) -> np.ndarray:
        """The frames of all `steps`."""
        down = np.zeros(len(self.resting), bool)
        for step in self.steps:
            down[step] = True
        return down

    @classmethod
    def of(cls, foot: TimeSeries) -> "Support":
        """Find when a foot rests and when it may bear load, from the paths of its heel and ball."""
        velocity_m_s = np.gradient(lowpass(foot, min(10, foot.rate_hz / 3)).data, axis=0) * foot.rate_hz
        if not complete(velocity_m_s).any():
            return cls(np.zeros((len(foot), 2), bool), [])
        speed_m_s = np.linalg.norm(velocity_m_s - _belt_m_s(foot, velocity_m_s[:, 1])[:, None], axis=-1)
        slowest_m_s = speed_m_s.min(axis=1)
        resting = speed_m_s < max(_SLOWEST_M_S, _RESTING_SHARE * np.nanpercentile(slowest_m_s, 95))
        still = resting.any(axis=1)
        still |= binary_closing(still, np.ones(round(_SLACK_S * foot.rate_hz) + 1, bool))
        least = round(_SLACK_S * foot.rate_hz)
        most = round(_LONGEST_ROLL_S * foot.rate_hz)

        def roll(speeds_m_s: np.ndarray) -> int:
            """Count the frames for which a foot with these speeds stays near its place of rest."""
            return max(least, int((np.nancumsum(speeds_m_s[:most]) / foot.rate_hz < _NEAR_M).sum()))

        steps = []
        for run in runs(still, shortest=max(2, round(_SHORTEST_S * foot.rate_hz))):
            before = roll(slowest_m_s[: run.start][::-1])
            after = roll(slowest_m_s[run.stop :])
            steps.append(slice(max(0, run.start - before), run.stop + after))
        return cls(resting, steps)


def load_weights(body: TimeSeries, cutoff_hz: float) -> np.ndarray:
    """Return the force that the ground must give the body, (time, xyz) in body weights. NaN where the filter starts."""
    cutoff_hz = min(cutoff_hz, body.rate_hz / 3)
    centre_m = lowpass(body.select(["centre"]), cutoff_hz).data[:, 0]
    acceleration = np.diff(centre_m, 2, axis=0, prepend=np.nan, append=np.nan) * body.rate_hz**2
    settled = binary_erosion(complete(acceleration), iterations=max(1, round(0.4 * body.rate_hz / cutoff_hz)))
    return np.where(settled[:, None], acceleration / constants.g + [0, 1, 0], np.nan)


def _belt_m_s(foot: TimeSeries, velocity_m_s: np.ndarray) -> np.ndarray:
    """Return the belt's velocity, (time, xyz): the one that this foot has most often. Over ground it is 0.

    Each of a treadmill's belts may have its own.
    """
    if np.ptp(np.nanpercentile(foot["ball"], [2, 98], axis=0), axis=0).max() > _WIDEST_BELT_M:
        return np.zeros_like(velocity_m_s)
    seen = np.flatnonzero(complete(velocity_m_s))
    width = round(_BELT_BLOCK_S * foot.rate_hz)
    middles = seen[:: max(1, width // 4)]
    usual_m_s = []
    for middle in middles:
        near = velocity_m_s[seen[np.abs(seen - middle) <= width // 2]]
        near = near[:: 1 + len(near) // 400]
        squared = cdist(near, near, "sqeuclidean") / _SLOWEST_M_S**2
        density = np.exp(-squared / 2, where=squared < 80, out=np.zeros_like(squared)).sum(axis=1)
        usual_m_s.append(near[density.argmax()])
    steady_m_s = median_filter(usual_m_s, (3, 1), mode="mirror")
    return np.column_stack([np.interp(np.arange(len(foot)), middles, component) for component in steady_m_s.T])
