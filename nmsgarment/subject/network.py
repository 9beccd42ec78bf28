"""The network that turns envelopes into excitations, for every person alike. docs/torque.md gives its equation.

It reads only the movement. From that it chooses a gain, and how to average the EMG over time and over muscles. The
excitation is a product of positive powers of those averages. So whatever the weights are, silent EMG gives no
excitation, and more EMG never gives less.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.subject import anatomy

_TRICEPS = ("soleus", "gastrocnemii")
_BESIDE_SOLEUS = ("deep_flexors", "peroneals")
_PLANTAR_FLEXORS = (*_TRICEPS, *_BESIDE_SOLEUS)
_OF_THE_THIGH = ("hamstrings", "rect_fem", "vasti")
# The order of the saved weights. A muscle of any other group counts as `OTHER`.
GROUPS = (*_PLANTAR_FLEXORS, "dorsiflexors", *_OF_THE_THIGH, anatomy.OTHER)
# The group whose gain each one takes. Torque cannot tell the soleus from the muscles beside it, and with gains of
# their own they take over its load.
_GAIN_OF = [GROUPS.index("soleus" if name in _BESIDE_SOLEUS else name) for name in GROUPS]
SPANS = (1, 12, 40, 100)  # the frames that each running mean takes in
_FEATURES, _HIDDEN = 7, 32
_LARGEST_LOG_GAIN = 2.0
_LARGEST_LOG_WEIGHT = 12.0
_LINEAR_BELOW = 0.02  # of the level. A power under 1 would otherwise be infinitely steep at rest.
# The power of a muscle's own EMG and that of the pooled EMG. In gait the thigh's EMG is weak, and says less of force.
_POWERS, _THIGH_POWERS = (0.25, 0.75), (0.1, 0.3)
_SILENT = 0.005  # of the level: the EMG at which the excitation is halved


def members_of(mtus: Sequence[str]) -> Tensor:
    """Return the (MTU, group) matrix that marks each MTU's place in `GROUPS`."""
    groups = [anatomy.group_of(mtu) for mtu in mtus]
    known = [group if group in GROUPS else anatomy.OTHER for group in groups]
    return torch.tensor(np.equal.outer(known, GROUPS), dtype=torch.float32)


def running_means(readings: Tensor) -> Tensor:
    """Average readings (..., time, MTU) over each of the `SPANS` that end at a frame, as (..., time, MTU, span).

    Near the start, a mean takes in the frames that there are.
    """
    frames = readings.shape[-2]
    summed = nn.functional.pad(readings.double().cumsum(dim=-2), (0, 0, 1, 0))
    ends = torch.arange(1, frames + 1, device=readings.device)
    means = []
    for span in SPANS:
        starts = (ends - span).clamp(min=0)
        means.append((summed[..., 1:, :] - summed[..., starts, :]) / (ends - starts)[:, None])
    return torch.stack(means, dim=-1).clamp(min=0).to(readings.dtype)


class ExcitationNetwork(nn.Module):
    """From the movement and the running means of the EMG to each MTU's excitation."""

    def __init__(self) -> None:
        super().__init__()
        groups, spans = len(GROUPS), len(SPANS)
        self.layers = nn.Sequential(nn.Linear(_FEATURES, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU())
        self.choices = nn.Linear(_HIDDEN, groups * (1 + spans + groups * spans))
        nn.init.zeros_(self.choices.weight)
        # At the start, a group pools little but its own EMG of the moment.
        of_spans = -torch.arange(spans, dtype=torch.float32)
        of_pool = (2 * torch.eye(groups)[..., None] + of_spans).flatten(1)
        self.choices.bias.data = torch.cat([torch.zeros(groups, 1), of_spans.expand(groups, -1), of_pool], 1).flatten()
        self.powers = nn.Buffer(torch.tensor([_THIGH_POWERS if name in _OF_THE_THIGH else _POWERS for name in GROUPS]))
        # The push-off must come from the triceps' own EMG, or a weak calf would not show.
        allowed = [[name not in _PLANTAR_FLEXORS or other in (name, *_TRICEPS) for other in GROUPS] for name in GROUPS]
        self.may_pool = nn.Buffer(torch.tensor(allowed).float())

    def forward(
        self, means: Tensor, features: Tensor, members: Tensor, gains: Tensor, hidden: Tensor | None = None
    ) -> Tensor:
        """Return the excitations (batch, time, MTU), from 0 to 1.

        Parameters
        ----------
        means : torch.Tensor
            The `running_means` (batch, time, MTU, span) of each MTU's EMG, over its level in the calibration.
        features : torch.Tensor
            Of the movement, (batch, time, feature).
        members : torch.Tensor
            (batch, MTU, group), as from `members_of`, with zeros for an MTU that has no EMG.
        gains : torch.Tensor
            The person's own. They broadcast to the result.
        hidden : torch.Tensor of bool, optional
            (batch, 1, group): groups that the others are to do without, as if they had no EMG.
        """
        choices = self.choices(self.layers(features)).unflatten(-1, (len(GROUPS), -1))
        log_gain = _LARGEST_LOG_GAIN * (choices[..., _GAIN_OF, :1] / _LARGEST_LOG_GAIN).tanh()
        weights = choices[..., 1:].clamp(-_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT).exp()
        of_spans, of_pool = weights.split([len(SPANS), len(GROUPS) * len(SPANS)], dim=-1)

        counts = members.sum(dim=-2, keepdim=True)
        by_group = torch.einsum("bug,btus->btgs", members / counts.clamp(min=1), means).flatten(-2)
        allowed = self.may_pool * (counts > 0)
        if hidden is not None:
            allowed = allowed * (~hidden | torch.eye(len(GROUPS), dtype=torch.bool))
        of_pool = of_pool * allowed.repeat_interleave(len(SPANS), dim=-1)[:, None]
        pool = (of_pool * by_group[..., None, :]).sum(dim=-1) / (of_pool.sum(dim=-1) + 1e-12)

        of_groups = torch.cat([log_gain, pool[..., None], of_spans / of_spans.sum(dim=-1, keepdim=True)], dim=-1)
        by_mtu = torch.einsum("bug,btgk->btuk", members, of_groups)
        own = (by_mtu[..., 2:] * means).sum(dim=-1)
        own_power, pool_power = (members @ self.powers)[:, None].unbind(-1)
        logarithm = by_mtu[..., 0] + own_power * (own + _LINEAR_BELOW).log()
        logarithm = logarithm + pool_power * (by_mtu[..., 1] + _LINEAR_BELOW).log()
        recent = means[..., 1]
        excitation = gains * logarithm.exp() * recent / (recent + _SILENT) * own / (own + _LINEAR_BELOW)
        return excitation / (1 + excitation**4) ** 0.25
