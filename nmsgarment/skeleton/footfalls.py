"""Whether the plates' loads come when and where the feet rest, before any load is given to a foot."""

import numpy as np

from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.skeleton import pressure
from nmsgarment.skeleton.motion import Motion

_FIRM = 0.3  # body weights
_RATE_HZ, _LONGEST_S = 50.0, 15.0
_LARGEST_LAG_S = 3.0
_AGREES, _BETTER = 0.85, 0.1  # shares of the load


class Footfalls:
    """The plates' loads against the resting feet. `forces` act on the subject, and may reach beyond the motion."""

    def __init__(self, forces: TimeSeries, motion: Motion, weight_n: float) -> None:
        self._forces = forces
        self._firm_n = _FIRM * weight_n
        feet = motion.feet
        clock = next(iter(feet.values()))
        frames = np.flatnonzero(np.any([complete(foot.data) for foot in feet.values()], axis=0))
        frames = frames[:: max(1, round(clock.rate_hz / _RATE_HZ))][: round(_LONGEST_S * _RATE_HZ)]
        self._time_s = clock.time_s[frames]
        self._soles_m = [
            np.where(motion.supports[side].at_rest[:, None, None], pressure.sole(foot.data), np.nan)[frames]
            for side, foot in feet.items()
        ]

    def lag_s(self) -> float:
        """Estimate roughly how late the forces are. That is 0 unless they miss the feet, and meet them with a lag."""
        now = self._share(0)
        if now > _AGREES:
            return 0.0
        lags_s = np.arange(-_LARGEST_LAG_S, _LARGEST_LAG_S, 1 / _RATE_HZ)
        shares = np.array([self._share(lag_s) for lag_s in lags_s])
        enough = _AGREES if len(self._soles_m) == 2 else 0.3
        if shares.max() < max(enough, now + _BETTER):
            return 0.0
        # On a treadmill every stride fits, so the nearest is taken.
        candidates_s = [float(lags_s[run].mean()) for run in runs(shares > shares.max() - _BETTER / 2)]
        return min(candidates_s, key=abs)

    def allow(self, lag_s: float) -> bool:
        """Tell whether the loads meet the feet at least as well with that lag as without."""
        return self._share(lag_s) > self._share(0) - _BETTER / 4

    def why_none(self) -> list[Note]:
        """Explain, if that is possible, why a trial has no contact."""
        loads_n, distances_m = self._loads(0)
        if not len(loads_n):
            peaks = ", ".join(f"{peak:.3g}" for peak in np.nan_to_num(self._forces.data[..., 1]).max(axis=0))
            message = f"The plates bear up to {peaks} N upwards, and nothing like body weight while the leg is seen."
            return [Note("no-contact", message)]
        if np.isfinite(distances_m).any() and np.mean(distances_m < pressure.UNDER_FOOT_M) < 0.3:
            usual_m = np.median(distances_m[np.isfinite(distances_m)])
            message = f"The centre of pressure is {100 * usual_m:.0f} cm from the nearest foot on the ground."
            return [Note("no-contact", message)]
        return []

    def _share(self, lag_s: float) -> float:
        """Return the share of the firm load that acts under a resting foot, if the forces are that late."""
        loads_n, distances_m = self._loads(lag_s)
        if len(loads_n) < 0.15 * _RATE_HZ:
            return 0.0
        return float(loads_n[distances_m < pressure.UNDER_FOOT_M].sum() / loads_n.sum())

    def _loads(self, lag_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each firm load on a plate, and its distance from the nearest resting foot."""
        wrenches = self._forces.at(self._time_s + lag_s)
        frame, plate = np.nonzero(wrenches[..., 1] > self._firm_n)
        distances_m = [pressure.distance_m(wrenches[frame, plate], sole_m[frame]) for sole_m in self._soles_m]
        return wrenches[frame, plate, 1], np.nan_to_num(distances_m, nan=np.inf, posinf=np.inf).min(axis=0)
