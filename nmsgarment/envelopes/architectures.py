"""The networks of Rispens (2024), sections III-A and III-B. Each takes (batch, 1, row, column) to (batch, muscle)."""

import math
from collections import OrderedDict

from torch import nn

from nmsgarment.errors import InputError


def cnn(rows: int, columns: int, muscles: int, *, filters: int, hidden: int) -> nn.Sequential:
    """Build the convolutional network: two blocks of convolution and pooling, and then three dense layers."""
    if min(rows, columns) < 3:
        raise InputError(f"a grid of {rows}×{columns} is too small for `cnn`", "Use `pairs`, or at least 3×3.")

    def block(channels: int, stride: int) -> list[nn.Module]:
        return [*_convolution(channels, filters), nn.BatchNorm2d(filters), nn.Sigmoid(), nn.MaxPool2d(2, stride)]

    features = filters * ((rows - 1) // 2) * ((columns - 1) // 2)
    dense = [nn.Linear(features, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, muscles)]
    return nn.Sequential(*block(1, 1), *block(filters, 2), nn.Flatten(), *dense)


def edn(rows: int, columns: int, muscles: int, *, filters: int) -> nn.Sequential:
    """Build the encoder-decoder network, whose parts are `encoder`, `bridge` and `decoder`.

    On a grid of 8×8 the bridge is 1×2 for each filter.
    """

    def block(channels: int) -> list[nn.Module]:
        return [*_convolution(channels, filters), nn.ReLU()]

    pooled_rows = math.ceil(rows / 4)  # after halving twice
    pooled_columns = math.ceil(columns / 4)
    halve = nn.MaxPool2d(2, 2, ceil_mode=True)
    last = nn.MaxPool2d((min(2, pooled_rows), 1), 1)
    widen: list[nn.Module] = []
    for _ in range(3):
        widen += [nn.ConvTranspose2d(filters, filters, (1, 2), (1, 2)), nn.ReLU()]
    features = filters * max(1, pooled_rows - 1) * pooled_columns * 8  # after doubling the width three times
    parts: dict[str, list[nn.Module]] = {
        "encoder": [*block(1), halve, *block(filters), halve, *block(filters), last],
        "bridge": [*block(filters), *block(filters)],
        "decoder": [*widen, nn.Flatten(), nn.Linear(features, muscles)],
    }
    network = nn.Sequential(OrderedDict((name, nn.Sequential(*layers)) for name, layers in parts.items()))
    for layer in network.modules():  # with torch's own start, the signal fades through eight rectifiers
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d) and layer.bias is not None:
            nn.init.xavier_uniform_(layer.weight, gain=2)
            nn.init.zeros_(layer.bias)
    return network


def _convolution(channels: int, filters: int) -> list[nn.Module]:
    """Return the layers of a 2×2 convolution that keeps the image's size."""
    return [nn.ZeroPad2d((0, 1, 0, 1)), nn.Conv2d(channels, filters, 2)]
