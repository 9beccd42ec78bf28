"""What `hybrid` trains between the electrodes and the Hill layer. Each part starts by changing nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.envelopes.networks import Network
from nmsgarment.learning.training import weights_of
from nmsgarment.signals.series import TimeSeries, side_by_side
from nmsgarment.subject.inputs import TorqueInputs

_TAPS = 16  # frames of its past that a signal is filtered over
_LAGS = (0, 5, 10, 20)  # how many frames back the gains read the envelopes
_HIDDEN = 32  # units
MEMORY_FRAMES = _TAPS + max(_LAGS)
_LARGEST_LOG_GAIN = 0.7
_QUIET = 0.02  # of the calibration's mean; a pattern is not read from less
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
        self.columns = nn.Buffer(torch.tensor([signals.index(muscle) for muscle in extractor.muscles]))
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
        return envelopes.index_add(-1, self.columns, change).clamp(min=0)

    def tuned(self) -> Network:
        """Return the garment's extractor with the trained weights and shares."""
        weights = weights_of(self.network) if self.network else {}
        return self._extractor.tuned(weights, self.logit.detach().sigmoid().double().numpy())


class Gains(nn.Module):
    """A bounded gain on each envelope, from the pattern of all of them over the last 0.2 s.

    One muscle's EMG varies far more from stride to stride than its force does, and the others tell which way it is off.
    """

    def __init__(self, usual: Tensor) -> None:
        super().__init__()
        count = len(usual)
        self.usual = nn.Buffer(usual.clamp(min=1e-3))  # each envelope's mean in calibration
        self.lags = nn.Buffer(torch.tensor(_LAGS))
        self.hidden = nn.Linear(count * len(_LAGS) + 1, _HIDDEN)
        self.output = nn.Linear(_HIDDEN, count)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, envelopes: Tensor) -> Tensor:
        """Multiply the envelopes (batch, time, signal) by their gains."""
        frames = (torch.arange(envelopes.shape[1], device=envelopes.device)[:, None] - self.lags).clamp(min=0)
        recent = (envelopes / self.usual)[:, frames].flatten(2)
        effort = recent.mean(dim=-1, keepdim=True) + _QUIET
        pattern = torch.cat([((recent + 1e-3) / effort).sqrt() - 1, len(self.lags) * effort.log()], dim=-1)
        logarithm = self.output(self.hidden(pattern).tanh())
        return envelopes * (_LARGEST_LOG_GAIN * (logarithm / _LARGEST_LOG_GAIN).tanh()).exp()


class LinearStage(nn.Module):
    """A linear mix of the envelopes, followed by a causal filter on each."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.mixing = nn.Parameter(torch.zeros(count, count))
        self.taps = nn.Parameter(torch.zeros(count, 1, _TAPS))
        self.lift = nn.Parameter(torch.zeros(count))

    def forward(self, envelopes: Tensor) -> Tensor:
        """Mix and filter the envelopes (batch, time, signal)."""
        mixed = (envelopes + envelopes @ self.mixing + self.lift).transpose(1, 2)
        past = nn.functional.pad(mixed, (_TAPS - 1, 0), mode="replicate")
        filtered = mixed + nn.functional.conv1d(past, self.taps / 4, groups=len(self.lift))
        return filtered.transpose(1, 2).clamp(min=0)


class HybridChain(nn.Module):
    """All that `hybrid` trains: a reader for each garment, the gains, the linear stage and the muscles.

    `usual` is each envelope's mean in calibration, and `muscles` is the Hill model's vector of unknowns.
    """

    def __init__(self, readers: Mapping[str, Reader], usual: Tensor, muscles: np.ndarray) -> None:
        super().__init__()
        self.garments = list(readers)
        self._readers = list(readers.values())
        self.readers = nn.ModuleList(self._readers)
        self.gains = Gains(usual)
        self.linear = LinearStage(len(usual))
        self.muscles = nn.Parameter(torch.tensor(muscles))

    def features(self, inputs: TorqueInputs, signals: Sequence[str]) -> TimeSeries:
        """Join the envelopes and each reader's features into one series."""
        of_garments = [reader.features(inputs, name) for name, reader in zip(self.garments, self._readers, strict=True)]
        return side_by_side([inputs.envelopes.select(signals), *of_garments])

    def read(self, features: Tensor, *, augment: bool) -> Tensor:
        """Turn a batch of `features` into envelopes, with each reader's change."""
        signal_count = len(self.linear.lift)
        widths = [reader.width for reader in self._readers]
        envelopes, *of_garments = features.split([signal_count, *widths], dim=-1)
        for reader, given in zip(self._readers, of_garments, strict=True):
            envelopes = reader(envelopes, given, augment=augment)
        return envelopes

    def refine(self, envelopes: Tensor) -> Tensor:
        """Apply the gains, and then the linear stage."""
        return self.linear(self.gains(envelopes))

    def tuned_networks(self) -> dict[str, Network]:
        """Return each garment's extractor as it is now trained."""
        return {name: reader.tuned() for name, reader in zip(self.garments, self._readers, strict=True)}
