"""The subject's model: all that it takes to get from envelopes and muscle lengths to muscle forces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.muscle.layer import HillLayer
from nmsgarment.muscle.parameters import PARAMETERS, Muscle
from nmsgarment.subject.excitation import Excitation

EMG_PARAMETERS = ("emg_gain", "emg_power", "emg_threshold", "emg_sharing", "emg_crosstalk")
# The offsets that are added to a value. Every other offset is the logarithm of a factor.
ADDED = ("shape_factor", "emg_threshold", "emg_sharing", "emg_crosstalk")
Offsets = Mapping[str, Tensor]  # by parameter, with one offset per MTU on the last axis


def synergy_weight(number: int) -> str:
    """Name the parameter that is each MTU's weight on that synergy."""
    return f"synergy_weight_{number}"


@dataclass(frozen=True)
class VariantStates(MuscleStates):
    """The states (..., time, variant, MTU) of several variants of a model, with their optimal lengths."""

    optimal_fibre_length_m: Tensor  # (variant, MTU)


@dataclass(frozen=True)
class SubjectModel:
    """Muscles and their drive, as plain values. Calibration makes one, and it holds nothing of how that was done.

    Attributes
    ----------
    muscles : tuple of Muscle
    excitation : Excitation
    tendon, curves : str
        As for `HillLayer`.
    """

    muscles: tuple[Muscle, ...]
    excitation: Excitation
    tendon: str
    curves: str
    _layers: dict[tuple[int, torch.device], HillLayer] = field(default_factory=dict, init=False, compare=False)

    @property
    def layer(self) -> HillLayer:
        """The muscles as a Hill layer on the CPU."""
        return self._layer(1, torch.device("cpu"))

    def values(self, parameter: str) -> np.ndarray:
        """Return that parameter of every MTU."""
        if parameter in EMG_PARAMETERS:
            return getattr(self.excitation, parameter)
        return np.array([getattr(muscle, parameter) for muscle in self.muscles], float)

    def moved(self, offsets: Offsets) -> "SubjectModel":
        """Return the model with these offsets (MTU) applied."""
        layer = HillLayer(self.muscles)
        layer.offsets.update({name: offset for name, offset in offsets.items() if name in PARAMETERS})
        tensors = vars(self._excitation(offsets, torch.device("cpu")))
        excitation = Excitation(**{name: tensor.numpy() for name, tensor in tensors.items()})
        return replace(self, muscles=layer.muscles, excitation=excitation)

    def states(self, excitation: Tensor, lengths: Tensor, offsets: Offsets | None = None) -> MuscleStates:
        """Run the muscles, with any `offsets` (MTU), on given excitations. Both inputs are (..., time, MTU)."""
        return self._layer(1, lengths.device).states(excitation, lengths, offsets=offsets)

    def variants(self, envelopes: Tensor, lengths: Tensor, offsets: Offsets) -> VariantStates:
        """Run several variants of the model side by side, as one call of the Hill layer.

        Parameters
        ----------
        envelopes : torch.Tensor
            (..., time, signal)
        lengths : torch.Tensor
            (..., time, MTU)
        offsets : dict of str to torch.Tensor
            (variant, MTU). The result can be differentiated in them.

        Returns
        -------
        VariantStates
        """
        count = max((len(offset) for offset in offsets.values()), default=1)
        excitation = self._excitation(offsets, lengths.device)(envelopes.unsqueeze(-2))
        excitation = excitation.expand(*lengths.shape[:-1], count, -1)
        of_muscles = {name: offset.flatten() for name, offset in offsets.items() if name in PARAMETERS}
        layer = self._layer(count, lengths.device)
        states = layer.states(excitation.flatten(-2), lengths.tile(count), offsets=of_muscles)
        by_variant = [state.unflatten(-1, (count, -1)) for state in vars(states).values()]
        optimal_m = lengths.new_tensor(self.values("optimal_fibre_length_m"))
        longer = offsets.get("optimal_fibre_length_m", lengths.new_zeros(1, 1)).exp()
        return VariantStates(*by_variant, optimal_fibre_length_m=optimal_m * longer)  # type: ignore[misc]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the numbers that `from_arrays` reads."""
        return vars(self.excitation) | {name: self.values(name) for name in PARAMETERS}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], mtus: Sequence[str], tendon: str, curves: str
    ) -> "SubjectModel":
        """Rebuild a model from its `arrays` and the names of its MTUs."""
        muscles = tuple(
            Muscle(name=mtu, **{name: float(arrays[name][index]) for name in PARAMETERS})
            for index, mtu in enumerate(mtus)
        )
        excitation = Excitation(**{name: arrays[name] for name in Excitation.__dataclass_fields__})
        return cls(muscles, excitation, tendon, curves)

    def _excitation(self, offsets: Offsets, device: torch.device) -> Excitation:
        """Return the excitation as tensors, with those of the offsets applied that concern it."""
        excitation = self.excitation.as_tensors(device)
        changed = {}
        for name in offsets.keys() & EMG_PARAMETERS:
            value = getattr(excitation, name)
            changed[name] = value + offsets[name] if name in ADDED else value * offsets[name].exp()
        names = [synergy_weight(number) for number in range(len(excitation.synergy_weights))]
        if names and names[0] in offsets:
            added = torch.stack([offsets[name] for name in names], dim=-2)
            changed["synergy_weights"] = excitation.synergy_weights + added
        return replace(excitation, **changed)

    def _layer(self, copies: int, device: torch.device) -> HillLayer:
        """Return a Hill layer with that many copies of the muscles. It is made once, and then kept."""
        if (copies, device) not in self._layers:
            layer = HillLayer(self.muscles * copies, rate_hz=ENVELOPE_RATE_HZ, tendon=self.tendon, curves=self.curves)
            self._layers[copies, device] = layer.requires_grad_(False).to(device)
        return self._layers[copies, device]
