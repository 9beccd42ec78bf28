"""A subject's calibrated model."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from nmsgarment.api.trial import Trial
from nmsgarment.evaluation.result import Result
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.notes import for_the_user
from nmsgarment.runtime import log
from nmsgarment.runtime.cache import default_folder
from nmsgarment.study import prediction
from nmsgarment.study.saving import models
from nmsgarment.study.stages.fitted import FittedModel

if TYPE_CHECKING:
    from nmsgarment.live import Live


class Model:
    """The scaled skeleton, the envelope method and the torque method. Get one from `Study.fit` or `Model.load`.

    Examples
    --------
    >>> model.predict(study.trial("walk3"))
    Result('walk3')
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Model":
        """Open a saved model. No code in the folder is run.

        Parameters
        ----------
        folder : str or path
            What `save` wrote, or the `model` folder of a run, from this or any earlier release.

        Returns
        -------
        Model
            It predicts as the saved one did.

        Raises
        ------
        PluginError
            If the model was made with a plug-in that is neither installed nor registered.
        InputError
            If the folder holds no model, a damaged one, or one from a later release.

        Examples
        --------
        >>> model.save("subject01")
        >>> nmsgarment.Model.load("subject01").muscles == model.muscles
        True
        """
        return cls(models.read(Path(folder)))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write all that `predict` needs. An earlier model there is replaced whole, or not at all.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Other files in it stay.

        Raises
        ------
        InputError
            If the folder cannot be written.

        Examples
        --------
        >>> model.save("subject01")
        """
        models.write(Path(folder), self._fitted)

    @property
    def muscles(self) -> tuple[Muscle, ...]:
        """The driven muscles with their calibrated parameters, as `HillLayer` takes them."""
        return self._fitted.torque.calibrated_muscles() if self._fitted.torque else ()

    @property
    def latency_s(self) -> float:
        """How late the EMG was found to be, beyond the study's `latency_s`. It is 0 without `estimate_latency`."""
        return self._fitted.manifest.latency_s

    def parameters(self) -> pd.DataFrame:
        """List the calibrated values.

        Returns
        -------
        pandas.DataFrame
            The table of parameters.csv: each `parameter`, whom it is `of`, its `start` and `value` in the unit that
            its name ends with, its 90% interval from `low` to `high`, the `bound` that it is on, if any, and
            whether the data have `determined` it. It is empty for a method without muscles.

        Examples
        --------
        >>> "tendon_slack_length_m" in set(model.parameters()["parameter"])
        True
        """
        return self._fitted.parameters()

    def live(self, rate_hz: float, *, cache: str | PathLike[str] | None = None) -> "Live":
        """Make a causal estimator, for samples as they arrive.

        Parameters
        ----------
        rate_hz : float
            The rate of the EMG.
        cache : str or path, optional
            For OpenSim's results, as in `Study.from_file`. Only a model that was saved without its muscle geometry
            needs those.

        Returns
        -------
        Live
            With its filters and muscles at rest.

        Raises
        ------
        InputError
            Unless the model is `hill`, `fused`, `hybrid` or a plug-in with a `stream`, calibrated on raw EMG with no
            latency.

        Examples
        --------
        >>> causal_model.live(2048).channels
        {'shank': 64, 'thigh': 64}
        """
        from nmsgarment.study import causal  # which no other use of a model should wait for

        return causal.live(self._fitted, rate_hz, Path(cache) if cache else default_folder())

    def predict(self, trial: Trial, *, motion: bool = True) -> Result:
        """Estimate one trial from its motion and EMG. Force plates, if it has them, only add the reference.

        Parameters
        ----------
        trial : Trial
            A calibrate or validate trial, of any study of this leg.
        motion : bool, default True
            If False, or if the trial has no motion, its inertial sensors stand in for the markers, or else the
            model's angle network.

        Returns
        -------
        Result
            Its notes also go to the logger, once for each study.

        Raises
        ------
        InputError
            If the trial's recordings cannot be used, or lack what the model needs.
        TypeError
            If `trial` is no `Trial`.

        Examples
        --------
        >>> model.predict(study.trial("walk3")).torque.unit
        'N·m'
        """
        if not isinstance(trial, Trial):
            raise TypeError("predict takes a Trial, such as study.trial('walk1')")
        session = trial._session
        result = prediction.predict(self._fitted, session, trial._entry, motion=motion)
        for note in result.typed_notes:
            prefix = f"{result.name}: " if note.trial == result.name and note.code != "trial-left-out" else ""
            log.warn([prefix + for_the_user(note)], session.logged)
        return result
