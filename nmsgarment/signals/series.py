"""The one time-series type."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from nmsgarment.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

_SLACK = 1e-3  # of a sample: a time this close to a sample counts as that sample


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeSeries:
    """Evenly sampled, named channels on their own clock. A missing sample is NaN.

    ``series["TA"]`` is one channel, and ``len(series)`` counts the samples.

    Parameters
    ----------
    data : numpy.ndarray
        (time, channel), with a third axis for vectors such as marker positions.
    channels : tuple of str
        One name per channel.
    rate_hz : float
        Samples per second, above 0.
    start_s : float, default 0
        The time of the first sample.
    unit : str or tuple of str, default ""
        One for all channels, or one per channel.

    Raises
    ------
    ValueError
        If the data do not have that many channels, or the rate is not positive.

    Examples
    --------
    >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
    >>> series["TA"]
    array([0., 2., 4.])
    """

    data: np.ndarray = field(repr=False)
    channels: tuple[str, ...]
    rate_hz: float
    start_s: float = 0.0
    unit: str | tuple[str, ...] = ""

    def __post_init__(self) -> None:
        if self.data.ndim < 2 or self.data.shape[1] != len(self.channels):
            cause = f"data of shape {self.data.shape} does not hold {len(self.channels)} channels"
            raise ValueError(f"{cause}. Give it as (time, channel).")
        if not 0 < self.rate_hz < math.inf:
            raise ValueError(f"rate_hz must be positive, not {self.rate_hz}")

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, channel: str) -> np.ndarray:
        return self.data[:, self._index(channel)]

    @property
    def time_s(self) -> np.ndarray:
        """The time of each sample."""
        return self.start_s + np.arange(len(self)) / self.rate_hz

    @property
    def end_s(self) -> float:
        """The time of the last sample."""
        return self.start_s + (len(self) - 1) / self.rate_hz

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each channel."""
        return (self.unit,) * len(self.channels) if isinstance(self.unit, str) else self.unit

    def select(self, channels: Sequence[str]) -> TimeSeries:
        """Keep some of the channels.

        Parameters
        ----------
        channels : str or sequence of str
            In the order that they should have.

        Returns
        -------
        TimeSeries
            A copy with those channels.

        Raises
        ------
        InputError
            If there is no such channel.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.select("TA").channels
        ('TA',)
        """
        channels = [channels] if isinstance(channels, str) else channels
        columns = [self._index(channel) for channel in channels]
        unit = self.unit if isinstance(self.unit, str) else tuple(self.unit[column] for column in columns)
        return replace(self, data=self.data[:, columns], channels=tuple(channels), unit=unit)

    def crop(self, start_s: float, end_s: float) -> TimeSeries:
        """Keep a part of the time. The clock does not restart.

        Parameters
        ----------
        start_s, end_s : float
            Both are included, and either may lie outside the series.

        Returns
        -------
        TimeSeries
            A view of those samples, which may be none.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.crop(1.1, 1.2)["TA"]
        array([2., 4.])
        """
        first = math.ceil(np.clip((start_s - self.start_s) * self.rate_hz - _SLACK, 0, len(self)))
        stop = math.floor(np.clip((end_s - self.start_s) * self.rate_hz + _SLACK + 1, 0, len(self)))
        return replace(self, data=self.data[first:stop], start_s=self.start_s + first / self.rate_hz)

    def at(self, time_s: np.ndarray | float) -> np.ndarray:
        """Interpolate linearly.

        Parameters
        ----------
        time_s : float or numpy.ndarray
            The times that are wanted.

        Returns
        -------
        numpy.ndarray
            (time, channel), NaN outside the recording and inside gaps.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.at(1.05)
        array([[1.]])
        """
        position = (np.atleast_1d(time_s) - self.start_s) * self.rate_hz
        position = np.where(np.abs(position - position.round()) < _SLACK, position.round(), position)
        inside = (position >= 0) & (position <= len(self) - 1)
        values = np.full((len(position), *self.data.shape[1:]), np.nan)
        position = position[inside]
        before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
        weight = (position - before).reshape(-1, *[1] * (self.data.ndim - 1))
        values[inside] = (1 - weight) * self.data[before] + weight * self.data[after]
        return values

    def resample_like(self, other: TimeSeries) -> TimeSeries:
        """Interpolate onto the clock of another series, with no anti-alias filter.

        Parameters
        ----------
        other : TimeSeries
            Its rate, start and length are used.

        Returns
        -------
        TimeSeries
            NaN where this series has no value.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.resample_like(series.crop(1.1, 2))["TA"]
        array([2., 4.])
        """
        return replace(self, data=self.at(other.time_s), rate_hz=other.rate_hz, start_s=other.start_s)

    def resample(self, rate_hz: float) -> TimeSeries:
        """Interpolate at another rate, with no anti-alias filter.

        Parameters
        ----------
        rate_hz : float
            The new rate. The samples lie at the whole multiples of its period.

        Returns
        -------
        TimeSeries
            Over the same time.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.resample(20)["TA"]
        array([0., 1., 2., 3., 4.])
        """
        first = math.ceil(self.start_s * rate_hz - 1e-6)
        time_s = np.arange(first, math.floor(self.end_s * rate_hz + 1e-6) + 1) / rate_hz
        return replace(self, data=self.at(time_s), rate_hz=rate_hz, start_s=first / rate_hz)

    def to_dataframe(self) -> pd.DataFrame:
        """Convert to pandas.

        Returns
        -------
        pandas.DataFrame
            One column per channel, indexed by `time_s`. Vectors get a second column level.

        Examples
        --------
        >>> series = TimeSeries(data=np.array([[0.0], [2.0], [4.0]]), channels=("TA",), rate_hz=10, start_s=1)
        >>> series.to_dataframe().shape
        (3, 1)
        """
        import pandas as pd

        levels = [self.channels, *(range(size) for size in self.data.shape[2:])]
        columns = list(self.channels) if self.data.ndim == 2 else pd.MultiIndex.from_product(levels)
        values = self.data.reshape(len(self), len(columns))
        return pd.DataFrame(values, index=pd.Index(self.time_s, name="time_s"), columns=columns)

    def _index(self, channel: str) -> int:
        if channel not in self.channels:
            raise InputError(f"there is no channel '{channel}'", suggest(channel, self.channels))
        return self.channels.index(channel)


def nearest_samples(series: TimeSeries, time_s: np.ndarray) -> np.ndarray:
    """Return the index of the sample nearest to each time, also outside the recording."""
    return ((time_s - series.start_s) * series.rate_hz).round().astype(int).clip(0, len(series) - 1)


def side_by_side(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Join the channels of all `parts` over the time that they share, on the clock of the first."""
    first = parts[0].crop(max(part.start_s for part in parts), min(part.end_s for part in parts))
    return replace(
        first,
        data=np.concatenate([part.at(first.time_s) for part in parts], axis=1),
        channels=tuple(channel for part in parts for channel in part.channels),
    )


def in_a_row(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Join consecutive parts of one clock into one series, with NaN between them."""
    first = parts[0]
    samples = round((parts[-1].end_s - first.start_s) * first.rate_hz) + 1
    data = np.full((samples, *first.data.shape[1:]), np.nan, first.data.dtype)
    for part in parts:
        row = round((part.start_s - first.start_s) * first.rate_hz)
        data[row : row + len(part)] = part.data
    return replace(first, data=data)
