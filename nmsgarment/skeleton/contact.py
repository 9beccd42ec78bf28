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
_LANDING_S = 0.35
_ROLLING = 0.1  # body weights
_BACK_M = 0.04
_STRAY_M = 0.012  # times the body's weight: a moment that no load within the footprint explains
_OVERHANG_M = 0.03  # a foot may seem to be this far over a plate's edge
_EDGE_S, _SLACK_S = 0.04, 0.1  # how far contact seen in the markers usually and at most differs from the plate's
_BORNE = 0.9  # body weights
_LONGEST_RUNNING_STANCE_S = 0.4
_DOUBLE_SUPPORT = 0.22  # the share of a walking stance at each of its ends


@dataclass(frozen=True)
class Contact:
    """The load on the foot under study, and when it can be trusted. The masks are on the markers' clock."""

    wrench: TimeSeries  # (time, 1, 6) on the plates' clock: the sum of all that acts on the foot
    total: TimeSeries  # the same for the whole body
    stance: np.ndarray
    valid: np.ndarray
    borne: np.ndarray  # where the plates take all of the body's load
    strikes_s: tuple[float, ...]
    notes: list[Note]
    timing: Timing | None = None  # None where the clock is settled: by the user, or by this trial's own large lag


class Foot:
    """One foot on the plates' clock. `assign` fills in `on`, (time, plate), which says when it is on each plate."""

    def __init__(self, foot: TimeSeries, support: Support, forces: TimeSeries) -> None:
        frame = nearest_samples(foot, forces.time_s)
        self.points_m = foot.at(forces.time_s)
        self.resting = support.resting[frame]
        self.steps = [slice(*np.searchsorted(frame, [step.start, step.stop]).tolist()) for step in support.steps]
        self.down = support.down[frame]
        self.sole_m = np.where(self.down[:, None, None], pressure.sole(self.points_m), np.nan)  # NaN in the air
        self.on = np.zeros(forces.data.shape[:2], bool)

    def steps_with(self, signs: np.ndarray, least: int) -> np.ndarray:
        """Mask the whole of each step that has at least `least` frames of the mask `signs`."""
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
    """Give each plate's load to a foot, and find the frames in which all load on the foot of `side` was measured.

    `plates` (from 1) are the user's word that all load on those plates is this foot's, and all of its load.
    """
    if plates is not None and max(plates) > len(forces.channels):
        raise InputError(f"it has {len(forces.channels)} force plates, not {max(plates)}", "Correct `plates`.")
    forces = pressure.on_the_subject(forces)
    clock = motion.feet[side]
    weight_n = mass_kg * constants.g
    both = {name: Foot(series, motion.supports[name], forces) for name, series in motion.feet.items()}
    foot = both[side]
    loaded = _loaded(forces)
    total = np.where(loaded[..., None], forces.data, 0).sum(axis=1)
    shared = np.zeros(len(forces), bool)
    astray = np.zeros(len(forces), bool)
    for plate, wrench in enumerate(np.moveaxis(forces.data, 1, 0)):
        edges_m = None if corners_m is None else corners_m[plate]
        is_shared, is_astray = _share_out(
            plate, wrench, loaded[:, plate], edges_m, both, side, weight_n, forces.rate_hz
        )
        shared |= is_shared
        astray |= is_astray
    bearing = total[:, 1] > _BORNE * weight_n
    missed, partly = {}, {}
    for name, either in both.items():
        missed[name], partly[name] = _off_plates(either, corners_m, bearing, forces.rate_hz)
    unmeasured = missed[side]
    if plates:
        foot.on = loaded & np.isin(np.arange(loaded.shape[1]) + 1, plates)
        unmeasured = foot.down & ~foot.steps_with(foot.on.any(axis=1), 1)
        lifted = lasting(foot.on.any(axis=1) & ~foot.down & complete(foot.points_m), _SLACK_S * forces.rate_hz)
        reasons = {"a plate reads a load while the foot swings": _whole(foot.on.any(axis=1), lifted)}
    else:
        reasons = {
            "the foot is partly off the plate": partly[side],
            "the foot's plate bears another load too, such as the other foot": shared,
            "a plate's centre of pressure is near the foot, but not under it": astray & ~unmeasured,
        }
    stance = np.asarray(foot.on.any(axis=1))
    its_plates = np.array([foot.steps_with(on_plate, 1) for on_plate in foot.on.T]).T  # throughout each step
    blind = ~np.isfinite(forces.data).all(axis=2) & its_plates
    reasons["the plate's samples are missing"] = blind.any(axis=1)
    spoilt = np.any([*reasons.values(), unmeasured & ~stance], axis=0)

    def on_marker_clock(mask: np.ndarray) -> np.ndarray:
        return replace(forces, data=mask[:, None].astype(float), channels=("",)).at(clock.time_s)[:, 0]

    valid = (on_marker_clock(_with_swings(foot, stance, spoilt)) == 1) & complete(clock.data)
    all_seen = np.all([complete(either.points_m) for either in both.values()], axis=0)
    borne = all_seen & ~np.any([*missed.values(), *partly.values()], axis=0)
    if len(both) == 1:
        borne &= _single_support(stance, forces.rate_hz)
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
    """Tell when each plate bears a load for long enough to be a contact, (time, plate)."""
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
    """Mark in each foot's `on` when it is on this plate.

    Return when the foot of `side` shares the plate, and when the plate's load is near that foot but not under it.
    """
    distance_m = {
        name: np.nan_to_num(pressure.distance_m(wrench, foot.sole_m), nan=np.inf) for name, foot in feet.items()
    }
    nearest_m = np.min(list(distance_m.values()), axis=0)
    least = max(1, round(_SHORTEST_SIGN_S * rate_hz))
    firm = loaded & (wrench[:, 1] > max(2 * CONTACT_N, _FIRM * weight_n))
    # Where the centre of pressure is pulled out of the footprint: to between the feet, or beyond them
    pulled = firm & (wrench[:, 1] * (nearest_m.clip(0, 9) - _FOOTPRINT_M) > _STRAY_M * weight_n)
    between = np.zeros_like(firm)
    if len(feet) == 2:  # a second load draws the centre of pressure from one foot towards the other
        detour_m = sum(distance_m.values()) - pressure.gap_m(*(foot.sole_m for foot in feet.values()))
        between = lasting(pulled & (detour_m < _FOOTPRINT_M), least)
        for foot, other in permutations(feet.values()):
            between |= _there_and_back(wrench, foot, other, weight_n, rate_hz)
    beyond = lasting(pulled & (nearest_m > UNDER_FOOT_M) & complete(feet[side].points_m), least) & ~between

    signs = {}  # by foot, the frames that show it to be on the plate
    for name, foot in feet.items():
        signs[name] = between | (firm & (distance_m[name] < UNDER_FOOT_M) & (distance_m[name] == nearest_m))
        if corners_m is not None:
            signs[name] &= ~between | (pressure.inside_m(foot.sole_m, corners_m).max(axis=1) > -UNDER_FOOT_M)
            within = (foot.resting & (pressure.inside_m(foot.points_m, corners_m) > _OVERHANG_M)).any(axis=1)
            signs[name] |= lasting(within & loaded, _SLACK_S * rate_hz)

    shared = np.zeros_like(firm)
    astray = np.zeros_like(firm)
    for run in runs(loaded):
        inside = np.zeros_like(firm)
        inside[run] = True
        steps_of = {name: foot.steps_with(signs[name] & inside, least) for name, foot in feet.items()}
        users = {name: steps for name, steps in steps_of.items() if steps.any()}
        if len(users) == 1 and not beyond[run].any():
            (user,) = users
            feet[user].on[run, plate] = True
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
    """Find where the `other` heel only brushes the plate, and draws the centre of pressure ahead but not past the toes.

    The sign is that the centre comes back. Under a `foot` that rolls off while the other lands, it does not by itself.
    """
    found = np.zeros(len(wrench), bool)
    for step in other.steps:
        landing = slice(step.start, min(step.stop, step.start + round(_LANDING_S * rate_hz)))
        landed = wrench[landing]
        sole_m = foot.sole_m[landing]
        towards = lab.unit((other.sole_m[landing, 0] - sole_m[:, 1]) * [1, 0, 1] + 1e-9)
        centre_m = pressure.centre_m(landed, sole_m[..., 1].min(axis=1))
        ahead_m = ((centre_m - sole_m[:, 1]) * towards).sum(axis=1)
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
    """Mask the steps that no plate measured, and the frames of other steps in which part of the foot is on the floor.

    `bearing` tells when the plates bear the body's whole weight.
    """
    missed = np.zeros_like(bearing)
    partly = np.zeros_like(bearing)
    slack = _SLACK_S * rate_hz
    for step in foot.steps:
        resting = foot.resting[step]
        on = foot.on[step]
        idle = resting.any(axis=1) & ~on.any(axis=1) & ~bearing[step]
        if not (on.any(axis=1) & resting.any(axis=1)).any():
            # A foot that is held still in the air leaves the body's whole weight on the plates.
            missed[step] |= resting.any(axis=1).sum() < 3 * slack or idle.sum() > slack / 2
        elif idle.sum() > max(slack, 0.1 * len(idle)):
            partly[step] = True
        elif corners_m is not None:
            trodden_m = corners_m[on.any(axis=0)]
            inside_m = np.max([pressure.inside_m(foot.points_m[step], corners) for corners in trodden_m], axis=0)
            overhangs = (resting & (inside_m < -_OVERHANG_M)).any(axis=1)
            partly[step] |= widened(lasting(overhangs, slack), slack)
    return missed, partly


def _with_swings(foot: Foot, stance: np.ndarray, spoilt: np.ndarray) -> np.ndarray:
    """Mask the valid frames of each measured step, and of the swings before and after it."""
    measured = foot.steps_with(stance & ~spoilt, 1) | stance
    return _whole(measured | ~(foot.down | spoilt), measured & stance & ~spoilt) & ~spoilt


def _single_support(stance: np.ndarray, rate_hz: float) -> np.ndarray:
    """Guess when this foot alone bears the body, for a trial in which the other foot has no markers."""
    single = np.zeros_like(stance)
    for run in runs(stance):
        frames = run.stop - run.start
        edge = round(_DOUBLE_SUPPORT * frames) if frames > _LONGEST_RUNNING_STANCE_S * rate_hz else 0
        single[run.start + edge : run.stop - edge] = True
    return single


def _whole(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Mask the unbroken intervals of `mask` that hold one of `seeds`."""
    found = np.zeros_like(mask)
    for run in runs(mask):
        found[run] = seeds[run].any()
    return found
