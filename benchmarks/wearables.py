"""Torque from wearables alone: python benchmarks/wearables.py vermont|no_lab|clock|live|blocks|hour ..."""

import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import loopback
import numpy as np
import pandas as pd
import psutil
import tomli_w
from scipy.signal import find_peaks
from scipy.spatial.transform import Rotation
from speed import measure

from nmsgarment import Result, Study, TimeSeries, read
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import poly5
from nmsgarment.live import lsl, wiring
from nmsgarment.live.session import LiveSession, Parts
from nmsgarment.runtime.cache import default_folder
from nmsgarment.runtime.threads import one_thread
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation.study import Planned, write_subject
from nmsgarment.study import causal

VERMONT = Path(os.environ.get("NMSGARMENT_DATA", Path(__file__).parents[2] / "shared/data")).resolve() / "vermont"
WALKS, OTHERS = ("walk5", "walk6", "walk7"), ("treadmill_walk", "treadmill_run", "squats")
CAMERAS_ZERO_S = 1580421527.998
MASS_KG, HEIGHT_M = 65.9, 1.75  # the height is assumed


def variant(folder: Path, changes: dict[str, dict[str, Any]], **tables: Any) -> Path:
    """Vermont's wearables.toml, with its treadmill trials and these changes by trial."""
    shutil.copytree(VERMONT, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    study = tomllib.loads((VERMONT / "wearables.toml").read_text("utf-8"))
    study["trial"] += [{"name": n, "use": "validate", "emg": f"{n}_emg.csv", "imu": f"{n}_imu.csv"} for n in OTHERS]
    study["trial"] = [trial | changes.get(trial["name"], {}) for trial in study["trial"]]
    (folder / "variant.toml").write_text(tomli_w.dumps(study | tables), "utf-8")
    return folder / "variant.toml"


def stance_r2(torque: TimeSeries, measured: Result) -> list[float]:
    assert measured.reference is not None
    ours, theirs = torque.resample_like(measured.reference), measured.reference
    return [score(ours[name][measured.stance], theirs[name][measured.stance]).r2 for name in theirs.channels]


def against(result: Result, measured: Result) -> list[float]:
    assert result.torque and result.kinematics and measured.kinematics and measured.reference and result.torque_margin
    angles, reference = result.kinematics.resample_like(measured.kinematics), measured.reference
    errors_deg = [np.degrees(score(angles[n], measured.kinematics[n]).rmse) for n in ("ankle_angle_r", "knee_angle_r")]
    errors_nm = result.torque.resample_like(reference).data - reference.data
    inside = (abs(errors_nm) <= result.torque_margin.resample_like(reference).data)[np.isfinite(errors_nm)].mean()
    knee = score((errors_nm + reference.data)[measured.stance, 1], reference.data[measured.stance, 1])
    of_weight_and_height = 100 * knee.rmse / (MASS_KG * 9.81 * HEIGHT_M)
    return [*errors_deg, *stance_r2(result.torque, measured), knee.r_squared**0.5, of_weight_and_height, inside]


def vermont(folder: Path) -> None:
    lab, rng = Study.from_file(VERMONT / "study.toml"), np.random.default_rng(0)
    path, turns = variant(folder, {}), Rotation.random(2, rng=rng)
    for name in WALKS:  # as if each sensor were put on again at any angle
        table = pd.read_csv(VERMONT / f"{name}_imu.csv")
        for triple in range(4):
            table.iloc[:, 1 + 3 * triple : 4 + 3 * triple] = turns[triple // 2].apply(
                table.iloc[:, 1 + 3 * triple : 4 + 3 * triple].to_numpy(copy=True)
            )
        table.to_csv(folder / f"{name}_turned.csv", index=False)
    worn = Study.from_file(path)
    turned = Study.from_file(variant(folder, {n: {"imu": f"{n}_turned.csv", "donning": 2} for n in WALKS}))
    print(
        "| Method | Motion | Ankle (°) | Knee (°) | Ankle R² | Knee R² | Knee r | Knee (% BW·H) | In the band |\n"
        + "|---" * 9
        + "|"
    )
    for method in ("hill", "fused"):
        model = worn.fit(torque=method)
        measured = [model.predict(lab.trial(name)) for name in WALKS]
        for label, study in (("Markers", lab), ("Sensors", worn), ("Sensors, turned", turned)):
            rows = [against(model.predict(study.trial(n)), m) for n, m in zip(WALKS, measured, strict=True)]
            print(f"| `{method}` | {label} | {' | '.join(f'{value:.3f}' for value in np.median(rows, axis=0))} |")
    results = {name: model.predict(worn.trial(name)) for name in (*WALKS, *OTHERS)}
    print("\nFlagged:", *(name for name, result in results.items() if result.flagged))
    plates_s = [m.reference.time_s[m.stance][0] for m in measured if m.reference]
    strikes_s = [
        min(results[n].foot_strikes_s, key=lambda s: abs(s - at_s)) for n, at_s in zip(WALKS, plates_s, strict=True)
    ]
    print("Foot strikes after the plates' first loaded frame (ms):", (1000 * np.subtract(strikes_s, plates_s)).round())

    walk, gyro = results[OTHERS[0]], read(VERMONT / f"{OTHERS[0]}_imu.csv").analog
    assert gyro and walk.kinematics
    peaks_s = gyro.time_s[find_peaks(lowpass(gyro, 6)["shank_gyr_z"], height=150, distance=150)[0]]
    strides, own_s = walk.strides(), np.diff(peaks_s)
    apart = [row.duration_s / own_s[abs(peaks_s[:-1] - row.start_s).argmin()] - 1 for row in strides.itertuples()]
    print(f"Treadmill: {len(strides)} strides of {strides['duration_s'].mean():.4f} s.")
    print(f"Between the gyroscope's peaks: {own_s.mean():.4f} s. Worst stride: {100 * np.abs(apart).max():.1f}%")
    ends = [walk.kinematics.crop(*np.array(walk.foot_strikes_s)[list(pair)]) for pair in ((0, 5), (-6, -1))]
    print(
        "Change of the mean from its first to its last five strides (°):",
        np.degrees(np.diff([e.data.mean(axis=0) for e in ends], axis=0))[0].round(2),
        walk.kinematics.channels,
    )


def no_lab(folder: Path) -> None:
    """From EMG, two sensors, mass and height. The built-in population is the one that was fitted without Vermont."""
    lab = Study.from_file(VERMONT / "study.toml")
    cameras = lab.fit(torque=None)
    study = tomllib.loads(variant(folder, {}).read_text("utf-8"))
    study["subject"] = {"mass_kg": MASS_KG, "height_m": HEIGHT_M, "side": "right", "static_imu": "static_imu.csv"}
    worn = [trial for trial in study["trial"] if trial["name"].startswith("walk")]
    study["trial"] = [{key: trial[key] for key in ("name", "use", "emg", "imu")} for trial in worn]
    (folder / "no-lab.toml").write_text(tomli_w.dumps(study), "utf-8")
    wearables = Study.from_file(folder / "no-lab.toml")
    print("| | Ankle (°) | Knee (°) | Ankle R² | Knee R² | In band |\n" + "|---" * 6 + "|")
    for method in ("hybrid", "hill", "fused"):
        model = wearables.fit(torque=method)
        for label, names in (("held out", WALKS), ("of the scale", ("walk1", "walk2", "walk3", "walk4"))):
            rows = [against(model.predict(wearables.trial(n)), cameras.predict(lab.trial(n))) for n in names]
            ankle_deg, knee_deg, ankle, knee, *_, inside = np.median(rows, axis=0)
            print(
                f"| `{method}`, {label} | {ankle_deg:.1f} | {knee_deg:.1f} | {ankle:.3f} | {knee:.3f} | {inside:.0%} |"
            )


def clock(folder: Path) -> None:
    exported = {
        "emg": "as-exported/walk1.*.elec.csv",
        "imu": ["as-exported/walk1.*.accel.csv", "as-exported/walk1.*.gyro.csv"],
    }
    study = Study.from_file(variant(folder, {"walk1": exported}))
    notes = study.fit(torque="hill").predict(study.trial("walk1")).notes
    found_s = float(re.findall(r"0 s is (\S+) s", " ".join(notes))[0])
    print(f"The cameras' 0 s is found {1000 * (found_s - CAMERAS_ZERO_S):+.0f} ms from the data set's.")


def live(folder: Path) -> None:
    if not loopback.is_possible():
        sys.exit("No network namespace can be made here.")
    lab = Study.from_file(VERMONT / "study.toml")
    print("| Method | Filters | Ankle, offline | Ankle, live | Knee, offline | Knee, live |\n" + "|---" * 6 + "|")
    for method, is_causal in (("hill", False), ("hill", True), ("fused", False), ("hybrid", False)):
        study = Study.from_file(path := variant(folder, {}, emg={"causal": is_causal}))
        (model := study.fit(torque=method)).save(folder / "model")
        rows = []
        for name in WALKS:
            out, measured = folder / f"{method}-{is_causal}-{name}", model.predict(lab.trial(name))
            script = [sys.executable, Path(__file__).with_name("replayed.py"), folder / "model", path, name, out]
            subprocess.run([*loopback.isolated(), *map(str, script)], check=True, stdout=subprocess.DEVNULL)
            published, offline = read(out / "published.csv").analog, model.predict(study.trial(name)).torque
            assert published and offline and measured.reference
            assert np.isfinite(published.resample_like(measured.reference).data[measured.stance]).all()
            rows.append(np.transpose([stance_r2(offline, measured), stance_r2(published, measured)]).ravel())
        print(
            f"| `{method}` | {'Causal' if is_causal else 'Default'} |",
            *(f"{value:.3f} |" for value in np.median(rows, axis=0)),
            flush=True,
        )


def _synthetic(folder: Path, segments: list[str]) -> Study:
    plan = [Planned("first", "walk", "calibrate", 10), Planned("walk", "walk", "validate", 20)]
    return Study.from_file(write_subject(folder, 0, plan, segments=segments, sensors=True))


def blocks(folder: Path) -> None:
    """Ten minutes of two synthetic garments and two sensors, in blocks of 10 ms with no sockets."""
    study = _synthetic(folder, ["shank", "thigh"])
    for torque in ("hill", "fused"):
        print(f"`{torque}`")
        _time_blocks(study, torque)


def _time_blocks(study: Study, torque: str) -> None:
    model = study.fit(envelopes="auto", torque=torque)
    series = {name: s for name, (_, s) in causal.streams_of(study._session, "walk").items()}
    streams = [lsl.Described(name, s.rate_hz, s.channels, s.units) for name, s in series.items()]
    wearable = causal.wearable(model._fitted, default_folder(), None, {})
    emg, sensors, _ = wiring.connect(wearable.wanted, streams)
    rates_hz = [{name: streams[wire.stream].rate_hz for name, wire in wires.items()} for wires in (emg, sensors)]
    session = LiveSession(Parts(*wearable.build(*rates_hz), emg, sensors, streams), "same", None)
    taken_s, resident_mb = np.zeros(60_000), []
    with one_thread():
        for block in range(len(taken_s)):
            rows = [
                np.arange(int(block * s.rate_hz / 100), int((block + 1) * s.rate_hz / 100)) for s in series.values()
            ]
            pulled = {
                i: (s.data[r % len(s)], r / s.rate_hz)
                for i, (s, r) in enumerate(zip(series.values(), rows, strict=True))
            }
            start_s = time.perf_counter()
            session.advance(pulled, block / 100)
            taken_s[block] = time.perf_counter() - start_s
            resident_mb += [psutil.Process().memory_info().rss / 1e6] if block % 6000 == 5999 else []
    print("Median, 99% and longest block (ms):", (1000 * np.percentile(taken_s, [50, 99, 100])).round(2))
    by_minute_ms = 1000 * np.percentile(taken_s.reshape(10, -1), 99, axis=1)
    print("99% of each minute's blocks (ms):", by_minute_ms.round(2))
    print("Memory after each minute (MB):", np.round(resident_mb, 1))


def hour(folder: Path) -> None:
    """A synthetic walk on one garment, repeated."""
    _synthetic(folder, ["shank"]).fit(envelopes="auto", torque="fused").save(folder / "model")
    raw, table = read(folder / "walk_shank.poly5").analog, pd.read_csv(folder / "walk_imu.csv")
    assert raw is not None
    poly5.write(folder / "hour.poly5", replace(raw, data=np.tile(raw.data[: 18 * 2048].astype(np.float32), (200, 1))))
    table = pd.concat([table[: 18 * 200]] * 200).assign(**{table.columns[0]: np.arange(3600 * 200) / 200})
    table.to_csv(folder / "hour_imu.csv", index=False)
    trial = {"name": "hour", "use": "validate", "garment": {"shank": "hour.poly5"}, "imu": "hour_imu.csv"}
    (folder / "hour.toml").write_text(tomli_w.dumps({"garment": {"shank": {"layout": "shank-8x8"}}, "trial": [trial]}))
    seconds, peak = measure(["predict", "model", "hour.toml", "--out", "out"], str(folder))
    strides = pd.read_csv(folder / "out/hour/strides.csv")
    first, last = (part["ankle_min_nm"].median() for part in (strides[:300], strides[-300:]))
    print(
        f"An hour: {seconds:.0f} s, {peak / 1e9:.2f} GB, {len(strides)} strides.",
        f"Peak ankle torque {first:.1f} N·m at first, {last:.1f} at last.",
        f"The report has {(folder / 'out/report.html').stat().st_size / 1e6:.1f} MB.",
    )


if __name__ == "__main__":
    logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output
    parts = {part.__name__: part for part in (vermont, no_lab, clock, live, blocks, hour)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
