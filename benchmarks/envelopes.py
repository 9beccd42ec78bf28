"""Each envelope method against the true drive, before and after re-donning, as Markdown tables.

padova      the semi-synthetic garment in $NMSGARMENT_DATA
simulated   subjects from `nmsgarment simulate`; seeds from 1000 played no part in choosing settings
forearm     the real band of Moin et al. (2018), put on again
speed       time and memory to fit 35 s of one garment
"""

import argparse
import logging
import os
import resource
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from copy import copy
from dataclasses import replace
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from nmsgarment import InputError, Model, Study, TimeSeries
from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.methods import GARMENT_METHODS
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.evaluation.metrics import score
from nmsgarment.garment.layout import Garment, Layout
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.io import read
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation.study import Planned, write_subject
from nmsgarment.study.stages.fitted import FittedModel

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output

PADOVA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data"), "padova-walk").resolve()
PUBLISHED = {"nnmf": "simonetti", "nnmf-knn": "rispens"}
PLAN = [Planned("walk", "walk", "calibrate", 6), Planned("slow", "slow-walk", "calibrate", 6)]
PLAN += [Planned("again", "walk", "validate", 6), Planned("day2", "walk", "validate", 6, day=2)]
FOREARM_PAIRS = ["18", "26", "46", "54"]  # by their first electrode
LOST_R_SQUARED = 0.5


def opened(path: Path, label: str) -> tuple[Study, str]:
    """`auto` gets no pairs. A label such as nnmf/simonetti names a preset, which goes with Simonetti's filters."""
    method, _, preset = label.partition("/")
    published = {"emg": {"preset": "simonetti"}, "methods": {method: {"preset": preset}}}
    study = Study.from_file(path, settings=published if preset else None)
    if method == "auto":
        for garment in study._session.config.garment.values():
            garment.pairs.clear()
    return study, method


def scored(model: Model, study: Study, trials: Sequence[str], truth: Path) -> tuple[list[float], list[float]]:
    """The r² of each muscle in each trial, and each trial's ankle R² over stance."""
    envelopes, ankles = [], []
    for result in (model.predict(study.trial(name)) for name in trials):
        drive = read(truth / f"{result.name}_true_drive.csv").analog
        assert drive is not None and result.envelopes is not None
        drive = lowpass(drive, 6).resample_like(result.envelopes)
        envelopes += [score(result.envelopes[m], drive[m]).r_squared for m in result.envelopes.channels]
        ankles.append(result.score()["stance_r2"][0])
    return envelopes, ankles


def without_correction(model: Model) -> Model:
    fitted = model._fitted
    assert fitted.manifest.sources is not None
    manifest = fitted.manifest.model_copy(deep=True)
    settings = fitted.manifest.sources.emg_settings.model_copy(update={"correct_donning": False})
    manifest.sources = fitted.manifest.sources.model_copy(update={"emg_settings": settings})
    return Model(FittedModel.restored(manifest, fitted.states()))


def on_padova(label: str) -> str:
    walks, truth = ("walk4", "walk5"), PADOVA / "garment"
    whole, method = opened(PADOVA / "garment.toml", label)
    again, _ = opened(PADOVA / "redonned.toml", label)
    model = again.fit(envelopes=method)
    cases = [scored(whole.fit(envelopes=method), whole, walks, truth), scored(model, whole, walks, truth)]
    cases += [scored(model, again, walks, truth), scored(without_correction(model), again, walks, truth)]
    cells = [f"{np.median(envelopes):.3f} / {min(ankles):.3f}" for envelopes, ankles in cases]
    return f"| `{label}` | {len(cases[0][0]) // 2} | {' | '.join(cells)} |"


def on_subject(seed: int, labels: Sequence[str]) -> list[dict[str, object]]:
    """Every fourth subject is impaired."""
    rows: list[dict[str, object]] = []
    with tempfile.TemporaryDirectory() as folder:
        path, truth = write_subject(Path(folder), seed, PLAN, impaired=seed % 4 == 3), Path(folder, "truth")
        for label in labels:
            study, method = opened(path, label)
            try:
                model = study.fit(envelopes=method)
                cases = [scored(model, study, [name], truth) for name in ("again", "day2")]
                cases.append(scored(without_correction(model), study, ["day2"], truth))
            except InputError as error:
                print(f"Seed {seed}, {label}: {error}")
                rows.append({"label": label, "failed": 1})
                continue
            sought = 12 if method in ("auto", "nnmf", "nnmf-knn") else 10
            row = {"label": label, "failed": 0, "sought": sought, "unnamed": sought - len(cases[0][0])}
            row |= {"lost": sum(not value >= LOST_R_SQUARED for value in cases[0][0])}
            for case, (envelopes, ankles) in enumerate(cases):
                row |= {f"envelopes{case}": np.median(envelopes), f"ankle{case}": ankles[0]}
            rows.append(row)
    return rows


def on_forearm() -> None:
    """Each gesture's mean envelope against the first recording's, on four chosen pairs and on all 48 in a column."""
    pairs = {str(first): (first, first + 1) for first in range(1, 65) if first % 4}
    extractor = Pairs(EmgSettings.model_validate({}), Garment(layout=Layout(rows=4, columns=16), pairs=pairs))

    def recorded(name: str, donning: int) -> TrialEmg:
        volts = 3.0518e-6 * np.load(PADOVA.parent / f"forearm-band/{name}.npz")["counts"]
        raw = TimeSeries(data=volts, channels=tuple(map(str, range(1, 65))), rate_hz=1000, unit="V")
        return TrialEmg(raw, (-np.inf, np.inf), donning=donning)

    def correlation(found: TimeSeries, channels: Sequence[str]) -> float:
        means = [
            [s.select(channels).crop(at, at + 3).data.mean(axis=0) for at in range(4, 25, 5)] for s in (first, found)
        ]
        return np.corrcoef(np.reshape(means, (2, -1)))[0, 1]

    first = extractor.envelopes(extractor.fit([recorded("first", 1)], seed=0)[0]).envelopes
    moved_only = copy(extractor)
    moved_only.state = {name: array for name, array in extractor.state.items() if not name.startswith("moments.")}
    print("| Recording | Correction | r, four pairs | r, all pairs | Highest peak |\n|---|---|---|---|---|")
    cases = {"None": (extractor, 1), "Moved and scaled": (moved_only, 2), "And mixed": (extractor, 2)}
    for name, (label, (method, donning)) in product(("same_donning", "redonned", "turned"), cases.items()):
        found = method.predict(recorded(name, donning)).envelopes
        cells = [f"{correlation(found, channels):.3f}" for channels in (FOREARM_PAIRS, list(pairs))]
        print(
            f"| {name} | {label} | {' | '.join(cells)} | {found.select(FOREARM_PAIRS).crop(0.5, 28).data.max():.1f} |"
        )


def timed(method: str, path: Path) -> str:
    study = Study.from_file(path)
    config = study._session.config
    emg = replace(study._session.recordings.emg(config.trial[0], "shank", []), strikes_s=strikes_s(path))
    start_s = time.perf_counter()
    GARMENT_METHODS[method](config.emg, config.garment["shank"], config.methods.of(method)).fit([emg], seed=0)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"| `{method}` | {time.perf_counter() - start_s:.1f} | {peak_gb:.2f} |"


def strikes_s(path: Path) -> tuple[float, ...]:
    joints = pd.read_csv(path.parent / "truth/walk_true_joints.csv")
    return tuple(joints["time"][(joints["phase"] < 0.1) & (joints["phase"].shift(3) > 0.9)][::3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["padova", "simulated", "forearm", "speed"])
    parser.add_argument("--methods", nargs="+", default=[*GARMENT_METHODS, *map("/".join, PUBLISHED.items())])
    parser.add_argument("--subjects", type=int, default=8)
    arguments = parser.parse_args()
    labels, fresh = arguments.methods, get_context("spawn")
    if arguments.table == "forearm":
        on_forearm()
        return
    if arguments.table == "speed":
        print("| Method | Time (s) | Peak memory (GB) |\n|---|---|---|")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
            path = pool.submit(write_subject, Path(folder), 0, [Planned("walk", "walk", "calibrate", 35)]).result()
            for method in (label for label in labels if label in GARMENT_METHODS):
                print(pool.submit(timed, method, path).result(), flush=True)
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, fresh) as pool:
        if arguments.table == "padova":
            print("| Method | Muscles | Both garments | Shank | Re-donned | Not corrected |\n" + "|---" * 6 + "|")
            for line in pool.map(on_padova, labels):
                print(line, flush=True)
            return
        seeds = range(1000, 1000 + arguments.subjects)
        table = pd.DataFrame([row for rows in pool.map(on_subject, seeds, [labels] * len(seeds)) for row in rows])
    print("| Method | Same day | Re-donned | Not corrected | Lowest ankle R² | Failed | Unnamed | Lost |")
    print("|---" * 8 + "|")
    for label, group in table.groupby("label", sort=False):
        cells = [
            f"{group[f'envelopes{case}'].median():.3f} / {group[f'ankle{case}'].median():.3f}" for case in range(3)
        ]
        cells += [
            f"{group['ankle0'].min():.2f}, {group['ankle1'].min():.2f}",
            f"{group['failed'].sum()} of {len(group)}",
        ]
        cells += [f"{group[kind].sum():.0f} of {group['sought'].sum():.0f}" for kind in ("unnamed", "lost")]
        print(f"| `{label}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
