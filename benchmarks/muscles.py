"""Whether the muscles of `hill` can be trusted, as Markdown tables: python benchmarks/muscles.py [PART ...]

physiology   the checks of the report, the bias of the peaks, and the change from one's own speed to a fast walk
stability    what another seed, 100 g more mass or noise on the reference change
intervals    how often the 90% intervals hold the true forces of synthetic muscles
rat          the Hill layer against the measured force of a rat's soleus
time         one stride's calibration
"""

import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accuracy import DATA, STUDIES, files, opened, print_table, quieten, workers
from hill_truth import share_inside

from nmsgarment import HillLayer, Muscle, Study
from nmsgarment.evaluation import physiology
from nmsgarment.population import storage
from nmsgarment.runtime import assets
from nmsgarment.signals.gaps import settled
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.subject.inputs import Trials
from nmsgarment.torque.base import TorqueEstimate
from nmsgarment.torque.hill import Hill

RAT_AMPLITUDES_MM = (0.05, 0.1, 0.25, 0.5, 1, 2)
_RAT_MEASURED_MAXIMUM_N = 1.17
_RAT_RATE_HZ, _RAT_RISE_S = 1000.0, 0.3


def calibration_of(study: Study, seed: int = 0) -> tuple[Hill, Trials, Trials]:
    """Return the study's Hill method, with its prior, and its calibrate and validate trials."""
    fitted, session = study.fit(torque="hill", seed=seed)._fitted, study._session
    hill = fitted.torque
    assert isinstance(hill, Hill) and fitted.envelopes
    prior = storage.read(assets.folder("models"), session.recordings.sha256_of(("calibrate",)))[0].prior
    hill.context = replace(hill.context, prior=prior)
    calibrate, validate = (
        torque_stage.examples(fitted.manifest, session.measured(fitted.envelopes, use))
        for use in ("calibrate", "validate")
    )
    return hill, calibrate, validate


def refitted(hill: Hill, trials: Trials) -> Hill:
    again = Hill(hill.muscles, hill.drive, hill.settings, has_mvc=hill.has_mvc, context=hill.context)
    again.fit(trials, seed=0)
    return again


def measured(pattern: str, path: Path, label: str) -> list[dict[str, object]]:
    study = opened(path, label)
    model = study.fit(torque=label.partition(",")[0])
    skeleton, rows = study._session.skeleton, []
    for result in (model.predict(trial) for trial in study.trials if trial.use != "mvc"):
        assert result.torque and result.reference
        checks = physiology.checks([result], model.muscles, skeleton.mass_kg)
        row = {"group": pattern, "study": str(path), "trial": result.name, "held_out": result.held_out}
        row |= {name: check.value for name, check in checks.items()}
        both = np.stack([result.reference.data, settled(result.torque).resample_like(result.reference).data])
        both = both[:, np.isfinite(both).all(axis=(0, 2))] * [-1, -skeleton.knee_flexion_sign] / skeleton.mass_kg
        for source, peaks in zip(("measured", "estimated"), both.max(axis=1), strict=True):
            row |= {f"{source}_ankle": peaks[0], f"{source}_knee": peaks[1]}
        rows.append(row)
    return rows


def check_physiology() -> None:
    for label in ("hill", "hybrid", "hill, no population"):
        with workers() as pool:
            found = pool.map(measured, *zip(*((*study, label) for study in files()), strict=True))
            table = pd.DataFrame([row for rows in found for row in rows])
        adults, names = table[table["group"] == STUDIES[0]], list(physiology.RANGES)
        by_adult = adults.groupby("study")[names].median()
        summary = by_adult.agg(["median", "min", "max"]).T
        summary["inside"] = [
            by_adult[name].round(6).between(r.low, r.high).sum() for name, r in physiology.RANGES.items()
        ]
        print_table(f"{label}: the ten adults, each as the median of both walks", summary, ".3g")
        peaks = adults.pivot(index="study", columns="trial")
        changes = {
            name: peaks[name]["fast"] - peaks[name]["preferred"]
            for name in (f"{source}_{joint}" for joint, source in product(("ankle", "knee"), ("measured", "estimated")))
        }
        print_table("The peak's rise with speed (N·m/kg)", pd.DataFrame(changes).agg(["mean", "median", "std"]), ".3f")
        held_out = table[table["held_out"]]
        biases = {j: held_out[f"estimated_{j}"] / held_out[f"measured_{j}"] - 1 for j in ("ankle", "knee")}
        print_table(
            "The held-out peak's bias", pd.DataFrame(biases).groupby(held_out["group"], sort=False).median(), ".0%"
        )
        print_table("The checks in every study", table.groupby("group", sort=False)[names].median(), ".2f")


def changes(before: list[TorqueEstimate], after: list[TorqueEstimate]) -> tuple[float, float]:
    """Return the largest RMS change of a torque in N·m, and of a muscle's force in any frame, over its peak."""
    torque_nm, force = [], []
    for old, new in zip(before, after, strict=True):
        assert old.forces and new.forces
        torque_nm.append(np.sqrt(np.nanmean((old.torque.data - new.torque.data) ** 2, axis=0)))
        force.append(np.nanmax(np.abs(old.forces.data - new.forces.data), axis=0) / np.nanmax(old.forces.data, axis=0))
    return float(np.max(torque_nm)), float(np.max(force))


def perturbed(path: Path) -> dict[str, tuple[float, float]]:
    """Return the `changes` of the held-out trials under each disturbance."""

    def predicted(hill: Hill, trials: Trials) -> list[TorqueEstimate]:
        return [hill.predict(inputs) for inputs, _ in trials]

    study = Study.from_file(path)
    hill, calibrate, validate = calibration_of(study)
    usual = predicted(hill, validate)
    heavier = Study.from_file(path, settings={"subject": {"mass_kg": hill.context.mass_kg + 0.1}})
    rng = np.random.default_rng(0)
    noisy = [(inputs, replace(torque, data=rng.normal(torque.data, 0.1))) for inputs, torque in calibrate]
    return {
        "seed": changes(usual, predicted(*calibration_of(study, seed=1)[::2])),
        "mass": changes(usual, predicted(*calibration_of(heavier)[::2])),
        "noise": changes(predicted(refitted(hill, calibrate), validate), predicted(refitted(hill, noisy), validate)),
    }


def check_stability() -> None:
    paths = [path for _, path in files()]
    with workers() as pool:
        found = list(pool.map(perturbed, paths))
    for index, (title, form) in enumerate((("Torque, RMS in N·m", ".3f"), ("A muscle's force, of its peak", ".1%"))):
        rows = [{name: pair[index] for name, pair in row.items()} for row in found]
        table = pd.DataFrame(rows, index=[path.relative_to(DATA) for path in paths])
        print_table(title, pd.concat([table, table.agg(["median", "max"])]), form)


def covered(path: Path) -> dict[float, float]:
    found = calibration_of(Study.from_file(path))
    return {
        noise: float(np.mean([share_inside(*found, noise, seed) for seed in range(4)])) for noise in (0.1, 0.2, 0.3)
    }


def check_intervals() -> None:
    names = ["schreiber/2014007/study.toml", "schreiber/2015007/study.toml", "padova-walk/bipolar.toml"]
    names += ["vermont/study.toml", "rajagopal/walk.toml"]
    with workers() as pool:
        table = pd.DataFrame(pool.map(covered, [DATA / name for name in names]), index=names)
    print_table("True forces inside the 90% interval, by the SD of the EMG's noise (synthetic)", table, ".0%")


def rat_error(folder: Path, trial: int, **changes: float) -> float:
    """Return the mean absolute error over the measured maximal force, once the force has risen."""

    def columns(name: str) -> np.ndarray:
        return np.loadtxt((folder / name).read_text("utf-8").partition("endheader")[2].splitlines()[2:]).T

    muscle = Muscle(
        name="soleus",
        max_isometric_force_n=1.2759,
        optimal_fibre_length_m=0.0171,
        tendon_slack_length_m=0.0171,
        pennation_rad=np.radians(6),
        max_velocity_per_s=5.3156,
        optimum_shift=0,
    )
    muscle = replace(muscle, **changes)  # type: ignore[arg-type]
    time_s = np.arange(0, 2, 1 / _RAT_RATE_HZ)
    moved_mm = RAT_AMPLITUDES_MM[trial - 1] * np.interp(time_s, *columns("displacement.dat"))
    optimal_m = muscle.tendon_slack_length_m + muscle.optimal_fibre_length_m * np.cos(muscle.pennation_rad)
    lengths_m = torch.tensor(optimal_m + (moved_mm - 2) / 1000)[:, None]
    force_n = HillLayer([muscle], rate_hz=_RAT_RATE_HZ).states(torch.ones_like(lengths_m), lengths_m).force_n
    errors_n = force_n.detach().numpy()[:, 0] - np.interp(time_s, *columns(f"force_trial{trial}.dat"))
    return float(np.abs(errors_n[time_s >= _RAT_RISE_S]).mean() / _RAT_MEASURED_MAXIMUM_N)


def check_rat() -> None:
    tendons = {"The usual tendon": {}, "A tendon that stretches 8%": {"tendon_strain": 0.08}}
    errors = {
        f"{size_mm:g} mm": [rat_error(DATA / "rat-soleus", trial, **changed) for changed in tendons.values()]
        for trial, size_mm in enumerate(RAT_AMPLITUDES_MM, 1)
    }
    print_table("The rat's soleus, by the size of the displacement", pd.DataFrame(errors, index=list(tendons)), ".1%")


def check_time() -> None:
    times_s = []
    for path in sorted(DATA.glob(STUDIES[0])):
        hill, trials, _ = calibration_of(Study.from_file(path))
        start_s = time.perf_counter()
        refitted(hill, trials)
        times_s.append(time.perf_counter() - start_s)
    print(f"\nOne stride calibrates in {np.median(times_s):.2f} s, and the slowest of ten in {max(times_s):.2f} s.")


if __name__ == "__main__":
    quieten()
    parts = [check_physiology, check_stability, check_intervals, check_rat, check_time]
    by_name = {part.__name__.removeprefix("check_"): part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
