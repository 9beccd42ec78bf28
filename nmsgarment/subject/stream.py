"""The subject's muscles one frame at a time, on the Hill layer's own kernels."""

from dataclasses import replace

import numpy as np

from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.muscle.curves import CURVES
from nmsgarment.muscle.kernels import autograd, loops
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.subject.model import SubjectModel

# The rows of what is kept: the two inputs, the three outputs of `loops.activate`, and the five of `loops.contract`.
_EXCITATION, _LENGTH, _ACTIVATION, _FORCE, _UNBALANCED = 0, 1, 4, 7, 9
_OF_ACTIVATE, _OF_CONTRACT, _ROWS = slice(2, 5), slice(5, 10), 10


class MuscleStream:
    """The causal form of a `SubjectModel`. It keeps as many past frames as the longest delay needs.

    The muscles' delay is shortened by `lag_s`, to make up for envelopes that come that much later than in calibration.
    """

    def __init__(self, model: SubjectModel, lag_s: float) -> None:
        self._excitation = model.excitation
        muscles = [replace(muscle, delay_s=max(muscle.delay_s - lag_s, 0.0)) for muscle in model.muscles]
        values = np.array([[getattr(muscle, name) for muscle in muscles] for name in PARAMETERS])
        curves = CURVES[model.curves]
        self._of_activation, constants = autograd.split(autograd.constants_of(values, curves, 1 / ENVELOPE_RATE_HZ))
        self._of_contraction = constants, curves.tables, curves.rules, model.tendon == "elastic"
        frames = int(self._of_activation[:, loops.DELAY].max()) + 4
        self._past = np.zeros((_ROWS, 1, frames, len(muscles)))
        self._has_started = False
        self.step(np.zeros(len(model.excitation.own)), model.values("tendon_slack_length_m"))  # loads the kernels
        self._has_started = False

    def step(self, envelopes: np.ndarray, lengths_m: np.ndarray) -> tuple[np.ndarray, bool]:
        """Take one frame. Return the muscles' forces, and whether every fibre found its equilibrium."""
        past = self._past
        frames, muscles = past.shape[2:]
        first = frames - 1 if self._has_started else 0  # the first frame fills the whole past, as if at rest
        self._has_started = True
        past[:, :, :-1] = past[:, :, 1:]
        past[_EXCITATION, 0, first:] = self._excitation(envelopes)
        past[_LENGTH, 0, first:] = lengths_m
        loops.activate(0, muscles, past[_EXCITATION], self._of_activation, first, past[_OF_ACTIVATE])
        loops.contract(0, muscles, past[_ACTIVATION], past[_LENGTH], *self._of_contraction, first, past[_OF_CONTRACT])
        return past[_FORCE, 0, -1].copy(), not past[_UNBALANCED, 0, -1].any()
