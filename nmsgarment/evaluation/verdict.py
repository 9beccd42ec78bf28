"""How far to trust the estimates, in plain words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmsgarment.evaluation.result import TRACKING, Result, by_condition
from nmsgarment.evaluation.result import scores as scores_of
from nmsgarment.torque.baselines import NAMES as BASELINES

GOOD_R2, FAIR_R2 = 0.9, 0.75
SMALL_RANGE_NM = 10.0  # R² says nothing about a joint that bears next to no load
GOOD_NM, FAIR_NM = 1.5, 3.0
GRADES = ["good", "fair", "poor"]
_OF_SIGNALS = "channel-failed", "emg-unusual", "emg-swapped", "emg-drift", "sensor-dropout", "sensor-slips"
_UNFITTED = (
    "The muscles are the population's, driven by this subject's EMG. The 90% band comes from the errors on healthy "
    "adults who were left out of that population."
)
FITTED = "Used for calibration, so it does not test the model."
_HEADLINES = {
    "good": "Good: the estimates follow inverse dynamics on trials that the model never saw.",
    "fair": "Fair: the {joints} torque has the right shape, but its size or timing is off in places.",
    "poor": "Poor: do not rely on the {joints} torque.",
}


@dataclass(frozen=True)
class Verdict:
    """A grade for the estimates, with a sentence that sums it up and the lines that support it."""

    grade: str  # good, fair, poor or none
    headline: str
    details: list[str]


def judged(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the held-out rows, each with a `grade`. A trial that has no stance is scored over all its frames.

    Where the torque is `small`, the error in N·m gives the grade, and R² is left empty.
    """
    rows = scores[scores["held_out"].astype(bool) & (scores["frames"] > 0)].copy()
    stance_columns = {name: f"stance_{name}" for name in ("r2", "rmse_nm", "nrmse")}
    stance_columns |= {f"{name}_r2": f"{name}_stance_r2" for name in BASELINES}
    for whole, stance in stance_columns.items():
        rows[stance] = rows[stance].where(rows["stance_frames"] > 0, rows[whole]).astype(float)
    error_nm = rows["stance_rmse_nm"]
    r2 = rows["stance_r2"]
    shown_r2 = r2.round(3)  # so that 0.900 on a page is never "fair"
    small = r2.isna() | (error_nm < SMALL_RANGE_NM * rows["stance_nrmse"])  # the range is the RMSE over the NRMSE
    by_error = np.select([error_nm > FAIR_NM, error_nm > GOOD_NM], ["poor", "fair"], "good")
    by_r2 = np.select([shown_r2 < FAIR_R2, shown_r2 < GOOD_R2], ["poor", "fair"], "good")
    return rows.assign(small=small, grade=np.where(small, by_error, by_r2), stance_r2=r2.mask(small))


def worst(grades: Iterable[str]) -> str:
    """Return the worst of these grades, or "none" if there is none."""
    return max(grades, key=GRADES.index, default="none")


def judge(
    scores: pd.DataFrame, *, has_estimates: bool, has_envelopes: bool = False, trials: Sequence[Result] = ()
) -> Verdict:
    """Grade the estimates by the worst held-out trial of the worst joint.

    `scores` is the table of metrics.csv. The `trials` add what their notes and flags give reason to doubt.
    """
    if has_envelopes and not has_estimates:
        return Verdict("none", "The model was made with no torque method, so it stops at envelopes.", [])
    if not has_estimates:
        return Verdict(
            "none", "The model was made with no EMG, so it stops at inverse dynamics and muscle geometry.", []
        )
    scores = scores.assign(joint=[joint.replace("_", " ") for joint in scores["joint"]])  # as a sentence has it
    if (scores["use"] == TRACKING).any():
        lowest = scores.groupby("joint", sort=False)["r2"].min()
        details = [f"{joint.capitalize()}: it follows with an R² of at least {r2:.3f}." for joint, r2 in lowest.items()]
        return Verdict(
            "none", "Tracking, not prediction: the excitations were changed to fit inverse dynamics.", details
        )
    held_out = judged(scores)
    is_unfitted = any(_has_note(trial, "not-fitted") for trial in trials)
    if held_out.empty and is_unfitted:
        headline = "Nothing was fitted or validated: there were no force plates."
        return Verdict("none", headline, [_UNFITTED, *_doubts(trials)])
    if held_out.empty:
        advice = "To judge the model, score it on trials with force plates that it was not calibrated on."
        return Verdict("none", "Not validated: no held-out trial has a reference here.", [advice, *_doubts(trials)])
    by_joint = dict(list(held_out.groupby("joint", sort=False)))
    grades = {joint: worst(rows["grade"]) for joint, rows in by_joint.items()}
    details = [f"{joint.capitalize()}: {grades[joint]}. {_figures(rows)}" for joint, rows in by_joint.items()]
    details += [
        *_against_baselines(by_joint),
        *_from_emg(trials),
        *_doubts(trials),
        *_unscored(trials, set(held_out["trial"])),
    ]
    if is_unfitted:
        details.append(f"Nothing was fitted to this subject's torque. {_UNFITTED}")
    grade = worst(grades.values())
    joints = " and ".join(joint for joint in grades if grades[joint] == grade)
    return Verdict(grade, _HEADLINES[grade].format(joints=joints), details)


def of_results(results: Sequence[Result]) -> Verdict:
    """Judge the results of one model, of which there is at least one."""
    first = results[0]
    has_estimates, has_envelopes = first.torque is not None, first.envelopes is not None
    return judge(scores_of(results), has_estimates=has_estimates, has_envelopes=has_envelopes, trials=results)


def of_conditions(results: Sequence[Result]) -> dict[str, Verdict]:
    """Judge each condition by itself, so that a poor run does not spoil a good walk.

    The conditions that only calibrate share the last verdict. If nothing can be graded, there is one for "".
    """
    verdicts, calibrating = {}, {}
    for condition, trials in by_condition(results).items():
        if any(trial.held_out for trial in trials):
            verdicts[condition] = of_results(trials)
        else:
            calibrating[condition] = trials
    if all(verdict.grade == "none" for verdict in verdicts.values()):
        return {"": of_results(results)}
    if calibrating:
        doubts = _doubts([trial for trials in calibrating.values() for trial in trials])
        verdicts[", ".join(calibrating)] = Verdict("none", FITTED, doubts)
    return verdicts


def _figures(rows: pd.DataFrame) -> str:
    """Put one joint's `judged` rows into sentences."""
    loaded = rows[~rows["small"]]
    small = rows[rows["small"]]
    sentences = []
    if len(loaded):
        r2 = _span(loaded["stance_r2"], ".3f")
        over = "Over stance in" if (loaded["stance_frames"] > 0).all() else "In"
        noun = "trials" if len(loaded) > 1 else "trial"
        error = "the mean RMS error" if len(loaded) > 1 else "the RMS error"
        sentences.append(
            f"{over} {len(loaded)} held-out {noun}, R² is {r2}, and {error} is "
            f"{loaded['stance_rmse_nm'].mean():.1f} N·m ({loaded['stance_nrmse'].mean():.0%} of the torque's range)."
        )
    if len(small):
        error = _span(small["stance_rmse_nm"], ".1f")
        sentences.append(f"In {', '.join(small['trial'])} the torque is small, and the RMS error is {error} N·m.")
    if rows["band_coverage"].notna().all():
        covered = np.average(rows["band_coverage"], weights=rows["frames"])
        sentences.append(f"The 90% band covers {covered:.0%} of the frames.")
    return " ".join(sentences)


def _span(values: pd.Series, form: str) -> str:
    """Write "lowest to highest" in this format, or one number if both read the same."""
    lowest = format(values.min(), form)
    highest = format(values.max(), form)
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _against_baselines(by_joint: dict[str, pd.DataFrame]) -> list[str]:
    """Name each joint and trial in which a baseline without EMG does as well as the estimate."""
    lines = []
    for joint, rows in by_joint.items():
        loaded = rows[~rows["small"]]
        theirs = loaded[[f"{name}_stance_r2" for name in BASELINES]].set_axis(list(BASELINES.values()), axis=1)
        matched = theirs.max(axis=1) >= loaded["stance_r2"]
        if matched.any():
            best = theirs[matched].median().idxmax()
            where = "" if matched.all() else f" in {', '.join(loaded['trial'][matched])}"
            its = "its R²" if matched.sum() == 1 else "its median R²"
            lines.append(
                f"The {joint} is no better than a baseline without EMG{where}: {its} is "
                f"{loaded['stance_r2'][matched].median():.3f}, and {best} has {theirs[best][matched].median():.3f}."
            )
    return lines


def _from_emg(trials: Sequence[Result]) -> list[str]:
    """Say how much of the held-out torque is the muscles', if a method takes a share from the joint angles."""
    sizes_nm, from_emg_nm = 0.0, 0.0
    for trial in trials:
        if trial.held_out and trial.torque and trial.learned_share:
            size_nm = np.abs(trial.torque.data)
            sizes_nm += np.nansum(size_nm)
            from_emg_nm += np.nansum(size_nm * (1 - trial.learned_share.resample_like(trial.torque).data))
    if not sizes_nm:
        return []
    return [f"{from_emg_nm / sizes_nm:.0%} of the held-out torque came from the EMG, and the rest from joint angles."]


def _doubts(trials: Sequence[Result]) -> list[str]:
    """Name the trials that are outside the calibration, and those whose EMG disagrees with the movement."""
    lines = []
    names = ", ".join(trial.name for trial in trials if trial.flagged)
    if names:
        lines.append(f"Outside the calibration, so expect larger errors: {names}. The notes say what to record.")
    names = ", ".join(trial.name for trial in trials if _has_note(trial, "emg-disagrees"))
    if names:
        lines.append(
            f"The EMG disagrees with the movement in {names}, so the estimate there rests on the joint angles."
        )
    names = ", ".join(trial.name for trial in trials if any(_has_note(trial, code) for code in _OF_SIGNALS))
    if names:
        lines.append(f"A signal is faulty or unlike the calibration's in {names}. The warnings name it and the times.")
    return lines


def _unscored(trials: Sequence[Result], scored: set[str]) -> list[str]:
    """Say which trials the verdict does not cover. `scored` holds the names of those that it does."""
    lines = []
    names = ", ".join(trial.name for trial in trials if trial.held_out and trial.name not in scored)
    if names:
        lines.append(f"Held out, but with no reference to judge by: {names}.")
    if any(_has_note(trial, "trial-left-out") for trial in trials):
        lines.append("This verdict does not cover the trials that were left out.")
    return lines


def _has_note(trial: Result, code: str) -> bool:
    return any(note.code == code for note in trial.typed_notes)
