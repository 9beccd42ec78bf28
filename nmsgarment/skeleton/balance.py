"""Newton's second law as a check: the plates must give the body the force that its markers ask for.

The limits lie beyond what faultless recordings of several labs show. docs/methods.md lists them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import constants

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete, lasting
from nmsgarment.skeleton import pressure, support
from nmsgarment.skeleton.contact import Contact, not_scored
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.timing import Timing

_CUTOFF_HZ = 6.0  # above it, markers on the skin do not tell the body's acceleration
_SHORTEST_S, _SHORTEST_FAULT_S = 0.15, 0.04
_SIZE_DOUBTED, _SIZE_REFUSED = 1.12, 2.5  # factors, either way
_LEAST_SWAY = 0.025  # body weights, SD; less says nothing of direction
_SHEAR_FACTOR = 3.0
_RESIDUAL = 0.2  # body weights
_RESIDUAL_OF_PEAK = 0.12  # a share of the largest force
_FOLLOWS, _FOLLOWS_AT_ALL = 0.8, 0.5  # shares of variance
_OFF_SOLE_M = 0.05
_LAGS_S = np.arange(-0.15, 0.151, 0.002)
# One trial has a clock of its own beyond this. A smaller lag is left to the whole study: see timing.py.
_USUAL_LAG_S, _LAG_TOLERANCE_S = 0.006, 0.023
_BRISK = 0.08  # body weights, SD; a gentler movement tells the time less well
_AMPLE_S = 0.5  # and so does a shorter one
_ONE_LEG_DOUBT = 2.0  # without the other leg's markers, the same walks give lags that are 9 ms RMS off


@dataclass(frozen=True)
class Balance:
    """Both sides of the law, in body weights, over the frames in which the plates take all of the body's load."""

    frames: np.ndarray  # a mask on the markers' clock
    asked: np.ndarray  # (frame, xyz), by the markers
    plates: TimeSeries  # (time, 1, 6), filtered alike
    motion: Motion
    forward: np.ndarray  # the level direction in which the feet point

    @classmethod
    def of(cls, found: Contact, motion: Motion, mass_kg: float) -> "Balance | None":
        """Set up both sides of the law for one trial, or return None where too little was seen."""
        if motion.body is None:
            return None
        asked = support.load_weights(motion.body, _CUTOFF_HZ)
        plates = lowpass(found.total, min(_CUTOFF_HZ, motion.body.rate_hz / 3, found.total.rate_hz / 3))
        plates.data[:] /= mass_kg * constants.g
        frames = found.borne & complete(asked) & complete(plates.at(motion.body.time_s))
        if frames.sum() < _SHORTEST_S * motion.body.rate_hz or not found.total.data.any():
            return None
        return cls(frames, asked[frames], plates, motion, pressure.heading(motion.feet))

    def given(self, lag_s: float = 0.0) -> np.ndarray:
        """Return the plates' wrench in the `frames`, (frame, 6), as it is read `lag_s` later."""
        time_s = self.motion.coordinates.time_s[self.frames] + lag_s
        return self.plates.at(time_s.clip(self.plates.start_s, self.plates.end_s))[:, 0]

    @cached_property
    def _best_fit(self) -> tuple[float, float]:
        """The lag at which the vertical force explains most of the motion's variance, and that share.

        The shear depends too much on the trunk's markers to tell the time.
        """
        shares = [self._explained(lag_s) for lag_s in _LAGS_S]
        return round(float(_LAGS_S[np.argmax(shares)]), 3), max(shares)

    def timing(self) -> Timing:
        """Measure the lag, and how far this trial can be trusted on it."""
        lag_s, share = self._best_fit
        duration_s = len(self.asked) / self.motion.coordinates.rate_hz
        sway = max(float(self.asked[:, 1].std()), 1e-6)
        doubt = max(1.0, _BRISK / sway, float(np.sqrt(_AMPLE_S / duration_s)))
        if len(self.motion.feet) == 1:
            doubt *= _ONE_LEG_DOUBT
        weight = duration_s * sway**2 if share > _FOLLOWS else 0.0
        return Timing(lag_s, weight, doubt)

    def lag_s(self, *, known: bool) -> float:
        """Return how late the forces are. That is 0 where it is in doubt, unless they are `known` to be off."""
        timing = self.timing()
        _, best_share = self._best_fit
        fits_better = 1 - best_share < 0.8 * (1 - self._explained(0))
        clear = fits_better and abs(timing.lag_s - _USUAL_LAG_S) > timing.doubt * _LAG_TOLERANCE_S
        return timing.lag_s if timing.weight and (known or clear) else 0.0

    def _explained(self, lag_s: float) -> float:
        """Return the share of the motion's vertical variance that the force explains at that lag."""
        _, correlation = _regression(self.asked[:, 1], self.given(lag_s)[:, 1])
        return max(0, correlation) ** 2

    def shape(self) -> list[Note]:
        """Doubt a vertical force that follows a brisk motion at no lag."""
        if self.asked[:, 1].std() < _BRISK or self._best_fit[1] > _FOLLOWS_AT_ALL:
            return []
        return _doubt(
            "The vertical ground force does not follow the body's motion.", "Check that both are of one trial."
        )

    def size(self, mass_kg: float) -> list[Note]:
        """Doubt or refuse a mean vertical force that is not the subject's weight."""
        factor = self.given()[:, 1].mean() / self.asked[:, 1].mean()
        if 1 / _SIZE_DOUBTED < factor < _SIZE_DOUBTED:
            return []
        cause = f"the plates bear {factor:.2f} body weights on average, as if the subject had {factor * mass_kg:.0f} kg"
        remedy = "Check `mass_kg`, the force unit and the plates' gain."
        if not 1 / _SIZE_REFUSED < factor < _SIZE_REFUSED:
            raise InputError(cause, remedy)
        return _doubt(f"T{cause[1:]}.", f"{remedy} A carried load adds weight, and a handrail or a harness takes some.")

    def direction(self) -> list[Note]:
        """Doubt or refuse shear forces that point the wrong way.

        A body that stays upright is pushed towards its centre of mass. That needs no derivative of the markers.
        """
        assert self.motion.body is not None
        centre_m = self.motion.body["centre"][self.frames]
        given = self.given()
        given *= self.asked[:, 1].mean() / given[:, 1].mean()
        floor_m = np.full(len(given), min(np.nanmin(foot.data[..., 1]) for foot in self.motion.feet.values()))
        towards_m = centre_m - pressure.centre_m(1000 * given, floor_m)
        upright = np.nan_to_num(given[:, 1:2] * towards_m / towards_m[:, 1:2])
        return self._forward_shear(given[:, :3], upright) or self._sideways_shear(given[:, :3], upright)

    def _forward_shear(self, force: np.ndarray, upright: np.ndarray) -> list[Note]:
        """Compare the plates' forward force with the markers', and with the `upright` one, which points at the body."""
        shear = force @ self.forward
        asked = self.asked @ self.forward
        pointed = upright @ self.forward
        if min(asked.std(), pointed.std()) > _LEAST_SWAY:
            slope, correlation = _regression(pointed, shear)
            by_markers, _ = _regression(asked, shear)
            if correlation < -0.6 and by_markers < 0:
                remedy = "Give all three components as forces on the subject, in the markers' axes."
                raise InputError("the shear forces oppose the body's motion", remedy)
            if not any(1 / _SHEAR_FACTOR < factor < _SHEAR_FACTOR for factor in (slope, by_markers)):
                return _doubt(
                    f"The forward ground force is {slope:.2f} times what the body's motion asks for, so the knee's "
                    "reference may be wrong.",
                    "Check whether the shear forces are swapped or missing.",
                )
        return []

    def _sideways_shear(self, force: np.ndarray, upright: np.ndarray) -> list[Note]:
        """Doubt a sideways force that would match the `upright` one far better with the other sign."""
        sideways = np.cross(self.forward, [0, 1, 0])
        shear = force @ sideways
        pointed = upright @ sideways
        as_it_is = np.sqrt(np.mean((pointed - shear) ** 2))
        mirrored = np.sqrt(np.mean((pointed + shear) ** 2))
        if as_it_is > max(2.5 * mirrored, 2 * _LEAST_SWAY):
            return _doubt("The sideways ground force points away from the body.", "Check its sign.")
        return []

    def outliers(self) -> tuple[np.ndarray, list[Note]]:
        """Mask and note the frames in which a plate clips or bears something else, or the body rests elsewhere."""
        clock = self.motion.coordinates
        vertical = self.given()[:, 1]
        asked = self.asked[:, 1]
        residual = np.zeros(len(self.frames))
        residual[self.frames] = np.abs(vertical * asked.mean() / vertical.mean() - asked)
        usually_fits = np.median(residual[self.frames]) < 0.5 * max(asked.std(), _BRISK)  # or else see `shape`
        far = usually_fits & (residual > _RESIDUAL + _RESIDUAL_OF_PEAK * np.percentile(asked, 99))
        far = lasting(far, _SHORTEST_FAULT_S * clock.rate_hz)
        if not far.any():
            return far, []
        worst = residual[far].max()
        why = f"the vertical ground force is up to {worst:.1f} body weights from what the body's motion asks for"
        return far, [not_scored(clock, far, why)]


def check_up(forces: TimeSeries, mass_kg: float) -> None:
    """Refuse ground forces whose largest component is not the vertical one."""
    peaks_n = np.percentile(np.abs(np.nan_to_num(forces.data[..., :3])).sum(axis=1), 99, axis=0)
    if peaks_n[1] < 0.5 * peaks_n.max() and peaks_n.max() > 0.5 * mass_kg * constants.g:
        raise InputError("the ground forces point sideways, not up", "Export forces and motion in the same axes.")


def peak(found: Contact, mass_kg: float) -> list[Note]:
    """Doubt a peak load that no foot bears. This serves a trial in which the body's acceleration is unknown."""
    weights = found.wrench.data[:, 0, 1].max() / (mass_kg * constants.g)
    if weights == 0 or 0.3 < weights < 5:
        return []
    return _doubt(f"The foot bears up to {weights:.2g} body weights.", "Check `mass_kg` and the force unit.")


def under_foot(found: Contact, foot: TimeSeries) -> list[Note]:
    """Doubt a centre of pressure that is, on average over the load, away from the sole."""
    wrench = found.wrench.at(foot.time_s)[:, 0]
    distance_m = pressure.distance_m(wrench, pressure.sole(foot.data))
    used = found.valid & found.stance & np.isfinite(distance_m)
    if not used.any():
        return []
    mean_m = np.average(distance_m[used], weights=np.abs(wrench[used, 1]))
    if mean_m < _OFF_SOLE_M:
        return []
    return _doubt(
        f"The centre of pressure is {100 * mean_m:.0f} cm from the sole on average, so the reference may be wrong.",
        "Check the plates' position and origin.",
    )


def _doubt(message: str, remedy: str) -> list[Note]:
    return [Note("ground-force-doubtful", message, remedy)]


def _regression(cause: np.ndarray, effect: np.ndarray) -> tuple[float, float]:
    """Return the slope and the correlation, which are 0 for a constant."""
    covariance = np.mean((cause - cause.mean()) * (effect - effect.mean()))
    return float(covariance / max(cause.var(), 1e-12)), float(covariance / max(cause.std() * effect.std(), 1e-12))
