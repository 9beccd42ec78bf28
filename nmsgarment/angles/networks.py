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
    """The sizes that a network is built for. `width` scales its layers, and `samples` is a window's length."""

    samples: int
    channels: int
    outputs: int
    frame: Frame
    width: int
    dropout: float
    equal_branches: bool = True


class AngleNetwork(nn.Module):
    """The base of all angle networks: `features` of a window, followed by the last layers, `dense`."""

    dense: nn.Module

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def features(self, windows: Tensor) -> Tensor:
        """Return what the last layers read, (batch, feature)."""
        raise NotImplementedError

    def forward(self, windows: Tensor) -> Tensor:
        """Return the scaled targets, (batch, output), for windows (batch, sample, channel)."""
        return self.dense(self.features(windows))

    def losses(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the angle's mean squared error, and the loss of any reconstruction of the windows."""
        return functional.mse_loss(self(windows), targets), 0.0

    def _dense(self, inputs: int, hidden_layers: int = 1) -> nn.Sequential:
        sizes = [inputs, *[4 * self.shape.width] * hidden_layers]
        layers: list[nn.Module] = []
        for before, after in pairwise(sizes):
            layers += [nn.Linear(before, after), nn.LeakyReLU(0.1), nn.Dropout(self.shape.dropout)]
        return nn.Sequential(*layers, nn.Linear(sizes[-1], self.shape.outputs))


def _leaky(values: Tensor) -> Tensor:
    return functional.leaky_relu(values, 0.1)


def _sequence(maps: Tensor, places: int | None = None) -> Tensor:
    """Pool feature maps (batch, filter, time, place) into a sequence (batch, step, feature)."""
    pooled = functional.adaptive_avg_pool2d(_leaky(maps), (_STEPS, places or min(maps.shape[-1], _ACROSS)))
    return pooled.transpose(1, 2).flatten(2)


def _pooled_places(shape: Shape, places: list[int]) -> list[int]:
    """Return the number of places that each branch is pooled to.

    Section III-A pools all branches to one size. The widest branch's size averages no channel away.
    """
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
        """Turn the windows into the sequence that the BiLSTM reads, (batch, step, feature)."""
        raise NotImplementedError

    def features(self, windows: Tensor) -> Tensor:
        """Return the BiLSTM's states after any attention, averaged over the steps."""
        return self._summary(self.encode(windows))

    def _summary(self, sequence: Tensor) -> Tensor:
        states = self.lstm(functional.dropout(sequence, self.shape.dropout, self.training))[0]
        if self.attention:
            states = states + self.attention(states, states, states, need_weights=False)[0]
        return states.mean(dim=1)


class McnnBm(_Headed):
    """Wei's MCNN-BM, section III-A: 3×3 kernels, beside kernels that span the window or span the channels."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self.temporal = nn.Conv2d(1, shape.width, (shape.samples, 1))
        self.spatial = nn.Conv2d(1, shape.width, (1, shape.channels))
        self.places = _pooled_places(shape, [shape.channels, shape.channels, 1])
        self._head(shape.width * sum(self.places))

    def encode(self, windows: Tensor) -> Tensor:
        """Return the sequences of the three convolutions, side by side."""
        branches = zip((self.standard, self.temporal, self.spatial), self.places, strict=True)
        return torch.cat([_sequence(branch(windows[:, None]), places) for branch, places in branches], dim=2)


class CaeBm(_Headed):
    """Wei's CAE-BM, section III-B: a convolutional autoencoder.

    It has four steps down, a latent vector and four steps up, with a loss at each of the five levels.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        filters = [1, *(shape.width // 2 * 2**level for level in range(4))]
        sizes = [(shape.samples, shape.channels)]
        self.strides = []
        for _ in range(4):
            samples, channels = sizes[-1]
            across = 2 if channels > 4 else 1  # a few channels keep their identity
            self.strides.append((2, across))
            sizes.append((math.ceil(samples / 2), math.ceil(channels / across)))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 3, padding=1) for a, b in pairwise(filters))
        levels = zip(pairwise(filters), self.strides, strict=True)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 3, stride, padding=1) for (a, b), stride in levels)
        self.encoder = nn.Linear(filters[-1] * math.prod(sizes[-1]), _STEPS * shape.width)
        self.decoder = nn.Linear(self.encoder.out_features, self.encoder.in_features)
        self._head(shape.width)
        for layer in (*self.down, self.encoder):  # under torch's default, the signal fades on the way down
            nn.init.kaiming_normal_(layer.get_parameter("weight"), 0.1)

    def levels_and_latent(self, windows: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the five levels on the way down, and the latent vector as a sequence."""
        levels = [windows[:, None]]
        for layer, stride in zip(self.down, self.strides, strict=True):
            levels.append(functional.avg_pool2d(_leaky(layer(levels[-1])), stride, ceil_mode=True))
        return levels, self.encoder(levels[-1].flatten(1)).view(len(windows), _STEPS, -1)

    def encode(self, windows: Tensor) -> Tensor:
        """Return the latent vector as a sequence."""
        return self.levels_and_latent(windows)[1]

    def reconstruction_losses(self, levels: list[Tensor], latent: Tensor) -> list[Tensor]:
        """Decode the latent vector, and return the mean squared error at each level, from the deepest."""
        rebuilt = [self.decoder(latent.flatten(1)).view(levels[-1].shape)]
        for layer, level in zip(reversed(self.up), reversed(levels[:-1]), strict=True):
            rebuilt.append(layer(_leaky(rebuilt[-1]), output_size=level.shape[2:]))
        return [functional.mse_loss(*both) for both in zip(rebuilt, reversed(levels), strict=True)]

    def losses(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the angle's mean squared error, and the sum of the five levels' reconstruction losses."""
        levels, latent = self.levels_and_latent(windows)
        of_angle = functional.mse_loss(self.dense(self._summary(latent)), targets)
        return of_angle, torch.stack(self.reconstruction_losses(levels, latent)).sum()


class GraphSageBm(_Headed):
    """Wei's GraphSAGE-BM, section III-C: each channel is a node with its window as features, and all are connected."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        sizes = [shape.samples, 2 * shape.width, 2 * shape.width]
        self.layers = nn.ModuleList(nn.Linear(2 * a, b) for a, b in pairwise(sizes))
        self._head(sizes[-1])

    def encode(self, windows: Tensor) -> Tensor:
        """Return the nodes as a sequence, after each has twice been combined with the mean of its neighbours."""
        nodes = windows.transpose(1, 2)
        edges = 1 - torch.eye(self.shape.channels, device=windows.device)
        for layer in self.layers:
            sampled = edges
            if self.training and self.shape.channels > _NEIGHBOURS + 1:
                sampled = torch.zeros_like(edges).scatter(1, edges.multinomial(_NEIGHBOURS), 1.0)
            neighbours = sampled / sampled.sum(dim=1, keepdim=True).clamp(min=1) @ nodes
            nodes = _leaky(layer(torch.cat([nodes, neighbours], dim=2)))
        return nodes


class Cnn3dBm(_Headed):
    """Wei's 3DCNN-BM, section III-D: a video of anatomical frames, read by kernels that span a frame, row or column."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        rows, columns = shape.frame.size
        self.cells = [row * columns + column for row, column in shape.frame.cells]
        spans = (rows, columns), (1, columns), (rows, 1)
        self.kernels = nn.ModuleList(nn.Conv3d(1, shape.width, (3, *span), padding=(1, 0, 0)) for span in spans)
        self.places = _pooled_places(shape, [1, rows, columns])
        self._head(shape.width * sum(self.places))

    def video(self, windows: Tensor) -> Tensor:
        """Put each channel into its cell of the frame, which gives (batch, 1, sample, row, column)."""
        frames = windows.new_zeros(*windows.shape[:2], math.prod(self.shape.frame.size))
        frames[..., self.cells] = windows
        return frames.unflatten(2, self.shape.frame.size)[:, None]

    def encode(self, windows: Tensor) -> Tensor:
        """Return the sequences of the three convolutions of the video, side by side."""
        video = self.video(windows)
        branches = zip(self.kernels, self.places, strict=True)
        return torch.cat([_sequence(kernel(video).flatten(3), places) for kernel, places in branches], dim=2)


class CnnBiLstm(_Headed):
    """Wei's CNN-BiLSTM baseline, section III-E: one convolution and a BiLSTM, with no attention."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self._head(shape.width * min(shape.channels, _ACROSS), attention=False)

    def encode(self, windows: Tensor) -> Tensor:
        """Return the convolution's pooled maps as a sequence."""
        return _sequence(self.standard(windows[:, None]))


class AngleCnn(AngleNetwork):
    """Wei's CNN baseline, section III-E: one convolution before the dense layers."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.standard = nn.Conv2d(1, shape.width, 3, padding=1)
        self.dense = self._dense(_STEPS * shape.width * min(shape.channels, _ACROSS))

    def features(self, windows: Tensor) -> Tensor:
        """Return the convolution's pooled maps, flattened."""
        return _sequence(self.standard(windows[:, None])).flatten(1)


class Lstm(AngleNetwork):
    """Wei's LSTM baseline, section III-E.

    The paper's input size is the window's length, so the sequence runs over the channels.
    """

    directions = 1

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        both = self.directions == 2
        self.lstm = nn.LSTM(
            shape.samples, 2 * shape.width, 2, batch_first=True, dropout=shape.dropout, bidirectional=both
        )
        self.dense = self._dense(2 * shape.width * self.directions)

    def features(self, windows: Tensor) -> Tensor:
        """Return the top layer's last hidden state in each direction."""
        _, (hidden, _) = self.lstm(windows.transpose(1, 2))
        last = hidden[-self.directions :]
        return last.transpose(0, 1).flatten(1)


class BiLstm(Lstm):
    """Wei's BiLSTM baseline, section III-E: the LSTM in both directions."""

    directions = 2


class Tcn(AngleNetwork):
    """Hodossy's TCN, section II-F: two convolutions with pooling and dilation between them, then three dense layers."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.first = nn.Conv1d(shape.channels, shape.width, 9, padding=4)
        self.second = nn.Conv1d(shape.width, 2 * shape.width, 5, dilation=2, padding=4)
        self.dense = self._dense(2 * shape.width * 2 * _STEPS, hidden_layers=2)

    def features(self, windows: Tensor) -> Tensor:
        """Return the second convolution's maps, pooled over time and flattened."""
        pooled = functional.avg_pool1d(self.first(windows.transpose(1, 2)).relu(), max(1, self.shape.samples // 50))
        return functional.adaptive_avg_pool1d(self.second(pooled).relu(), 2 * _STEPS).flatten(1)


class Ridge(AngleNetwork):
    """The baseline: linear in the window's envelope. It is solved, not trained."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.bins = min(shape.samples, _RIDGE_BINS)
        self.dense = nn.Linear(self.bins * shape.channels, shape.outputs)

    def features(self, windows: Tensor) -> Tensor:
        """Return each channel's mean in each bin of the window."""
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
