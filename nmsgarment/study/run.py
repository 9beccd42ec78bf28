"""A whole study into its results folder: the commands `run` and `predict`."""

from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.evaluation.result import Result
from nmsgarment.notes import Note
from nmsgarment.runtime import progress
from nmsgarment.runtime.files import check_destination
from nmsgarment.study.recordings import screening
from nmsgarment.study.saving import outputs
from nmsgarment.study.stages import fitting, prediction
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.session import Session

_PREDICTED = ("calibrate", "validate")


def run(session: Session, choice: Choice, out: Path) -> tuple[FittedModel, list[Result]]:
    check_files(session, out)
    model = fitting.fit(session, choice, _PREDICTED)
    return model, _predict_all(model, session, out, save_model=True)


def predict(model: FittedModel, session: Session, out: Path) -> list[Result]:
    check_destination(out)
    session.recordings.left_out.clear()
    return _predict_all(model, session, out, save_model=False)


def check_files(session: Session, out: Path) -> None:
    check_destination(out)
    for name in session.config.file_names:
        session.recordings.require(name)


def _predict_all(model: FittedModel, session: Session, out: Path, *, save_model: bool) -> list[Result]:
    recordings, results = session.recordings, []
    if not (entries := [entry for entry in session.config.trial if entry.use in _PREDICTED]):
        raise InputError("it has MVC trials only", "Add a calibrate or validate trial.", recordings.study_path)
    if skeleton := prediction.skeleton_in(model, session):
        session.analyse(skeleton, recordings.trials)
    with progress.stage("Predicting and writing the report", len(entries) + 1) as advance:
        for entry in entries:
            if entry.name not in recordings.left_out:
                with screening.or_left_out(recordings, entry):
                    results.append(prediction.predict(model, session, entry))
            advance()
        screening.check_any_left(recordings, _PREDICTED)
        results = [prediction.with_left_out(result, session) for result in results]
        without_motion = []
        for entry in (entry for entry in entries if entry.motion and entry.name not in recordings.left_out):
            if model.torque and not model.torque.tracks and (model.angles or (model.inertial and entry.imu)):
                try:
                    without_motion.append(prediction.predict(model, session, entry, motion=False))
                except InputError as error:  # the trial's result from its markers stands
                    message = f"It cannot be predicted without its markers: {error.cause}."
                    note = Note("needs-markers", message, error.remedy, trial=entry.name)
                    next(result for result in results if result.name == entry.name).typed_notes.append(note)
        outputs.write(out, model, session, skeleton, results, without_motion, save_model=save_model)
    return results
