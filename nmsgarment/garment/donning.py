"""Moving the signals of a garment that was put on again back to where its electrodes first were.

Each electrode is scaled to the power that the first donning's maps give there. The electrodes are then mixed by the
least that makes them vary together as they did in calibration, allowing for the trial's effort. Without that mixing,
small errors of gain and place swamp the difference of two neighbours, and `edn` reads high.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.normalisation import settled
from nmsgarment.signals import TimeSeries

UNCOVERED = "not covered after the shift"
_FAR_WEIGHT = 0.02  # lets the next columns stand in for a bad electrode
_LOADING = 0.05  # the share of each variance that is added to the covariances' diagonals


@dataclass(frozen=True)
class Moments:
    """The mean power and covariance of a garment's signals over one or more trials.

    Whatever touches a bad electrode is NaN.
    """

    power: np.ndarray  # of each filter of `powers`
    covariance: np.ndarray  # (electrode, electrode), in V²

    @classmethod
    def of(cls, electrodes: Electrodes, power: TimeSeries, window_s: tuple[float, float]) -> "Moments":
        """Average one trial over the settled part of its window, or over all of it if that part is empty."""
        signals = settled(electrodes.signals, window_s) or electrodes.signals
        power = settled(power, window_s) or power
        covariance = signals.data.T @ signals.data / len(signals)
        bad = [number - 1 for number in electrodes.bad]
        covariance[bad] = np.nan
        covariance[:, bad] = np.nan
        return cls(power.data.mean(axis=0, dtype=float), covariance)

    @classmethod
    def pooled(cls, trials: Sequence["Moments"]) -> "Moments":
        """Average several trials, each with the same weight."""
        return cls(np.mean([t.power for t in trials], axis=0), np.mean([t.covariance for t in trials], axis=0))

    def levels(self, field: Field) -> np.ndarray:
        """Return the power of each of the field's sources that explains the mean power."""
        one_frame = TimeSeries(data=self.power[None], channels=("",) * len(self.power), rate_hz=1)
        return field.levels(one_frame)[0]


def restore(electrodes: Electrodes, power: TimeSeries, first: Field, now: Field) -> Electrodes:
    """Move the signals from where the garment sits `now` back to where its electrodes were at `first`.

    Columns are interpolated. Rows carry unrelated signals, which would cancel in part, so the nearest is taken.
    Each signal is then scaled to the power that the muscles, as active as they now are, gave it at first.
    """
    layout = first.layout
    weights = _resampling(layout, now.shift)
    weights[[number - 1 for number in electrodes.bad]] = 0
    covered = weights.any(axis=0)
    signals = electrodes.signals.data @ weights
    wanted = first.electrode_power(now.levels(power).mean(axis=0))
    sums_of_squares = np.einsum("te,te->e", signals, signals)
    signals[:, covered] *= np.sqrt(wanted[covered] / sums_of_squares[covered] * len(signals))
    bad = {int(index) + 1: UNCOVERED for index in np.flatnonzero(~covered)}
    return replace(electrodes, signals=replace(electrodes.signals, data=signals), bad=bad)


def matched(electrodes: Electrodes, present: Moments, usual: Moments, first: Field, now: Field) -> Electrodes:
    """Mix restored signals as little as will make them vary together as they did in the first donning.

    Neighbours record much the same, so a pair's difference is lost in small errors of gain and place that each
    electrode's own power hardly shows. `present` has the restored signals' covariance, and the power as recorded.
    `usual` has those of the calibration.
    """
    # The source model tells only how far the activity differs from the calibration's, so its own misfit cancels.
    louder = np.sqrt(first.electrode_power(present.levels(now)) / first.electrode_power(usual.levels(first)))
    known = np.flatnonzero((np.diag(usual.covariance) > 0) & (np.diag(present.covariance) > 0))
    among_known = np.ix_(known, known)
    wanted = (louder * usual.covariance * louder[:, None])[among_known]
    given = present.covariance[among_known]
    gain = np.sqrt(np.diag(wanted) / np.diag(given))
    # The map of optimal transport between two normal distributions. The loading keeps it from amplifying noise.
    loading = _LOADING * np.diag(np.diag(wanted))
    root = _square_root(gain * given * gain[:, None] + loading)
    inverse = np.linalg.inv(root)
    mixing = np.eye(first.layout.size)
    mixing[among_known] = gain[:, None] * inverse @ _square_root(root @ (wanted + loading) @ root) @ inverse
    return replace(electrodes, signals=replace(electrodes.signals, data=electrodes.signals.data @ mixing))


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of a covariance matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _resampling(layout: Layout, shift: np.ndarray) -> np.ndarray:
    """Return the weights (electrode now, electrode at first) that undo a shift in columns and rows."""
    shifted = layout.places[:, None] + [shift[0], round(shift[1])]
    apart = np.abs(layout.apart(shifted, layout.places))
    columns_apart, rows_apart = apart[..., 0], apart[..., 1]
    weights = np.maximum(1 - columns_apart, 0) + _FAR_WEIGHT * np.maximum(1.5 - columns_apart, 0)
    return weights * (rows_apart == 0)
