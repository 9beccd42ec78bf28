"""The compiled paths against their references, CEINMS and the clock, as one Markdown table.

Ratios are from this run, apart from CEINMS's time, which is that of its stored run. Imports and the first compilation
are left out, except for whole commands.
"""

import argparse
import logging
import os
import runpy
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from speed import measure

from nmsgarment import HillLayer, Study
from nmsgarment.calibration import intervals
from nmsgarment.ceinms.setups import Setup
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import read
from nmsgarment.runtime import worker
from nmsgarment.simulation.study import Planned, write_subject
from nmsgarment.skeleton import lab, motion
from nmsgarment.skeleton.solvers import Solvers

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output

DATA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data")).resolve()
CEINMS = {"stiff": (76, 0.1826), "elastic": (469, 0.0310)}  # its CPU seconds and objective
Rows = Iterator[tuple[str, str]]


def timed(work: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any) -> tuple[float, Any]:
    """The shortest time, and the result."""
    times_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        result = work(*arguments, **options)
        times_s.append(time.perf_counter() - start_s)
    return min(times_s), result


def rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(values**2, axis=0))


def ceinms(folder: Path) -> Rows:
    run = DATA / "ceinms-run"
    for tendon, (theirs_s, objective) in CEINMS.items():
        apart_nm = []
        for case in (f"uncalibrated_{tendon}", f"calibrated_{tendon}"):
            Setup(run / f"setup_{case}.xml").run(folder)
            ours, theirs = (read(results / "Torques.sto").analog for results in (folder, run / "expected" / case))
            assert ours is not None and theirs is not None
            apart_nm.append(np.abs(ours.data - theirs.data).max())
        yield f"CEINMS, {tendon}: largest torque difference", f"{max(apart_nm):.0e} N·m"
        setup, start_s = Setup(run / f"setup_calibrate_{tendon}.xml"), time.process_time()
        ((_, reached),), took_s = setup.calibrate(0), time.process_time() - start_s
        held = Setup(run / f"setup_calibrated_{tendon}.xml")
        force_n = held.model.run(setup.subject.values, (trial := held.trials[0]).excitation, trial.lengths).force_n
        r2 = [score((arms * force_n).sum(axis=1), trial.torque_nm[j]).r2 for j, arms in trial.moment_arms_m.items()]
        found = f"Objective {reached:.4f} against {objective:.4f}, held-out R² {r2[0]:.3f} and {r2[1]:.3f}"
        yield f"CEINMS, {tendon}: calibration", f"{found}, in {took_s:.1f} CPU s: {theirs_s / took_s:.0f} times faster"
    took_s, _ = measure(["ceinms", str(run / "setup_calibrate_elastic.xml"), "--out", "out"], str(folder))
    yield "CEINMS, elastic: the whole command", f"{took_s:.0f} s"


def hill(folder: Path) -> Rows:
    study = Study.from_file(DATA / "rajagopal/run.toml")
    model = study.fit()
    result, names = model.predict(study.trial("late")), [muscle.name for muscle in model.muscles]
    assert result.excitations and result.lengths and result.moment_arms
    arrays = [series.select(names).data for series in (result.excitations, result.lengths, result.moment_arms)]

    def both_ways(layer: HillLayer, inputs: list[torch.Tensor]) -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(layer(*inputs).square().sum(), [inputs[0], *layer.parameters()])

    for items in (1, 16, 64):
        excitation, lengths, arms = (np.stack([array] * items) for array in arrays)
        excitation = (excitation * intervals.noise_factors(excitation.shape, 0.2, np.random.default_rng(0))).clip(0, 1)
        inputs = [torch.tensor(excitation, requires_grad=True), torch.tensor(lengths), torch.tensor(arms)]
        (fast_s, ours), (plain_s, theirs) = (
            timed(both_ways, HillLayer(model.muscles, compiled=compiled), inputs, repeats=repeats)
            for compiled, repeats in (
                (True, 140),
                (False, 7),
            )  # about as long for both, since the machine's load varies
        )
        apart = max(abs(found - other).max() / abs(other).max() for found, other in zip(ours, theirs, strict=True))
        found = f"{1000 * fast_s:.1f} ms: {plain_s / fast_s:.0f} times plain torch"
        yield (
            f"Elastic Hill layer, forward and backward, {excitation.shape}",
            f"{found}, gradients within {apart:.0e}",
        )


def skeleton(folder: Path) -> Rows:
    for task, model in (("walk", "gait2392/gait2392_thelen2003muscle.osim"), ("run", "rajagopal/Rajagopal2016.osim")):
        session = Study.from_file(
            DATA / f"rajagopal/{task}.toml", settings={"subject": {"model": str(DATA / model)}}
        )._session
        scaled, markers = session.skeleton, session.recordings.markers(session.config.trial[0].motion or "")
        (setup_s, fast), slow = timed(Solvers, scaled, worker.call), Solvers(scaled, worker.call, compiled=False)
        moved = motion.track(fast, markers, forward=None, cutoff_hz=None)
        labels = moved.marker_errors.channels
        request: dict[str, Any] = {
            "markers": [scaled.markers[label].name for label in labels],
            "weights": [1.0] * len(labels),
        }
        positions_m = lab.rotate(markers.select(labels), moved.rotation).data
        (fast_s, ours), (slow_s, theirs), (start_s, _) = (
            timed(solvers.inverse_kinematics, **request, positions_m=positions_m[:frames], intervals=[[0, frames]])
            for solvers, frames in ((fast, len(markers)), (slow, len(markers)), (slow, 1))
        )
        joints = [ours["coordinates"].index(joint) for joint in scaled.joints]
        apart_deg = np.degrees(rms(ours["values"] - theirs["values"])[joints]).max()
        errors = " against ".join(f"{1000 * rms(reply['errors_m'].ravel()):.2f}" for reply in (ours, theirs))
        found = f"{(slow_s - start_s) / fast_s:.0f} times OpenSim, ankle and knee within {apart_deg:.2f}° RMS"
        yield f"Inverse kinematics, {Path(model).stem}", f"{found}, marker error {errors} mm"
        (fast_s, ours), (slow_s, theirs) = (
            timed(solvers.muscle_geometry, moved.coordinates) for solvers in (fast, slow)
        )
        start_s, _ = timed(slow.muscle_geometry, moved.coordinates.crop(markers.start_s, markers.start_s))
        apart_mm = [1000 * rms(ours[part].data - theirs[part].data).max() for part in (0, 1)]
        found = f"{(slow_s - start_s) / fast_s:.0f} times OpenSim, after {setup_s:.0f} s once per scaled model"
        yield (
            f"Geometry, {Path(model).stem}",
            f"{found}. Worst muscle, RMS: length {apart_mm[0]:.2f} mm, arm {apart_mm[1]:.2f} mm",
        )


def live(folder: Path) -> Rows:
    script, path = (
        runpy.run_path(str(Path(__file__).parents[1] / "pipelines/replay_live.py")),
        DATA / "padova-walk/garment.toml",
    )
    offline, causal = Study.from_file(path), Study.from_file(path, settings={"emg": {"causal": True}})
    torch.set_num_threads(1)
    for method in ("pairs", "cnn"):
        models, times_s, scores = [study.fit(envelopes=method) for study in (offline, causal)], [], []
        for name in ("walk4", "walk5"):
            result = models[0].predict(offline.trial(name))
            torques, took_s = script["replay"](models[1], causal.trial(name), "shank", 0.01)
            times_s += took_s
            scores.append(
                f"{script['r2'](torques.iloc[:, 0], result.reference):.3f} against {result.score()['r2'][0]:.3f}"
            )
        found = f"99% of 10 ms blocks under {1000 * np.percentile(times_s, 99):.2f} ms"
        yield f"Live, `{method}`, both Padova garments", f"{found}. Ankle R² against offline: {', and '.join(scores)}"


def study(folder: Path, repeats: int = 1) -> Rows:
    """Simonetti's seven movements, each recorded `repeats` times."""
    tasks = {"slow-walk": 35, "walk": 30, "fast-walk": 25, "run": 25}
    uses = [*((task, "validate", seconds) for task, seconds in tasks.items()), ("walk", "validate", 40)]
    uses += [("slow-walk", "calibrate", 30), ("walk", "calibrate", 25)]
    plan = [Planned(f"trial{number}", *planned) for number, planned in enumerate(uses * repeats)]
    path = write_subject(folder, 0, plan, marker_rate_hz=128, segments=["shank"])
    took_s, peak = measure(["run", str(path), "--out", "out"], str(folder))
    yield (
        f"A synthetic study of {210 * repeats} s, from an empty cache to the report",
        f"{took_s:.0f} s, {peak / 1e9:.2f} GB",
    )


def long_study(folder: Path) -> Rows:
    return study(folder, 10)


if __name__ == "__main__":
    parts: dict[str, Callable[[Path], Rows]] = {
        p.__name__: p for p in (ceinms, hill, skeleton, study, long_study, live)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}; by default all")
    print("| What | Result |\n|---|---|")
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            for row in parts[part](Path(scratch)):
                print(f"| {' | '.join(row)} |", flush=True)
