"""The convolutional network of Rispens (2024), section III-A, trained on the pairs' envelopes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from nmsgarment.envelopes.base import Extracted, Take
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import reconstruct
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.signals import TimeSeries
from nmsgarment.training import Training, seeded, train


class CnnSettings(Training):
    method = "cnn"
    filters: PositiveInt
    hidden: PositiveInt
    sample_rate_hz: PositiveFloat


def network(rows: int, columns: int, muscles: int, *, filters: int, hidden: int) -> nn.Sequential:
    """From (batch, 1, row, column) to (batch, muscle)."""
    if min(rows, columns) < 3:
        raise InputError(f"a grid of {rows}×{columns} is too small for `cnn`", "Use `pairs`, or at least 3×3.")

    def block(channels: int, stride: int) -> list[nn.Module]:
        same_size = nn.ZeroPad2d((0, 1, 0, 1))
        convolution = nn.Conv2d(channels, filters, 2)
        return [same_size, convolution, nn.BatchNorm2d(filters), nn.Sigmoid(), nn.MaxPool2d(2, stride)]

    features = filters * ((rows - 1) // 2) * ((columns - 1) // 2)
    dense = [nn.Linear(features, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, muscles)]
    return nn.Sequential(*block(1, 1), *block(filters, 2), nn.Flatten(), *dense)


class Cnn(Pairs):
    options: CnnSettings

    def fit(self, takes: Sequence[Take], *, seed: int) -> None:
        super().fit(takes, seed=seed)
        grids, labels = [], []
        for take in takes:
            electrodes = self.electrodes(take)
            grids.append(settled(electrodes.envelopes(), take.window_s))
            labels.append(settled(self._from_pairs(electrodes, take).envelopes, take.window_s))
        self.state["electrode_levels"] = levels(grids, self.recipe)
        rate_hz = self.options.sample_rate_hz
        inputs = torch.cat([self._images(grid.resample(rate_hz)) for grid in grids if len(grid)])
        targets = np.concatenate([label.resample(rate_hz).data for label in labels if len(label)])
        with seeded(seed):
            trained = self._network()
            train(trained, inputs, torch.tensor(targets, dtype=torch.float32), self.options, "Training the CNN")
        self.state |= {f"network.{name}": value.numpy() for name, value in trained.state_dict().items()}

    def predict(self, take: Take) -> Extracted:
        with seeded(0):  # the initial weights are overwritten, but drawing them must not disturb the caller
            trained = self._network().eval()
        trained.load_state_dict({name: torch.tensor(self.state[f"network.{name}"]) for name in trained.state_dict()})
        electrodes = self.electrodes(take)
        grid = electrodes.envelopes()
        with torch.no_grad():
            outputs = torch.cat([trained(part) for part in self._images(grid).split(1024)]).clamp(min=0)
        envelopes = replace(grid, data=outputs.double().numpy(), channels=tuple(self.garment.pairs), unit="")
        return Extracted(envelopes, electrodes.bad)

    def _network(self) -> nn.Sequential:
        layout, muscles = self.garment.layout, len(self.garment.pairs)
        return network(layout.rows, layout.columns, muscles, filters=self.options.filters, hidden=self.options.hidden)

    def _images(self, envelopes: TimeSeries) -> Tensor:
        layout = self.garment.layout
        whole = reconstruct(normalise(envelopes, self.state["electrode_levels"]), layout, self.recipe)
        return torch.tensor(layout.grid(whole.data), dtype=torch.float32).unsqueeze(1)
