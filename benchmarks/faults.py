"""Faults put into recordings, and the warnings on unchanged ones: python benchmarks/faults.py injected|alarms [SEED]"""

import logging
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import injected as faults
import numpy as np
import pandas as pd
import wearables
from accuracy import DATA

from nmsgarment import InputError, Model, Result, Study, TimeSeries, read
from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.notes import WARNING
from nmsgarment.simulation.study import Planned, write_subject

HARMFUL = 0.1  # of the torque's peak
OF_CLOCKS = ("emg-latency", "emg-drift")
# The limits were set on these people's unchanged recordings.
SET_ON = re.compile(r"20140(01|07|15|19|25)|vermont|twente|perth|dynamometer|seated[34]")


@dataclass
class Bench:
    """A calibrated model, and one held-out trial in memory. `kinds` has the faults for each of its series."""

    name: str
    model: Model
    trial: dict[str, Any]
    tables: dict[str, Any]
    kinds: dict[str, Mapping[str, faults.Fault]]
    draws: int

    def predicted(self, **changed: Any) -> Result | InputError:
        trial = {"name": "tried", "use": "validate"} | self.trial | changed
        if "garment" in trial:
            trial["garment"] = {"shank": trial["garment"]}
        try:
            study = Study.from_data([trial], **self.tables)
            return self.model.predict(study.trial("tried"))
        except InputError as error:
            return error


def subject_of(study: Study) -> dict[str, Any]:
    return study._session.config.model_dump(include={"subject": {"side", "mass_kg"}})["subject"]


def bipolar(name: str, path: Path, draws: int, kinds: Mapping[str, faults.Fault], emg: str, **trial: Any) -> Bench:
    study = Study.from_file(path)
    channels = study._session.config.bipolar
    analog = read(path.parent / emg).analogs[0].select(list(channels.values()))
    analog = replace(analog, channels=tuple(channels)).crop(*trial.get("window_s", (-np.inf, np.inf)))
    tables = {"subject": subject_of(study), "bipolar": {muscle: muscle for muscle in channels}}
    of_sensors = {"imu": faults.OF_A_SENSOR} if "imu" in trial else {}
    return Bench(name, study.fit(torque="hill"), trial | {"emg": analog}, tables, {"emg": kinds} | of_sensors, draws)


def bench(name: str, folder: Path) -> Bench:
    usual = faults.OF_A_CHANNEL | faults.SWAPPED | faults.OF_THE_CLOCK
    if name == "Vermont":
        imu = read(DATA / "vermont/treadmill_walk_imu.csv").analog
        return bipolar(
            name, DATA / "vermont/wearables.toml", 12, usual | faults.DRIFT, "treadmill_walk_emg.csv", imu=imu
        )
    if name == "Twente":  # which has envelopes, and they cannot clip
        kinds = {kind: fault for kind, fault in (usual | faults.DRIFT).items() if kind != "Clipping"}
        trial = {"motion": read(DATA / "twente/walk45/ik.sto").analog, "window_s": (15, 45)}
        return bipolar(name, DATA / "twente/walk.toml", 8, kinds, "walk45/emgFilt.sto", **trial)
    if name.startswith("Garment"):
        plan = [Planned("first", "walk", "calibrate", 8), Planned("walk", "walk", "validate", 12)]
        study = Study.from_file(write_subject(folder, 0, plan, segments=["shank"]))
        garment = study._session.config.garment["shank"]
        trial = {"motion": read(folder / "walk.c3d").markers, "garment": study.trial("walk").emg("shank")}
        tables = {"subject": subject_of(study), "garment": {"shank": garment.model_dump()}}
        paired = [str(number) for pair in garment.pairs.values() for number in pair]
        kinds = {kind: partial(in_electrodes, fault, paired) for kind, fault in faults.OF_A_CHANNEL.items()}
        model = study.fit(envelopes=name.split()[1], torque="hill")
        return Bench(name, model, trial, tables, {"garment": kinds | faults.OF_THE_CLOCK | faults.FLIPPED}, 3)
    path = DATA / "schreiber" / name / "study.toml"
    file = Study.from_file(path)._session.config.trial[1].motion or ""
    return bipolar("Schreiber", path, 2, usual, file, motion=read(path.parent / file).markers)


def in_electrodes(
    fault: faults.Fault, among: list[str], series: TimeSeries, rng: np.random.Generator
) -> faults.Injected:
    """Put a fault into one of these electrodes. Those of the pairs matter most."""
    found = fault(series.select(among), rng)
    data = series.data.copy()
    data[:, [series.channels.index(name) for name in among]] = found.series.data
    return replace(found, series=replace(series, data=data), signals=(f"shank {found.signals[0]}",))


@contextmanager
def unwatched() -> Iterator[None]:
    """Switch the checks off, to see what a fault does without them."""
    replaced = {
        "monitor.emg.faults_of": lambda blocks, _: replace(blocks, data=np.zeros(blocks.data.shape[:2], np.int8)),
        "torque.estimation.pattern_of": lambda _: None,
        "inertial.sensors.stuck": lambda samples, _: np.zeros(len(samples), bool),
        "inertial.model.InertialModel.slip_watch": lambda *_: None,
        "garment.locate.best_flip": lambda *_: "",
    }
    with ExitStack() as stack:
        for name, stand_in in replaced.items():
            stack.enter_context(patch(f"nmsgarment.{name}", stand_in))
        yield


def moved(result: Result | InputError, clean: Result, span_s: tuple[float, float]) -> tuple[float, float]:
    """The RMS and the largest change of the worse joint in that time, over its peak. Infinite with no estimate."""
    assert clean.torque
    during = clean.torque.crop(*span_s)
    if isinstance(result, InputError) or not result.torque or not len(during):
        return np.inf, np.inf
    shares = np.abs(result.torque.at(during.time_s) - during.data) / np.nanmax(np.abs(clean.torque.data), axis=0)
    shares = shares[np.isfinite(shares).all(axis=1)]
    if len(shares) < 0.3 * len(during):
        return np.inf, np.inf
    return float(np.sqrt(np.mean(shares**2, axis=0)).max()), float(shares.max())


def is_named(result: Result | InputError, clean: Result, signals: tuple[str, ...]) -> bool:
    if isinstance(result, InputError):
        return all(signal in result.cause for signal in signals)
    new = [note for note in result.typed_notes if note.severity == WARNING and note not in clean.typed_notes]
    if signals == (faults.CLOCK,):
        return any(note.code in OF_CLOCKS for note in new)
    named = {signal for note in new for signal in note.signals}
    named |= {f"{name} {number}" for name, bad in result.bad_electrodes.items() for number in bad}
    return bool(named & set(signals))


def tried(name: str, seed: int) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        found = bench(name, Path(folder))
        clean, rows = found.predicted(), []
        assert isinstance(clean, Result), clean
        rng = np.random.default_rng([seed, *name.encode()])
        for key, kinds in found.kinds.items():
            for kind, fault in [item for item in kinds.items() for _ in range(found.draws)]:
                put = fault(found.trial[key], rng)
                changed = {key: put.series, "donning": 1 + (kind in faults.FLIPPED)}
                with unwatched():
                    rms, most = moved(found.predicted(**changed), clean, put.span_s)
                if most > HARMFUL:
                    result = found.predicted(**changed)
                    left, most_left = moved(result, clean, put.span_s)
                    named = is_named(result, clean, put.signals)
                    outcome = {"rms": rms, "caught": named or left < HARMFUL, "at_most": named or most_left < HARMFUL}
                else:
                    outcome = {"rms": 0.0, "caught": True, "at_most": True}
                what = {"signals": put.signals, "size": put.size, "span_s": np.round(put.span_s, 1), "most": most}
                rows.append({"data": found.name.split()[0], "of": name, "kind": kind} | what | outcome)
    return rows


def injected(seed: int = 0) -> None:
    people = sorted(path.name for path in (DATA / "schreiber").iterdir() if path.is_dir())
    names = ["Vermont", "Twente", "Garment pairs", "Garment auto", *people]
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame([row for rows in pool.map(partial(tried, seed=seed), names) for row in rows])
    harmful = table[table["rms"] > HARMFUL]
    columns = list(dict.fromkeys(table["data"]))
    print(f"| Fault | {' | '.join(columns)} | All |\n{'|---' * (len(columns) + 2)}|")
    for kind, rows in [*harmful.groupby("kind", sort=False), ("All", harmful)]:
        parts = [*(rows[rows["data"] == data] for data in columns), rows]
        print(
            f"| {kind} | {' | '.join(f'{part.caught.sum()} of {len(part)}' if len(part) else '' for part in parts)} |"
        )
    print(f"\n{len(table)} faults. Of the harmful ones, {harmful['caught'].mean():.1%} are named or corrected.")
    at_most = table[table["most"] > HARMFUL]["at_most"]
    print(f"Of the {len(at_most)} that move any one frame so far, {at_most.mean():.1%} are.\n\nMissed:")
    print(harmful[~harmful["caught"]].drop(columns=["data", "caught", "at_most"]).round(2).to_string())


def warnings_on(path: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        study = wearables.variant(Path(folder), {}) if path.name == "wearables.toml" else path
        results = Study.from_file(study).run(Path(folder) / "out")
    half = "set" if SET_ON.search(str(path)) else "counted"
    notes = [note for note in grouped_notes(results) if note.severity == WARNING]
    return [f"{half} | {path.relative_to(DATA)} | {note.code} | {note.message}" for note in notes]


def alarms() -> None:
    with ProcessPoolExecutor(2) as pool:
        for lines in pool.map(warnings_on, sorted(DATA.glob("**/*.toml"))):
            print(*lines, sep="\n", end="\n" * bool(lines), flush=True)


if __name__ == "__main__":
    logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output
    if sys.argv[1] == "injected":
        injected(*map(int, sys.argv[2:]))
    else:
        alarms()
