"""The results folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nmsgarment.io import storage
from nmsgarment.report import page
from nmsgarment.report.content import StudyContent, TrialContent
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.files import staged
from nmsgarment.study.model import Model
from nmsgarment.study.recordings import Recordings
from nmsgarment.study.result import SCORE_COLUMNS, Result


def scores(results: Sequence[Result]) -> pd.DataFrame:
    tables = [table for result in results if len(table := result.score())]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=SCORE_COLUMNS)


def write(
    out: Path,
    model: Model,
    results: list[Result],
    recordings: Recordings,
    skeleton: Skeleton,
    *,
    save_model: bool,
) -> None:
    description = model._description
    content = StudyContent(
        title=recordings.study_path.stem,
        skeleton=skeleton,
        trials=[result._content for result in results],
        scores=scores(results),
        drive=description.drive,
        garments=description.sources.garments if description.sources else {},
        fitted=model._estimator.fitted() if model._estimator else [],
        settings={"Written by": description.written_by, "Seed": str(description.seed)},
    )
    if description.sources:
        content.settings["Envelopes"] = f"{description.sources.method}, EMG preset {description.sources.recipe.preset}"
        content.settings["Torque"] = f"{description.torque_method}, {description.methods.hill.tendon} tendon"
    tables = {
        f"{trial.name}/{name}": series for trial in content.trials for name, series in _tables(trial, skeleton).items()
    }
    inputs = [recordings.study_path, *map(recordings.path, recordings.names())]
    with staged(out, inputs=inputs, outdated=tables) as staging:
        for name, series in tables.items():
            if series is not None:
                (staging / name).parent.mkdir(exist_ok=True)
                storage.write(staging / name, series)
        content.scores.to_csv(staging / "metrics.csv", index=False, float_format="%.5g")
        (staging / "report.html").write_text(page.render(content), "utf-8")
        if save_model:
            model.save(staging / "model")


def _tables(trial: TrialContent, skeleton: Skeleton) -> dict[str, TimeSeries | None]:
    return {
        "torques.sto": trial.torque,
        "inverse_dynamics.sto": trial.reference,
        "envelopes.sto": trial.envelopes,
        "kinematics.mot": trial.kinematics,
        "activations.sto": trial.activations,
        "muscle_forces.sto": trial.muscle_forces,
        "lengths.sto": trial.lengths,
    } | {
        f"moment_arms_{joint}.sto": replace(trial.moment_arms, data=trial.moment_arms.data[..., index])
        for index, joint in enumerate(skeleton.joints)
    }
