"""Comparing conditions in a group: python benchmarks/conditions.py agreement|errors|time|hundred ..."""

import gc
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats
from speed import DATA, measure

from nmsgarment import Outcomes, Study, read
from nmsgarment.experiments import cohort, cohort_results
from nmsgarment.io.toml import read_toml
from nmsgarment.report import mean_cycles, page
from nmsgarment.study.saving import outputs

PEAK = "peak_plantar_flexion_nm_kg"
CONDITIONS = ["preferred", "fast"]
SCHREIBER = DATA / "schreiber"
DRAWS = 200


def agreement(group: Path) -> None:
    """The cohort's files against the trials' own tables, SciPy and spm1d."""
    import spm1d

    rows = pd.read_csv(group / "outcomes.csv", dtype={"subject": str}).query("condition in @CONDITIONS")
    peaks = rows[rows["measure"] == PEAK].set_index(["subject", "trial", "source"])["value"]
    apart = []
    for (adult, trial, source), value in peaks.items():
        stride = pd.read_csv(group / adult / trial / "strides.csv").iloc[0]
        torque = read(
            group / adult / trial / ("torques.sto" if source == "estimate" else "inverse_dynamics.sto")
        ).analog
        assert torque is not None
        ankle_nm = torque.crop(stride["start_s"], stride["start_s"] + stride["duration_s"])["ankle_angle_r_moment"]
        apart.append(
            value / (-np.nanmin(ankle_nm) / read_toml(SCHREIBER / adult / "study.toml")["subject"]["mass_kg"]) - 1
        )
    print(f"{len(apart)} peaks differ from the trials' tables by at most {np.abs(apart).max():.0e} of their size.")

    means = rows.pivot_table("value", ["measure", "source", "subject"], "condition").dropna()
    tests = pd.read_csv(group / "comparisons.csv").dropna(subset="p")
    theirs = [stats.ttest_rel(*means.loc[row.measure, row.source].to_numpy().T).pvalue for row in tests.itertuples()]
    print(f"{len(tests)} p-values differ from SciPy's by at most {np.abs(tests['p'] / theirs - 1).max():.0e}.")

    curves = pd.read_csv(group / "curves.csv").pivot_table(
        "value", ["measure", "source", "condition", "subject"], "percent"
    )
    apart = []
    for (name, source), ours in pd.read_csv(group / "spm.csv").groupby(["measure", "source"]):
        a, b = (curves.loc[name, source, condition][ours["percent"]].to_numpy() for condition in CONDITIONS)
        field = spm1d.stats.ttest_paired(b, a).inference(0.05, two_tailed=True)
        apart.append(max(np.abs(ours["t"] - field.z).max(), np.abs(ours["t_critical"] - field.zstar).max()))
    print(f"{len(apart)} maps and thresholds differ from spm1d's by at most {max(apart):.0e}.")


def errors(group: Path) -> None:
    """Synthetic groups of ten: Schreiber's adults, with each one's two conditions swapped at random.

    That leaves no true difference, and keeps the real outcomes' distributions and how they vary together. An effect is
    then planted in the ankle's peak, and in every tenth draw also in its curve round 45% of the cycle.
    """
    real = Outcomes.read(group, conditions=CONDITIONS)
    adults = real.table["subject"].unique()
    found: dict[str, list[bool]] = defaultdict(list)
    for seed in range(DRAWS):
        swapped = adults[np.random.default_rng(seed).random(len(adults)) < 0.5]
        table, curves = real.table.copy(), real.curves.copy()
        for rows in (table, curves):
            is_fast = (rows["condition"] == "fast") != rows["subject"].isin(swapped)
            rows["condition"] = np.where(is_fast, "fast", "preferred")
        null = Outcomes(table, curves, conditions=CONDITIONS)
        tests, maps = null.comparisons(), null.spm()
        found["No difference: any t-test, before correction"].append((tests["p"] < 0.05).any())
        found["No difference: any t-test, corrected"].append(tests["significant"].any())
        found["No difference: any map, before correction"].append(maps["cluster_p"].notna().any())
        found["No difference: any map, corrected"].append(maps["significant"].any())
        found["No difference: either, corrected"].append(tests["significant"].any() or maps["significant"].any())

        for size in (0.3, 0.5):
            added = size * table.eval("condition == 'fast' and measure == @PEAK")
            tests = Outcomes(table.assign(value=table["value"] + added)).comparisons()
            hits = tests.query("significant and measure == @PEAK and source == 'inverse_dynamics'")
            found[f"{size} N·m/kg planted in the peak, corrected"].append(len(hits) > 0)
        if seed % 10 == 0:
            bump = 0.5 * np.exp(-(((curves["percent"] - 45) / 10) ** 2))
            added = bump * curves.eval("condition == 'fast' and measure == 'plantar_flexion_nm_kg'")
            maps = Outcomes(table, curves.assign(value=curves["value"] + added)).spm()
            hits = maps.query("significant and measure == 'plantar_flexion_nm_kg' and source == 'inverse_dynamics'")
            found["0.5 N·m/kg planted in the curve, corrected"].append(len(hits) > 0)
    for case, draws in found.items():
        print(f"| {case} | {sum(draws)} of {len(draws)} |")


def time_added(group: Path) -> None:
    """What the group's statistics and figures take, and what each subject's outcomes and mean cycles do."""
    spent_s: dict[str, float] = {}

    def timed(module: Any, name: str) -> Any:
        function: Callable[..., Any] = getattr(module, name)

        def with_timer(*arguments: Any, **keys: Any) -> Any:
            gc.collect()  # or a collection of all that was imported would fall into every other timing
            start_s = time.perf_counter()
            result = function(*arguments, **keys)
            spent_s[name] = spent_s.get(name, 0) + time.perf_counter() - start_s
            return result

        return patch.object(module, name, with_timer)

    runs_s = []
    for _ in range(3):
        spent_s.clear()
        with timed(cohort_results, "write"):
            cohort.run([SCHREIBER], group)
        runs_s.append(spent_s["write"])
    print(f"Summing up the cohort takes {runs_s[0]:.1f} s with its imports, and then {median(runs_s[1:]):.1f} s.")

    study = Study.from_file(SCHREIBER / "2014019/study.toml")
    model = study.fit()
    extra_s = []
    for _ in range(5):
        spent_s.clear()
        with timed(outputs, "write"):
            study.predict(model, group / "timed")
        whole_s = spent_s.pop("write")
        with (
            patch.object(mean_cycles, "of_conditions", lambda results: {}),
            patch.object(page, "tabulated", lambda rows: None),
            patch.object(outputs, "_outcomes", lambda results: None),
            patch.object(outputs, "_write_outcomes", lambda *given: None),
            timed(outputs, "write"),
        ):
            study.predict(model, group / "timed")
        extra_s.append(whole_s - spent_s["write"])
    print(f"One adult's outcomes, curves and mean cycles take {median(extra_s):.2f} s.")


def hundred(group: Path) -> None:
    """A hundred finished subjects: copies of Schreiber's ten, and of Twente's minute of walking and running."""
    treadmill = group.with_name("treadmill")
    cohort.run([DATA / "twente/walk.toml"], treadmill)
    adults = [(path, group / path.parent.name) for path in sorted(SCHREIBER.glob("*/study.toml"))]
    for label, originals in {"Schreiber": adults, "Twente": [(DATA / "twente/walk.toml", treadmill / "walk")]}.items():
        with tempfile.TemporaryDirectory(dir=group.parent) as folder:
            for number in range(100):
                study, results = originals[number % len(originals)]
                shutil.copytree(
                    study.parent, Path(folder, f"in/s{number}"), copy_function=lambda a, b: Path(b).symlink_to(a)
                )
                shutil.copytree(
                    results, Path(folder, f"out/s{number}"), copy_function=lambda a, b: Path(b).hardlink_to(a)
                )
                for other in Path(folder, f"in/s{number}").glob("*.toml"):
                    other.unlink()
                shutil.copyfile(study, Path(folder, f"in/s{number}/study.toml"))
            seconds, peak_bytes = measure(["cohort", "in", "--out", "out"], folder)
            people = pd.read_csv(Path(folder, "out/comparisons.csv"))["subjects_a"].max()
        print(f"| {label}, {people} subjects | {seconds:.0f} s | {peak_bytes / 1e9:.2f} GB |", flush=True)


if __name__ == "__main__":
    parts = {"time": time_added, "agreement": agreement, "errors": errors, "hundred": hundred}
    with tempfile.TemporaryDirectory() as scratch:
        measure(["cohort", str(SCHREIBER), "--out", "group"], scratch)
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch, "group"))
