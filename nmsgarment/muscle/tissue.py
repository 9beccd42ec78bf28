"""What the fibres and tendons do in states that the Hill layer has found: their lengths, strain and stiffness."""

from typing import NamedTuple

import torch
from torch import Tensor

from nmsgarment.muscle.contraction import Contraction, MuscleStates
from nmsgarment.muscle.curves import CURVES
from nmsgarment.muscle.layer import HillLayer
from nmsgarment.muscle.parameters import PARAMETERS


class Tissue(NamedTuple):
    """Each is (..., time, muscle). The stiffness is that of the whole muscle-tendon unit."""

    fibre_length_m: Tensor
    tendon_strain: Tensor
    stiffness_n_m: Tensor


def tissue_in(states: MuscleStates, lengths_m: Tensor, layer: HillLayer) -> Tissue:
    """Describe the layer's muscles in the `states` that it gave for these lengths."""
    muscles = layer.muscles
    values = {name: lengths_m.new_tensor([getattr(muscle, name) for muscle in muscles]) for name in PARAMETERS}
    optimal_m = values["optimal_fibre_length_m"]
    fibre = states.normalised_fibre_length
    contraction = Contraction(states.activation, lengths_m, values, CURVES[layer.curves], 1 / layer.rate_hz)
    strain, of_fibre, of_tendon = contraction.slopes(fibre)

    if layer.tendon == "elastic":
        # Springs in series. On the descending limb the fibre's is negative, and may cancel a slack tendon's.
        stiffness = of_fibre * of_tendon / torch.maximum(of_fibre + of_tendon, of_tendon / 2 + 1e-12)
    else:
        strain = torch.zeros_like(strain)
        stiffness = of_fibre
    return Tissue(fibre * optimal_m, strain.clamp(min=0), stiffness * values["max_isometric_force_n"] / optimal_m)
