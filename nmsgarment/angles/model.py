"""A trained angle network with its filters."""

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from pydantic import BaseModel
from safetensors.numpy import load, save

from nmsgarment.angles import reading
from nmsgarment.angles.estimator import AngleDesign, AngleEstimator
from nmsgarment.angles.input import Input
from nmsgarment.errors import InputError, concerning
from nmsgarment.io import Recording, storage
from nmsgarment.runtime import model_folder
from nmsgarment.runtime.files import staged
from nmsgarment.signals import TimeSeries

FORMAT_VERSION = 2  # adds `equal_branches`


class AngleManifest(BaseModel):
    """What a saved angle model holds besides its arrays: its origin, its target, its input and its design."""

    written_by: str
    seed: int
    input_sha256: list[str]
    channels: list[str]
    target: str
    unit: str
    input: Input
    design: AngleDesign


class AngleModel:
    """A trained angle network with its filters. Get one from `AngleStudy.fit` or `AngleModel.load`.

    Attributes
    ----------
    channels : tuple of str
        The EMG channels that it reads.

    Examples
    --------
    >>> len(knee_fit.model.channels)
    64
    """

    def __init__(self, manifest: AngleManifest, estimator: AngleEstimator) -> None:
        self._manifest = manifest
        self._estimator = estimator
        self.channels: tuple[str, ...] = tuple(manifest.channels)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "AngleModel":
        """Open a saved angle model.

        Parameters
        ----------
        path : str or path
            What `save` wrote, or the `model` folder of `angles`.

        Returns
        -------
        AngleModel
            It predicts as the saved one did.

        Raises
        ------
        InputError
            If the folder holds no angle model, a damaged one, or one from a later release.

        Examples
        --------
        >>> knee_fit.model.save("knee")
        >>> nmsgarment.AngleModel.load("knee").channels == knee_fit.model.channels
        True
        """
        folder = Path(path)
        with model_folder.opened(folder, model_folder.ANGLES, FORMAT_VERSION, [model_folder.ARRAYS]) as (body, parts):
            manifest = AngleManifest.model_validate(body)
            estimator = AngleEstimator(manifest.design)
            estimator.state = load(parts[model_folder.ARRAYS])
        return cls(manifest, estimator)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that `predict` needs.

        Parameters
        ----------
        path : str or path
            A folder, which is made if need be.

        Raises
        ------
        InputError
            If it cannot be written.

        Examples
        --------
        >>> knee_fit.model.save("knee")
        """
        arrays = {name: np.array(array, order="C") for name, array in self._estimator.state.items()}
        parts = {model_folder.ARRAYS: save(arrays)}
        with staged(Path(path)) as staging:
            model_folder.write(
                staging, model_folder.ANGLES, FORMAT_VERSION, self._manifest.model_dump(mode="json"), parts
            )

    def predict(self, emg: TimeSeries | str | PathLike[str], *, channel: str | None = None) -> TimeSeries:
        """Predict the target from EMG.

        Parameters
        ----------
        emg : TimeSeries, str or path
            A file, or the model's `channels` in volts, at the rate of its training.
        channel : str, optional
            For a `tcn` that was trained on a grid: the name of one ordinary bipolar sensor to read in place of the
            grid, at any rate and gain. A recording with a single EMG channel needs no name.

        Returns
        -------
        TimeSeries
            The channel "predicted" at about 100 Hz, from the end of the first window, in the unit of the target
            that was learned.

        Raises
        ------
        InputError
            If a channel is missing, or the EMG has another rate or size, or is shorter than a window.

        Examples
        --------
        >>> knee_fit.model.predict("walk2_thigh.poly5").channels
        ('predicted',)
        """
        given = self._manifest.input
        if not isinstance(emg, TimeSeries):
            with concerning(emg):
                emg = self._read(Path(emg), channel)
                return self.predict(emg, channel=emg.channels[0] if channel else None)
        if channel or (given.in_pairs and len(emg.channels) == 1):
            signal = given.prepared_sensor(emg.select([channel]) if channel else emg)
            return replace(self._estimator.predict_sensor(signal), unit=self._manifest.unit)
        signals = given.prepared(emg.select(self.channels))
        self._estimator.check_size(signals)
        return replace(self._estimator.predict(signals, given.pair), unit=self._manifest.unit)

    def _read(self, path: Path, channel: str | None) -> TimeSeries:
        """Read the named sensor, or else the file's only sensor if one will do, or else the model's channels."""
        given = self._manifest.input
        file = reading.read(path, given.stated_rate_hz)
        if channel:
            return reading.emg_of(file, None, [channel])
        if given.in_pairs and len(file.names) < len(self.channels) and _has_one_sensor(file):
            return reading.emg_of(file, None, None)
        return reading.emg_of(file, None, self.channels)


def _has_one_sensor(file: Recording) -> bool:
    with suppress(InputError):
        return len(reading.emg_of(file, None, None).channels) == 1
    return False


def predict_into(out: Path, model: Path, recording: Path, channel: str | None) -> Path:
    """Apply a saved model to a recording, write predicted.sto to the folder `out`, and return that file's path."""
    predicted = AngleModel.load(model).predict(recording, channel=channel)
    with staged(out, inputs=[recording]) as staging:
        storage.write(staging / "predicted.sto", predicted, convert=False)
    return out / "predicted.sto"
