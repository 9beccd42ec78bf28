"""Each paper's method as published: python benchmarks/papers.py simonetti|rispens|zondag|hodossy|wei ..."""

import logging
import os
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from nmsgarment import AngleStudy, Study
from nmsgarment.simulation.study import Planned, write_subject

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output

DATA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data")).resolve()
PIPELINES = Path(__file__).parents[1] / "pipelines"


def shank_studies(folder: Path) -> list[Path]:
    """Three synthetic subjects, who calibrate on slow walking as in both papers."""
    plan = [Planned("slow", "slow-walk", "calibrate", 8)]
    plan += [Planned(task, task, "validate", 6) for task in ("walk", "fast-walk", "run")]
    return [write_subject(folder / str(seed), seed, plan, segments=["shank"]) for seed in range(700, 703)]


def simonetti(folder: Path) -> None:
    runpy.run_path(str(PIPELINES / "simonetti2022.py"))["main"](shank_studies(folder), folder / "out")
    scores = pd.read_csv(folder / "out/metrics.csv").query("held_out and joint == 'ankle'")
    passed = scores.assign(r_squared=scores["cycle_r_squared"] > 0.7, nrmse=scores["cycle_nrmse"] < 0.1)
    print("\nThe share of trials with r² over 0.7, and with an NRMSE under 0.1")
    print(passed.groupby(["envelopes", passed["trial"] == "run"])[["r_squared", "nrmse"]].agg(["sum", "size"]))


def rispens(folder: Path) -> None:
    runpy.run_path(str(PIPELINES / "rispens2024.py"))["main"](shank_studies(folder), folder / "out", False)


def zondag(folder: Path) -> None:
    """The five seated people of the UCI data: the thesis's presets, and then our methods scored in its way."""
    paths = sorted(DATA.glob("uci-knee/seated*.toml"))
    script = runpy.run_path(str(PIPELINES / "zondag2021.py"))
    script["main"](paths, folder / "out")
    print(pd.read_csv(folder / "out/nrmse.csv").groupby("method")["nrmse"].median().round(1))

    rows = []
    for path in paths:
        study = Study.from_file(path)
        for method in ("hill", "hybrid", "fused"):
            model = study.fit(torque=method)
            (_, early), (estimate, late) = (script["knee_torques"](model.predict(trial)) for trial in study.trials)
            estimate = signal.sosfiltfilt(signal.butter(2, 1, fs=100, output="sos"), estimate)  # as the presets do
            range_nm = np.ptp(np.nanpercentile(np.concatenate([early, late]), [0, 100]))
            for name, torque_nm in {method: estimate, "a constant": np.nanmean(early)}.items():
                rows.append([path.stem, name, 100 * np.sqrt(np.nanmean((torque_nm - late) ** 2)) / range_nm])
    errors = pd.DataFrame(rows, columns=["leg", "method", "nrmse"]).drop_duplicates()
    print(errors.groupby("method")["nrmse"].agg(["mean", "std", "median"]).round(1))


def hodossy(folder: Path) -> None:
    write_subject(folder, 600, [Planned("walk", "walk", "calibrate", 60)], segments=["thigh"])
    truth = folder / "truth/walk_true_joints.csv"
    study = AngleStudy.from_file(folder / "walk_thigh.poly5", "knee_angle_r", target_file=truth, layout="thigh-8x8")
    found = study.compare_placements(
        folder / "out", conditions=["middle", "random"], folds=2, settings={"preset": "hodossy"}
    )
    print(found.errors.groupby(["model", "condition"])[["own_rmse", "all_pairs_rmse"]].median().round(1))


def wei(folder: Path) -> None:
    shortest = min((DATA / "uci-knee").glob("*.txt"), key=lambda path: path.stat().st_size)
    study = AngleStudy.from_file(shortest, "5")
    scores = pd.concat(study.fit(name, settings={"preset": "wei"}).scores for name in ("3dcnn-bm", "lstm"))
    print(shortest.name, scores.round(3).to_string(index=False), sep="\n")


if __name__ == "__main__":
    papers = {paper.__name__: paper for paper in (simonetti, rispens, zondag, hodossy, wei)}
    for name in sys.argv[1:] or papers:
        with tempfile.TemporaryDirectory() as scratch:
            papers[name](Path(scratch))
