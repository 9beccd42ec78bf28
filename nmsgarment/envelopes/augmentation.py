"""Garment images as they might be on another day: shifted, with other gains, and with electrodes missing."""

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from nmsgarment.garment.layout import Layout
from nmsgarment.runtime.settings import Settings

_EFFORT_SD = 0.5  # of the logarithm of the factor on each example in a blend


class Augmentation(Settings):
    """The settings of the random changes that a network's training examples undergo."""

    shift: float = Field(ge=0, le=1)  # the largest turn and lift, in electrodes
    dropout: float = Field(ge=0, lt=1)  # the share of electrodes that are rebuilt from their neighbours
    gain_sd: NonNegativeFloat
    mix: float = Field(ge=0, le=1)  # the share of examples to which another is added

    def blend(self, images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Add examples to one another at random efforts, to make combinations that the calibration lacks.

        Unrelated signals add in power, so the amplitudes add as a root of squares.
        """
        count = round(self.mix * len(images))
        effort, other_effort = torch.exp(_EFFORT_SD * torch.randn(2, count, device=images.device))

        def mixed(values: Tensor) -> Tensor:
            shape = (count, *[1] * (values.ndim - 1))
            own = effort.view(shape) * values[:count]
            added = other_effort.view(shape) * values.flip(0)[:count]
            return torch.cat([torch.hypot(own, added), values[count:]])

        return mixed(images), mixed(labels)

    def disturb(self, images: Tensor, layout: Layout) -> Tensor:
        """Shift the images, change their gains and drop electrodes, at random.

        `images` is (batch, frame, row, column). All frames of one item change alike.
        """
        if self.shift:
            for axis in (-1, -2):
                steps = self.shift * (2 * torch.rand(len(images), 1, 1, 1, device=images.device) - 1)
                before, after = _neighbours(images, axis, layout)
                images = torch.lerp(images, torch.where(steps > 0, after, before), steps.abs())
        if self.gain_sd:
            images = images * torch.exp(self.gain_sd * torch.randn_like(images[:, :1]))
        if self.dropout:
            rebuilt = torch.stack([*_neighbours(images, -1, layout), *_neighbours(images, -2, layout)]).mean(dim=0)
            images = torch.where(torch.rand_like(images[:, :1]) < self.dropout, rebuilt, images)
        return images


def _neighbours(images: Tensor, axis: int, layout: Layout) -> list[Tensor]:
    """Return the images of each electrode's neighbour before it and after it, along the rows or the columns."""
    size = images.shape[axis]
    wraps = axis == -1 and layout.wraps
    neighbours = []
    for step in (-1, 1):
        places = torch.arange(size, device=images.device) + step
        places = places % size if wraps else places.clamp(0, size - 1)
        neighbours.append(images.index_select(axis, places))
    return neighbours
