"""What `hybrid` trains between the electrodes and the forces. Each part starts by changing nothing.

- The network's muscles move by the prior of [methods.hill], for the person's strength, timing and working ranges.
- Three offsets are added to the angles that the network reads, since each lab's markers put the zero elsewhere.
- A smooth function of the movement scales each signal, for each set of muscles, and fades to 1 away from the
  calibration. The prior of its logarithm has the SD T / (T + 9 s), for T of calibration.
- The source model reads each muscle a second time from the raw electrodes, with no labels. Its share of the envelope
  starts at 0.5 to 0.95, by its confidence. That mends misplaced pairs, crosstalk, and a muscle with no pair.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.calibration.design import Design
from nmsgarment.envelopes.networks import Network
from nmsgarment.learning.training import weights_of
from nmsgarment.signals.series import TimeSeries, side_by_side
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.subject.model import SubjectModel
from nmsgarment.subject.network import running_means
from nmsgarment.torque.hybrid_drives import MOVEMENT_WIDTH, Drives

_CHUNK_IMAGES = 1024


def run_on_images(extractor: Network, network: nn.Module, grid: Tensor, *, augment: bool = False) -> Tensor:
    """Run the network on each frame of `grid` (batch, time, electrode), and return (batch, time, output).

    The `extractor` gives the garment's layout, and the disturbances that `augment` adds to the images.
    """
    images = grid.unflatten(-1, (extractor.layout.columns, extractor.layout.rows)).transpose(-1, -2)
    if augment:
        images = extractor.settings.augmentation.disturb(images, extractor.layout)
    flat = images.flatten(0, 1).unsqueeze(1).contiguous(memory_format=torch.channels_last)
    outputs = torch.cat([network(part) for part in flat.split(_CHUNK_IMAGES)])
    return outputs.unflatten(0, grid.shape[:2]).clamp(min=0)


class Reader(nn.Module):
    """One garment's blend of its network and its source model, and with `convolutions` that network's weights too."""

    def __init__(self, extractor: Network, signals: Sequence[str], *, convolutions: bool) -> None:
        super().__init__()
        self._extractor = extractor
        self.network = extractor.network().to(memory_format=torch.channels_last) if convolutions else None  # type: ignore[call-overload]
        second = extractor.second_reading
        share = torch.tensor(second.source_share if second else np.zeros(len(extractor.muscles))).float()
        self.start = nn.Buffer(share)  # the source model's share in each envelope, before training
        self.logit = nn.Parameter(torch.logit(share, eps=1e-6))  # of that share, as it is trained
        # (muscle, signal). A muscle that the model lacks is no signal.
        self.to_signals = nn.Buffer(torch.tensor(np.equal.outer(extractor.muscles, signals), dtype=torch.float32))
        electrodes = extractor.layout.size if convolutions else 0
        self.width = 2 * len(share) + electrodes  # the number of `features`

    def train(self, mode: bool = True) -> "Reader":
        """Stay in evaluation mode, since a few strides would spoil the statistics of batch normalisation."""
        return super().train(False)

    def features(self, inputs: TorqueInputs, garment: str) -> TimeSeries:
        """Join the network's reading, the source model's reading and, if the network is trained, the electrodes."""
        readings = inputs.readings[garment]
        parts = [readings.data[..., 0], readings.data[..., 1]]
        if self.network:
            parts.append(inputs.images[garment].data)
        channels = tuple(f"{garment}/{number}" for number in range(self.width))
        return replace(readings, data=np.hstack(parts), channels=channels)

    def forward(self, envelopes: Tensor, features: Tensor, *, augment: bool) -> Tensor:
        """Add to this garment's envelopes the change that training has made to the blend.

        Only the change is added, so that what was done to the envelopes since, as to their noise floor, stays.
        """
        count = len(self.start)
        staged, sources, grid = features.split([count, count, self.width - 2 * count], dim=-1)
        outputs = staged
        if self.network:
            outputs = run_on_images(self._extractor, self.network, grid, augment=augment)
            outputs = torch.cat([outputs, staged[..., outputs.shape[-1] :]], dim=-1)
        change = torch.lerp(outputs, sources, self.logit.sigmoid()) - torch.lerp(staged, sources, self.start)
        return (envelopes + change @ self.to_signals).clamp(min=0)

    def tuned(self) -> Network:
        """Return the garment's extractor with the trained weights and shares."""
        weights = weights_of(self.network) if self.network else {}
        return self._extractor.tuned(weights, self.logit.detach().sigmoid().double().numpy())


class HybridChain(nn.Module):
    """All that adapts to a subject: a reader for each garment, the gains in the `drives`, and the network's muscles.

    Parameters
    ----------
    readers : dict of str to Reader
    drives : Drives
    calibrated : SubjectModel
        `hill`'s muscles, which stay as they are.
    typical : SubjectModel
        The network's muscles before they adapt.
    design : Design
        From the vector `muscles` to their offsets.
    network_share : float
        The network's share of the force in a movement that it knows.
    """

    def __init__(
        self,
        readers: Mapping[str, Reader],
        drives: Drives,
        calibrated: SubjectModel,
        typical: SubjectModel,
        design: Design,
        network_share: float,
    ) -> None:
        super().__init__()
        self.garments = list(readers)
        self._readers = list(readers.values())
        self.readers = nn.ModuleList(self._readers)
        self.drives = drives
        self.muscles = nn.Parameter(torch.zeros(len(design.matrix), dtype=torch.float64))
        self.gains = nn.Buffer(torch.tensor(typical.excitation.emg_gain))
        self._calibrated, self._typical, self._design, self._network_share = calibrated, typical, design, network_share

    def features(self, inputs: TorqueInputs, signals: Sequence[str], moving: TimeSeries) -> TimeSeries:
        """Join the envelopes, the movement as `shared.described` gives it, and each reader's features."""
        of_garments = [reader.features(inputs, name) for name, reader in zip(self.garments, self._readers, strict=True)]
        return side_by_side([inputs.envelopes.select(signals), moving, *of_garments])

    def read(self, features: Tensor, *, augment: bool) -> tuple[Tensor, Tensor]:
        """Turn a batch of `features` into the envelopes, with each reader's change, and the movement."""
        widths = [len(self.drives.own), MOVEMENT_WIDTH, *(reader.width for reader in self._readers)]
        envelopes, moving, *of_garments = features.split(widths, dim=-1)
        for reader, given in zip(self._readers, of_garments, strict=True):
            envelopes = reader(envelopes, given, augment=augment)
        return envelopes, moving

    def forward(self, envelopes: Tensor, moving: Tensor, lengths_m: Tensor) -> Tensor:
        """Return the forces (batch, time, MTU) of both sets of muscles, blended."""
        of_hill, of_network = self.drives.log_gains(moving)
        plain = self._calibrated.excitation.as_tensors(lengths_m.device)((envelopes * of_hill.exp()).double())
        calibrated_n = self._calibrated.states(plain, lengths_m).force_n
        offsets = self._design.offsets(self.muscles)
        gains = self.gains * offsets.pop("emg_gain", self.gains.new_zeros(())).exp()
        means = running_means(envelopes @ self.drives.own)
        excitation = self.drives.excitation(means, moving, gains.float(), of_network)
        excitation = torch.where(self.drives.heard > 0, excitation, plain)
        network_n = self._typical.states(excitation, lengths_m, offsets).force_n
        return torch.lerp(calibrated_n, network_n, self._network_share * moving[..., -2:-1].double())

    def offsets(self) -> dict[str, np.ndarray]:
        """Return how the network's muscles now differ from the typical ones, by parameter and MTU."""
        return {name: offset.numpy() for name, offset in self._design.offsets(self.muscles.detach()).items()}

    def tuned_networks(self) -> dict[str, Network]:
        """Return each garment's extractor as it is now trained."""
        return {name: reader.tuned() for name, reader in zip(self.garments, self._readers, strict=True)}
