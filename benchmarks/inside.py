"""Inside the leg, against measurements: python benchmarks/inside.py contact|opensim|dynamometer|seated|hip|palsy ..."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import DATA
from scipy import constants

from nmsgarment import Result, Study, TimeSeries, read
from nmsgarment.io.toml import read_toml
from nmsgarment.runtime import worker

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output
os.environ["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *sys.path])  # for opensim_tools in the worker

SESSIONS = ("a", "b1", "b2")
WITH_HIP = ["ankle_angle", "knee_angle", "hip_flexion"]
HIP_EMG = {
    "schreiber/*/study.toml": {"GMAX": "R_gluteus_maximus", "GMED": "R_gluteus_medius"},
    "perth/walk.toml": {"GMAX": "Gluet Max", "GMED": "Gluet Med", "TFL": "TFL", "SAR": "Sart", "ADDM": "Add Magnus"},
    "padova-walk/bipolar.toml": {
        "GMAX": "Right Gluteus maximus",
        "GMED": "Right Gluteus medius",
        "TFL": "Right Tensor fasciae latae",
        "SAR": "Right Sartorius",
        "ADDL": "Right Adductor Longus",
    },
    "knee-implant/a/study.toml": {"GMAX": "gmax", "TFL": "tfl", "SAR": "sartorius", "ADDM": "addmag"},
    "knee-implant/b?/study.toml": {"GMAX": "gmax", "GMED": "gmed", "TFL": "tfl", "ADDM": "addmagnus"},
}
HIP_EMG["perth/mixed.toml"] = HIP_EMG["perth/walk.toml"]
_LAGS_S = np.arange(0, 0.081, 0.01)


def show(rows: Sequence[Mapping[str, Any]], digits: int = 3) -> None:
    print(pd.DataFrame(rows).round(digits).to_string(index=False), "\n", flush=True)


def rms(errors: Sequence[np.ndarray]) -> float:
    return float(np.sqrt(np.nanmean(np.concatenate(errors) ** 2)))


def predicted(study: Study, method: str, seed: int = 0) -> list[Result]:
    model = study.fit(torque=method, seed=seed)
    return [model.predict(trial) for trial in study.trials if trial.use in ("calibrate", "validate")]


def analog(path: Path) -> TimeSeries:
    return read(path).analogs[0]


def contact() -> None:
    """The RMS error in body weights over all five strides, wherever inverse dynamics is valid."""
    rows = []
    for method, seed in (("hill", 0), ("hybrid", 0), ("hybrid", 1), ("hybrid", 2), ("assisted", 0), ("no EMG", 0)):
        for session in SESSIONS:
            path = DATA / "knee-implant" / session / "study.toml"
            tables = read_toml(path)
            study = Study.from_file(path) if method != "no EMG" else _without_emg(path, tables)
            results = predicted(study, "assisted" if method == "no EMG" else method, seed)
            scores = _contact_scores(results, path.parent, tables["subject"]["mass_kg"] * constants.g)
            rows.append({"method": method, "seed": seed, "session": session} | scores)
    show(rows)
    means = pd.DataFrame(rows).drop(columns="session").groupby(["method", "seed"], sort=False).mean()
    show(means.reset_index().to_dict("records"))


def _without_emg(path: Path, tables: dict[str, Any]) -> Study:
    trials = [
        {
            key: path.parent / value if key in ("motion", "forces") else value
            for key, value in trial.items()
            if key != "emg"
        }
        for trial in tables["trial"]
    ]
    return Study.from_data(trials, subject=tables["subject"] | {"static": path.parent / tables["subject"]["static"]})


def _contact_scores(results: Sequence[Result], folder: Path, weight_n: float) -> dict[str, float]:
    lagged, held_out, medial, covered = [], [], [np.full(1, np.nan)], []
    for result in results:
        measured = analog(folder / f"{result.name}_contact.sto")
        time_s = measured.time_s
        errors = [(result.joint_loads.at(time_s - lag_s)[:, 0] - measured["total"]) / weight_n for lag_s in _LAGS_S]
        lagged.append(errors)
        held_out += [errors[0]] if result.name in ("walk4", "walk5") else []
        excess = np.abs(errors[0]) - result.joint_load_margins.at(time_s)[:, 0] / weight_n
        covered.append(excess[np.isfinite(excess)] <= 0)
        if "medial" in measured.channels:
            medial.append((result.joint_loads.at(time_s)[:, 1] - measured["medial"]) / weight_n)
    by_lag = [rms(errors) for errors in zip(*lagged, strict=True)]
    return {
        "total": by_lag[0],
        "walks 4 and 5": rms(held_out),
        "medial": rms(medial) if len(medial) > 1 else np.nan,
        "in the interval": np.concatenate(covered).mean(),
        "best lag (s)": _LAGS_S[np.argmin(by_lag)],
        "at that lag": min(by_lag),
    }


def opensim() -> None:
    """Two baselines on the same frames, OpenSim's time, and how far OpenSim is from us when it is given our files."""
    rows = []
    for session in SESSIONS:
        path = DATA / "knee-implant" / session / "study.toml"
        weight_n = read_toml(path)["subject"]["mass_kg"] * constants.g
        with tempfile.TemporaryDirectory() as out:
            study = Study.from_file(path)
            found = [_by_opensim(result, Path(out), path.parent, weight_n) for result in study.run(out)]
            ours_s = {method: _seconds(study, method) for method in ("hill", "hybrid", "assisted")}
        theirs_s = sum(trial["took_s"] for trial in found)
        row = {name: rms([trial[name] for trial in found]) for name in ("ground force", "optimisation")}
        row |= {name: max(trial[name] for trial in found) for name in ("reaction, of the peak", "torque (N·m)")}
        rows.append(
            {"session": session, "OpenSim (s)": theirs_s}
            | row
            | {f"times {m}": theirs_s / s for m, s in ours_s.items()}
        )
    show(rows)


def _seconds(study: Study, method: str) -> float:
    """The time from kinematics to every trial's contact force, with the calibration."""
    started_s = time.perf_counter()
    assert all(result.joint_loads for result in predicted(study, method))
    return time.perf_counter() - started_s


def _by_opensim(result: Result, out: Path, data: Path, weight_n: float) -> dict[str, Any]:
    folder, forces, loads = out / "opensim" / result.name, result.muscle_forces, result.joint_loads
    assert forces is not None
    where = {"folder": str(folder), "side": result.side[0]}
    known_s = loads.time_s[np.isfinite(loads.data[:, 0])]
    optimised = worker.call("opensim_tools:static_optimisation", where | {"start_s": known_s[0], "end_s": known_s[-1]})
    given = {"given": list(forces.channels), "time_s": forces.time_s, "force_n": forces.data}
    reaction = worker.call("opensim_tools:joint_reaction", where | given)
    worker.call("opensim_tools:inverse_dynamics", {"folder": str(folder)})

    measured = analog(data / f"{result.name}_contact.sto")
    total = np.where(np.isnan(loads.at(measured.time_s)[:, 0]), np.nan, measured["total"]) / weight_n
    plates = read(folder / "ground_forces.mot").forces
    assert plates is not None
    ground = np.linalg.norm(plates.at(measured.time_s)[:, 0, :3], axis=1) / weight_n
    ours_nm = result.inverse_dynamics
    theirs_nm = analog(folder / "inverse_dynamics.sto").select(ours_nm.channels).at(ours_nm.time_s)
    apart_n = loads.at(reaction["time_s"])[:, 0] + reaction["load"][:, 1]
    return {
        "ground force": 2 * ground + 0.2 - total,
        "optimisation": np.interp(measured.time_s, optimised["time_s"], -optimised["load"][:, 1]) / weight_n - total,
        "took_s": optimised["took_s"],
        "reaction, of the peak": np.nanmax(np.abs(apart_n)) / np.nanmax(loads.data[:, 0]),
        "torque (N·m)": np.nanmax(np.abs(theirs_nm - ours_nm.data)),
    }


def dynamometer() -> None:
    """The held-out trials. The fascicles are the mean of two regions, and errors in length are in mm."""
    path = DATA / "ta-dynamometer/study.toml"
    trials = read_toml(path)["trial"]
    scanned = [
        trial | {"ultrasound": f"{trial['name']}_fascicles.sto", "fascicles": {"tib_ant": "length_m_1"}}
        if trial["use"] == "calibrate"
        else trial
        for trial in trials
    ]
    variants: dict[str, tuple[str, dict[str, Any]]] = {name: (name, {}) for name in ("hill", "hybrid", "fused")}
    variants["hill, default preset"] = "hill", {"methods": {"hill": {"preset": "default"}}}
    variants["hill, ultrasound"] = "hill", {"trial": scanned}
    rows = []
    for name, (method, settings) in variants.items():
        for result in predicted(Study.from_file(path, settings=settings), method):
            if result.held_out:
                fascicles = analog(path.with_name(f"{result.name}_fascicles.sto"))
                measured_m = fascicles.select(["length_m_1", "length_m_2"]).data.mean(axis=1)
                errors_mm = 1000 * (result.fibre_lengths_m.at(fascicles.time_s)[:, 0] - measured_m)
                scores = result.score().iloc[0][["trial", "r2", "angle_regression_r2", "band_coverage"]].to_dict()
                lengths = {"length": rms([errors_mm]), "about the mean": errors_mm.std()}
                lengths |= {"from the start": rms([errors_mm - errors_mm[0]]), "a constant": 1000 * measured_m.std()}
                rows.append({"method": name} | scores | lengths)
    show(rows)


def seated() -> None:
    """The held-out part of each of the five people."""
    rows = []
    variants = [("hill", 0, "default"), ("hill", 0, ""), *(("hybrid", seed, "") for seed in range(3)), ("fused", 0, "")]
    for method, seed, preset in variants:
        settings = {"methods": {"hill": {"preset": preset}}} if preset else {}
        studies = [Study.from_file(path, settings=settings) for path in sorted(DATA.glob("uci-knee/seated*.toml"))]
        scores = pd.concat(predicted(study, method, seed)[-1].score() for study in studies)
        sd_over_range = scores["nrmse"] / np.sqrt(1 - scores["r2"])
        row = {"method": method, "seed": seed, "preset": preset, "NRMSE": scores["nrmse"].round(3).tolist()}
        row |= {"median": scores["nrmse"].median(), "band, median": scores["band_coverage"].median()}
        row["band, all frames"] = np.average(scores["band_coverage"], weights=scores["frames"])
        for baseline in ("angle_regression", "mean_curve"):
            row[baseline] = (sd_over_range * np.sqrt(1 - scores[f"{baseline}_r2"])).median()
        rows.append(row)
    show(rows)


def hip() -> None:
    """The median held-out R² over stance at the ankle, the knee and the hip, with and without the hip's torque."""
    variants: dict[str, tuple[str, list[str], bool, dict[str, Any]]] = {
        "hill, no hip": ("hill", WITH_HIP[:2], False, {}),
        "hill": ("hill", WITH_HIP, True, {}),
        "hill, no hip EMG": ("hill", WITH_HIP, False, {}),
        "hill, no synergies": ("hill", WITH_HIP, True, {"synergies": 0}),
        "hybrid": ("hybrid", WITH_HIP, True, {}),
        "hill, adduction too": ("hill", [*WITH_HIP, "hip_adduction"], True, {}),
    }
    for pattern, signals in HIP_EMG.items():
        rows = []
        for name, (method, coordinates, has_emg, hill) in variants.items():
            settings = {"subject": {"coordinates": coordinates}, "methods": {"hill": hill}}
            settings["bipolar"] = signals if has_emg else {}
            studies = [Study.from_file(path, settings=settings) for path in sorted(DATA.glob(pattern))]
            results = [result for study in studies for result in predicted(study, method) if result.use == "validate"]
            medians = (
                pd.concat(result.score() for result in results).groupby("joint", sort=False).median(numeric_only=True)
            )
            last = medians.iloc[-1][["mean_curve_stance_r2", "angle_regression_stance_r2", "band_coverage"]]
            rows.append({"study": pattern, "method": name} | last.to_dict() | medians["stance_r2"].to_dict())
        show(rows, 2)


def palsy() -> None:
    """Both legs of the child. Only the pendulum is held out."""
    rows = []
    for side in ("right", "left"):
        for result in predicted(Study.from_file(DATA / f"cerebral-palsy/{side}.toml"), "hill"):
            scores = result.score()
            scores["angle_regression_rmse"] = scores["rmse_nm"] * np.sqrt(
                (1 - scores["angle_regression_r2"]) / (1 - scores["r2"])
            )
            scores["reference_sd"] = scores["rmse_nm"] / np.sqrt(1 - scores["r2"])
            shown = ["trial", "joint", "r2", "rmse_nm", "angle_regression_rmse", "reference_sd", "band_coverage"]
            rows += scores[shown].assign(side=side).to_dict("records")
    show(rows, 2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (contact, opensim, dynamometer, seated, hip, palsy)}
    for name in sys.argv[1:] or parts:
        parts[name]()
