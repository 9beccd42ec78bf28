"""Which force belongs to the foot under study, and in which frames all of its force was measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import constants
from scipy.ndimage import binary_closing

from nmsgarment.errors import InputError
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.skeleton.markers import distance_to_line

CONTACT_N = 20.0
_SHORTEST_CONTACT_S = 0.08
_UNDER_FOOT_M = 0.13  # from the centre of pressure to the line from heel to toe
_TOE_BEYOND_BALL = 0.3  # of the distance from heel to ball
_OVERHANG_M = 0.03  # a foot may seem to be this far over a plate's edge
_GROUNDED_M, _GROUNDED_M_S = 0.04, 0.5
_SWINGING_M_S = 2.0
_EVENT_SLACK_S = 0.1  # how far contact seen in the markers may differ from contact on the plate


@dataclass(frozen=True)
class Contact:
    """The masks are on the markers' clock."""

    wrench: TimeSeries  # (time, 1, 6) on the plates' clock: the sum of all that acts on the foot
    stance: np.ndarray
    valid: np.ndarray
    strikes_s: tuple[float, ...]
    notes: list[str]


def assign(
    forces: TimeSeries,
    corners_m: np.ndarray | None,
    feet: dict[str, TimeSeries],
    side: str,
    *,
    mass_kg: float,
    plates: Sequence[int] | None,
) -> Contact:
    """`plates` (from 1) are the user's word that all load on those plates is this foot's, and all of its load."""
    if plates is not None and max(plates) > len(forces.channels):
        raise InputError(f"it has {len(forces.channels)} force plates, not {max(plates)}", "Correct `plates`.")
    foot, notes = feet[side], []
    soles_m = {name: _sole(series.at(forces.time_s)) for name, series in feet.items()}
    total = np.zeros((len(forces), 6))
    spoilt = np.zeros(len(forces), bool)
    touched = np.zeros(forces.data.shape[:2], bool)
    for plate in range(len(forces.channels)) if plates is None else [number - 1 for number in set(plates)]:
        wrench = forces.data[:, plate]
        spoilt |= ~complete(wrench)
        if np.nansum(wrench[np.abs(wrench[:, 1]) > CONTACT_N, 1]) < 0:
            wrench = -wrench  # the file holds the force on the plate
        for run in runs(wrench[:, 1] > CONTACT_N, shortest=round(_SHORTEST_CONTACT_S * forces.rate_hz)):
            share = 1.0 if plates else _share(wrench[run], {name: sole[run] for name, sole in soles_m.items()}, side)
            if share > 0.1:
                total[run] += wrench[run]
                touched[run, plate] = True
            if 0.1 < share < 0.85:
                spoilt[run] = True
                notes.append(f"{_when(forces, run)} is not scored: plate {plate + 1} bears another load too.")

    def on_marker_clock(mask: np.ndarray) -> np.ndarray:
        series = replace(forces, data=mask.reshape(len(mask), -1).astype(float), channels=("",) * mask[0].size)
        return series.at(foot.time_s)

    loaded = on_marker_clock(touched)
    known = complete(loaded) & complete(foot.data) & ~(on_marker_clock(spoilt)[:, 0] > 0)
    stance = np.max(loaded > 0.5, axis=1)
    valid = np.zeros(len(foot), bool)
    if (stance & known).any():
        support = {name: _support(series, foot, stance & known) for name, series in feet.items()}
        grounded = {name: (rise < _GROUNDED_M) & (slip < _GROUNDED_M_S) for name, (rise, slip) in support.items()}
        swinging = support[side][1].min(axis=1) > _SWINGING_M_S
        for run in runs(stance):
            used_m = None if corners_m is None else corners_m[(loaded[run] > 0.5).any(axis=0)]
            if swinging[run].sum() > _EVENT_SLACK_S * foot.rate_hz:
                fault = "a plate reads a load while the foot swings, so it was not zeroed or is on another clock"
            else:
                fault = "" if plates else _fault(run, feet, side, grounded, used_m)
            if fault:
                notes.append(f"{_when(foot, run)} is not scored: {fault}.")
            else:
                valid[run] = known[run]
        swings = _swings(valid, stance, grounded[side], foot.rate_hz) & known
        valid |= swings
        peak_weights = total[:, 1].max() / (mass_kg * constants.g)
        if not (0.8 if (swings & swinging).any() else 0.3) < peak_weights < 5:  # in gait one foot bears it all
            notes.append(f"The foot bears up to {peak_weights:.2g} body weights. Check `mass_kg` and the force unit.")
    else:
        peaks = ", ".join(f"{peak:.3g}" for peak in np.abs(np.nan_to_num(forces.data[..., 1])).max(axis=0))
        notes.append(f"The plates bear up to {peaks} N upwards, but no load over {CONTACT_N:g} N is under this foot.")
    strikes_s = tuple(float(forces.time_s[run.start]) for run in runs(touched.max(axis=1)) if run.start > 0)
    return Contact(replace(forces, data=total[:, None], channels=(side,)), stance, valid, strikes_s, notes)


def _when(series: TimeSeries, run: slice) -> str:
    return f"The contact from {series.time_s[run.start]:.2f} to {series.time_s[run.stop - 1]:.2f} s"


def _sole(points_m: np.ndarray) -> np.ndarray:
    """From heel and ball to heel and toe."""
    heel, ball = points_m[:, 0], points_m[:, 1]
    return np.stack([heel, ball + _TOE_BEYOND_BALL * (ball - heel)], axis=1)


def _share(wrench: np.ndarray, soles_m: dict[str, np.ndarray], side: str) -> float:
    """The part of a contact's impulse whose line of action passes through this foot and no nearer the other."""
    force_n, moment_nm = wrench[:, :3], wrench[:, 3:]
    on_line_m = np.cross(force_n, moment_nm) / (force_n**2).sum(axis=1, keepdims=True)
    distances_m = {}
    for name, sole_m in soles_m.items():
        # At the foot's own height, so the floor's height need not be known.
        point_m = on_line_m + force_n * ((sole_m[..., 1].min(axis=1) - on_line_m[:, 1]) / force_n[:, 1])[:, None]
        level = np.array([1.0, 0.0, 1.0])
        distances_m[name] = distance_to_line(point_m * level, sole_m[:, 0] * level, sole_m[:, 1] * level)
    seen = np.isfinite(distances_m[side])
    own = (distances_m[side] < _UNDER_FOOT_M) & (distances_m[side] <= np.fmin.reduce(list(distances_m.values())))
    return float(force_n[own, 1].sum() / force_n[seen, 1].sum()) if seen.any() else 0.0


def _support(foot: TimeSeries, measured_foot: TimeSeries, stance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(time, point): height and speed against a foot in measured stance, which suits a treadmill too."""

    def velocity_m_s(series: TimeSeries) -> np.ndarray:
        return np.gradient(lowpass(series, min(10, series.rate_hz / 3)).data, axis=0) * series.rate_hz

    floor_m = np.percentile(measured_foot.data[stance, :, 1].min(axis=1), 30)
    belt_m_s = np.nanmedian(velocity_m_s(measured_foot)[stance, 1], axis=0)
    slip_m_s = np.linalg.norm(velocity_m_s(foot) - belt_m_s, axis=-1)
    return foot.data[..., 1] - floor_m, slip_m_s


def _fault(
    run: slice,
    feet: dict[str, TimeSeries],
    side: str,
    grounded: dict[str, np.ndarray],
    corners_m: np.ndarray | None,
) -> str:
    slack = round(_EVENT_SLACK_S * feet[side].rate_hz)
    down = grounded[side].max(axis=1)
    for beyond in (down[max(0, run.start - 2 * slack) : run.start], down[run.stop : run.stop + 2 * slack]):
        if len(beyond) == 2 * slack and beyond.all():
            return "the foot is on the ground for longer than it is on a plate"
    if corners_m is None:
        return ""
    for name, foot in feet.items():
        inside_m = np.max([_inside(foot.data[run], corners) for corners in corners_m], axis=0)
        if name == side and (grounded[name][run] & (inside_m < -_OVERHANG_M)).any(axis=1).sum() > slack:
            return "the foot is partly off the plate"
        if name != side and (grounded[name][run] & (inside_m > _OVERHANG_M)).any(axis=1).sum() > slack:
            return "both feet are on the plate"
    return ""


def _inside(points_m: np.ndarray, corners_m: np.ndarray) -> np.ndarray:
    """The distance to a rectangular plate's nearest edge, negative outside."""
    edges = np.array([corners_m[0] - corners_m[1], corners_m[0] - corners_m[3]])
    sizes_m = np.linalg.norm(edges, axis=1)
    return (sizes_m / 2 - np.abs((points_m - corners_m.mean(axis=0)) @ edges.T) / sizes_m).min(axis=-1)


def _swings(valid: np.ndarray, stance: np.ndarray, grounded: np.ndarray, rate_hz: float) -> np.ndarray:
    """The frames beside a valid contact in which the foot is in the air, and so bears no force."""
    slack = round(_EVENT_SLACK_S * rate_hz)
    down = grounded.any(axis=1) | stance
    down |= binary_closing(down, np.ones(slack + 1, bool))
    unmeasured = np.zeros_like(valid)
    for run in runs(down, shortest=slack):
        if not valid[run].any():
            unmeasured[max(0, run.start - slack) : run.stop + slack] = True
    swings = np.zeros_like(valid)
    for run in runs(~unmeasured & (valid | ~stance)):
        swings[run] = valid[run].any()
    return swings
