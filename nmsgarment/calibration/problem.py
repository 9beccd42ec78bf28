"""The calibration as one least-squares problem. Its cost is −2 log of the posterior, for the fit and the intervals."""

from copy import copy

import numpy as np

from nmsgarment.calibration.design import Design
from nmsgarment.calibration.residuals import Batch, Misfit, linearised, nudged_states
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.calibration.unknowns import Unknowns
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.runtime import assets
from nmsgarment.subject.model import SubjectModel

_MOST_INFORMATIVE_S = 20.0  # further strides repeat the same poses, and the same errors of the model
_ABRIDGED_S, _FEWEST_PIECES = 6.0, 2


def data_weight(scored_s: float, settings: HillSettings) -> float:
    """Return the factor on the mean squared misfit of so much calibration, against the prior's squares."""
    informative_s = 1 / (1 / scored_s + 1 / _MOST_INFORMATIVE_S)
    # The papers fit with no prior. Their intervals still need one, and take the usual weight.
    return informative_s / (settings.prior_weight_s or assets.preset("hill", "default")["prior_weight_s"])


class Problem:
    """The residuals of one subject's calibration as functions of the vector of `unknowns`.

    Parameters
    ----------
    start : SubjectModel
    unknowns : Unknowns
    batch : Batch
    settings : HillSettings

    Attributes
    ----------
    scored_s : float
        How much calibration there is.
    data_weight : float
        The factor on the `misfit`'s squares, against the prior's. It grows with `scored_s`.
    free : numpy.ndarray of bool
        The unknowns that this much calibration frees.
    prior_whitening : numpy.ndarray
        The matrix that turns an offset from the prior's centre into independent residuals with an SD of 1.
    """

    def __init__(self, start: SubjectModel, unknowns: Unknowns, batch: Batch, settings: HillSettings) -> None:
        self.start, self.unknowns, self.batch, self.settings = start, unknowns, batch, settings
        self.misfit = Misfit(batch, settings, start, batch.variance_nm2())
        self.scored_s = int(batch.scored.sum()) / ENVELOPE_RATE_HZ
        self.data_weight = data_weight(self.scored_s, settings)
        self.free = unknowns.after_s <= self.scored_s
        self.prior_whitening = np.linalg.inv(np.linalg.cholesky(unknowns.prior_covariance))
        self._prior_in_fit = self.prior_whitening * (settings.prior_weight_s > 0)

    def abridged(self) -> "Problem":
        """Return the same problem on a few of its pieces, spread evenly, which stand for all. It is quick to solve."""
        pieces = len(self.batch.envelopes)
        count = max(_FEWEST_PIECES, round(pieces * _ABRIDGED_S / self.scored_s))
        if count >= pieces:
            return self
        kept = np.linspace(0, pieces - 1, count).round().astype(int)
        short = copy(self)
        short.batch = Batch(*(tensor[kept] for tensor in vars(self.batch).values() if tensor is not None))
        short.misfit = Misfit(short.batch, self.settings, self.start, self.batch.variance_nm2())
        return short

    def first_guess(self) -> np.ndarray:
        """Return the prior's centre, inside the bounds."""
        return self.unknowns.centres.clip(*self.unknowns.bounds)

    def residuals(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return each named residual. The calibration minimises the sum of all their squares."""
        return self.data_residuals(vector)[0] | {"prior": self._prior_in_fit @ (vector - self.unknowns.centres)}

    def cost(self, vector: np.ndarray) -> float:
        """Return the sum of the squared residuals."""
        return float(sum(residual @ residual for residual in self.residuals(vector).values()))

    def jacobian(self, vector: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """Return the slopes of all rows of `residuals` in those unknowns."""
        of_data = self.data_residuals(vector, self.unknowns.design.only(elements))[1]
        return np.vstack([of_data, self._prior_in_fit[:, elements]])

    def data_residuals(
        self, vector: np.ndarray, design: Design | None = None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the residuals other than the prior's, and their slopes in the elements of any `design`."""
        values, slopes = linearised(self.misfit, self.start, self.batch, self.unknowns.design.offsets(vector), design)
        factor = self.data_weight**0.5
        return {name: factor * value for name, value in values.items()}, factor * slopes

    def states(self, vector: np.ndarray) -> MuscleStates:
        """Run the muscles on the batch. Each state is (piece, time, 1, MTU)."""
        offsets = self.unknowns.design.offsets(vector)
        return nudged_states(self.start, self.batch.envelopes, self.batch.lengths_m, offsets, [])
