"""Every torque method on every real study in $NMSGARMENT_DATA, beside the baselines without EMG, as Markdown tables."""

import argparse
import logging
import os
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

from nmsgarment import Study
from nmsgarment.errors import InputError
from nmsgarment.experiments import population as learning
from nmsgarment.population import storage
from nmsgarment.population.fitting import fit_and_write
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
NEW_LAB = "fused, lab left out"
METHODS = ["hill", "fused", NEW_LAB, "hybrid", "direct", "hybrid-zondag"]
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
    return Study.from_file(path, settings=settings)


def held_out(pattern: str, path: Path, label: str, seed: int, populations: Path) -> pd.DataFrame:
    left_out = label == NEW_LAB and lab_of(pattern) != NOT_IN_POPULATION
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


def refit(pool: ProcessPoolExecutor, out: Path) -> None:
    """As `nmsgarment population` does, but on all cores."""
    everyone = the_population(pool)[1]
    learning.write(out, everyone, list(pool.map(learning.prior_of, learning.training_sets(everyone))), 0, CREDIT)


def without_each_lab(pool: ProcessPoolExecutor, out: Path) -> None:
    """The errors behind each band are those of the other labs' people under their shipped priors."""
    labs, everyone = the_population(pool)
    shipped = [storage.read(assets.folder("models"), person.sha256)[0].prior for person in everyone]
    people = list(pool.map(learning.calibrated, everyone, shipped, repeat(0)))
    others = {lab: [n for n, other in enumerate(labs) if other != lab] for lab in labs}
    priors = pool.map(learning.prior_of, [[everyone[n] for n in numbers] for numbers in others.values()])
    jobs = []
    for (lab, numbers), prior in zip(others.items(), priors, strict=True):
        (out / lab).mkdir()
        jobs.append(pool.submit(fit_and_write, out / lab, [people[n] for n in numbers], prior, ""))
    for job in jobs:
        job.result()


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
    parser.add_argument("--ablations", action="store_true", help="also each part of `hill` and `fused` switched off")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, help="write every trial's scores here")
    parser.add_argument("--refit", type=Path, metavar="DIR", help="only fit the population to these studies")
    arguments = parser.parse_args()
    if arguments.refit:
        with workers() as pool:
            refit(pool, arguments.refit)
        raise SystemExit
    labels = list(dict.fromkeys([*arguments.methods, *(ABLATIONS if arguments.ablations else ())]))
    with tempfile.TemporaryDirectory() as folder, workers() as pool:
        if NEW_LAB in labels:
            without_each_lab(pool, Path(folder))
        runs = [
            pool.submit(held_out, pattern, path, label, arguments.seed, Path(folder))
            for label, (pattern, path) in product(labels, files())
        ]
        found = pd.concat([run.result() for run in runs], ignore_index=True)
    if arguments.csv:
        found.to_csv(arguments.csv, index=False)
    report(found)
