"""Which force belongs to the foot under study, and in which frames all of its force was measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy import constants
from scipy.ndimage import binary_erosion, uniform_filter1d

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, lasting, runs, spans, spans_s, widened
from nmsgarment.signals.series import nearest_samples
from nmsgarment.skeleton import lab, pressure
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.pressure import CONTACT_N, UNDER_FOOT_M
from nmsgarment.skeleton.support import Support
from nmsgarment.skeleton.timing import Timing

_SHORTEST_CONTACT_S, _SHORTEST_SIGN_S = 0.08, 0.02
_FIRM = 0.07  # body weights; under less, the centre of pressure is noise
_FOOTPRINT_M, _NEAR_M = 0.06, 0.35  # from the line from heel to toe
_LANDING_S, _ROLLING, _BACK_M = 0.35, 0.1, 0.04  # the second in body weights
_STRAY_M = 0.012  # times the body's weight: a moment that no load within the footprint explains
_OVERHANG_M = 0.03  # a foot may seem to be this far over a plate's edge
_EDGE_S, _SLACK_S = 0.04, 0.1  # how far contact seen in the markers usually and at most differs from the plate's
_BORNE = 0.9  # body weights
_LONGEST_RUNNING_STANCE_S, _DOUBLE_SUPPORT = 0.4, 0.22


@dataclass(frozen=True)
class Contact:
    """The masks are on the markers' clock."""

    wrench: TimeSeries  # (time, 1, 6) on the plates' clock: the sum of all that acts on the foot
    total: TimeSeries  # the same for the whole body
    stance: np.ndarray
    valid: np.ndarray
    borne: np.ndarray  # where the plates take all of the body's load
    strikes_s: tuple[float, ...]
    notes: list[Note]
    timing: Timing | None = None  # None where the clock is settled: by the user, or by this trial's own large lag


class Foot:
    """One foot on the plates' clock. `on` is filled in by `assign`."""

    def __init__(self, foot: TimeSeries, support: Support, forces: TimeSeries) -> None:
        frame = nearest_samples(foot, forces.time_s)
        self.points_m, self.resting = foot.at(forces.time_s), support.resting[frame]
        self.steps = [slice(*np.searchsorted(frame, [step.start, step.stop]).tolist()) for step in support.steps]
        self.down = support.down[frame]
        self.sole_m = np.where(self.down[:, None, None], pressure.sole(self.points_m), np.nan)  # NaN in the air
        self.on = np.zeros(forces.data.shape[:2], bool)

    def steps_with(self, signs: np.ndarray, least: int) -> np.ndarray:
        found = np.zeros_like(signs)
        for step in self.steps:
            found[step] |= signs[step].sum() >= least
        return found


def assign(
    forces: TimeSeries,
    corners_m: np.ndarray | None,
    motion: Motion,
    side: str,
    *,
    mass_kg: float,
    plates: Sequence[int] | None,
) -> Contact:
    """`plates` (from 1) are the user's word that all load on those plates is this foot's, and all of its load."""
    if plates is not None and max(plates) > len(forces.channels):
        raise InputError(f"it has {len(forces.channels)} force plates, not {max(plates)}", "Correct `plates`.")
    forces, clock, weight_n = pressure.on_the_subject(forces), motion.feet[side], mass_kg * constants.g
    both = {name: Foot(series, motion.supports[name], forces) for name, series in motion.feet.items()}
    foot, loaded = both[side], _loaded(forces)
    total = np.where(loaded[..., None], forces.data, 0).sum(axis=1)
    shared, astray = np.zeros(len(forces), bool), np.zeros(len(forces), bool)
    for plate, wrench in enumerate(np.moveaxis(forces.data, 1, 0)):
        edges_m = None if corners_m is None else corners_m[plate]
        is_shared, is_astray = _share_out(
            plate, wrench, loaded[:, plate], edges_m, both, side, weight_n, forces.rate_hz
        )
        shared |= is_shared
        astray |= is_astray
    bearing = total[:, 1] > _BORNE * weight_n
    missed, partly = zip(
        *(_off_plates(either, corners_m, bearing, forces.rate_hz) for either in both.values()), strict=True
    )
    unmeasured, straddling = (mask[list(both).index(side)] for mask in (missed, partly))
    if plates:
        foot.on = loaded & np.isin(np.arange(loaded.shape[1]) + 1, plates)
        unmeasured = foot.down & ~foot.steps_with(foot.on.any(axis=1), 1)
        lifted = lasting(foot.on.any(axis=1) & ~foot.down & complete(foot.points_m), _SLACK_S * forces.rate_hz)
        reasons = {"a plate reads a load while the foot swings": _whole(foot.on.any(axis=1), lifted)}
    else:
        reasons = {
            "the foot is partly off the plate": straddling,
            "the foot's plate bears another load too, such as the other foot": shared,
            "a plate's centre of pressure is near the foot, but not under it": astray & ~unmeasured,
        }
    stance = np.asarray(foot.on.any(axis=1))
    blind = ~np.isfinite(forces.data).all(axis=2) & np.array([foot.steps_with(plate, 1) for plate in foot.on.T]).T
    reasons["the plate's samples are missing"] = blind.any(axis=1)
    spoilt = np.any([*reasons.values(), unmeasured & ~stance], axis=0)

    def on_marker_clock(mask: np.ndarray) -> np.ndarray:
        return replace(forces, data=mask[:, None].astype(float), channels=("",)).at(clock.time_s)[:, 0]

    valid = (on_marker_clock(_with_swings(foot, stance, spoilt)) == 1) & complete(clock.data)
    borne = ~np.any([*missed, *partly], axis=0) & np.all(
        [complete(either.points_m) for either in both.values()], axis=0
    )
    borne &= _single_support(stance, forces.rate_hz) if len(both) == 1 else True
    notes = [not_scored(forces, mask, why) for why, mask in reasons.items() if mask.any()]
    return Contact(
        wrench=replace(forces, data=np.where(foot.on[..., None], forces.data, 0).sum(1)[:, None], channels=(side,)),
        total=replace(forces, data=total[:, None], channels=("total",)),
        stance=on_marker_clock(stance) > 0.5,
        valid=valid,
        borne=on_marker_clock(borne) == 1,
        strikes_s=tuple(
            float(forces.time_s[run.start])
            for run in runs(stance)
            if run.start > 0 and not spoilt[run.start] and complete(foot.points_m[run])[0]
        ),
        notes=notes,
    )


def not_scored(clock: TimeSeries, frames: np.ndarray, why: str) -> Note:
    """Tell the user that the reference is not valid in these frames, and why."""
    message = f"From {spans(clock, frames)} nothing is scored: {why}."
    return Note("frames-not-scored", message, spans_s=spans_s(clock, frames))


def _loaded(forces: TimeSeries) -> np.ndarray:
    """(time, plate)"""
    over = (forces.data[..., 1] > CONTACT_N) & np.isfinite(forces.data).all(axis=2)
    return np.column_stack([lasting(plate, _SHORTEST_CONTACT_S * forces.rate_hz) for plate in over.T])


def _share_out(
    plate: int,
    wrench: np.ndarray,
    loaded: np.ndarray,
    corners_m: np.ndarray | None,
    feet: dict[str, Foot],
    side: str,
    weight_n: float,
    rate_hz: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Marks when each foot is on this plate. Returns when `side` shares it, and when its load is only near `side`."""
    distance_m = {
        name: np.nan_to_num(pressure.distance_m(wrench, foot.sole_m), nan=np.inf) for name, foot in feet.items()
    }
    nearest_m, least = np.min(list(distance_m.values()), axis=0), max(1, round(_SHORTEST_SIGN_S * rate_hz))
    firm = loaded & (wrench[:, 1] > max(2 * CONTACT_N, _FIRM * weight_n))
    pulled = firm & (wrench[:, 1] * (nearest_m.clip(0, 9) - _FOOTPRINT_M) > _STRAY_M * weight_n)
    between = np.zeros_like(firm)
    if len(feet) == 2:  # a second load draws the centre of pressure from one foot towards the other
        detour_m = sum(distance_m.values()) - pressure.gap_m(*(foot.sole_m for foot in feet.values()))
        between = lasting(pulled & (detour_m < _FOOTPRINT_M), least)
        for foot, other in permutations(feet.values()):
            between |= _there_and_back(wrench, foot, other, weight_n, rate_hz)
    beyond = lasting(pulled & (nearest_m > UNDER_FOOT_M) & complete(feet[side].points_m), least) & ~between
    signs = {}
    for name, foot in feet.items():
        signs[name] = between | (firm & (distance_m[name] < UNDER_FOOT_M) & (distance_m[name] == nearest_m))
        if corners_m is not None:
            signs[name] &= ~between | (pressure.inside_m(foot.sole_m, corners_m).max(axis=1) > -UNDER_FOOT_M)
            within = (foot.resting & (pressure.inside_m(foot.points_m, corners_m) > _OVERHANG_M)).any(axis=1)
            signs[name] |= lasting(within & loaded, _SLACK_S * rate_hz)
    shared, astray = np.zeros_like(firm), np.zeros_like(firm)
    for run in runs(loaded):
        inside = np.zeros_like(firm)
        inside[run] = True
        users = {name: used for name in feet if (used := feet[name].steps_with(signs[name] & inside, least)).any()}
        if len(users) == 1 and not beyond[run].any():
            feet[next(iter(users))].on[run, plate] = True
            continue
        for name, steps in users.items():
            feet[name].on[run, plate] = steps[run]
        others = widened(beyond & inside, _SLACK_S * rate_hz)
        for name in users.keys() - {side}:
            others |= users[name] & widened(feet[name].resting.any(axis=1) | signs[name], _EDGE_S * rate_hz)
        shared[run] = (feet[side].on[:, plate] & others)[run]
        astray[run] = (beyond & (distance_m[side] < _NEAR_M) & ~feet[side].on[:, plate])[run]
    return shared, astray


def _there_and_back(wrench: np.ndarray, foot: Foot, other: Foot, weight_n: float, rate_hz: float) -> np.ndarray:
    """Where a heel that only brushes the plate draws the centre of pressure ahead, but not beyond the toes.

    Under a foot that rolls off while the other lands, it does not come back by itself.
    """
    found = np.zeros(len(wrench), bool)
    for step in other.steps:
        landing = slice(step.start, min(step.stop, step.start + round(_LANDING_S * rate_hz)))
        landed, sole_m = wrench[landing], foot.sole_m[landing]
        towards = lab.unit((other.sole_m[landing, 0] - sole_m[:, 1]) * [1, 0, 1] + 1e-9)
        ahead_m = ((pressure.centre_m(landed, sole_m[..., 1].min(axis=1)) - sole_m[:, 1]) * towards).sum(axis=1)
        under = pressure.distance_m(landed, sole_m) < UNDER_FOOT_M
        rolling = under & (landed[:, 1] > _ROLLING * weight_n) & ~foot.resting[landing, 0]
        ahead_m = uniform_filter1d(np.nan_to_num(ahead_m), max(1, round(_SHORTEST_SIGN_S * rate_hz)))
        rolling = binary_erosion(rolling, iterations=max(1, round(_SHORTEST_SIGN_S * rate_hz / 2)))
        if rolling.any():
            back_m = np.maximum.accumulate(ahead_m[rolling]) - ahead_m[rolling]
            found[landing] |= rolling & (back_m.max() > _BACK_M)
    return found


def _off_plates(
    foot: Foot, corners_m: np.ndarray | None, bearing: np.ndarray, rate_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """The steps that no plate measured, and the frames of other steps in which part of the foot is on the floor."""
    missed, partly = np.zeros_like(bearing), np.zeros_like(bearing)
    slack = _SLACK_S * rate_hz
    for step in foot.steps:
        resting, on = foot.resting[step], foot.on[step]
        idle = resting.any(axis=1) & ~on.any(axis=1) & ~bearing[step]
        if not (on.any(axis=1) & resting.any(axis=1)).any():
            # A foot that is held still in the air leaves the body's whole weight on the plates.
            missed[step] |= resting.any(axis=1).sum() < 3 * slack or idle.sum() > slack / 2
        elif idle.sum() > max(slack, 0.1 * len(idle)):
            partly[step] = True
        elif corners_m is not None:
            inside_m = np.max(
                [pressure.inside_m(foot.points_m[step], corners) for corners in corners_m[on.any(axis=0)]], 0
            )
            partly[step] |= widened(lasting((resting & (inside_m < -_OVERHANG_M)).any(axis=1), slack), slack)
    return missed, partly


def _with_swings(foot: Foot, stance: np.ndarray, spoilt: np.ndarray) -> np.ndarray:
    """The valid frames of each measured step, and of the swings before and after it."""
    measured = foot.steps_with(stance & ~spoilt, 1) | stance
    return _whole(measured | ~(foot.down | spoilt), measured & stance & ~spoilt) & ~spoilt


def _single_support(stance: np.ndarray, rate_hz: float) -> np.ndarray:
    """A guess, for when the other foot has no markers."""
    single = np.zeros_like(stance)
    for run in runs(stance):
        frames = run.stop - run.start
        edge = round(_DOUBLE_SUPPORT * frames) if frames > _LONGEST_RUNNING_STANCE_S * rate_hz else 0
        single[run.start + edge : run.stop - edge] = True
    return single


def _whole(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The unbroken intervals of `mask` that hold one of `seeds`."""
    found = np.zeros_like(mask)
    for run in runs(mask):
        found[run] = seeds[run].any()
    return found
