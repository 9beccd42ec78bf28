"""From a recording's EMG channels to what an angle network reads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import BaseModel

from nmsgarment.angles import pairs as grid_pairs
from nmsgarment.angles.estimator import AngleDesign, AngleEstimator
from nmsgarment.angles.frames import Frame
from nmsgarment.angles.pairs import Pair
from nmsgarment.angles.settings import AngleSettings, is_rectified
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import reference
from nmsgarment.garment.layout import Garment, Layout
from nmsgarment.garment.quality import bad_electrodes
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.signals import TimeSeries


class Input(BaseModel):
    """How a file's channels become what a network reads."""

    settings: AngleSettings
    rate_hz: float
    rectified: bool
    garment: Garment | None
    stated_rate_hz: float | None = None  # for files that have none
    bad: dict[int, str] = {}  # by electrode, from 1

    @classmethod
    def of(cls, training: Sequence[TimeSeries], garment: Garment | None, settings: AngleSettings) -> Self:
        """Return the input for that raw EMG. Bad electrodes are judged on the longest of the `training` parts."""
        emg = max(training, key=len)
        found = cls(settings=settings, rate_hz=emg.rate_hz, rectified=is_rectified(emg), garment=garment)
        lacks_grid = settings.virtual_electrodes and not garment
        if not found.in_pairs and (settings.pair != "random" or lacks_grid):
            raise InputError("a pair or a virtual electrode needs a grid", "Give a layout, and `tcn` for a pair.")
        if garment and found.rectified:
            raise InputError(f"a grid at {emg.rate_hz:g} Hz holds no raw EMG", "Give the raw signals, or no layout.")
        if garment:
            raw = garment.electrodes(emg)
            clean = settings.cleaned(replace(raw, data=np.nan_to_num(raw.data)))
            found.bad = bad_electrodes(raw, clean, garment.layout, EmgSettings.model_validate({}))
        return found

    @property
    def in_pairs(self) -> bool:
        """Whether the network reads one bipolar pair of a grid at a time."""
        return self.garment is not None and self.settings.signal == "raw"

    @property
    def grid(self) -> tuple[Layout, np.ndarray]:
        """The layout that is read, and the matrix that leads to it from the electrodes."""
        assert self.garment is not None
        layout = self.garment.layout
        unusable = [number - 1 for number in self.bad]
        if self.settings.virtual_electrodes:
            return grid_pairs.virtual_electrodes(layout, unusable)
        return layout, np.diag(~np.isin(np.arange(layout.size), unusable)).astype(float)

    @property
    def pairs(self) -> list[Pair]:
        """The grid's valid pairs of good electrodes."""
        layout, matrix = self.grid
        return grid_pairs.valid_pairs(layout, np.flatnonzero(~matrix.any(axis=0)).tolist())

    @property
    def pair(self) -> Pair | None:
        """The pair that a prediction reads, or None if the network reads all channels."""
        if not self.in_pairs:
            return None
        if isinstance(self.settings.pair, str):
            return grid_pairs.middle_pair(self.grid[0], self.pairs)
        for pair in self.pairs:
            if {index + 1 for index in pair} == set(self.settings.pair):
                return pair
        remedy = "Give two good electrodes that are under three apart, and within 45° of the long axis."
        raise InputError(f"{list(self.settings.pair)} is no valid pair", remedy)

    def electrodes(self, emg: TimeSeries) -> TimeSeries:
        """Return the signals of the grid that is read, re-referenced unless it is read in pairs.

        EMG that comes from no grid is returned as it is.
        """
        if self.garment is None:
            return emg
        layout, matrix = self.grid
        raw = self.garment.electrodes(emg)
        if not self.in_pairs:
            matrix = matrix @ reference(layout, 1, matrix.sum(axis=0) > 0)
        used = matrix.any(axis=1)
        return replace(raw, data=raw.data[:, used] @ matrix[used], channels=tuple(map(str, range(1, layout.size + 1))))

    def prepared(self, emg: TimeSeries) -> TimeSeries:
        """Return the filtered signals that the network reads, from EMG at the rate of the training."""
        if abs(emg.rate_hz / self.rate_hz - 1) > 1e-3:
            cause = f"its EMG is sampled at {emg.rate_hz:g} Hz, and the model's at {self.rate_hz:g} Hz"
            raise InputError(cause, "Record at the same rate, or train a model on this one.")
        signals = self.electrodes(emg)
        if not self.rectified:
            signals = self.settings.cleaned(signals)
        return self.settings.prepared(signals, rectified=self.rectified)

    def prepared_sensor(self, emg: TimeSeries) -> TimeSeries:
        """Return the filtered signal that the network reads, from one bipolar channel at any rate."""
        if not self.in_pairs:
            raise InputError("this model reads all of its channels", "For one sensor, train `tcn` on a grid.")
        if is_rectified(emg):
            raise InputError(f"a sensor at {emg.rate_hz:g} Hz holds no raw EMG", "Give the raw signal.")
        return self.settings.prepared(self.settings.cleaned(emg).resample(self.rate_hz), rectified=False)

    def estimator(
        self, network: str, signals: TimeSeries, frame: Frame, pairs: Sequence[Pair] | None = None
    ) -> AngleEstimator:
        """Return an untrained estimator for `prepared` signals.

        A grid's own frame replaces `frame`. `pairs` are those to train on. Without them, the settings decide.
        """
        if pairs is None:
            pairs = self._training_pairs()
        design = AngleDesign(
            network=network,
            settings=self.settings,
            rate_hz=signals.rate_hz,
            channels=list(signals.channels),
            outputs=["predicted"],
            frame=Frame.of_grid(self.grid[0]) if self.garment else frame,
            pairs=list(pairs),
            equal_branches=True,
        )
        return AngleEstimator(design)

    def _training_pairs(self) -> list[Pair]:
        if self.pair is None:
            return []
        return self.pairs if self.settings.pair == "random" else [self.pair]
