"""The results folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nmsgarment.evaluation.changes import excitation_changes, motion_cost
from nmsgarment.evaluation.notes import note_table
from nmsgarment.evaluation.result import TRACKING, Result, scores
from nmsgarment.io import storage
from nmsgarment.io.spreadsheet import write_csv
from nmsgarment.report import page
from nmsgarment.report.content import StudyContent
from nmsgarment.runtime.files import staged
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import USUAL, Coordinate
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.saving import models
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.session import Session

_TRACKED = "Tracking of inverse dynamics, not a prediction"
_WITHOUT_MOTION, _STRIDES = "torques_without_motion.sto", "strides.csv"


def write(
    out: Path,
    model: FittedModel,
    session: Session,
    skeleton: Skeleton | None,
    results: Sequence[Result],
    without_motion: Sequence[Result],
    *,
    save_model: bool,
) -> None:
    """`skeleton` is the model's, with this study's markers."""
    manifest, recordings = model.manifest, session.recordings
    content = StudyContent(
        title=recordings.study_path.stem,
        skeleton=skeleton,
        trials=list(results),
        scores=scores(results),
        drive=manifest.drive,
        garments=manifest.sources.garments if manifest.sources else {},
        sites=model.sites(),
        fitted=model.fitted(),
        muscles=model.torque.calibrated_muscles() if model.torque else (),
        undetermined_muscles=model.torque.undetermined_muscles() if model.torque else [],
        without_motion=list(without_motion),
        motion_cost=motion_cost(results, without_motion),
        strides={result.name: result.strides() for result in results},
        scenes=session.scenes(skeleton) if skeleton else {},
        settings=_settings(model),
    )
    summaries = {
        "parameters.csv": model.parameters(),
        "excitation_changes.csv": excitation_changes(results),
        "without_motion.csv": content.motion_cost,
    }
    from_emg = {result.name: result.torque for result in without_motion}
    by_trial = {r.name: _tables(r, skeleton) | {_WITHOUT_MOTION: from_emg.get(r.name)} for r in results}
    files = [*by_trial[results[0].name], _STRIDES]
    outdated = [*summaries, *(f"{name}/{file}" for name in (*by_trial, *recordings.left_out) for file in files)]
    outdated += ["model/scaled.osim"] if save_model else []
    with staged(out, inputs=recordings.paths(), outdated=outdated) as staging:
        for name, table in summaries.items():
            if len(table):
                write_csv(staging / name, table)
        for result in results:
            _write_trial(staging / result.name, by_trial[result.name], tracked=result.use == TRACKING)
            if len(content.strides[result.name]):
                write_csv(staging / result.name / _STRIDES, content.strides[result.name])
        write_csv(staging / "metrics.csv", content.scores)
        write_csv(staging / "notes.csv", note_table(results))
        (staging / "report.html").write_text(page.render(content), "utf-8")
        if save_model:
            models.write(staging / "model", model)


def _write_trial(folder: Path, tables: dict[str, TimeSeries | None], *, tracked: bool) -> None:
    folder.mkdir()
    for name, series in tables.items():
        if series is not None:
            storage.write(folder / name, series, _TRACKED if tracked and name == "torques.sto" else None)


def _settings(model: FittedModel) -> dict[str, str]:
    manifest, hill = model.manifest, model.manifest.methods.hill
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


def _tables(result: Result, skeleton: Skeleton | None) -> dict[str, TimeSeries | None]:
    """Every file that a trial may have, so that none of an earlier run stays."""
    tables = {
        "torques.sto": result.torque,
        "torque_margins.sto": result.torque_margin,
        "torque_remainder.sto": result.remainder,
        "calibration_distance.sto": result.calibration_distance,
        "muscle_force_margins.sto": result.muscle_force_margins,
        "excitations.sto": result.excitations,
        "inverse_dynamics.sto": result.reference,
        "envelopes.sto": result.envelopes,
        "kinematics.mot": result.kinematics,
        "activations.sto": result.activations,
        "muscle_forces.sto": result.muscle_forces,
        "lengths.sto": result.lengths,
    }
    tables |= {
        f"moment_arms_{joint}.sto": None for joint in (Coordinate(stem, side).name for side in SIDES for stem in USUAL)
    }
    if skeleton and (arms := result.moment_arms) is not None:
        for index, joint in enumerate(skeleton.joints):
            tables[f"moment_arms_{joint}.sto"] = replace(arms, data=arms.data[..., index])
    return tables
