"""The networks. Each is made from a `Shape`, and maps (batch, sample, channel) to (batch, output).

Neither paper's text gives the layers' sizes. models/angles.toml and models/tcn.toml record what was chosen.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from nmsgarment.angles.frames import Frame

_STEPS = 5  # of the sequence that a convolution hands to the BiLSTM
_ACROSS = 8  # more channels than this are pooled
_NEIGHBOURS = 3  # that GraphSAGE samples
_RIDGE_BINS = 20


@dataclass(frozen=True)
class Shape:
    samples: int
    channels: int
    outputs: int
    frame: Frame
    width: int
    dropout: float
    equal_branches: bool = True


class AngleNetwork(nn.Module):
    """`features` is what the last layers, `dense`, read."""

    dense: nn.Module

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def features(self, windows: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, windows: Tensor) -> Tensor:
        return self.dense(self.features(windows))

    def losses(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | float]:
        """Of the angle, and of any reconstruction."""
        return functional.mse_loss(self(windows), targets), 0.0

    def _dense(self, inputs: int, hidden_layers: int = 1) -> nn.Sequential:
        sizes = [inputs, *[4 * self.shape.width] * hidden_layers]
        hidden = [(nn.Linear(*ends), nn.LeakyReLU(0.1), nn.Dropout(self.shape.dropout)) for ends in pairwise(sizes)]
        return nn.Sequential(*(layer for block in hidden for layer in block), nn.Linear(sizes[-1], self.shape.outputs))


def _leaky(values: Tensor) -> Tensor:
    return functional.leaky_relu(values, 0.1)


def _sequence(maps: Tensor, places: int | None = None) -> Tensor:
    """From (batch, filter, time, place) to (batch, step, feature)."""
    pooled = functional.adaptive_avg_pool2d(_leaky(maps), (_STEPS, places or min(maps.shape[-1], _ACROSS)))
    return pooled.transpose(1, 2).flatten(2)


def _pooled_places(shape: Shape, places: list[int]) -> list[int]:
    """Of each branch. Section III-A pools all to one size. The widest's averages no channel away."""
    pooled = [min(count, _ACROSS) for count in places]
    return [max(pooled)] * len(pooled) if shape.equal_branches else pooled


class _Headed(AngleNetwork):
    """Wei's BM module, section III-A: one BiLSTM layer and four heads of self-attention. It reads `encode`."""

    def _head(self, inputs: int, *, attention: bool = True) -> None:
        width = 4 * self.shape.width
        self.lstm = nn.LSTM(inputs, width // 2, batch_first=True, bidirectional=True)
        self.attention = nn.MultiheadAttention(width, 4, batch_first=True) if attention else None
        self.dense = self._dense(width)

    def encode(self, windows: Tensor) -> Tensor:
        raise NotImplementedError

    def features(self, windows: Tensor) -> Tensor:
        return self._summary(self.encode(windows))

    def _summary(self, sequence: Tensor) -> Tensor:
        states = self.lstm(functional.dropout(sequence, self.shape.dropout, self.training))[0]
        if self.attention:
            states = states + self.attention(states, states, states, need_weights=False)[0]
        return states.mean(dim=1)


class McnnBm(_Headed):
    """Section III-A: 3×3 kernels, beside kernels that span the window and kernels that span the channels."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self.temporal = nn.Conv2d(1, shape.width, (shape.samples, 1))
        self.spatial = nn.Conv2d(1, shape.width, (1, shape.channels))
        self.places = _pooled_places(shape, [shape.channels, shape.channels, 1])
        self._head(shape.width * sum(self.places))

    def encode(self, windows: Tensor) -> Tensor:
        branches = zip((self.standard, self.temporal, self.spatial), self.places, strict=True)
        return torch.cat([_sequence(branch(windows[:, None]), places) for branch, places in branches], dim=2)


class CaeBm(_Headed):
    """Section III-B: four steps down, a latent vector and four steps up, with a loss at each of the five levels."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        filters = [1, *(shape.width // 2 * 2**level for level in range(4))]
        sizes, self.strides = [(shape.samples, shape.channels)], []
        for _ in range(4):
            self.strides.append((2, 2 if sizes[-1][1] > 4 else 1))  # a few channels keep their identity
            sizes.append((math.ceil(sizes[-1][0] / 2), math.ceil(sizes[-1][1] / self.strides[-1][1])))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 3, padding=1) for a, b in pairwise(filters))
        levels = zip(pairwise(filters), self.strides, strict=True)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 3, stride, padding=1) for (a, b), stride in levels)
        self.encoder = nn.Linear(filters[-1] * math.prod(sizes[-1]), _STEPS * shape.width)
        self.decoder = nn.Linear(self.encoder.out_features, self.encoder.in_features)
        self._head(shape.width)
        for layer in (*self.down, self.encoder):  # under torch's default, the signal fades on the way down
            nn.init.kaiming_normal_(layer.get_parameter("weight"), 0.1)

    def _levels(self, windows: Tensor) -> tuple[list[Tensor], Tensor]:
        levels = [windows[:, None]]
        for layer, stride in zip(self.down, self.strides, strict=True):
            levels.append(functional.avg_pool2d(_leaky(layer(levels[-1])), stride, ceil_mode=True))
        return levels, self.encoder(levels[-1].flatten(1)).view(len(windows), _STEPS, -1)

    def encode(self, windows: Tensor) -> Tensor:
        return self._levels(windows)[1]

    def reconstruction_losses(self, levels: list[Tensor], latent: Tensor) -> list[Tensor]:
        rebuilt = [self.decoder(latent.flatten(1)).view(levels[-1].shape)]
        for layer, level in zip(reversed(self.up), reversed(levels[:-1]), strict=True):
            rebuilt.append(layer(_leaky(rebuilt[-1]), output_size=level.shape[2:]))
        return [functional.mse_loss(*both) for both in zip(rebuilt, reversed(levels), strict=True)]

    def losses(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        levels, latent = self._levels(windows)
        of_angle = functional.mse_loss(self.dense(self._summary(latent)), targets)
        return of_angle, torch.stack(self.reconstruction_losses(levels, latent)).sum()


class GraphSageBm(_Headed):
    """Section III-C: each channel is a node with its window as features, and all nodes are connected."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        sizes = [shape.samples, 2 * shape.width, 2 * shape.width]
        self.layers = nn.ModuleList(nn.Linear(2 * a, b) for a, b in pairwise(sizes))
        self._head(sizes[-1])

    def encode(self, windows: Tensor) -> Tensor:
        nodes, edges = windows.transpose(1, 2), 1 - torch.eye(self.shape.channels, device=windows.device)
        for layer in self.layers:
            sampled = edges
            if self.training and self.shape.channels > _NEIGHBOURS + 1:
                sampled = torch.zeros_like(edges).scatter(1, edges.multinomial(_NEIGHBOURS), 1.0)
            neighbours = sampled / sampled.sum(dim=1, keepdim=True).clamp(min=1) @ nodes
            nodes = _leaky(layer(torch.cat([nodes, neighbours], dim=2)))
        return nodes


class Cnn3dBm(_Headed):
    """Section III-D: a video of anatomical frames, read by kernels that span a frame, a row and a column."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        rows, columns = shape.frame.size
        self.cells = [row * columns + column for row, column in shape.frame.cells]
        spans = (rows, columns), (1, columns), (rows, 1)
        self.kernels = nn.ModuleList(nn.Conv3d(1, shape.width, (3, *span), padding=(1, 0, 0)) for span in spans)
        self.places = _pooled_places(shape, [1, rows, columns])
        self._head(shape.width * sum(self.places))

    def video(self, windows: Tensor) -> Tensor:
        """(batch, 1, sample, row, column)"""
        frames = windows.new_zeros(*windows.shape[:2], math.prod(self.shape.frame.size))
        frames[..., self.cells] = windows
        return frames.unflatten(2, self.shape.frame.size)[:, None]

    def encode(self, windows: Tensor) -> Tensor:
        video, branches = self.video(windows), zip(self.kernels, self.places, strict=True)
        return torch.cat([_sequence(kernel(video).flatten(3), places) for kernel, places in branches], dim=2)


class CnnBiLstm(_Headed):
    """Section III-E, as are the three below."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self._head(shape.width * min(shape.channels, _ACROSS), attention=False)

    def encode(self, windows: Tensor) -> Tensor:
        return _sequence(self.standard(windows[:, None]))


class AngleCnn(AngleNetwork):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self.dense = self._dense(_STEPS * shape.width * min(shape.channels, _ACROSS))

    def features(self, windows: Tensor) -> Tensor:
        return _sequence(self.standard(windows[:, None])).flatten(1)


class Lstm(AngleNetwork):
    """The paper's input size is the window's length, so the sequence runs over the channels."""

    directions = 1

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        both = self.directions == 2
        self.lstm = nn.LSTM(
            shape.samples, 2 * shape.width, 2, batch_first=True, dropout=shape.dropout, bidirectional=both
        )
        self.dense = self._dense(2 * shape.width * self.directions)

    def features(self, windows: Tensor) -> Tensor:
        last = self.lstm(windows.transpose(1, 2))[1][0][-self.directions :]
        return last.transpose(0, 1).flatten(1)


class BiLstm(Lstm):
    directions = 2


class Tcn(AngleNetwork):
    """Hodossy, section II-F: two convolutions with pooling and dilation between them, then three dense layers."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.first = nn.Conv1d(shape.channels, shape.width, 9, padding=4)
        self.second = nn.Conv1d(shape.width, 2 * shape.width, 5, dilation=2, padding=4)
        self.dense = self._dense(2 * shape.width * 2 * _STEPS, hidden_layers=2)

    def features(self, windows: Tensor) -> Tensor:
        pooled = functional.avg_pool1d(self.first(windows.transpose(1, 2)).relu(), max(1, self.shape.samples // 50))
        return functional.adaptive_avg_pool1d(self.second(pooled).relu(), 2 * _STEPS).flatten(1)


class Ridge(AngleNetwork):
    """The baseline: linear in the window's envelope. It is solved, not trained."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.bins = min(shape.samples, _RIDGE_BINS)
        self.dense = nn.Linear(self.bins * shape.channels, shape.outputs)

    def features(self, windows: Tensor) -> Tensor:
        return functional.adaptive_avg_pool1d(windows.transpose(1, 2), self.bins).flatten(1)


NETWORKS: dict[str, type[AngleNetwork]] = {
    "3dcnn-bm": Cnn3dBm,
    "graphsage-bm": GraphSageBm,
    "cae-bm": CaeBm,
    "mcnn-bm": McnnBm,
    "cnn-bilstm": CnnBiLstm,
    "bilstm": BiLstm,
    "cnn": AngleCnn,
    "lstm": Lstm,
    "tcn": Tcn,
    "ridge": Ridge,
}
