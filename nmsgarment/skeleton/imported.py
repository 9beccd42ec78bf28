"""Inverse dynamics that the user's own software computed, checked against the motion."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.stats import spearmanr

from nmsgarment.errors import InputError
from nmsgarment.io.recording import Recording
from nmsgarment.notes import Note
from nmsgarment.runtime.worker import Call
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import any_known, complete, runs, widened
from nmsgarment.skeleton import dynamics
from nmsgarment.skeleton.contact import not_scored
from nmsgarment.skeleton.coordinates import ANKLE, KNEE, Coordinate
from nmsgarment.skeleton.motion import Motion
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.skeleton.support import Support

_LOADED_NM_KG, _LARGEST_NM_KG = 0.08, 10.0  # at the ankle, where the foot's own weight makes 0.02
_PHANTOM_NM_KG = 0.3  # the other foot's force, given to this one
_SPREAD_S = 0.05
_SHORTEST_S = 0.15
_LEAST_SWING_NM_KG = 0.03
_CONSTANT_NM = 1e-9
_ALIKE = 0.15  # RMS, of the peak


def torque_in(file: Recording, skeleton: Skeleton, motion: Motion) -> tuple[TimeSeries, list[Note]]:
    """Return the joints' torques in a file, on the markers' clock, with notes on the joints that it lacks.

    Those are NaN. The hip's torques come last, as far as the file has them.
    """
    clock = motion.coordinates
    parts, errors = {}, {}
    for coordinate in dynamics.with_the_hip(skeleton, clock, motion.chain):
        try:
            parts[coordinate.moment] = file.channel(coordinate.moment)
        except InputError as error:
            errors[coordinate.moment] = error
    wanted = [coordinate.moment for coordinate in skeleton.coordinates]
    if all(column in errors for column in wanted):
        raise errors[wanted[0]]

    columns = tuple(dict.fromkeys([*wanted, *parts]))
    unknown = np.full((len(clock), 1), np.nan)
    data = np.hstack([parts[column].at(clock.time_s) if column in parts else unknown for column in columns])
    if not any_known(data).any():
        first = next(iter(parts.values()))
        raise InputError(
            f"its torques ({first.start_s:g} to {first.end_s:g} s) do not overlap the motion "
            f"({clock.start_s:g} to {clock.end_s:g} s)",
            "Export both on one clock.",
        )

    torque, notes = without_placeholders(replace(clock, data=data, channels=columns, unit="N·m"))
    if not any_known(torque.select(wanted).data).any():
        raise InputError("its torques never change", "Give the torques that were measured or computed.")
    for column in errors.keys() & wanted:
        message = f"The `reference` has no {column}, so that torque is unknown."
        notes.append(Note("torque-unknown", message, signals=(column,)))
    return torque, [note for note in notes if set(note.signals) & set(wanted)]


def without_placeholders(torque: TimeSeries) -> tuple[TimeSeries, list[Note]]:
    """Make each torque unknown that never changes, with a note.

    Tables are often filled with 0 for a joint that nobody measured. Taken as true, that would switch off every muscle
    that crosses the joint.
    """
    spread_nm = np.ma.masked_invalid(torque.data).ptp(axis=0).filled(np.inf)
    constant = spread_nm < _CONSTANT_NM
    notes = [
        Note("torque-unknown", f"The torque {column} never changes, so it counts as not measured.", signals=(column,))
        for column in compress(torque.channels, constant)
    ]
    return replace(torque, data=np.where(constant, np.nan, torque.data)), notes


def reference(
    skeleton: Skeleton, motion: Motion, torque: TimeSeries, call: Call, *, grounded: bool = True
) -> dynamics.Reference:
    """Make a reference of the user's torques, without the frames in which they contradict the motion.

    A foot that is not `grounded` may bear a load at any time, as from a dynamometer.
    A frame may lack one joint's torque.
    """
    known = any_known(torque.data[:, : len(skeleton.stems)]) & complete(motion.coordinates.data)
    ankle_nm_kg = torque[skeleton.coordinate(ANKLE).moment] / skeleton.mass_kg
    stance = np.zeros_like(known)
    swing = known
    notes = []
    if motion.feet:
        support = motion.supports[skeleton.side]
        has_ankle = known & np.isfinite(ankle_nm_kg)
        loaded = (np.abs(ankle_nm_kg) > _LOADED_NM_KG) | (known & ~has_ankle)
        stance, missed = _steps(support, loaded, torque.rate_hz)
        swing = known & ~support.down
    if motion.feet and grounded:
        if has_ankle.any():
            _check_ankle(
                ankle_nm_kg[has_ankle], stance[has_ankle], skeleton, is_walking=motion.swings_the_hip(skeleton.side)
            )
        phantom = widened(~support.down & (np.abs(ankle_nm_kg) > _PHANTOM_NM_KG), _SPREAD_S * torque.rate_hz)
        faults = {"has no load in a step": missed & known, "loads the foot in the air": phantom & known}
        notes = [not_scored(torque, at, f"the `reference` {why}") for why, at in faults.items() if at.any()]
        known &= ~(missed | phantom)
        swing &= known
    doubts = _check_swing(torque, dynamics.without_contact(skeleton, motion, call).torque, swing, skeleton)
    return dynamics.Reference(
        replace(torque, data=np.where(known[:, None], torque.data, np.nan)), stance & known, (), notes, doubts
    )


def differences(ours: TimeSeries, theirs: TimeSeries, cutoff_hz: float) -> dict[str, tuple[float, float]]:
    """Return by joint the RMS difference in N·m, and as a share of our peak. Theirs is filtered as our input was."""
    found = {}
    for column in ours.channels:
        apart_nm = lowpass(theirs.select(column), cutoff_hz).at(ours.time_s)[:, 0] - ours[column]
        both = np.isfinite(apart_nm)
        if both.any():
            rms_nm = float(np.sqrt(np.mean(apart_nm[both] ** 2)))
            found[Coordinate.named(column).label] = rms_nm, rms_nm / float(np.abs(ours[column][both]).max())
    return found


def disagreements(found: dict[str, tuple[float, float]]) -> list[Note]:
    """Note the joints whose `differences` are large."""
    return [
        Note(
            "reference-doubtful",
            f"At the {joint}, the `reference` is {rms_nm:.0f} N·m RMS from inverse dynamics of the `forces`, "
            "which is used.",
            signals=(joint,),
        )
        for joint, (rms_nm, share) in found.items()
        if share > _ALIKE
    ]


def _steps(support: Support, loaded: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Mask stance, and the steps that were computed as if the foot were in the air, since no plate was under it."""
    stance = np.zeros_like(loaded)
    missed = np.zeros_like(loaded)
    resting = support.at_rest
    for step in runs(support.down):
        if loaded[step][resting[step]].mean() > 0.2:
            first, last = np.flatnonzero(loaded[step] | resting[step])[[0, -1]] + step.start
            stance[first : last + 1] = True
        elif resting[step].sum() > _SHORTEST_S * rate_hz or 0 < step.start < step.stop < len(loaded):
            missed[step] = True  # and it is not merely cut off by the recording's end
    return stance, missed


def _check_ankle(ankle_nm_kg: np.ndarray, stance: np.ndarray, skeleton: Skeleton, *, is_walking: bool) -> None:
    """Refuse an ankle torque whose size or sign is not that of a foot on the ground."""
    column = skeleton.coordinate(ANKLE).moment
    peak_nm_kg = np.percentile(np.abs(ankle_nm_kg), 98)
    cause = f"{column} reaches {peak_nm_kg * skeleton.mass_kg:.3g}, which is not the load of a foot on the ground"
    if peak_nm_kg > _LARGEST_NM_KG:
        raise InputError(cause, "Give torques in N·m, not in N·mm.")
    if not stance.any() and is_walking:
        raise InputError(cause, "Give torques in N·m, not per kg, computed with the ground forces on this leg.")
    if not stance.any():
        cause = f"by {column} the foot bears no load, but the trial does not have `ground_contact = false`"
        remedy = "Add that line if the foot touches nothing, as in a seated or passive trial."
        raise InputError(cause, f"{remedy} Otherwise check that the torques include the ground forces.")
    if ankle_nm_kg[stance].mean() > 2 * _LOADED_NM_KG:
        raise InputError(f"{column} pulls the foot up in stance", "Dorsiflexion is positive. Change the sign.")


def _check_swing(theirs: TimeSeries, ours: TimeSeries, swing: np.ndarray, skeleton: Skeleton) -> list[Note]:
    """Compare the knee's torque in swing with what the motion alone gives. That tells a wrong sign, leg or clock."""
    knee = skeleton.coordinate(KNEE)
    column = knee.moment
    swing = swing & np.isfinite(ours[column] + theirs[column])
    given_nm, asked_nm = theirs[column][swing], ours[column][swing]
    if len(asked_nm) < _SHORTEST_S * ours.rate_hz or asked_nm.std() < _LEAST_SWING_NM_KG * skeleton.mass_kg:
        return []
    agreement = spearmanr(given_nm, asked_nm).statistic if np.ptp(given_nm) else 0.0
    if agreement < -0.7:
        positive = knee.positive.capitalize()
        remedy = f"{positive} is positive in this model. Change the sign, or name the `model` that it came from."
        raise InputError(f"{column} opposes the leg's motion in swing", remedy)
    if agreement < 0.4:
        message = "The `reference` does not follow the leg's motion in swing."
        return [Note("reference-doubtful", message, "Check its trial and its clock.")]
    return []
