"""A study: from its recordings to a calibrated model and results on disk."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from nmsgarment.api.model import Model
from nmsgarment.api.trial import Trial
from nmsgarment.errors import InputError, suggest
from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.evaluation.result import Result, by_side
from nmsgarment.experiments import compare, population, pretraining
from nmsgarment.experiments.comparison import Comparison
from nmsgarment.learning.seeds import check_seed
from nmsgarment.notes import for_the_user
from nmsgarment.runtime import log
from nmsgarment.runtime import progress as bars
from nmsgarment.runtime.cache import default_folder
from nmsgarment.runtime.files import check_destination
from nmsgarment.study import fitting, prediction
from nmsgarment.study import run as whole_study
from nmsgarment.study.config.methods import AS_NAMED
from nmsgarment.study.config.reading import needs_one_leg, read_legs
from nmsgarment.study.recordings import in_memory
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.session import Session
from nmsgarment.study.stages.choice import Choice


class Study:
    """One subject's recordings. Get one from `Study.from_file` or `Study.from_data`.

    It keeps what it has read and computed, so open it again after you change a recording.

    Attributes
    ----------
    trials : tuple of Trial
        In the study's order. With both legs, the right leg's come first.
    legs : dict of str to Study
        By side, the study of each leg alone. With `side = "both"`, `run` and `predict` take the whole study, and all
        else takes one of these.

    Examples
    --------
    >>> [trial.name for trial in study.trials]
    ['walk1', 'walk2', 'walk3']
    """

    def __init__(self, session: Session, *others: Session) -> None:
        self._sessions = session, *others
        self.trials = tuple(Trial(e.name, e.use, e, leg) for leg in self._sessions for e in leg.config.trial)

    @property
    def legs(self) -> "dict[str, Study]":
        """By side, the study of each leg alone. A study of EMG alone has none."""
        return {side: Study(session) for side, session in self._by_side.items()}

    @property
    def _by_side(self) -> dict[str, Session]:
        return {session.config.subject.side: session for session in self._sessions if session.config.subject}

    @property
    def _session(self) -> Session:
        """The session of a study that has only one leg."""
        first, *others = self._sessions
        if others:
            raise needs_one_leg(first.recordings.study_path)
        return first

    @classmethod
    def _of(cls, legs: Sequence[Recordings], cache: str | PathLike[str] | None) -> "Study":
        """Open each leg's recordings. Two legs share their inverse kinematics."""
        tracked: dict[str, Any] | None = {} if len(legs) > 1 else None
        return cls(*(Session(recordings, Path(cache) if cache else default_folder(), tracked) for recordings in legs))

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        *,
        cache: str | PathLike[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> "Study":
        """Open a study file. Its recordings are read when they are needed.

        Parameters
        ----------
        path : str or path
            A TOML file, as docs/study-file.md describes it.
        cache : str or path, optional
            The folder for OpenSim's results. By default $NMSGARMENT_CACHE, else the user's cache folder.
        settings : dict, optional
            Tables that take precedence over the file's, such as ``{"emg": {"preset": "rispens"}}``.

        Returns
        -------
        Study
            With the file's trials.

        Raises
        ------
        InputError
            If the file cannot be read, or has an unknown key or an impossible value.

        Examples
        --------
        >>> stiff = nmsgarment.Study.from_file("demo.toml", settings={"methods": {"hill": {"tendon": "stiff"}}})
        """
        legs = read_legs(Path(path), settings or {})
        return cls._of([Recordings(Path(path), config) for config in legs.values()], cache)

    @classmethod
    def from_data(
        cls, trials: Sequence[Mapping[str, Any]], *, cache: str | PathLike[str] | None = None, **tables: Any
    ) -> "Study":
        """Make a study of data in memory. It has the keys of a study file, with data wherever that names a file.

        Data are a `TimeSeries`, a `Recording`, or a DataFrame whose index or column `time` is in seconds. They are
        copied. Markers are (time, marker, 3), or have a second level of columns. Joint angles, ground forces and
        torques have OpenSim's column names. A unit may follow a name, as in "TA (uV)". Without one, the size of
        markers and of joint angles tells it. A path still names a file.

        Parameters
        ----------
        trials : list of dict
            One per `[[trial]]`, with `name`, `use`, and any of `motion`, `forces`, `reference`, `emg`, `garment` and
            that table's other keys. One trial's data share a clock.
        cache : str or path, optional
            The folder for OpenSim's results. By default $NMSGARMENT_CACHE, else the user's cache folder.
        **tables : dict
            The study file's other tables, such as `subject`, `bipolar`, `garment`, `emg` and `methods`.

        Returns
        -------
        Study
            It writes nothing but the cache until it is asked to.

        Raises
        ------
        InputError
            If data have no times, or a table has an unknown key or an impossible value.

        Examples
        --------
        >>> raw = study.trial("walk1").emg("shank").to_dataframe()
        >>> trial = {"name": "walk", "use": "calibrate", "garment": {"shank": raw}}
        >>> nmsgarment.Study.from_data([trial], garment={"shank": {"layout": "shank-8x8"}}).trials
        (Trial(name='walk', use='calibrate'),)
        """
        return cls._of(list(in_memory.recordings_of(tables | {"trial": trials}).values()), cache)

    def trial(self, name: str) -> Trial:
        """Look up a trial.

        Parameters
        ----------
        name : str
            As the study names it.

        Returns
        -------
        Trial
            For `Model.predict`.

        Raises
        ------
        InputError
            If there is no such trial.

        Examples
        --------
        >>> study.trial("walk1").use
        'calibrate'
        """
        path = self._session.recordings.study_path
        by_name = {trial.name: trial for trial in self.trials}
        if name not in by_name:
            raise InputError(f"there is no trial '{name}'", suggest(name, by_name), path)
        return by_name[name]

    def fit(
        self,
        *,
        envelopes: str | None = None,
        torque: str | None = AS_NAMED,
        angles: str | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> Model:
        """Scale the skeleton, and fit both methods to the calibrate and MVC trials.

        A trial whose recordings cannot be used is left out, with a warning to the logger.

        Parameters
        ----------
        envelopes : str, optional
            "auto", "pairs", "cnn", "edn", "nnmf", "nnmf-knn", "bipolar" or a plug-in. By default the study's, else
            "pairs" if every garment has them, else "auto", and "bipolar" without a garment.
        torque : str or None, default "study"
            "hill", "fused", "hybrid", "direct", "hybrid-zondag", "assisted" or a plug-in. By default the study's,
            else "hill". With None the model stops at envelopes, and needs neither force plates nor motion.
        angles : str, optional
            A network that learns the joint angles from the envelopes, such as "3dcnn-bm", for trials with no motion.
        seed : int, default 0
            From 0 to 2**63 - 1. The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        Model
            Validation trials have played no part in it.

        Raises
        ------
        InputError
            If a method does not suit the study, or no trial is left to calibrate on.
        SolverError
            If a training diverges, or the muscles reach no equilibrium.
        WorkerCrashError
            If OpenSim crashes.

        Examples
        --------
        >>> study.fit(envelopes="pairs", torque=None).muscles
        ()
        """
        session = self._session
        with bars.shown(progress):
            fitted = fitting.fit(session, Choice(envelopes, torque, angles, seed))
        general = prediction.general_notes(fitted, session, fitted.manifest.skeleton)
        log.warn(map(for_the_user, session.screening.notes() + general), session.logged)
        return Model(fitted)

    def run(
        self,
        out: str | PathLike[str],
        *,
        envelopes: str | None = None,
        torque: str | None = AS_NAMED,
        angles: str | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> list[Result]:
        """Fit a model, predict every trial, and write the results, the report and the model: the `run` command.

        Parameters
        ----------
        out : str or path
            The results folder. Earlier results there are replaced whole, or not at all. With both legs, each has its
            own inside it, `right` and `left`.
        envelopes : str, optional
            "auto", "pairs", "cnn", "edn", "nnmf", "nnmf-knn", "bipolar" or a plug-in. By default the study's, else
            "pairs" if every garment has them, else "auto", and "bipolar" without a garment.
        torque : str or None, default "study"
            "hill", "fused", "hybrid", "direct", "hybrid-zondag", "assisted" or a plug-in. By default the study's,
            else "hill". With None the model stops at envelopes, and needs neither force plates nor motion.
        angles : str, optional
            A network that learns the joint angles from the envelopes, such as "3dcnn-bm", for trials with no motion.
        seed : int, default 0
            From 0 to 2**63 - 1. The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        list of Result
            One per calibrate and validate trial that is not left out. Their notes also go to the logger.

        Raises
        ------
        InputError
            As `fit` does, or if a file is missing, or `out` cannot be written.

        Examples
        --------
        >>> study.run("results")
        [Result('walk1'), Result('walk2'), Result('walk3')]
        """
        choice = Choice(envelopes, torque, angles, seed)
        with bars.shown(progress):
            if len(self._sessions) > 1:
                return _logged(whole_study.run_both(self._by_side, choice, Path(out)))
            _, results = whole_study.run(self._session, choice, Path(out))
            return _logged(results)

    def predict(self, model: Model, out: str | PathLike[str], *, progress: bool = False) -> list[Result]:
        """Predict every trial, and write the results and the report: the `predict` command.

        Parameters
        ----------
        model : Model
            Calibrated on this or another study of the same leg. Of a study of both legs, that one is predicted.
        out : str or path
            The results folder.
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        list of Result
            One per calibrate and validate trial that is not left out. Their notes also go to the logger.

        Raises
        ------
        InputError
            If the study lacks what the model needs, no trial can be used, or `out` cannot be written.

        Examples
        --------
        >>> results = study.predict(model, "predicted")  # doctest: +SKIP
        """
        fitted = model._fitted
        side = fitted.manifest.skeleton.side if fitted.manifest.skeleton else ""
        session = self._by_side.get(side) or self._session
        with bars.shown(progress):
            return _logged(whole_study.predict(fitted, session, Path(out)))

    def compare(
        self,
        out: str | PathLike[str],
        *,
        envelopes: Sequence[str] | None = None,
        torque: Sequence[str | None] = (AS_NAMED,),
        seed: int = 0,
        progress: bool = False,
    ) -> Comparison:
        """Run each combination of methods, and write one report on all: the `compare` command.

        Parameters
        ----------
        out : str or path
            The results folder, in which each combination gets a folder like that of `run`.
        envelopes : list of str, optional
            As for `fit`. By default every built-in method that suits the study.
        torque : list of (str or None), default ["study"]
            As for `fit`.
        seed : int, default 0
            From 0 to 2**63 - 1. The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        Comparison
            A combination that fails is in its `failures`, and the others go on.

        Raises
        ------
        InputError
            If a method that is named does not suit the study, or every combination fails.

        Examples
        --------
        >>> comparison = study.compare("compared", envelopes=["pairs", "cnn"])  # doctest: +SKIP
        """
        with bars.shown(progress):
            found = compare.compare(self._session, Path(out), _listed(envelopes or []), _listed(torque or []), seed)
        log.warn(f"{method} failed: {cause}" for method, cause in found.failures.to_numpy())
        for note, rows in found.notes.groupby("note", sort=False):
            methods = ", ".join(dict.fromkeys(rows["method"]))
            trials = ", ".join(dict.fromkeys(rows["trial"]))
            log.warn([f"{methods} in {trials}: {note}"])
        return found

    @staticmethod
    def pretrain(
        studies: "Sequence[Study]",
        out: str | PathLike[str],
        *,
        envelopes: str = "cnn",
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        """Train one network on several subjects, for `pretrained` in a new subject's study file.

        Parameters
        ----------
        studies : list of Study
            Their calibrate and MVC trials are used.
        out : str or path
            The folder for pretrained.safetensors.
        envelopes : {"cnn", "edn"}, default "cnn"
            The network.
        seed : int, default 0
            From 0 to 2**63 - 1. The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Raises
        ------
        InputError
            If a study has no garment or no calibrate trial, or `out` cannot be written.

        Examples
        --------
        >>> nmsgarment.Study.pretrain([study], "pretrained")
        """
        check_destination(Path(out))
        check_seed(seed)
        with bars.shown(progress):
            pretraining.pretrain([session.recordings for session in sessions_of(studies)], envelopes, Path(out), seed)

    @staticmethod
    def fit_population(
        studies: "Sequence[Study]", out: str | PathLike[str], *, credit: str = "", seed: int = 0, progress: bool = False
    ) -> None:
        """Fit all that is learned across people, for `population` in a new subject's study file.

        Parameters
        ----------
        studies : list of Study
            Of at least three people, with EMG for both joints and with validate trials. Studies that share a
            recording are of one person.
        out : str or path
            The folder for population.safetensors.
        credit : str, optional
            Whose recordings these are. It is kept in the file.
        seed : int, default 0
            From 0 to 2**63 - 1. The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Raises
        ------
        InputError
            If there are too few people, a study cannot be calibrated, or `out` cannot be written.

        Examples
        --------
        >>> nmsgarment.Study.fit_population([first, second, third], "population")  # doctest: +SKIP
        """
        check_destination(Path(out))
        check_seed(seed)
        with bars.shown(progress):
            population.fit(sessions_of(studies), Path(out), seed, credit)


def sessions_of(studies: Sequence[Study]) -> list[Session]:
    """Open up studies for the work that takes several."""
    return [study._session for study in studies]


def _listed(names: Sequence[Any]) -> list[Any]:
    """Return the names as a list, also if one name was given alone."""
    return [names] if isinstance(names, str) else list(names)


def _logged(results: list[Result]) -> list[Result]:
    """Send the results' notes to the logger, and return the results."""
    legs = by_side(results)
    for side, of_leg in legs.items():
        prefix = f"{side} leg: " if len(legs) > 1 else ""
        log.warn(prefix + for_the_user(note) for note in grouped_notes(of_leg))
    return results
