"""A study: from its file to a calibrated model and results on disk."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from nmsgarment import __version__
from nmsgarment import progress as bars
from nmsgarment.errors import InputError, concerning, suggest
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study import envelopes as emg
from nmsgarment.study import outputs, saved
from nmsgarment.study.cache import cached_call, default_folder
from nmsgarment.study.config import read_study
from nmsgarment.study.files import check_destination
from nmsgarment.study.model import Model
from nmsgarment.study.recordings import Recordings
from nmsgarment.study.result import Result
from nmsgarment.study.session import Mechanics, Session, Trial
from nmsgarment.torque import METHODS
from nmsgarment.torque.drive import connect


class Study:
    """One subject's recordings. Get one from `Study.from_file`."""

    def __init__(self, session: Session) -> None:
        self._session, self._recordings, self._config = session, session.recordings, session.config
        self.trials: tuple[Trial, ...] = tuple(Trial(e.name, e.use, e, session) for e in self._config.trial)

    @classmethod
    def from_file(cls, path: str | PathLike[str], *, cache: str | PathLike[str] | None = None) -> "Study":
        """OpenSim's results are kept in `cache`, by default $NMSGARMENT_CACHE or the user's cache folder."""
        recordings = Recordings(Path(path), read_study(Path(path)))
        return cls(Session(recordings, cached_call(Path(cache) if cache else default_folder())))

    def trial(self, name: str) -> Trial:
        by_name = {trial.name: trial for trial in self.trials}
        if name not in by_name:
            raise InputError(f"there is no trial '{name}'", suggest(name, by_name), self._recordings.study_path)
        return by_name[name]

    def fit(
        self, *, envelopes: str | None = None, torque: str = "hill", seed: int = 0, progress: bool = False
    ) -> Model:
        """Scale the skeleton, and fit both methods to the calibrate and MVC trials."""
        with bars.shown(progress):
            return self._fit(envelopes, torque, seed, self._used_for("calibrate"))

    def run(
        self,
        out: str | PathLike[str],
        *,
        envelopes: str | None = None,
        torque: str = "hill",
        seed: int = 0,
        progress: bool = False,
    ) -> list[Result]:
        """`fit`, predict every trial, and write the results, the report and the model into `out`."""
        check_destination(Path(out))
        for name in self._recordings.names():
            self._recordings.require(name)
        with bars.shown(progress):
            model = self._fit(envelopes, torque, seed, self._used_for("calibrate", "validate"))
            return self._predict(model, Path(out), save_model=True)

    def predict(self, model: Model, out: str | PathLike[str], *, progress: bool = False) -> list[Result]:
        """Predict every trial with a calibrated model, and write the results and the report into `out`."""
        check_destination(Path(out))
        with bars.shown(progress):
            return self._predict(model, Path(out), save_model=False)

    def _used_for(self, *uses: str) -> list[Trial]:
        return [trial for trial in self.trials if trial.use in uses]

    def _fit(self, envelopes: str | None, torque: str, seed: int, checked: Sequence[Trial]) -> Model:
        """A fault in any of the `checked` trials is raised before the slow steps."""
        with concerning(self._recordings.study_path):
            if torque not in METHODS:
                raise InputError(f"there is no torque method '{torque}'", suggest(torque, METHODS))
            if not 0 <= seed < 2**63:
                raise InputError(f"the seed cannot be {seed}", "Give a whole number from 0 to 2^63 - 1.")
            sources = emg.choose(self._config, envelopes)
            if sources is None:
                self._with_reference(self._session.skeleton, checked)
                return Model(self._describe(None, torque, seed), {})
            if not (calibration := self._used_for("calibrate")):
                raise InputError("no trial calibrates the model", 'Give at least one use = "calibrate".')
            for source in sources.extractors(self._config.methods):
                for trial in checked:
                    sources.take(self._recordings, trial._entry, source)
            description = self._describe(sources, torque, seed)
            self._with_reference(description.skeleton, checked)

            fitted_on = [trial._entry for trial in self._used_for("calibrate", "mvc")]
            model = Model(description, emg.fit(sources, self._recordings, fitted_on, seed))
            assert model._estimator is not None
            columns = [f"{joint}_moment" for joint in model._estimator.drive.joints]
            pairs = zip(calibration, self._with_reference(description.skeleton, calibration), strict=True)
            trials = [(model._inputs(t, found.motion)[0], reference.select(columns)) for t, (found, reference) in pairs]
            model._estimator.fit(trials, seed=seed)
            return model

    def _with_reference(self, skeleton: Skeleton, trials: Sequence[Trial]) -> list[tuple[Mechanics, TimeSeries]]:
        found = []
        for mechanics in self._session.mechanics(skeleton, [trial._entry for trial in trials]):
            if isinstance(mechanics.reference, InputError):
                raise mechanics.reference
            found.append((mechanics, mechanics.reference.torque))
        return found

    def _describe(self, sources: emg.Sources | None, torque: str, seed: int) -> saved.Description:
        skeleton, hashes = self._session.skeleton, self._recordings.hashes
        fitted_on = [
            saved.FittedTrial(
                **entry.model_dump(include={"name", "use", "donning", "window_s"}),
                sha256=list(hashes(entry.files).values()),
            )
            for entry in self._config.trial
            if entry.use != "validate"
        ]
        return saved.Description(
            written_by=f"nmsgarment {__version__}",
            seed=seed,
            synthetic=self._config.synthetic,
            input_sha256=hashes(self._recordings.names()),
            fitted_on=fitted_on,
            skeleton=skeleton,
            methods=self._config.methods,
            sources=sources,
            torque_method=torque,
            drive=connect(skeleton.muscles, skeleton.joints, sources.muscles, self._config.muscles)
            if sources
            else None,
        )

    def _predict(self, model: Model, out: Path, *, save_model: bool) -> list[Result]:
        if not (trials := self._used_for("calibrate", "validate")):
            raise InputError("it has MVC trials only", "Add a trial with `motion`.", self._recordings.study_path)
        skeleton = self._session.wearing_our_markers(model._description.skeleton)
        self._session.mechanics(skeleton, [trial._entry for trial in trials])  # side by side
        results = []
        with bars.stage("Predicting and writing the report", len(trials) + 1) as advance:
            for trial in trials:
                results.append(model.predict(trial))
                advance()
            outputs.write(out, model, results, self._recordings, skeleton, save_model=save_model)
        return results
