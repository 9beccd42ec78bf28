"""Semi-synthetic studies: a real study's envelopes spread over simulated garments, with its own motion and forces.

A muscle that was not recorded follows a neighbour. The seam is up to 35° round from its usual place, each muscle up to
15° more, the fat is 3 to 18 mm thick, and 30% of the legs are mirrored.
"""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from nmsgarment.calibration.intervals import noise_factors
from nmsgarment.errors import InputError
from nmsgarment.io import poly5
from nmsgarment.runtime.cache import default_folder
from nmsgarment.signals import TimeSeries
from nmsgarment.simulation import emg
from nmsgarment.simulation.person import PAIRED, Person, draw, unusual
from nmsgarment.simulation.study import put_on, write_setup, write_truth
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.reading import read_study
from nmsgarment.study.config.schema import IMU, TrialEntry, listed
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.session import Session
from nmsgarment.study.stages import envelopes as envelope_stage
from nmsgarment.study.stages.envelopes import EnvelopeModel

# A muscle that was not recorded follows the first of these that was, or else rests.
_FOLLOWS = {
    "TA": ["EHL"],
    "EHL": ["TA"],
    "PL": ["PB", "SOL"],
    "PB": ["PL", "SOL"],
    "GL": ["GM", "SOL"],
    "GM": ["GL", "SOL"],
    "SOL": ["GM", "GL"],
    "TP": ["SOL", "GM"],
    "ST": ["BF"],
    "BF": ["ST"],
    "VL": ["VM", "RF"],
    "RF": ["VL", "VM"],
    "VM": ["VL", "RF"],
    "VI": ["VL", "VM"],
    "GR": ["ST", "BF"],
}
_FOLLOWER_SD = 0.3
_TONE = 0.005
_DRIVE_WITHOUT_MVC = 0.4  # at an envelope's peak
_LEFT_SHARE = 0.3  # of the garments that are mirrored, whichever leg was recorded


def opened(study: Path, cache: Path | None) -> Session:
    """Open a session on a study file. Without a `cache`, the default folder is used."""
    return Session(Recordings(study, read_study(study, {})), cache or default_folder())


def write_garments(
    session: Session, folder: Path, seed: int, *, misplaced: float = 0.0, redonned: bool = False
) -> Path:
    """Write a copy of the session's study whose EMG comes from simulated garments, and return its study file.

    The seed alone decides the leg and its signals. A share of the pairs is `misplaced` by a column. If `redonned`,
    the garments are put on again for the validation trials.
    """
    recordings = session.recordings
    rng = np.random.default_rng(seed)
    source = _fitted_envelopes(session)
    person = unusual(draw(rng), rng, mirrored=rng.random() < _LEFT_SHARE)
    paired = _paired_muscles(source, recordings)
    donnings = {day: put_on(paired, rng, first=day == 1) for day in (1, 2)}
    has_mvc = any(entry.use == "mvc" for entry in recordings.config.trial)
    loudness = np.exp(rng.normal(0, 0.25, len(person.bellies))) * (1 if has_mvc else _DRIVE_WITHOUT_MVC)

    (folder / "truth").mkdir(parents=True, exist_ok=True)
    copies = _copy_mechanics(session, folder)
    trials = []
    for entry in recordings.config.trial:
        drive = _drive(_envelopes(session, source, entry), person, rng)
        write_truth(folder, entry.name, "drive", drive)
        day = 2 if redonned and entry.use == "validate" else 1
        from_zero = replace(drive, data=_TONE + loudness * drive.data, start_s=0.0)
        strikes_s = [time_s - drive.start_s for time_s in _strikes_s(session, entry) if time_s >= drive.start_s]
        files = {segment: f"{entry.name}_{segment}.poly5" for segment in paired}
        for segment, donning in donnings[day].items():
            volts = emg.garment(person, segment, donning, from_zero, strikes_s, rng)
            poly5.write(folder / files[segment], volts)
        offsets_s = dict.fromkeys(files, drive.start_s)
        imu_clock = recordings.clocks.of(entry, IMU) if entry.imu else None
        if imu_clock:
            offsets_s[IMU] = imu_clock.offset_s
        trials.append(_kept(entry, copies) | {"donning": day, "garment": files, "offset_s": offsets_s})

    off = _columns_off([muscle for muscles in paired.values() for muscle in muscles], misplaced, rng)
    garments = {}
    for segment, muscles in paired.items():
        donning = donnings[1][segment]
        pairs = {muscle: donning.pair_over(person.bellies[muscle], off.get(muscle, 0)) for muscle in muscles}
        garments[segment] = {"layout": f"{segment}-8x8", "pairs": pairs}
    worn = donnings if redonned else {1: donnings[1]}
    write_setup(folder, person, worn, columns_off=off)
    tables = {"synthetic": "emg", **_other_tables(session, copies), "garment": garments, "trial": trials}
    path = folder / "study.toml"
    path.write_text(tomli_w.dumps(tables), "utf-8")
    return path


def _paired_muscles(source: EnvelopeModel, recordings: Recordings) -> dict[str, list[str]]:
    """Return the recorded muscles that get a pair of electrodes, for each segment that has any."""
    paired = {}
    for segment, muscles in PAIRED.items():
        recorded = [muscle for muscle in muscles if muscle in source.muscles]
        if recorded:
            paired[segment] = recorded
    if not paired:
        remedy = f"Name its channels as {', '.join(m for muscles in PAIRED.values() for m in muscles)}."
        raise InputError("the study has no muscle that lies under a garment", remedy, recordings.study_path)
    return paired


def _fitted_envelopes(session: Session) -> EnvelopeModel:
    """Fit the study's own envelopes, from its bipolar EMG if it has any."""
    config = session.config
    model = envelope_stage.unfitted(config, BIPOLAR if config.bipolar else None)
    if model is None:
        raise InputError("the study has no EMG to spread", "Add [bipolar].", session.recordings.study_path)
    if any(entry.imu and entry.motion for entry in config.trial):
        session.align_wearables(session.skeleton)
    model.fit(session.recordings, session.config.trial, {}, seed=0)
    return model


def _envelopes(session: Session, source: EnvelopeModel, entry: TrialEntry) -> TimeSeries:
    """Return a trial's envelopes. What was not recorded, as in a dropout or another muscle's MVC, counts as rest."""
    series = session.envelopes(source, entry).series
    return replace(series, data=np.nan_to_num(series.data))


def _drive(envelopes: TimeSeries, person: Person, rng: np.random.Generator) -> TimeSeries:
    """Return a drive for every muscle of the leg: its own envelope, or a varied copy of the one that it follows."""
    varied = noise_factors((1, len(envelopes), len(person.bellies)), _FOLLOWER_SD, rng)[0]
    data = np.zeros_like(varied)
    for column, name in enumerate(person.bellies):
        if name in envelopes.channels:
            data[:, column] = envelopes[name]
            continue
        leaders = [other for other in _FOLLOWS[name] if other in envelopes.channels]
        if leaders:
            data[:, column] = envelopes[leaders[0]] * varied[:, column]
    return replace(envelopes, data=data, channels=tuple(person.bellies), unit="")


def _strikes_s(session: Session, entry: TrialEntry) -> Sequence[float]:
    """Return a trial's foot strikes, from its motion or else as the study file states them."""
    if entry.motion and entry.use != "mvc":
        return session.mechanics(session.skeleton, entry).strikes_s
    return entry.foot_strikes_s or []


def _columns_off(muscles: list[str], share: float, rng: np.random.Generator) -> dict[str, int]:
    """Choose a share of the muscles, and draw for each whether its pair is off by -1 or 1 columns."""
    chosen = rng.permutation(muscles)[: round(share * len(muscles))].tolist()
    return {muscle: int(rng.choice([-1, 1])) for muscle in chosen}


def _copy_mechanics(session: Session, folder: Path) -> dict[str, str]:
    """Copy the study's files of motion, forces and models into recorded/. Return each one's new name by its old."""
    recordings = session.recordings
    subject = session.config.subject
    names = [subject.static, subject.model, *listed(subject.static_imu)] if subject else []
    names += [name for entry in recordings.config.trial for name in entry.files_of(IMU)]
    names += [name for entry in recordings.config.trial for name in (entry.motion, entry.forces, entry.reference)]
    copies: dict[str, str] = {}
    (folder / "recorded").mkdir(exist_ok=True)
    for number, name in enumerate(dict.fromkeys(filter(None, names)), 1):
        copies[name] = f"recorded/{number}-{recordings.require(name).name}"
        shutil.copyfile(recordings.path(name), folder / copies[name])
    return copies


def _kept(entry: TrialEntry, copies: dict[str, str]) -> dict[str, Any]:
    """Return a trial's table without its EMG, and with the names of the copied files."""
    table = entry.model_dump(exclude={"emg", "garment", "offset_s", "donning"}, exclude_defaults=True)
    return _renamed(table, ("motion", "forces", "reference", "imu"), copies)


def _renamed(table: dict[str, Any], keys: Sequence[str], copies: dict[str, str]) -> dict[str, Any]:
    """Return the table with the copies' names under those `keys`, each of which holds one file or a list."""
    renamed = dict(table)
    for key in keys:
        if key in table:
            old = table[key]
            renamed[key] = copies[old] if isinstance(old, str) else [copies[name] for name in old]
    return renamed


def _other_tables(session: Session, copies: dict[str, str]) -> dict[str, Any]:
    """Return [subject], [markers], [imu] and [files] for the new study, as far as the old one states them."""
    tables = session.config.model_dump(include={"subject", "markers", "imu"}, exclude_defaults=True)
    if tables.get("subject"):
        tables["subject"] = _renamed(tables["subject"], ("static", "static_imu", "model"), copies)
    for old, new in copies.items():
        options = session.recordings.options(old).model_dump(exclude_defaults=True)
        if options:
            tables.setdefault("files", {})[new] = options
    return tables
