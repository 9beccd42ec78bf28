"""Synthetic studies, written as the files that a lab would have, with the truth beside them."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.io import c3d, poly5, storage
from nmsgarment.signals import TimeSeries
from nmsgarment.simulation import emg, inertial, movement, muscles
from nmsgarment.simulation.person import AVERAGE, PAIRED, Person, draw
from nmsgarment.simulation.tasks import LOADED_WALK, MVC, TASKS, USUAL_TASKS

_FRAMES_PER_MARKER = 10
_TRUTH_RATE_HZ = 200
_CONTACT_N = 20  # of vertical force, above which a foot is on the belt
_TO_LAB = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])  # the lab has z up, and the subject walks along y
_BELTS_M = np.array([[[1, 0, z + 0.5], [-1, 0, z + 0.5], [-1, 0, z], [1, 0, z]] for z in (0, -0.5)])


@dataclass(frozen=True)
class Planned:
    """One trial of a synthetic study. The garments are put on anew on each day.

    `carried` is a load in body weights, in place of the task's own.
    """

    name: str
    task: str
    use: str
    seconds: float
    day: int = 1
    carried: float | None = None


def write_demo(folder: Path) -> Path:
    """Write three short walks of the average person. Return the study file, which has a twin without `pairs`.

    In the held-out walk they carry a load, which the joint angles do not show.
    """
    plan = [Planned("walk1", "walk", "calibrate", 4), Planned("walk2", "walk", "calibrate", 4)]
    plan.append(Planned("walk3", LOADED_WALK, "validate", 4))
    path = write_study(folder / "demo.toml", AVERAGE, plan, np.random.default_rng(0))
    path.with_name("no-pairs.toml").write_text(re.sub(r"pairs = .*\n", "", path.read_text("utf-8")), "utf-8")
    return path


def write_subject(
    folder: Path,
    seed: int,
    plan: Sequence[Planned],
    *,
    impaired: bool = False,
    marker_rate_hz: int = 60,
    segments: Sequence[str] = tuple(PAIRED),
    sensors: bool = False,
) -> Path:
    """Draw a person from the seed alone, write their study as `write_study` does, and return the study file."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    person = draw(rng, impaired=impaired)
    return write_study(folder / "study.toml", person, plan, rng, marker_rate_hz, segments, sensors=sensors)


def protocol(tasks: Sequence[str], days: int, seconds: float, carried: float | None = None) -> list[Planned]:
    """Plan a trial of each task on each day.

    Day 1's plain walks calibrate, or its first task if it has none. The first of those is done again to validate, and
    all other trials validate too. An MVC is done on day 1 only. `carried` is the loaded walk's load in body weights.
    """
    valid = [*TASKS, MVC]
    for task in tasks:
        if task not in valid:
            raise InputError(f"there is no task '{task}'", suggest(task, valid))
    moving = [task for task in dict.fromkeys(tasks) if task != MVC]
    if not moving:
        raise InputError("an MVC alone is no study", "Add a task with movement, such as walk.")
    calibrating = [task for task in moving if "walk" in task and task in USUAL_TASKS] or moving[:1]
    plan = [Planned("day1-mvc", MVC, "mvc", max(seconds, 10))] if MVC in tasks else []
    plan += [Planned(f"day1-{task}", task, "calibrate", seconds) for task in calibrating]
    plan.append(Planned(f"day1-{calibrating[0]}-again", calibrating[0], "validate", seconds))
    for day in range(1, days + 1):
        for task in moving:
            if day > 1 or task not in calibrating:
                plan.append(Planned(f"day{day}-{task}", task, "validate", seconds, day))
    return [replace(trial, carried=carried) if trial.task == LOADED_WALK else trial for trial in plan]


def write_study(
    path: Path,
    person: Person,
    plan: Sequence[Planned],
    rng: np.random.Generator,
    marker_rate_hz: int = 60,
    segments: Sequence[str] = tuple(PAIRED),
    *,
    sensors: bool = False,
) -> Path:
    """Write the study file at `path`, with the planned trials' recordings and their truth beside it. Return `path`.

    Each of the `segments` wears a garment. With `sensors`, inertial sensors record too.
    """
    (path.parent / "truth").mkdir(exist_ok=True)
    days = range(1, max(trial.day for trial in plan) + 1)
    donnings = {day: put_on(segments, rng, first=day == 1) for day in days}
    standing = _markers(movement.stand(person, marker_rate_hz * _FRAMES_PER_MARKER), marker_rate_hz, rng)
    c3d.write(path.with_name("static.c3d"), standing, None, None)
    lines = ["synthetic = true", "", "[subject]", f"mass_kg = {person.mass_kg}", 'side = "right"']
    lines.append('static = "static.c3d"')
    (imu_rng,) = rng.spawn(1)  # so that the sensors change nothing else that the seed decides
    mountings = {day: inertial.strapped_on(imu_rng) for day in days}
    if sensors:
        inertial.write(path.with_name("static_imu.csv"), inertial.standing(400), 200, mountings[1], imu_rng)
        lines.append('static_imu = "static_imu.csv"')
    for segment in segments:
        donning = donnings[1][segment]
        pairs = ", ".join(f"{name} = {donning.pair_over(person.bellies[name])}" for name in PAIRED[segment])
        lines += ["", f"[garment.{segment}]", f'layout = "{segment}-8x8"', f"pairs = {{ {pairs} }}"]
    for trial in plan:
        of_trial, moved = _write_trial(path.parent, person, trial, donnings[trial.day], marker_rate_hz, rng)
        lines += ["", "[[trial]]", *of_trial]
        if sensors and moved:
            name = f"{trial.name}_imu.csv"
            rate_hz = marker_rate_hz * _FRAMES_PER_MARKER
            inertial.write(path.with_name(name), moved.segments, rate_hz, mountings[trial.day], imu_rng)
            lines.append(f'imu = "{name}"')
    write_setup(path.parent, person, donnings)
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return path


def put_on(segments: Iterable[str], rng: np.random.Generator, *, first: bool) -> dict[str, emg.Donning]:
    """Draw how each segment's garment sits on one day."""
    return {segment: emg.Donning.draw(rng, first=first) for segment in segments}


def write_setup(folder: Path, person: Person, donnings: dict[int, dict[str, emg.Donning]], **more: object) -> None:
    """Write truth/truth.json, with the person, the donnings by day and segment, and any `more` entries."""
    days = {}
    for day, by_segment in donnings.items():
        days[day] = {segment: asdict(donning) for segment, donning in by_segment.items()}
    known = {"person": asdict(person), "days": days, **more}
    (folder / "truth/truth.json").write_text(json.dumps(known, indent=1, default=np.ndarray.tolist), "utf-8")


def _write_trial(
    folder: Path,
    person: Person,
    trial: Planned,
    donnings: dict[str, emg.Donning],
    marker_rate_hz: int,
    rng: np.random.Generator,
) -> tuple[list[str], movement.Movement | None]:
    """Write one trial's recordings and truth. Return its lines in the study file, and its movement if it has any."""
    rate_hz = marker_rate_hz * _FRAMES_PER_MARKER
    time_s = np.arange(round(trial.seconds * marker_rate_hz) * _FRAMES_PER_MARKER) / rate_hz
    lines = [f'name = "{trial.name}"', f'use = "{trial.use}"']
    drive = TimeSeries(data=muscles.maximal_efforts(person, time_s), channels=tuple(person.bellies), rate_hz=rate_hz)
    strikes_s = []
    truths = {}
    moved = None
    if trial.task != MVC:
        task = TASKS[trial.task]
        if trial.carried is not None:
            task = replace(task, carried=trial.carried)
        moved = movement.move(person, task, time_s, rng)
        strikes_s = _right_strikes_s(moved)
        _write_motion(folder / f"{trial.name}.c3d", moved, marker_rate_hz, rng)
        active, force_n = muscles.activations(person, task, moved, rng)
        drive = replace(drive, data=muscles.drive(person, active, time_s))
        truths["joints"] = _true_joints(moved, rate_hz)
        truths["forces"] = replace(drive, data=force_n)
        lines.append(f'motion = "{trial.name}.c3d"')
        if not task.stance:
            lines.append("ground_contact = false")
        if task.resisted:  # which no plate measures
            name = f"{trial.name}_dynamometer.sto"
            torques = truths["joints"].select(truths["joints"].channels[:2])
            storage.write(folder / name, torques.resample(_TRUTH_RATE_HZ))
            lines.append(f'reference = "{name}"')
    truths["drive"] = drive
    for kind, series in truths.items():
        write_truth(folder, trial.name, kind, series.resample(_TRUTH_RATE_HZ))
    for segment, donning in donnings.items():
        volts = emg.garment(person, segment, donning, drive, strikes_s, rng)
        poly5.write(folder / f"{trial.name}_{segment}.poly5", volts)
    if trial.day > 1:
        lines.append(f"donning = {trial.day}")
    files = ", ".join(f'{segment} = "{trial.name}_{segment}.poly5"' for segment in donnings)
    lines.append(f"garment = {{ {files} }}")
    return lines, moved


def _right_strikes_s(moved: movement.Movement) -> list[float]:
    """Find when the right foot lands on its belt."""
    upward_n = moved.wrenches[:, 0, 1]
    in_contact = upward_n > _CONTACT_N
    return moved.time_s[1:][in_contact[1:] & ~in_contact[:-1]].tolist()


def _write_motion(path: Path, moved: movement.Movement, marker_rate_hz: int, rng: np.random.Generator) -> None:
    """Write the markers and the belts' forces as a C3D file, in the lab's axes."""
    in_lab = (moved.wrenches.reshape(-1, 3) @ _TO_LAB.T).reshape(moved.wrenches.shape)
    forces = TimeSeries(data=in_lab, channels=("right", "left"), rate_hz=marker_rate_hz * _FRAMES_PER_MARKER)
    markers = _markers(moved.markers_m, marker_rate_hz, rng)
    c3d.write(path, markers, forces, _BELTS_M @ _TO_LAB.T)


def _true_joints(moved: movement.Movement, rate_hz: float) -> TimeSeries:
    """Return the right leg's torques and angles, with OpenSim's names and signs, and its phase."""
    joints = {
        "ankle_angle_r_moment": -moved.ankle_nm,
        "knee_angle_r_moment": moved.knee_nm,
        "ankle_angle_r": np.degrees(moved.ankle_rad),
        "knee_angle_r": -np.degrees(moved.knee_rad),
        "phase": moved.phase,
    }
    return TimeSeries(data=np.column_stack(list(joints.values())), channels=tuple(joints), rate_hz=rate_hz)


def write_truth(folder: Path, trial: str, kind: str, series: TimeSeries) -> None:
    """Write one kind of a trial's true values, such as its "drive", as a CSV file in truth/."""
    table = series.to_dataframe().rename_axis("time")
    table.to_csv(folder / "truth" / f"{trial}_true_{kind}.csv", float_format="%.8g")


def _markers(positions_m: dict[str, np.ndarray], rate_hz: int, rng: np.random.Generator) -> TimeSeries:
    """Return the markers as cameras would record them: at their own rate, in the lab's axes and with noise."""
    frames_m = np.stack(list(positions_m.values()), axis=1)[::_FRAMES_PER_MARKER] @ _TO_LAB.T
    noisy_m = frames_m + rng.normal(0, 0.0005, frames_m.shape)
    return TimeSeries(data=noisy_m, channels=tuple(positions_m), rate_hz=rate_hz, unit="m")
