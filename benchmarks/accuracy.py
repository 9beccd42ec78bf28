"""Every torque method on every real study in $NMSGARMENT_DATA, beside the baselines without EMG, as Markdown tables."""

import argparse
import logging
import os
import tempfile
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import cycle, product, repeat
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from nmsgarment import Study
from nmsgarment.errors import InputError
from nmsgarment.experiments import population as learning
from nmsgarment.population import storage
from nmsgarment.population.fitting import Typical, fit_and_write
from nmsgarment.runtime import assets

DATA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data")).resolve()
STUDIES = ["schreiber/*/study.toml", "schreiber/*/speeds.toml", "twente/walk.toml", "twente/mixed.toml"]
STUDIES += ["perth/walk.toml", "perth/mixed.toml", "vermont/study.toml", "stanford-walk/study.toml"]
STUDIES += ["padova-walk/bipolar.toml", "rajagopal/run.toml", "rajagopal/walk.toml"]
STUDIES += [f"knee-implant/{session}/study.toml" for session in ("a", "b1", "b2")]
NOT_IN_POPULATION = "knee-implant"  # whose terms of use are not known to allow that
BY_TRIAL = ("twente/walk.toml", "twente/mixed.toml")  # whose trials are different tasks
CREDIT = (
    "Fitted to public recordings by Schreiber and Moissenet (2019); the University of Twente (zenodo.6457662, by way "
    "of CEINMS-RT); the Universities of Padova and Western Australia (MOtoNMS); Gurchiek et al. (2022); "
    "Stanford's MatlabStaticOptimization; and Rajagopal et al. (2016)."
)
NEW_LAB = ["hybrid, lab left out", "fused, lab left out"]
METHODS = ["hill", "hybrid", "fused", *NEW_LAB, "direct", "hybrid-zondag"]
ABLATIONS: dict[str, dict[str, Any]] = {
    "hill, no population": {"hill": {"use_population": False}},
    "hill, no noise term": {"hill": {"envelope_noise": 0}},
    "hill, no prior on activity": {"hill": {"activation_weight": 0}},
    "hill, fibres unbounded": {"hill": {"fibre_length_weight": 0}},
    "hill, noise floor kept": {"hill": {"remove_noise_floor": False}},
    "hill, one variance for all trials": {"hill": {"balance": 0}},
    "hill, no shared error": {"hill": {"shared_error": 0}},
    "hill, no deep flexors": {"hill": {"deep_flexors": False}},
    "hill, plates' lag kept": {},
    "fused, plates' lag kept": {},
    "hybrid, no network": {"hybrid": {"network_share": 0}},
    "hybrid, network alone": {"hybrid": {"network_share": 1}},
    "hybrid, no gains of its own": {"hybrid": {"linear_rate": 0}},
    "hybrid, muscles not adapted": {"hybrid": {"muscle_rate": 0}},
    "hill, no plates": {},
    "hybrid, no plates": {},
    "fused, no plates": {},
    "fused, no population": {"fused": {"use_population": False}},
    "fused, angles alone": {"fused": {"learned_share": 1, "reach": 1000}},
}
BASELINES = {"mean curve": "mean_curve_stance_r2", "from angles": "angle_regression_stance_r2"}


def files() -> list[tuple[str, Path]]:
    return [(pattern, path) for pattern in STUDIES for path in sorted(DATA.glob(pattern))]


def lab_of(pattern: str) -> str:
    return pattern.partition("/")[0]


def opened(path: Path, label: str = "", **methods: Any) -> Study:
    """With the settings of any ablation that has this label."""
    settings: dict[str, Any] = {"methods": ABLATIONS.get(label, {}) | methods}
    if label.endswith("lag kept"):
        settings["trial"] = [
            trial | {"forces_offset_s": 0} for trial in tomllib.loads(path.read_text("utf-8"))["trial"]
        ]
    if label.endswith("no plates"):
        settings["trial"] = [without_plates(trial) for trial in tomllib.loads(path.read_text("utf-8"))["trial"]]
    return Study.from_file(path, settings=settings)


def without_plates(trial: dict[str, Any]) -> dict[str, Any]:
    """A validate trial keeps its reference, to be scored against."""
    if trial["use"] != "calibrate":
        return trial
    return {key: value for key, value in trial.items() if key not in ("forces", "reference")} | {"plates": []}


def held_out(pattern: str, path: Path, label: str, seed: int, populations: Path) -> pd.DataFrame:
    left_out = label in NEW_LAB and lab_of(pattern) != NOT_IN_POPULATION
    study = opened(path, label, **({"population": str(populations / lab_of(pattern))} if left_out else {}))
    try:
        model = study.fit(torque=label.partition(",")[0], seed=seed)
    except InputError as error:
        print(f"{label} fails on {path.relative_to(DATA)}: {error.cause}.", flush=True)
        return pd.DataFrame()
    scores = pd.concat([model.predict(trial).score() for trial in study.trials if trial.use == "validate"])
    group = pattern + " " + scores["trial"] if pattern in BY_TRIAL else pattern
    return scores.assign(method=label, group=group, study=path.relative_to(DATA).as_posix())


def recorded(paths: list[Path]) -> learning.Recorded:
    return learning.recorded([Study.from_file(path)._session for path in paths], 0)


def the_population(pool: ProcessPoolExecutor) -> tuple[list[str], list[learning.Recorded]]:
    """Each person's lab and recordings. Rajagopal's folder is the only one with two people."""
    paths_of: dict[tuple[str, Path], list[Path]] = {}
    for pattern, path in files():
        if (lab := lab_of(pattern)) != NOT_IN_POPULATION:
            paths_of.setdefault((lab, path if lab == "rajagopal" else path.parent), []).append(path)
    return [lab for lab, _ in paths_of], list(pool.map(recorded, paths_of.values()))


def refit(pool: ProcessPoolExecutor, out: Path, seed: int = 0) -> None:
    """As `nmsgarment population` does, but on all cores."""
    everyone = the_population(pool)[1]
    *without_fold, of_everyone = pool.map(learning.typical_of, learning.training_sets(everyone), repeat(seed))
    people = list(pool.map(learning.calibrated, everyone, cycle(without_fold), repeat(seed)))
    fit_and_write(out, people, of_everyone, CREDIT)


def without_each_lab(pool: ProcessPoolExecutor, out: Path) -> None:
    """The errors behind each band are those of the other labs' people under their shipped fits."""
    labs, everyone = the_population(pool)
    fits = [storage.read(assets.folder("models"), person.sha256)[0] for person in everyone]
    shipped = [Typical(fit.prior, fit.network, fit.sensors) for fit in fits]  # type: ignore[arg-type]
    people = list(pool.map(learning.calibrated, everyone, shipped, repeat(0)))
    others = {lab: [n for n, other in enumerate(labs) if other != lab] for lab in labs}
    of_others = [[everyone[n] for n in numbers] for numbers in others.values()]
    jobs = []
    for (lab, numbers), typical in zip(
        others.items(), pool.map(learning.typical_of, of_others, repeat(0)), strict=True
    ):
        (out / lab).mkdir()
        jobs.append(pool.submit(fit_and_write, out / lab, [people[n] for n in numbers], typical, ""))
    for job in jobs:
        job.result()


def memory_bytes() -> int:
    """Of this process and all its workers. Where the system tells, a page that they share counts once."""
    total = 0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.Error):
            used = process.memory_full_info()
            total += getattr(used, "pss", used.rss)
    return total


def quieten() -> None:
    logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output


def workers() -> ProcessPoolExecutor:
    os.environ["OMP_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=quieten)


def print_table(title: str, table: pd.DataFrame, form: str) -> None:
    print(f"\n{title}\n\n| | {' | '.join(map(str, table.columns))} |\n" + "|---" * (table.shape[1] + 1) + "|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join('–' if pd.isna(value) else format(value, form) for value in row)} |")


def report(scores: pd.DataFrame) -> None:
    first = scores[scores["method"] == scores["method"].iloc[0]]
    rows = pd.concat(
        [*(first.assign(method=name, stance_r2=first[column]) for name, column in BASELINES.items()), scores]
    )
    for joint, group in rows.groupby("joint"):
        table = group.pivot_table("stance_r2", "group", "method", aggfunc="median", sort=False)
        print_table(f"{joint}: median held-out R² over stance", table, ".3f")
    adults = rows[rows["group"] == STUDIES[0]]
    print_table("The worst adult", adults.pivot_table("stance_r2", "method", "joint", aggfunc="min", sort=False), ".3f")
    for title, group in (("all", scores), ("flagged", scores[scores["flagged"]])):
        table = group.pivot_table("band_coverage", "method", "joint", sort=False)
        print_table(f"Frames inside the 90% band, as the mean over {title} trials", table, ".0%")
    print(
        "\nFlagged:",
        ", ".join(dict.fromkeys(first["study"][first["flagged"]] + " " + first["trial"][first["flagged"]])),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=[*METHODS, *ABLATIONS], metavar="NAME")
    parser.add_argument("--ablations", action="store_true", help="also each part of each method switched off")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, help="write every trial's scores here")
    parser.add_argument("--refit", type=Path, metavar="DIR", help="only fit the population to these studies")
    arguments = parser.parse_args()
    if arguments.refit:
        began_s = time.monotonic()
        with workers() as pool, ThreadPoolExecutor(1) as beside:
            fitting = beside.submit(refit, pool, arguments.refit, arguments.seed)
            peak_bytes = 0
            while not wait([fitting], timeout=2).done:
                peak_bytes = max(peak_bytes, memory_bytes())
            fitting.result()
        print(f"It took {(time.monotonic() - began_s) / 60:.1f} minutes, and at most {peak_bytes / 1e9:.2f} GB.")
        raise SystemExit
    labels = list(dict.fromkeys([*arguments.methods, *(ABLATIONS if arguments.ablations else ())]))
    with tempfile.TemporaryDirectory() as folder, workers() as pool:
        if set(NEW_LAB) & set(labels):
            without_each_lab(pool, Path(folder))
        runs = [
            pool.submit(held_out, pattern, path, label, arguments.seed, Path(folder))
            for label, (pattern, path) in product(labels, files())
        ]
        found = pd.concat([run.result() for run in runs], ignore_index=True)
    if arguments.csv:
        found.to_csv(arguments.csv, index=False)
    report(found)
