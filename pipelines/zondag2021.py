"""The protocol of Zondag (2021), sections IV-F and IV-G. Copy this script and edit it. It needs the extra [papers].

    python zondag2021.py LEG1.toml LEG2.toml ... --out DIR [--search-runs 50]

In each study, calibrate on 80% of day 1, and validate on the rest and on later days. A trial's `donning` is its day.
The presets filter torque at 1 Hz, which suits slow seated movement only. For that, set ground_contact = false.
A trial's `motion` may be a .mot file of joint angles.
"""

import argparse
import sys
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from statsmodels.formula.api import mixedlm
from statsmodels.stats.multitest import multipletests

import nmsgarment

METHODS = ["direct", "hill", "hybrid-zondag"]
MUSCLES = ["rect_fem", "vas_lat", "bifemlh", "semiten"]


def published(search_runs: int) -> dict[str, Any]:
    methods: dict[str, dict[str, Any]] = {method: {"preset": "zondag"} for method in METHODS}
    methods["hill"]["muscles"] = MUSCLES  # which all three methods keep to
    methods["direct"] |= {"search_runs": search_runs} if search_runs else {}
    return {"emg": {"preset": "zondag"}, "methods": methods}


def knee_torques(result: nmsgarment.Result) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, and the reference filtered at 1 Hz like it."""
    assert result.torque is not None and result.reference is not None
    knee = result.reference.channels[-1]
    reference = pd.Series(result.reference[knee]).interpolate().to_numpy()
    smooth = signal.sosfiltfilt(signal.butter(2, 1, fs=result.reference.rate_hz, output="sos"), reference)
    return result.torque.resample_like(result.reference)[knee], smooth + 0 * result.reference[knee]


def errors(path: Path, leg: str, search_runs: int) -> list[dict[str, object]]:
    """Equation IV.16: over the range of the reference in all of the leg's trials."""
    study, rows = nmsgarment.Study.from_file(path, settings=published(search_runs)), []
    trials = [trial for trial in study.trials if trial.use != "mvc"]
    for method in METHODS:
        model = study.fit(torque=method, progress=True)
        results = [model.predict(trial) for trial in trials]
        print(*(f"{leg}, {method}: {note}" for note in dict.fromkeys(n for r in results for n in r.notes)), sep="\n")
        torques = [knee_torques(result) for result in results]
        everything = np.concatenate([reference for _, reference in torques])
        for trial, (estimate, reference) in zip(trials, torques, strict=True):
            if trial.use == "validate":
                nrmse = np.sqrt(np.nanmean((estimate - reference) ** 2)) / (
                    np.nanmax(everything) - np.nanmin(everything)
                )
                rows.append(
                    {"leg": leg, "method": method, "day": trial.donning, "trial": trial.name, "nrmse": 100 * nrmse}
                )
    return rows


def contrasts(table: pd.DataFrame) -> pd.DataFrame:
    """A mixed model of log NRMSE with an intercept per leg. Šidák's correction is within each family."""
    cells = table[["method", "day"]].drop_duplicates().sort_values(["method", "day"], ignore_index=True)
    table = table.merge(cells.reset_index(names="cell"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mixedlm("np.log(nrmse) ~ 0 + C(cell)", table, groups="leg").fit()
    print(*{f"statsmodels: {warning.message}" for warning in caught}, sep="\n")
    families = [("all days", "method", cells)]
    families += [(f"day {day}", "method", group) for day, group in cells.groupby("day")]
    families += [(str(method), "day", group) for method, group in cells.groupby("method")]
    rows = []
    for within, factor, group in families:
        means = {level: np.isin(cells.index, part.index) / len(part) for level, part in group.groupby(factor)}
        pairs = list(combinations(means, 2))
        if pairs:
            tests = fit.t_test(np.array([means[first] - means[second] for first, second in pairs]))
            corrected = multipletests(np.atleast_1d(tests.pvalue), method="sidak")[1]
            rows += [[within, *pair, np.exp(e), p] for pair, e, p in zip(pairs, tests.effect, corrected, strict=True)]
    return pd.DataFrame(rows, columns=["within", "first", "second", "ratio", "sidak_p"])


def main(studies: list[Path], out: Path, search_runs: int = 0) -> None:
    out.mkdir(parents=True, exist_ok=True)
    legs = {f"{number}-{path.stem}": path for number, path in enumerate(studies, 1)}
    table = pd.DataFrame([row for leg, path in legs.items() for row in errors(path, leg, search_runs)])
    if table.empty:
        raise nmsgarment.InputError("no trial is held out", 'Give at least one use = "validate".')
    table.to_csv(out / "nrmse.csv", index=False)
    print("\nNRMSE (%) by day\n", table.groupby(["method", "day"])["nrmse"].agg(["mean", "std"]).round(1))
    if len(studies) < 2:
        print("The mixed model needs at least two legs.")
        return
    tests = contrasts(table)
    tests.to_csv(out / "tests.csv", index=False)
    print(tests.round(4).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The protocol of Zondag (2021).")
    parser.add_argument("studies", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--search-runs", type=int, default=0, help="the thesis has 50; 0 takes the network it found")
    try:
        main(**vars(parser.parse_args()))
    except nmsgarment.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
