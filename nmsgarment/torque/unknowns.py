"""The calibration's unknowns: which parameters are free, who shares them, their bounds and their prior."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, Self

import numpy as np
import torch
from pydantic import PositiveFloat, model_validator
from torch import Tensor

from nmsgarment.settings import Settings
from nmsgarment.torque.drive import Drive

EMG_GAIN = "emg_gain"
ADDED = "shape_factor"  # the one parameter whose offset is a sum and not a factor


class Freedom(Settings):
    per: Literal["unit", "group", "emg", "all"]
    range: tuple[float, float]
    sd: PositiveFloat

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("`range` is empty. Give the lower bound first.")
        return self


class Unknowns:
    """One vector, in prior standard deviations from the scaled model, which also conditions the optimiser."""

    def __init__(self, freedoms: Mapping[str, Freedom], drive: Drive) -> None:
        matrix = drive.matrix()
        groups = list(dict.fromkeys(drive.groups))
        owners = {"unit": list(drive.weights), "group": groups, "emg": drive.signals, "all": ["all"]}
        spreads = {  # (owner, unit)
            "unit": np.eye(matrix.shape[1]),
            "group": np.array([[float(own == group) for own in drive.groups] for group in groups]),
            "emg": matrix / matrix.sum(axis=0),  # a unit with two signals takes the mean of their offsets
            "all": np.ones_like(matrix[:1]),
        }
        self.freedoms = freedoms
        self.owners = {name: owners[freedom.per] for name, freedom in freedoms.items()}
        self.spreads = {name: torch.tensor(spreads[freedom.per]) for name, freedom in freedoms.items()}
        self.bounds = [
            tuple(offset / freedom.sd for offset in offset_range(name, freedom))
            for name, freedom in freedoms.items()
            for _ in self.owners[name]
        ]

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The offsets of each parameter, one per owner."""
        parts = vector.split([len(owners) for owners in self.owners.values()])
        return {name: part * self.freedoms[name].sd for name, part in zip(self.owners, parts, strict=True)}

    def per_unit(self, offsets: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: offset @ self.spreads[name] for name, offset in offsets.items() if name != EMG_GAIN}


def offset_range(name: str, freedom: Freedom) -> Sequence[float]:
    return freedom.range if name == ADDED else [math.log(factor) for factor in freedom.range]
