"""The last stage: what the others have found is cut to the trial's window, and added to its `Result`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from nmsgarment.errors import InputError
from nmsgarment.evaluation.result import Result
from nmsgarment.notes import Note, each_once, texts, typed
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import any_known, trim
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.stages.envelopes import Envelopes
from nmsgarment.study.stages.mechanics import Mechanics
from nmsgarment.torque.base import TorqueEstimate, TorqueMethod, outputs_of
from nmsgarment.torque.baselines import Baselines

# These are not trimmed by themselves, since the column of a muscle without an interval is NaN throughout.
_ON_THE_TORQUES_CLOCK = ("torque_margin", "muscle_force_margins")


def shown(series: TimeSeries, entry: TrialEntry) -> TimeSeries:
    """Cut a series to the trial's window, and drop the unknown frames at both ends."""
    return trim(series.crop(*entry.window))


def _with_any_channel(envelopes: TimeSeries, entry: TrialEntry) -> TimeSeries:
    """Cut envelopes as `shown` does, but keep the time in which only some channels have failed."""
    inside = envelopes.crop(*entry.window)
    return trim(inside, any_known(inside.data))


def with_notes(result: Result, notes: Iterable[Note]) -> Result:
    """Add notes on this trial. None is given twice."""
    own = [replace(note, trial=result.name) for note in notes]
    return replace(result, typed_notes=each_once(result.typed_notes + own))


def with_mechanics(result: Result, mechanics: Mechanics, entry: TrialEntry) -> Result:
    """Add the motion, the foot strikes and any reference."""
    motion, reference = mechanics.motion, mechanics.reference
    of_motion = {
        "kinematics": shown(motion.coordinates, entry),
        "lengths": shown(motion.lengths, entry),
        "moment_arms": shown(motion.moment_arms, entry),
        "marker_errors": motion.marker_errors.crop(*entry.window),
    }
    result = _with_series(with_notes(result, mechanics.notes), of_motion)
    result = replace(result, foot_strikes_s=mechanics.strikes_s, toe_offs_s=mechanics.toe_offs_s)
    result = replace(result, cutoff_hz=motion.cutoff_hz)
    if reference is None:
        return with_notes(result, filter(None, [mechanics.no_reference]))
    moments = [coordinate.moment for coordinate in result.coordinates]
    known = any_known(reference.torque.select(moments).data)
    every_joint = trim(reference.torque, known)
    torque = every_joint.select(moments)
    theirs = reference.theirs.crop(*entry.window) if reference.theirs else None
    of_reference = {
        "reference": torque,
        "inverse_dynamics": every_joint,
        "imported_reference": trim(theirs, any_known(theirs.data)) if theirs else None,
        "reference_with_earlier_forces": reference.with_earlier_forces,
    }
    first = known.argmax()
    stance = reference.stance[first : first + len(torque)]
    return replace(_with_series(result, of_reference), stance=stance, reference_differences=reference.apart)


def with_envelopes(result: Result, envelopes: Envelopes, entry: TrialEntry) -> Result:
    """Add the envelopes and the bad electrodes."""
    result = _with_series(result, {"envelopes": _with_any_channel(envelopes.series, entry)})
    return replace(result, bad_electrodes=envelopes.bad_electrodes)


def with_estimate(
    result: Result, method: TorqueMethod, estimate: TorqueEstimate, leg: TimeSeries, entry: TrialEntry
) -> Result:
    """Add every series of the estimate, the baselines, and advice if the `leg` moves outside the calibration."""
    torque = shown(estimate.torque, entry)
    if not torque:
        cause = f"the EMG of trial '{entry.name}' does not overlap the time in which the leg is tracked"
        faults = [note for note in typed(estimate.notes) if note.code == "channel-failed"]
        raise InputError(
            cause, " ".join(texts(faults)) or "Export EMG and markers on one clock, or set `latency_s` in [emg]."
        )
    cut = {
        name: series.resample_like(torque) if name in _ON_THE_TORQUES_CLOCK else shown(series, entry)
        for name, series in outputs_of(estimate).items()
        if series.channels  # a study with no EMG has no envelopes
    }
    if estimate.envelopes and estimate.envelopes.channels:
        cut["envelopes"] = _with_any_channel(estimate.envelopes, entry)
    result = _with_series(with_notes(result, typed(estimate.notes)), cut)
    distance, coverage = result.calibration_distance, method.coverage()
    if distance and coverage:
        result = with_notes(result, coverage.advice(leg.resample_like(distance), distance))
    baselines, stored = {}, method.stored("baselines.")
    if result.reference and result.stance is not None and stored:
        baselines = Baselines(**stored).predict(leg, result.reference.select(method.columns), result.stance)
    return replace(result, baselines=baselines, muscles=method.calibrated_muscles())


def _with_series(result: Result, series: Mapping[str, TimeSeries | None]) -> Result:
    known = {name: found for name, found in series.items() if found is not None}
    return replace(result, series=result.series | known)
