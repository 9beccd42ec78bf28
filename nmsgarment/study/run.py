"""A whole study into its results folder: the commands `run` and `predict`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.evaluation.result import Result
from nmsgarment.notes import Note
from nmsgarment.runtime import progress
from nmsgarment.runtime.files import check_destination
from nmsgarment.study import fitting, prediction
from nmsgarment.study.config.reading import on_leg
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.saving import outputs
from nmsgarment.study.session import Session
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.results import with_notes

_PREDICTED = ("calibrate", "validate")


def run(session: Session, choice: Choice, out: Path) -> tuple[FittedModel, list[Result]]:
    """Calibrate a model, predict every trial, and write the results with the model."""
    check_files(session, out)
    model = fitting.fit(session, choice, _PREDICTED)
    return model, _predict_and_write(model, session, out, save_model=True)


def run_both(sessions: Mapping[str, Session], choice: Choice, out: Path) -> list[Result]:
    """Run each leg of a study into a folder of its own, and write the scores, the notes and a page on both."""
    models = {}
    for side, session in sessions.items():
        with on_leg(side):
            check_files(session, out / side)
            models[side] = fitting.fit(session, choice, _PREDICTED)
    results = {}
    for side, session in sessions.items():
        with on_leg(side):
            results[side] = _predict_and_write(models[side], session, out / side, save_model=True)
    outputs.write_both(out, [session.recordings for session in sessions.values()], results)
    return [result for of_leg in results.values() for result in of_leg]


def predict(model: FittedModel, session: Session, out: Path) -> list[Result]:
    """Predict every trial with a model that is calibrated already, and write the results."""
    check_destination(out)
    session.screening.left_out.clear()
    return _predict_and_write(model, session, out, save_model=False)


def check_files(session: Session, out: Path) -> None:
    """Fail before any slow step if `out` cannot be written, or a file of the study is missing."""
    check_destination(out)
    for name in session.config.file_names:
        session.recordings.require(name)


def _predict_and_write(model: FittedModel, session: Session, out: Path, *, save_model: bool) -> list[Result]:
    screening = session.screening
    entries = [entry for entry in session.config.trial if entry.use in _PREDICTED]
    if not entries:
        raise InputError(
            "it has MVC or passive trials only", "Add a calibrate or validate trial.", session.recordings.study_path
        )
    skeleton = prediction.skeleton_in(model, session)
    if skeleton:
        session.analyse(skeleton, screening.trials)
    with progress.stage("Predicting and writing the report", len(entries) + 1) as advance:
        predicted = {}
        for entry in entries:
            result = screening.attempt(partial(prediction.predict, model, session), entry)
            if result:
                predicted[entry.name] = result
            advance()
        screening.check_any_left(_PREDICTED)

        without_motion = []
        for entry in screening.trials:
            if entry.name in predicted and _can_do_without_markers(model, entry):
                try:
                    without_motion.append(prediction.predict(model, session, entry, motion=False))
                except InputError as error:  # the trial's result from its markers stands
                    message = f"It cannot be predicted without its markers: {error.cause}."
                    note = Note("needs-markers", message, error.remedy)
                    predicted[entry.name] = with_notes(predicted[entry.name], [note])
        results = [prediction.with_left_out(result, session) for result in predicted.values()]
        scenes = session.scenes(skeleton) if skeleton else {}
        moving = [entry for entry in entries if entry.name in predicted and entry.motion]
        mechanics = {entry.name: session.mechanics(skeleton, entry) for entry in moving} if skeleton else {}
        found = outputs.Findings(skeleton, results, without_motion, scenes, mechanics)
        outputs.write(out, model, session.recordings, found, save_model=save_model)
    return results


def _can_do_without_markers(model: FittedModel, entry: TrialEntry) -> bool:
    """Tell whether a trial that has markers can be predicted a second time, from its sensors or its EMG alone."""
    has_stand_in = model.angles or (model.inertial and entry.imu)
    return bool(entry.motion and has_stand_in and model.torque and not model.torque.tracks)
