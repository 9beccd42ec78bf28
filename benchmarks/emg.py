"""What the EMG adds to each method, on the real studies in $NMSGARMENT_DATA and on synthetic subjects with a load.

Each model is calibrated as usual. Its held-out trials are then predicted with their own EMG, with the calibration's
mean cycle of EMG in its place, and with 30% more EMG.
"""

import argparse
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import DATA, STUDIES, files, print_table, workers

from nmsgarment import Result, Study, TimeSeries
from nmsgarment.signals.cycles import is_walking, time_normalise
from nmsgarment.signals.gaps import runs
from nmsgarment.simulation.study import Planned, write_subject
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.torque import estimation

METHODS = ["hill", "hybrid", "fused"]
SEEDS = range(700, 706)  # of the synthetic subjects
PLAN = [Planned("walk", "walk", "calibrate", 8), Planned("again", "walk", "validate", 8)]
PLAN += [Planned("loaded", "loaded-walk", "validate", 8)]
LOADED = "synthetic, with a load"


def mean_cycle(results: list[Result]) -> np.ndarray | None:
    """The envelopes (percent of the cycle, signal) over the strides of these walks, or None if none is whole."""
    walks = [r for r in results if r.reference and r.stance is not None and is_walking(r.reference, r.stance)]
    cycles = [cycle for r in walks if r.envelopes for cycle in time_normalise(r.envelopes, r.foot_strikes_s)]
    whole = [cycle for cycle in cycles if np.isfinite(cycle).all()]
    return np.mean(whole, axis=0) if whole else None


def repeated(cycle: np.ndarray, clock: TimeSeries, strikes_s: tuple[float, ...]) -> TimeSeries:
    """Stretch the cycle over each stride. Before the first strike and after the last, strides have the usual length."""
    stride_s = np.median(np.diff(strikes_s))
    edges_s = np.array([strikes_s[0] - 99 * stride_s, *strikes_s, strikes_s[-1] + 99 * stride_s])
    strides = np.append(0, np.cumsum(np.maximum(1, np.round(np.diff(edges_s) / stride_s))))
    phase = np.interp(clock.time_s, edges_s, strides) % 1
    percent = np.linspace(0, 1, len(cycle))
    return replace(clock, data=np.column_stack([np.interp(phase, percent, signal) for signal in cycle.T]))


def ankle_peak_nm(torque: TimeSeries, result: Result) -> float:
    """The mean over the stances of the highest plantar flexion, where inverse dynamics shows a push-off."""
    assert result.reference is not None and result.stance is not None
    ours, theirs = -torque.resample_like(result.reference).data[:, 0], -result.reference.data[:, 0]
    pushes = [run for run in runs(result.stance) if np.nanmax(theirs[run]) > 0.7 * np.nanmax(theirs)]
    return float(np.mean([np.nanmax(ours[run]) for run in pushes]))


def of_study(group: str, path: Path, method: str) -> list[dict]:
    """A row for each trial. The peaks are per kilogram."""
    study = Study.from_file(path)
    model = study.fit(torque=method)
    fitted, session = model._fitted, study._session
    results = {trial.name: model.predict(trial) for trial in study.trials if trial.use != "mvc"}
    cycle = mean_cycle([result for result in results.values() if result.use == "calibrate"])
    assert fitted.envelopes is not None and fitted.torque is not None
    rows = []
    for entry in session.moving("calibrate") + session.moving("validate"):
        result, mass_kg = results[entry.name], session.skeleton.mass_kg
        assert result.reference is not None and result.stance is not None
        motion = session.mechanics(session.skeleton, entry).motion
        inputs = torque_stage.inputs(fitted.manifest, session.envelopes(fitted.envelopes, entry), motion)
        envelopes = inputs.envelopes
        changed = {"own": envelopes, "more": replace(envelopes, data=1.3 * envelopes.data)}
        if cycle is not None and len(result.foot_strikes_s) > 1:
            changed["mean cycle"] = repeated(cycle, envelopes, result.foot_strikes_s)
        row: dict[str, Any] = {"group": group, "method": method, "trial": entry.name, "use": entry.use}
        row |= {"walk": is_walking(result.reference, result.stance)}
        row["true peak"] = ankle_peak_nm(result.reference, result) / mass_kg
        for name, series in changed.items():
            torque = estimation.predict(fitted.torque, replace(inputs, envelopes=series)).torque
            errors_nm = result.score(torque).set_index("joint")["stance_rmse_nm"]
            row |= {f"{name} {joint}": error_nm for joint, error_nm in errors_nm.items()}
            row[f"{name} peak"] = ankle_peak_nm(torque, result) / mass_kg
        rows.append(row)
    return rows


def effect_shares(rows: pd.DataFrame, before: str, after: str) -> pd.Series:
    """By method: the mean change of the estimate's peak between two trials, over that of inverse dynamics."""
    peaks = rows.groupby(["trial", "method"], sort=False)[["own peak", "true peak"]].mean()
    change = peaks.loc[after] - peaks.loc[before]
    return change["own peak"] / change["true peak"]


def report(rows: pd.DataFrame) -> None:
    held_out = rows[(rows["use"] == "validate") & rows["walk"] & (rows["trial"] != "again")]
    for joint in ("ankle", "knee"):
        known = held_out.dropna(subset=f"mean cycle {joint}")
        means = known.groupby(["group", "method"], sort=False)[[f"own {joint}", f"mean cycle {joint}"]].mean()
        saved = (1 - means[f"own {joint}"] / means[f"mean cycle {joint}"]).unstack(sort=False)
        print_table(f"{joint}: the RMS error over stance that a walk's own EMG saves", saved, "+.0%")
    risen = held_out.assign(rise=held_out["more peak"] / held_out["own peak"] - 1)
    rises = risen.pivot_table("rise", "group", "method", "median", sort=False)
    print_table("30% more EMG raises the ankle's peak by", rises, ".1%")
    shares = {"a load (synthetic)": effect_shares(rows[rows["group"] == LOADED], "again", "loaded")}
    if (rows["group"] == STUDIES[0]).any():
        shares["speed (Schreiber)"] = effect_shares(rows[rows["group"] == STUDIES[0]], "preferred", "fast")
    print_table("The share of an effect on the ankle's peak that is found", pd.DataFrame(shares).T, ".0%")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--synthetic", action="store_true", help="leave out the real studies")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, workers() as pool:
        written = [pool.submit(write_subject, Path(folder, str(seed)), seed, PLAN) for seed in SEEDS]
        studies = [(LOADED, path.result()) for path in written]
        studies += [] if arguments.synthetic else [(pattern, DATA / path) for pattern, path in files()]
        jobs = [pool.submit(of_study, group, path, name) for (group, path), name in product(studies, arguments.methods)]
        report(pd.DataFrame([row for job in jobs for row in job.result()]))
