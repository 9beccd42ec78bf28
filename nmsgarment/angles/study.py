"""Predicting one channel of a recording from its EMG."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from nmsgarment import __version__, io
from nmsgarment.angles import outputs, placements, reading
from nmsgarment.angles.estimator import AngleEstimator, check_name
from nmsgarment.angles.input import Input
from nmsgarment.angles.model import AngleManifest, AngleModel
from nmsgarment.angles.placements import Placements
from nmsgarment.angles.settings import AngleSettings, TcnSettings
from nmsgarment.errors import InputError, concerning
from nmsgarment.evaluation import embedding
from nmsgarment.evaluation.metrics import score
from nmsgarment.learning.seeds import check_seed
from nmsgarment.runtime import log
from nmsgarment.runtime import progress as bars
from nmsgarment.runtime.files import check_destination, sha256
from nmsgarment.runtime.settings import validated
from nmsgarment.signals import TimeSeries

TRAINING_SHARE = 0.8
_MOST_POINTS = 500  # of the t-SNE view
_SCORE_COLUMNS = ["model", "frames", "r2", "explained_variance", "r_squared", "rmse", "nrmse", "training_s"]


@dataclass(frozen=True)
class AngleResult:
    """What `AngleStudy.fit` and `AngleStudy.run` give.

    Attributes
    ----------
    model : AngleModel
        The trained network.
    angles : TimeSeries
        "measured" and "predicted" over the test part, in the target's unit.
    scores : pandas.DataFrame
        The model's row, then that of a ridge regression as its baseline.
    notes : list of str
        Warnings. They also go to the logger.
    feature_quality : dict of str to float, or None
        The measures of the t-SNE view, if that was asked for.

    Examples
    --------
    >>> knee_fit.angles.channels
    ('measured', 'predicted')
    """

    model: AngleModel
    angles: TimeSeries
    scores: pd.DataFrame
    notes: list[str]
    feature_quality: dict[str, float] | None = None


@dataclass(frozen=True)
class _Origin:
    """What is known of the files that a study was read from."""

    files: list[Path]
    notes: list[str]
    stated_rate_hz: float | None

    @property
    def source(self) -> Path | None:
        """The file with the EMG, if the study was read from one."""
        return self.files[0] if self.files else None


class AngleStudy:
    """Raw EMG, and a target such as a joint angle to predict from it.

    Parameters
    ----------
    emg : TimeSeries
        In volts. It is kept as `emg`, over the time of the target.
    target : TimeSeries
        One channel on the same clock, in any unit. It is kept as `target`.
    layout : str or dict, optional
        Of a grid: "shank-8x8", "thigh-8x8", "GR08MM1305", "ROWSxCOLUMNS", or a study file's table.
    positions : str or path, optional
        A TOML file with the places of single electrodes, for "3dcnn-bm".

    Raises
    ------
    InputError
        If the two do not overlap in time, or the channels do not fit the layout.

    Examples
    --------
    >>> nmsgarment.AngleStudy(knee.emg, knee.target, layout="thigh-8x8").target.channels
    ('knee_angle_r',)
    """

    def __init__(
        self,
        emg: TimeSeries,
        target: TimeSeries,
        *,
        layout: str | Mapping[str, Any] | None = None,
        positions: str | PathLike[str] | None = None,
    ) -> None:
        if len(target.channels) != 1 or target.data.ndim != 2:
            raise InputError(f"the target has {len(target.channels)} channels", "Select one.")
        self.emg = emg.crop(target.start_s, target.end_s)
        self.target = target
        if len(self.emg) < 2:
            raise InputError("the EMG and the target do not overlap in time", "Export them on one clock.")
        self._garment = reading.garment_of(layout, emg.channels)
        if self._garment and positions:
            raise InputError("a grid is its own frame", "Give a layout or positions, not both.")
        if self._garment:
            self._garment.electrodes(emg.crop(emg.start_s, emg.start_s))  # checks that the channels fit the layout
        self._frame, self._placed = reading.frame_of(Path(positions) if positions else None, emg.channels)
        self._origin = _Origin([], [], None)

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        target: str,
        *,
        target_file: str | PathLike[str] | None = None,
        channels: Sequence[str] | None = None,
        layout: str | Mapping[str, Any] | None = None,
        positions: str | PathLike[str] | None = None,
        rate_hz: float | None = None,
    ) -> "AngleStudy":
        """Read the EMG and the target from recordings.

        Parameters
        ----------
        path : str or path
            The file with the EMG.
        target : str
            The channel to predict, by its name or its number from 1.
        target_file : str or path, optional
            If the target is in another file.
        channels : list of str, optional
            The EMG. By default the channels named EMG and a number, else those in volts, else those with no unit.
        layout : str or dict, optional
            Of a grid: "shank-8x8", "thigh-8x8", "GR08MM1305", "ROWSxCOLUMNS", or a study file's table.
        positions : str or path, optional
            A TOML file with the places of single electrodes, for "3dcnn-bm".
        rate_hz : float, optional
            For a file that states no rate.

        Returns
        -------
        AngleStudy
            With the target in the file's own unit.

        Raises
        ------
        InputError
            If a file cannot be read, or lacks a channel.

        Examples
        --------
        >>> angles = "truth/walk1_true_joints.csv"
        >>> knee = nmsgarment.AngleStudy.from_file("walk1_thigh.poly5", "knee_angle_r", target_file=angles)
        """
        paths = [Path(file_path) for file_path in (path, target_file) if file_path]
        file = io.read(paths[0], validated(io.FileOptions, {"rate_hz": rate_hz}), convert=False)
        with concerning(paths[-1]):
            file_of_target = reading.read(paths[1], rate_hz) if target_file else file
            wanted = reading.target_of(file_of_target, target)
        with concerning(paths[0]):
            holds_target = target_file is None or _shares_name(file, wanted)
            emg = reading.emg_of(file, wanted.channels[0] if holds_target else None, channels)
            study = cls(emg, wanted, layout=layout, positions=positions)
        notes = list(file.notes)
        if not (channels or layout) and "" in emg.units:
            notes.append(f"These have no unit, and are taken as the EMG: {', '.join(emg.channels)}.")
        study._origin = _Origin(paths, notes, rate_hz)
        return study

    def fit(self, model: str = "3dcnn-bm", *, settings: Mapping[str, Any] | None = None, seed: int = 0) -> AngleResult:
        """Train on the first 80% in time, and test on the rest. Each part is filtered on its own.

        Parameters
        ----------
        model : str, default "3dcnn-bm"
            Or "graphsage-bm", "cae-bm", "mcnn-bm", "cnn-bilstm", "bilstm", "cnn", "lstm", "tcn" or "ridge".
        settings : dict, optional
            A `preset`, and any of the keys in models/angles.toml or tcn.toml.
        seed : int, default 0
            The same seed gives the same result on one machine.

        Returns
        -------
        AngleResult
            With the scores beside those of a ridge regression.

        Raises
        ------
        InputError
            If a setting is unknown, the recording is too short, or the target does not change.
        SolverError
            If the training diverges.

        Examples
        --------
        >>> knee.fit("ridge").scores["model"].tolist()
        ['ridge']
        """
        return self._fit(model, settings, seed)[0]

    def run(
        self,
        out: str | PathLike[str],
        *,
        model: str = "3dcnn-bm",
        settings: Mapping[str, Any] | None = None,
        seed: int = 0,
        tsne: bool = False,
        progress: bool = False,
    ) -> AngleResult:
        """Fit, and write angles.sto, the scores, the model and a report: the `angles` command.

        Parameters
        ----------
        out : str or path
            The results folder.
        model : str, default "3dcnn-bm"
            Or "graphsage-bm", "cae-bm", "mcnn-bm", "cnn-bilstm", "bilstm", "cnn", "lstm", "tcn" or "ridge".
        settings : dict, optional
            A `preset`, and any of the keys in models/angles.toml or tcn.toml.
        seed : int, default 0
            The same seed gives the same result on one machine.
        tsne : bool, default False
            Whether to show the network's features. It needs the extra [papers].
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        AngleResult
            As from `fit`.

        Raises
        ------
        InputError
            As `fit` does, or if `out` cannot be written.

        Examples
        --------
        >>> fitted = knee.run("knee-results", model="ridge")
        """
        check_destination(Path(out))
        if tsne:
            embedding.require()
        with bars.shown(progress):
            result, given, estimator = self._fit(model, settings, seed)
        test, truth = parts_between(self.emg, self.target, [0, TRAINING_SHARE, 1], given.settings)[1]
        design = estimator.design
        described = outputs.described(given, design)
        content = outputs.Content(self._title, self.target, result.angles, result.scores, result.notes, described)
        if design.network == "3dcnn-bm" and given.garment is None:
            content.frame_size = design.frame.size
            content.placed = self._placed
            content.cells = dict(zip(design.channels, design.frame.cells, strict=True))
        if given.in_pairs:
            content.layout = given.grid[0]
            content.pair_errors = placements.errors_by_pair(estimator, given, given.prepared(test), truth)
        if tsne:
            content.points, content.quality = _embedded(estimator, given, test, truth, seed)
        outputs.write(Path(out), content, result.model, self._origin.files)
        return replace(result, feature_quality=content.quality)

    def compare_placements(
        self,
        out: str | PathLike[str],
        *,
        conditions: Sequence[str] = placements.CONDITIONS,
        folds: int = 5,
        settings: Mapping[str, Any] | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> Placements:
        """Compare the pairs that a TCN is trained on, as Hodossy et al. (2023) do, and write the tables and a report.

        Parameters
        ----------
        out : str or path
            The results folder.
        conditions : list of str, optional
            Of "middle", "random", "consistent", "inconsistent" and "norm". By default the first four.
        folds : int, default 5
            The parts in time, each of which is the test part in turn. At least 2.
        settings : dict, optional
            A `preset`, and any of the keys in models/angles.toml or tcn.toml.
        seed : int, default 0
            The same seed gives the same result on one machine.
        progress : bool, default False
            Whether to show progress bars.

        Returns
        -------
        Placements
            The tables.

        Raises
        ------
        InputError
            If the EMG is no raw grid, the recording is too short, or `out` cannot be written.

        Examples
        --------
        >>> placements = knee.compare_placements("placements", conditions=["middle", "random"])  # doctest: +SKIP
        """
        check_destination(Path(out))
        with concerning(self._origin.source), bars.shown(progress):
            options = _settings("tcn", settings, seed)
            if self._garment is None or options.signal != "raw":
                raise InputError("pairs need the raw signals of a grid", "Give its layout.")
            if folds < 2:
                raise InputError(f"there cannot be {folds} folds", "Give at least 2.")
            parts = parts_between(self.emg, self.target, list(np.linspace(0, 1, folds + 1)), options)
            found, layout = placements.compare(parts, self._garment, options, conditions, seed)
        outputs.write_placements(Path(out), found, self._title, self.target.units[0], layout, self._origin.files)
        log.warn(found.notes)
        return found

    def _fit(
        self, network: str, settings: Mapping[str, Any] | None, seed: int
    ) -> tuple[AngleResult, Input, AngleEstimator]:
        """Train and test the network and the ridge. Return the result, and the network's input and estimator."""
        with concerning(self._origin.source):
            options = _settings(network, settings, seed)
            (training, wanted), (test, truth) = parts_between(self.emg, self.target, [0, TRAINING_SHARE, 1], options)
            given = Input.of([training], self._garment, options)
            given.stated_rate_hz = self._origin.stated_rate_hz
            signals = given.prepared(training)
            fits, rows = {}, []
            for name in dict.fromkeys([network, "ridge"]):
                estimator = given.estimator(name, signals, self._frame)
                start_s = perf_counter()
                estimator.fit([(signals, wanted)], seed)
                took_s = perf_counter() - start_s
                model = self._model(given, estimator, seed)
                predicted = model.predict(test)
                both = np.column_stack([truth.at(predicted.time_s), predicted.data])
                fits[name] = estimator, model, replace(predicted, data=both, channels=("measured", "predicted"))
                rows.append([name, *_scores(both), took_s])
        estimator, model, angles = fits[network]
        notes = self._origin.notes + _warnings(given, wanted, truth)
        log.warn(notes)
        return AngleResult(model, angles, pd.DataFrame(rows, columns=_SCORE_COLUMNS), notes), given, estimator

    def _model(self, given: Input, estimator: AngleEstimator, seed: int) -> AngleModel:
        manifest = AngleManifest(
            written_by=f"nmsgarment {__version__}",
            seed=seed,
            input_sha256=[sha256(path) for path in self._origin.files],
            channels=list(self.emg.channels),
            target=self.target.channels[0],
            unit=self.target.units[0],
            input=given,
            design=estimator.design,
        )
        return AngleModel(manifest, estimator)

    @property
    def _title(self) -> str:
        source = self._origin.source
        return f"{source.name}: {self.target.channels[0]}" if source else self.target.channels[0]


def parts_between(
    emg: TimeSeries, target: TimeSeries, shares: Sequence[float], options: AngleSettings
) -> list[tuple[TimeSeries, TimeSeries]]:
    """Return the EMG and the target between these shares of the time. No two parts have a sample in common."""
    edges = [round(share * len(emg)) for share in shares]
    shortest_s = min(np.diff(edges)) / emg.rate_hz
    if shortest_s < options.window_s + 0.05:
        raise InputError(
            f"it lasts {len(emg) / emg.rate_hz:.2f} s, which leaves {shortest_s:.2f} s to test on. That "
            f"is too short for a window of {options.window_s:g} s",
            "Give a longer recording, or a shorter window.",
        )
    spans_s = [emg.time_s[[start, stop - 1]] for start, stop in pairwise(edges)]
    return [(emg.crop(*span_s), options.smoothed(target.crop(*span_s))) for span_s in spans_s]


def _embedded(
    estimator: AngleEstimator, given: Input, test: TimeSeries, truth: TimeSeries, seed: int
) -> tuple[np.ndarray, dict[str, float]]:
    """Return the t-SNE points of the test part, each with its target, and the quality of that view."""
    hop_s = max(0.01, len(test) / test.rate_hz / _MOST_POINTS)
    features = estimator.features(given.prepared(test), given.pair, hop_s)
    target = truth.at(features.time_s)[:, 0]
    known = np.isfinite(target + features.data.sum(axis=1))
    points = embedding.embed(features.data[known], seed)
    return np.column_stack([points, target[known]]), embedding.quality(features.data[known], points, target[known])


def _shares_name(file: io.Recording, target: TimeSeries) -> bool:
    """Tell whether the EMG's file holds a copy of another file's target.

    A name such as ch1 does not count, since any two bare arrays both have it.
    """
    name = target.channels[0]
    return name in file.names and not re.fullmatch(r"ch\d*", name)


def _settings(model: str, given: Mapping[str, Any] | None, seed: int) -> AngleSettings:
    check_name(model)
    check_seed(seed)
    return validated(TcnSettings if model == "tcn" else AngleSettings, dict(given or {}))


def _scores(both: np.ndarray) -> list[float]:
    """Return the scores for `_SCORE_COLUMNS`, from the measured and the predicted target as (frame, 2)."""
    measured, predicted = both[np.isfinite(both).all(axis=1)].T
    if len(measured) < 2:
        raise InputError("the test part has no whole window with a target", "Fill the gaps in the last 20%.")
    found = score(predicted, measured)
    explained = 1 - (measured - predicted).var() / measured.var() if np.ptp(measured) else np.nan
    return [found.frames, found.r2, explained, found.r_squared, found.rmse, found.nrmse]


def _warnings(given: Input, training: TimeSeries, test: TimeSeries) -> list[str]:
    """Return the notes on the EMG, and on the target in the `training` and the `test` part."""
    notes = []
    if given.rectified:
        notes.append(f"At {given.rate_hz:g} Hz the EMG is taken as rectified already, and gets no band-pass.")
    if given.settings.target_lowpass_hz:
        notes.append(f"The target is smoothed at {given.settings.target_lowpass_hz:g} Hz, in the scores too.")
    wiring = given.garment.channels if given.garment else None
    bad = [f"electrode {number} ({why})" for number, why in given.bad.items() if not wiring or wiring[number - 1]]
    if bad:
        notes.append(f"Left out: {', '.join(bad)}.")
    if np.nanstd(test.data) < 0.3 * np.nanstd(training.data):
        notes.append("The target hardly moves in the test part, so R² says little. Read the RMS error.")
    return notes
