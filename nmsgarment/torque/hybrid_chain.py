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
_LAGS, _HIDDEN = (0, 5, 10, 20), 32  # frames, units
MEMORY_FRAMES = _TAPS + max(_LAGS)
_LARGEST_LOG_GAIN = 0.7
_QUIET = 0.02  # of the calibration's mean; a pattern is not read from less


def run_on_images(extractor: Network, network: nn.Module, grid: Tensor, *, augment: bool = False) -> Tensor:
    """From (batch, time, electrode) to (batch, time, output)."""
    images = grid.unflatten(-1, (extractor.layout.columns, extractor.layout.rows)).transpose(-1, -2)
    images = extractor.settings.augmentation.disturb(images, extractor.layout) if augment else images
    flat = images.flatten(0, 1).unsqueeze(1).contiguous(memory_format=torch.channels_last)
    return torch.cat([network(part) for part in flat.split(1024)]).unflatten(0, grid.shape[:2]).clamp(min=0)


class Reader(nn.Module):
    """One garment's blend of its network and its source model, and with `convolutions` that network's weights too."""

    def __init__(self, extractor: Network, signals: Sequence[str], *, convolutions: bool) -> None:
        super().__init__()
        self._extractor, second = extractor, extractor.second_reading
        self.network = extractor.network().to(memory_format=torch.channels_last) if convolutions else None  # type: ignore[call-overload]
        share = torch.tensor(second.source_share if second else np.zeros(len(extractor.muscles))).float()
        self.start, self.logit = nn.Buffer(share), nn.Parameter(torch.logit(share, eps=1e-6))
        self.columns = nn.Buffer(torch.tensor([signals.index(muscle) for muscle in extractor.muscles]))
        self.width = 2 * len(share) + convolutions * extractor.layout.size

    def train(self, mode: bool = True) -> "Reader":
        return super().train(False)  # a few strides would spoil the statistics of batch normalisation

    def features(self, inputs: TorqueInputs, garment: str) -> TimeSeries:
        both = inputs.readings[garment]
        data = np.hstack(
            [both.data[..., 0], both.data[..., 1], *([inputs.images[garment].data] if self.network else [])]
        )
        return replace(both, data=data, channels=tuple(f"{garment}/{number}" for number in range(self.width)))

    def forward(self, envelopes: Tensor, features: Tensor, *, augment: bool) -> Tensor:
        """Only the change is added, so that what was done to the envelopes since, as to their noise floor, stays."""
        count = len(self.start)
        staged, sources, grid = features.split([count, count, self.width - 2 * count], dim=-1)
        outputs = staged
        if self.network:
            outputs = run_on_images(self._extractor, self.network, grid, augment=augment)
            outputs = torch.cat([outputs, staged[..., outputs.shape[-1] :]], dim=-1)
        change = torch.lerp(outputs, sources, self.logit.sigmoid()) - torch.lerp(staged, sources, self.start)
        return envelopes.index_add(-1, self.columns, change).clamp(min=0)

    def tuned(self) -> Network:
        weights = weights_of(self.network) if self.network else {}
        return self._extractor.tuned(weights, self.logit.detach().sigmoid().double().numpy())


class Gains(nn.Module):
    """A bounded gain on each envelope, from the pattern of all of them over the last 0.2 s.

    One muscle's EMG varies far more from stride to stride than its force does, and the others tell which way it is off.
    """

    def __init__(self, usual: Tensor) -> None:
        super().__init__()
        count = len(usual)
        self.usual, self.lags = nn.Buffer(usual.clamp(min=1e-3)), nn.Buffer(torch.tensor(_LAGS))
        self.hidden, self.output = nn.Linear(count * len(_LAGS) + 1, _HIDDEN), nn.Linear(_HIDDEN, count)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, envelopes: Tensor) -> Tensor:
        frames = (torch.arange(envelopes.shape[1], device=envelopes.device)[:, None] - self.lags).clamp(min=0)
        recent = (envelopes / self.usual)[:, frames].flatten(2)
        effort = recent.mean(dim=-1, keepdim=True) + _QUIET
        pattern = torch.cat([((recent + 1e-3) / effort).sqrt() - 1, len(self.lags) * effort.log()], dim=-1)
        logarithm = self.output(self.hidden(pattern).tanh())
        return envelopes * (_LARGEST_LOG_GAIN * (logarithm / _LARGEST_LOG_GAIN).tanh()).exp()


class LinearStage(nn.Module):
    """Mixes the envelopes, and filters each."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.mixing = nn.Parameter(torch.zeros(count, count))
        self.taps = nn.Parameter(torch.zeros(count, 1, _TAPS))
        self.lift = nn.Parameter(torch.zeros(count))

    def forward(self, envelopes: Tensor) -> Tensor:
        mixed = (envelopes + envelopes @ self.mixing + self.lift).transpose(1, 2)
        past = nn.functional.pad(mixed, (_TAPS - 1, 0), mode="replicate")
        return (mixed + nn.functional.conv1d(past, self.taps / 4, groups=len(self.lift))).transpose(1, 2).clamp(min=0)


class HybridChain(nn.Module):
    def __init__(self, readers: Mapping[str, Reader], usual: Tensor, muscles: np.ndarray) -> None:
        super().__init__()
        self.garments, self._readers = list(readers), list(readers.values())
        self.readers = nn.ModuleList(self._readers)
        self.gains, self.linear = Gains(usual), LinearStage(len(usual))
        self.muscles = nn.Parameter(torch.tensor(muscles))

    def features(self, inputs: TorqueInputs, signals: Sequence[str]) -> TimeSeries:
        of_garments = [reader.features(inputs, name) for name, reader in zip(self.garments, self._readers, strict=True)]
        return side_by_side([inputs.envelopes.select(signals), *of_garments])

    def read(self, features: Tensor, *, augment: bool) -> Tensor:
        envelopes, *of_garments = features.split([len(self.linear.lift), *(r.width for r in self._readers)], dim=-1)
        for reader, given in zip(self._readers, of_garments, strict=True):
            envelopes = reader(envelopes, given, augment=augment)
        return envelopes

    def refine(self, envelopes: Tensor) -> Tensor:
        return self.linear(self.gains(envelopes))

    def tuned_networks(self) -> dict[str, Network]:
        return {name: reader.tuned() for name, reader in zip(self.garments, self._readers, strict=True)}
