"""What `hybrid` puts between the envelopes and its two sets of muscles, in training, offline and live."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import restored
from nmsgarment.subject import anatomy
from nmsgarment.subject.network import ExcitationNetwork, members_of

MOVEMENT_WIDTH = 9  # the movement's features, and its nearness to the population's and to the calibration's
# Both are in `movement.features`.
_WIDTH = 0.6  # over which a gain changes
_ANGLE_SD = 0.2  # of the prior on an angle's offset, which is 4° to 6°


class Drives(nn.Module):
    """The shared network, and the subject's own gain on each signal as a function of the movement.

    Parameters
    ----------
    weights : dict of str to numpy.ndarray
        Of the `ExcitationNetwork`, which stays as it is.
    own : numpy.ndarray
        (signal, MTU): the weights that give each MTU's EMG over its level.
    mtus : list of str
    centres : numpy.ndarray
        Of the calibration's movements.
    log_gain_sd : float
        Of the prior on the subject's gains.

    Attributes
    ----------
    profile : torch.nn.Parameter
        (centre, 2, signal): the weights of the log gains, for the calibrated muscles and for the network's.
    angle_offsets : torch.nn.Parameter
        Added to the three angles that the network reads, since each lab's markers put their zero elsewhere.
    """

    def __init__(
        self,
        weights: Mapping[str, np.ndarray],
        own: np.ndarray,
        mtus: list[str],
        centres: np.ndarray,
        log_gain_sd: float,
    ) -> None:
        super().__init__()
        with seeded(0):  # the initial weights are overwritten, but drawing them must not disturb the caller
            self.network = restored(ExcitationNetwork(), weights).requires_grad_(False)
        self._log_gain_sd = log_gain_sd
        self.own = nn.Buffer(torch.tensor(own, dtype=torch.float32))
        self.shares = nn.Buffer((self.own > 0) / (self.own > 0).sum(dim=0).clamp(min=1))
        # The network drives the muscles that have EMG, in the groups that it was trained on.
        is_known = torch.tensor([anatomy.group_of(mtu) != anatomy.OTHER for mtu in mtus])
        self.heard = nn.Buffer((self.own.any(dim=0) & is_known).float()[None])
        self.members = nn.Buffer(members_of(mtus) * self.heard[..., None])
        self.centres = nn.Buffer(torch.tensor(centres, dtype=torch.float32))
        self.profile = nn.Parameter(torch.zeros(len(centres), 2, len(own)))
        self.angle_offsets = nn.Parameter(torch.zeros(3))

    def personal(self) -> dict[str, nn.Parameter]:
        """Return what adapts to the subject, by name. Each value is in units of its prior's SD."""
        return dict(self.named_parameters(recurse=False))

    def log_gains(self, moving: Tensor) -> tuple[Tensor, Tensor]:
        """Return the subject's log gains (batch, time, signal), for the calibrated muscles and for the network's.

        They fade to 0 away from the calibration's movements.
        """
        apart = (moving[..., None, :-2] - self.centres).square().sum(dim=-1)
        bumps = (-apart / (2 * _WIDTH**2)).exp()
        # The gains then have the same prior spread wherever the centres lie thick or thin.
        bumps = moving[..., -1:] * bumps / bumps.norm(dim=-1, keepdim=True).clamp(min=1)
        of_hill, of_network = torch.tensordot(bumps, self._log_gain_sd * self.profile, dims=1).unbind(-2)
        return of_hill, of_network

    def excitation(self, means: Tensor, moving: Tensor, gains: Tensor, log_gains: Tensor) -> Tensor:
        """Run the network on the `running_means`, with each MTU's gain and the subject's `log_gains` by signal."""
        features = moving[..., :-2] + _ANGLE_SD * nn.functional.pad(self.angle_offsets, (0, 4))
        return self.network(means, features, self.members, gains * (log_gains @ self.shares).exp())
