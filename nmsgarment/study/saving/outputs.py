"""The results folder."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nmsgarment.analysis import curves
from nmsgarment.analysis.outputs import output_named, output_names
from nmsgarment.evaluation.changes import excitation_changes, motion_cost
from nmsgarment.evaluation.notes import note_table
from nmsgarment.evaluation.outcomes import (
    CURVES_CSV,
    DIGITS,
    FIGURES,
    FIGURES_FOLDER,
    OUTCOMES_CSV,
    with_symmetry,
)
from nmsgarment.evaluation.result import TRACKING, Result, scores
from nmsgarment.io import storage
from nmsgarment.io.spreadsheet import joined, write_csv
from nmsgarment.plotting import vector_files
from nmsgarment.report import both_legs, page
from nmsgarment.report.content import StudyContent
from nmsgarment.runtime.files import staged
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate, known_stems
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.skeleton.scene import Scene
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.saving import handover, models
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.mechanics import Mechanics

_PREDICTED = "<!-- written by predict -->"
_BESIDE_A_RUN = "predicted.html"
# A prediction into the folder of a run keeps these.
_OF_THE_RUN = {name: f"run_{name}" for name in ("metrics.csv", "notes.csv", OUTCOMES_CSV, CURVES_CSV)}
_MOST_CURVES = 50  # strides of one trial in curves.csv, in which an hour would otherwise take 600 MB
_TRACKED = "Tracking of inverse dynamics, not a prediction"
_WITHOUT_MOTION, _STRIDES = "torques_without_motion.sto", "strides.csv"


@dataclass(frozen=True)
class Findings:
    """What predicting a whole study has given.

    Attributes
    ----------
    skeleton : Skeleton or None
        The model's, with this study's markers.
    results : list of Result
    without_motion : list of Result
        The trials with markers once more, from their sensors or their EMG alone.
    scenes : dict of str to Scene
        By trial, also of those that are left out.
    mechanics : dict of str to Mechanics
        Of each result that has markers or joint angles, by trial.
    """

    skeleton: Skeleton | None
    results: list[Result]
    without_motion: list[Result]
    scenes: dict[str, Scene]
    mechanics: dict[str, Mechanics]


def write(out: Path, model: FittedModel, recordings: Recordings, found: Findings, *, save_model: bool) -> None:
    """Write the tables, the report and perhaps the model. What an earlier run left of them is replaced or removed."""
    content = _content(model, recordings.subject_name, found)
    optional = {
        "parameters.csv": model.parameters(),
        "excitation_changes.csv": excitation_changes(found.results),
        "without_motion.csv": content.motion_cost,
    }
    from_wearables = {result.name: result.torque for result in found.without_motion}
    files = _files_of_a_trial(found.skeleton)
    disabled = found.skeleton.disabled_muscles if found.skeleton else []
    trials = [entry.name for entry in recordings.config.trial if entry.is_estimated]
    outdated = [*optional, *(f"{trial}/{file}" for trial in trials for file in files), *handover.files(trials)]
    outdated += [OUTCOMES_CSV, CURVES_CSV, *vector_files.saved_in(out, FIGURES, FIGURES_FOLDER)]
    if save_model:
        outdated += ["model/scaled.osim", _BESIDE_A_RUN, *_OF_THE_RUN.values()]
    with staged(out, inputs=recordings.paths(), outdated=outdated) as staging:
        for name, table in optional.items():
            if len(table):
                write_csv(staging / name, table)
        for result in found.results:
            worn, strides = from_wearables.get(result.name), content.strides[result.name]
            _write_trial(staging / result.name, result, worn, strides, disabled)
        if found.skeleton:
            handover.write(staging, found.skeleton, content.muscles, found.mechanics)
            _write_outcomes(staging, content.outcomes, found.results)
        write_csv(staging / "metrics.csv", content.scores)
        write_csv(staging / "notes.csv", note_table(found.results))
        if save_model:
            (staging / "report.html").write_text(page.render(content), "utf-8")
            models.write(staging / "model", model)
        else:
            report = report_of_prediction(out)
            (staging / report.name).write_text(page.render(content) + _PREDICTED, "utf-8")
            for name, kept in _OF_THE_RUN.items():
                if report.name == _BESIDE_A_RUN and not report.exists() and (out / name).is_file():
                    shutil.copyfile(out / name, staging / kept)


def report_of_prediction(out: Path) -> Path:
    """Return where `predict` writes its report. In the folder of a run, the calibration's report stays."""
    report = out / "report.html"
    is_of_a_run = (out / "model").is_dir() and report.is_file() and _PREDICTED.encode() not in report.read_bytes()
    return out / _BESIDE_A_RUN if is_of_a_run else report


def write_both(out: Path, legs: Sequence[Recordings], results: Mapping[str, list[Result]]) -> None:
    """Write the scores, the notes, the outcomes and the page of a study of both legs. `results` are by side."""
    of_both = [result for of_leg in results.values() for result in of_leg]
    outcomes = with_symmetry(_outcomes(of_both))
    inputs = [path for recordings in legs for path in recordings.paths()]
    with staged(out, inputs=inputs, outdated=vector_files.saved_in(out, FIGURES, FIGURES_FOLDER)) as staging:
        _write_outcomes(staging, outcomes, of_both)
        for name, table_of in (("metrics.csv", scores), ("notes.csv", note_table)):
            tables = [table_of(of_leg).assign(side=side) for side, of_leg in results.items()]
            write_csv(staging / name, pd.concat([table for table in tables if len(table)] or tables[:1]))
        (staging / "report.html").write_text(both_legs.render(results, outcomes), "utf-8")


def _outcomes(results: Sequence[Result]) -> pd.DataFrame:
    return joined([result.outcomes() for result in results], curves.OUTCOME_COLUMNS)


def _write_outcomes(folder: Path, outcomes: pd.DataFrame, results: Sequence[Result]) -> None:
    """Write outcomes.csv and curves.csv."""
    write_csv(folder / OUTCOMES_CSV, outcomes, DIGITS)
    by_trial = [curves.table(result, _MOST_CURVES) for result in results]
    write_csv(folder / CURVES_CSV, joined(by_trial, curves.CURVE_COLUMNS), DIGITS)


def _write_trial(
    folder: Path, result: Result, without_motion: TimeSeries | None, strides: pd.DataFrame, disabled: Sequence[str]
) -> None:
    """Write every output that the trial has, and that has a file in the table of outputs.

    The `disabled` muscles are listed among the forces, with 0 N.
    """
    folder.mkdir()
    for name in output_names():
        file = output_named(name).file
        if not file:
            continue
        series = getattr(result, name)
        if series is None:
            continue
        if name == "muscle_forces":
            zeros = np.zeros((len(series), len(disabled)))
            series = replace(series, data=np.hstack([series.data, zeros]), channels=(*series.channels, *disabled))
        if "{joint}" in file:
            for index, joint in enumerate(result.coordinates):
                storage.write(folder / file.format(joint=joint.name), replace(series, data=series.data[..., index]))
        else:
            is_tracked = name == "torque" and result.use == TRACKING
            storage.write(folder / file, series, _TRACKED if is_tracked else None)
    if without_motion:
        storage.write(folder / _WITHOUT_MOTION, without_motion)
    if len(strides):
        write_csv(folder / _STRIDES, strides)


def _files_of_a_trial(skeleton: Skeleton | None) -> set[str]:
    """Name every file that a trial may have had in an earlier run, on either leg."""
    stems = [*known_stems(), *(skeleton.stems if skeleton else ())]
    joints = [Coordinate(stem, side).name for stem in stems for side in SIDES]
    patterns = filter(None, (output_named(name).file for name in output_names()))
    return {_WITHOUT_MOTION, _STRIDES} | {pattern.format(joint=joint) for pattern in patterns for joint in joints}


def _content(model: FittedModel, title: str, found: Findings) -> StudyContent:
    """Gather what the report shows."""
    manifest, results = model.manifest, found.results
    return StudyContent(
        title=title,
        skeleton=found.skeleton,
        trials=results,
        scores=scores(results),
        drive=manifest.drive,
        garments=manifest.sources.garments if manifest.sources else {},
        sites=model.sites(),
        fitted=model.fitted(),
        muscles=model.torque.calibrated_muscles() if model.torque else (),
        undetermined_muscles=model.torque.undetermined_muscles() if model.torque else [],
        without_motion=found.without_motion,
        motion_cost=motion_cost(results, found.without_motion),
        strides={result.name: result.strides() for result in results},
        outcomes=_outcomes(results),
        scenes=found.scenes,
        settings=_settings(model),
    )


def _settings(model: FittedModel) -> dict[str, str]:
    """Describe the model's main settings for the report, by heading."""
    manifest = model.manifest
    hill = manifest.methods.hill
    settings = {"Written by": manifest.written_by, "Seed": str(manifest.seed)}
    if manifest.sources:
        settings["Envelopes"] = f"{manifest.sources.method}, EMG preset {manifest.sources.emg_settings.preset}"
    if model.torque:
        settings["Torque"] = str(manifest.torque_method)
        if model.fitted():
            settings["Muscles"] = f"preset {hill.preset}, {hill.tendon} tendon"
        settings |= model.torque.described()
    if manifest.angles:
        settings["Angles from EMG"] = manifest.angles.network
    if manifest.inertial_segments:
        settings["Inertial sensors"] = ", ".join(manifest.inertial_segments)
    return settings
