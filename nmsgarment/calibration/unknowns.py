"""The calibration's unknowns: which parameters are free, who shares them, their bounds and their prior."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from nmsgarment.calibration.design import Design, keeping_fibre_lengths
from nmsgarment.calibration.prior import Subject
from nmsgarment.calibration.settings import FIBRE_SHIFT, FreeParameter, is_added
from nmsgarment.muscle.parameters import PARAMETERS, Muscle
from nmsgarment.subject import anatomy
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.model import SubjectModel, synergy_weight

SYNERGY_WEIGHTS = "synergy_weights"
_SYNERGY_SD = 0.1


class Unknowns:
    """One vector of offsets from the starting model. Each is in units of its `sd`, which conditions the solver.

    Parameters
    ----------
    subject : Subject
    start : SubjectModel
        The model at a vector of zeros.
    widths : dict of str to float
        By parameter, the factor on the prior's width that was learned across people.

    Attributes
    ----------
    names : numpy.ndarray of str
        Each unknown's parameter. The weights of any synergies come last.
    owners : dict of str to dict of str to numpy.ndarray
        By parameter and owner, the share that each MTU has in that unknown.
    design : Design
    bounds : numpy.ndarray
        (lowest and highest, unknown)
    centres, prior_covariance, after_s : numpy.ndarray
    """

    def __init__(self, subject: Subject, start: SubjectModel, widths: Mapping[str, float]) -> None:
        drive, scaled = subject.drive, subject.scaled_muscles()
        self.free_parameters = free_parameters = subject.settings.free_parameters(has_mvc=subject.has_mvc)
        self.owners = {name: _owners(name, free.per, drive, start) for name, free in free_parameters.items()}
        actions = [anatomy.action_of(mtu) for mtu in drive.weights]
        blocks, bounds, centres, covariances, names = [], [], [], [], []
        for name, free in free_parameters.items():
            shares = np.reshape(list(self.owners[name].values()), (-1, len(scaled)))
            rows = free.sd * shares
            blocks.append(keeping_fibre_lengths(name, rows, scaled) if FIBRE_SHIFT in free_parameters else {name: rows})
            covariances.append(widths.get(name, 1.0) ** 2 * _covariance(free, shares, actions))
            head_start = _head_start(name, scaled, start)
            lowest, highest = offset_range(name, free)
            for owned in shares > 0:
                ahead = head_start[owned] if owned.any() else np.zeros(1)
                bounds.append([(lowest - ahead.min()) / free.sd, (highest - ahead.max()) / free.sd])
                centres.append(0 if free.centre is None else (_offset(name, free.centre) - ahead.mean()) / free.sd)
                names.append(name)
        self.size = len(names)  # without the weights of the synergies

        unmeasured = np.eye(len(scaled))[np.isin(list(drive.weights), drive.unmeasured)]
        self._synergy_shape = (len(start.excitation.synergy_weights), len(unmeasured))
        blocks += [{synergy_weight(number): _SYNERGY_SD * unmeasured} for number in range(self._synergy_shape[0])]
        weights = math.prod(self._synergy_shape)

        self.names = np.array(names + [SYNERGY_WEIGHTS] * weights, str)
        self.design = Design.stacked(blocks, len(scaled))
        self.bounds = np.reshape(bounds + [[0, 1 / _SYNERGY_SD]] * weights, (-1, 2)).T
        self.centres = np.array(centres + [0] * weights, float)
        self.prior_covariance = block_diag(*covariances, np.eye(weights))
        self.after_s = np.array([free_parameters[name].after_s for name in names] + [0] * weights)

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return the offsets of each parameter, one per owner, as a saved model has them."""
        offsets = {name: vector[self.names == name] * free.sd for name, free in self.free_parameters.items()}
        if len(vector) > self.size:
            offsets[SYNERGY_WEIGHTS] = _SYNERGY_SD * vector[self.size :].reshape(self._synergy_shape)
        return offsets

    def join(self, offsets: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the vector that `split` turns into these offsets."""
        parts = [offsets[name] / free.sd for name, free in self.free_parameters.items()]
        return np.concatenate([*parts, np.ravel(offsets.get(SYNERGY_WEIGHTS, [])) / _SYNERGY_SD])


def offset_range(name: str, free: FreeParameter) -> list[float]:
    """Return a parameter's bounds as offsets."""
    return [_offset(name, end) for end in free.range]


def _offset(name: str, stated: float) -> float:
    return stated if is_added(name) else math.log(stated)


def _owners(name: str, per: str, drive: Drive, start: SubjectModel) -> dict[str, np.ndarray]:
    """Return, for each owner of this parameter, every MTU's share in that owner's unknown."""
    mtus = list(drive.weights)
    if per == "emg":  # an MTU with two signals takes the mean of their offsets
        return dict(zip(drive.signals, drive.shares(), strict=True))
    actions = [anatomy.action_of(mtu) for mtu in mtus]
    owner_of = np.array({"mtu": mtus, "group": drive.groups, "action": actions, "all": ["all"] * len(mtus)}[per])
    excitation = start.excitation
    has_effect = {"emg_sharing": excitation.synergists != excitation.own, "emg_crosstalk": excitation.neighbours != 0}
    owning = owner_of[has_effect[name].any(axis=0)] if name in has_effect else owner_of
    return {owner: (owner_of == owner).astype(float) for owner in owning.tolist()}


def _covariance(free: FreeParameter, shares: np.ndarray, actions: Sequence[str]) -> np.ndarray:
    """Return the prior's covariance among one parameter's owners, in units of `sd`.

    Each owner has a part of its own, one that it shares with its action, and one that all share.
    """
    of_owner = np.array(actions)[shares.argmax(axis=1)]
    same_action = of_owner[:, None] == of_owner
    return np.eye(len(shares)) + (free.action_sd**2 * same_action + free.common_sd**2) / free.sd**2


def _head_start(name: str, scaled: Sequence[Muscle], start: SubjectModel) -> np.ndarray:
    """Return each MTU's offset from the scaled model that the starting model already has."""
    if name not in PARAMETERS:
        return np.zeros(len(scaled))
    values = np.array([getattr(muscle, name) for muscle in scaled], float)
    if is_added(name):
        return start.values(name) - values
    return np.log(np.divide(start.values(name), values, out=np.ones(len(values)), where=values > 0))
