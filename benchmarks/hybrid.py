"""What end-to-end training adds, on semi-synthetic garments over real motion and forces, as Markdown tables.

Each figure is the median over three legs, each with its own seed. They played no part in choosing settings.
"""

import argparse
import logging
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nmsgarment import Model, Study, read
from nmsgarment.evaluation.metrics import score
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation.recorded import write_garments
from nmsgarment.study.session import Session
from nmsgarment.torque.hybrid import HybridSettings

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output

DATA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data")).resolve()
STUDIES = ["twente/mixed.toml", "vermont/study.toml", "twente/walk.toml"]
LEGS = range(100, 103)
LABELS, TRUE, STAGED, WHOLE = "pairs", "hill, true envelopes", "staged", "hybrid"
PARTS: dict[str, dict[str, Any]] = {
    "no second reading": {"network_rate": 0},
    "second reading, untrained": {"network_rate": 1e-9},
    WHOLE: {},
}


def scored(model: Model, study: Study, truth: Path | None) -> pd.DataFrame:
    """`drive` is the mean r² of the envelopes against the true ones."""
    tables = []
    for result in (model.predict(trial) for trial in study.trials if trial.use == "validate"):
        r_squared = np.nan
        if truth and result.envelopes and (drive := read(truth / f"{result.name}_true_drive.csv").analog):
            found = result.envelopes.crop(result.envelopes.start_s + 0.25, result.envelopes.end_s - 0.25)
            drive = lowpass(drive, 6).resample_like(found)
            paired = [muscle for garment in study._session.config.garment.values() for muscle in garment.pairs]
            r_squared = float(np.mean([score(found[muscle], drive[muscle]).r_squared for muscle in paired]))
        tables.append((result.score() if result.torque else pd.DataFrame(index=[0])).assign(drive=r_squared))
    return pd.concat(tables)


def train_with(session: Session, settings: dict[str, Any]) -> None:
    """In the same session, which keeps the staged network."""
    methods = session.config.methods.model_copy(update={"hybrid": HybridSettings(**settings)})
    session.config = session.recordings.config = session.config.model_copy(update={"methods": methods})


def on_leg(name: str, leg: int, misplaced: float, parts: list[str]) -> pd.DataFrame:
    original, tables = Study.from_file(DATA / name), {}
    with tempfile.TemporaryDirectory() as folder:
        study = Study.from_file(write_garments(original._session, Path(folder), leg, misplaced=misplaced))
        truth = Path(folder, "truth")
        tables[LABELS] = scored(study.fit(envelopes="pairs", torque=None), study, truth)
        if misplaced:
            tables[TRUE] = scored(original.fit(torque="hill", seed=leg), original, None)
            tables[STAGED] = scored(study.fit(envelopes="cnn", torque="hill", seed=leg), study, truth)
        for part in parts:
            train_with(study._session, PARTS[part])
            tables[part] = scored(study.fit(torque="hybrid", seed=leg), study, truth)
    pairs = "a third misplaced" if misplaced else "right"
    return pd.concat(table.assign(method=method, study=name, leg=leg, pairs=pairs) for method, table in tables.items())


def print_table(title: str, table: pd.DataFrame, form: str) -> None:
    print(f"\n{title}\n\n| | {' | '.join(', '.join(names) for names in table.columns)} |")
    print("|---" * (table.shape[1] + 1) + "|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join('–' if pd.isna(value) else format(value, form) for value in row)} |")


def report(scores: pd.DataFrame) -> None:
    by_leg = scores.groupby(["pairs", "study", "method", "leg"], sort=False)[["rmse_nm", "drive"]].mean().reset_index()
    for title, column, form in (("RMS error (N·m)", "rmse_nm", ".2f"), ("Envelopes' r²", "drive", ".3f")):
        print_table(title, by_leg.pivot_table(column, "method", ["pairs", "study"], "median", sort=False), form)
    mixed = scores[(scores["study"] == STUDIES[0]) & (scores["pairs"] != "right")]
    print_table("R² over stance", mixed.pivot_table("stance_r2", "method", ["trial", "joint"], "median"), ".3f")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--csv", type=Path, help="write every trial's scores here")
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        runs = [pool.submit(on_leg, name, leg, 1 / 3, list(PARTS)) for name, leg in product(STUDIES[:2], LEGS)]
        runs += [pool.submit(on_leg, STUDIES[2], leg, 1 / 3, [WHOLE]) for leg in LEGS]
        runs += [pool.submit(on_leg, name, leg, 0, [WHOLE]) for name, leg in product(STUDIES[:2], LEGS)]
        found = pd.concat([run.result() for run in runs], ignore_index=True)
    if arguments.csv:
        found.to_csv(arguments.csv, index=False)
    report(found)
