"""From the plates' readings to the load on the foot, checked against the motion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import constants

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton import balance, baselines, contact, lab, pressure
from nmsgarment.skeleton.footfalls import Footfalls
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.timing import Timing

_AROUND_S = 3.0  # read beyond the motion, to find a lag
_LARGEST_MENDED_S = 0.25  # beyond that, it may as well be another stride or another trial


def load(
    skeleton: Skeleton,
    motion: Motion,
    forces: TimeSeries,
    corners_m: np.ndarray | None,
    *,
    plates: Sequence[int] | None,
    empty_s: tuple[float, float] | None,
    find_lag: bool,
    synthetic: bool,
) -> tuple[contact.Contact, list[Note]]:
    """Find the load on the foot under study, and the reasons to doubt it.

    Parameters
    ----------
    forces, corners_m
        The plates' wrenches and corners, in the lab's axes.
    plates
        The plates, from 1, that the user says are this foot's. See `contact.assign`.
    empty_s
        When the file says that nobody is on the plates.
    find_lag
        Whether to look for a lag of the forces, and correct it.
    synthetic
        Whether the motion is simulated. Its pelvis then need not move as the forces would move it.
    """
    clock = motion.coordinates
    mass_kg = skeleton.mass_kg
    if len(forces.crop(clock.start_s, clock.end_s)) < 2:
        raise InputError(
            f"its forces ({forces.start_s:g} to {forces.end_s:g} s) do not overlap the markers "
            f"({clock.start_s:g} to {clock.end_s:g} s)",
            "Export both on one clock, or give the trial a `forces_offset_s`.",
        )
    stated = None
    if empty_s:
        empty = forces.crop(*empty_s)
        if len(empty):
            stated = lab.rotate(empty, motion.rotation).data
    forces = lab.rotate(forces.crop(clock.start_s - _AROUND_S, clock.end_s + _AROUND_S), motion.rotation)
    corners_m = None if corners_m is None else corners_m @ motion.rotation.T
    balance.check_up(forces, mass_kg)
    soles_m = [contact.Foot(foot, motion.supports[side], forces).sole_m for side, foot in motion.feet.items()]
    forces, notes = baselines.remove(forces, stated, soles_m, mass_kg * constants.g)
    forces = pressure.on_the_subject(forces)
    if skeleton.is_planar:
        aside_m = np.array([0, 0, pressure.aside_m(forces, soles_m)])
        about_the_plane = forces.data[..., 3:] - np.cross(aside_m, forces.data[..., :3])
        forces = replace(forces, data=np.concatenate([forces.data[..., :3], about_the_plane], axis=-1))
        corners_m = None if corners_m is None else corners_m - aside_m
    footfalls = Footfalls(forces, motion, mass_kg * constants.g)

    def assigned(lag_s: float) -> tuple[contact.Contact, balance.Balance | None]:
        moved = replace(forces, start_s=forces.start_s - lag_s)
        moved = moved.crop(clock.start_s - 0.5 / forces.rate_hz, clock.end_s + 1 / forces.rate_hz)
        found = contact.assign(moved, corners_m, motion, skeleton.side, mass_kg=mass_kg, plates=plates)
        return found, balance.Balance.of(found, motion, mass_kg)

    lag_s = footfalls.lag_s() if find_lag else 0.0
    found, law = assigned(lag_s)
    for _ in range(2):  # the contacts that the first estimate rests on were themselves shifted
        if law and find_lag and not synthetic:
            better_s = lag_s + law.lag_s(known=bool(lag_s))
            if footfalls.allow(better_s) and better_s != lag_s:
                lag_s = better_s
                found, law = assigned(lag_s)
    notes += _lag_notes(lag_s) + found.notes
    if find_lag and not (synthetic or lag_s):
        found = replace(found, timing=law.timing() if law else Timing())
    if not found.stance.any():
        return replace(found, notes=footfalls.why_none() + notes), []
    return _checked(replace(found, notes=notes), law, motion.feet[skeleton.side], mass_kg, synthetic=synthetic)


def _checked(
    found: contact.Contact, law: balance.Balance | None, foot: TimeSeries, mass_kg: float, *, synthetic: bool
) -> tuple[contact.Contact, list[Note]]:
    """Return the contact without the frames that break Newton's second law, and the reasons to doubt the rest."""
    doubts = balance.under_foot(found, foot)
    if law is None:
        return found, doubts + balance.peak(found, mass_kg)
    doubts += law.size(mass_kg) + law.direction()
    if synthetic:
        return found, doubts
    far, why = law.outliers()
    notes = found.notes + why if (far & found.valid).any() else found.notes
    if not why:
        doubts += law.shape()
    return replace(found, valid=found.valid & ~far, notes=notes), doubts


def _lag_notes(lag_s: float) -> list[Note]:
    """Note a lag that is corrected, or refuse one that is too large to trust."""
    how = f"{1000 * abs(lag_s):.0f} ms {'late' if lag_s > 0 else 'early'} for the motion"
    remedy = f"Export both on one clock, or give the trial forces_offset_s = {-lag_s:.3f}."
    if abs(lag_s) > _LARGEST_MENDED_S:
        raise InputError(f"the ground forces seem {how}", f"Check that the files are of one trial. {remedy}")
    return [Note("plates-lag", f"The ground forces are {how}. That is corrected.", remedy)] if abs(lag_s) > 0.01 else []
