"""`hybrid` as earlier releases saved it, when it was trained on one person alone. These classes only predict."""

from collections import deque
from dataclasses import replace
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.errors import InputError
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import restored
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.signals.series import side_by_side
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs
from nmsgarment.torque.base import FrameEstimate, TorqueEstimate
from nmsgarment.torque.hill import Hill, HillStream
from nmsgarment.torque.hybrid_chain import run_on_images

_TAPS = 16  # frames of its past that a signal is filtered over
_LAGS = (0, 5, 10, 20)  # how many frames back the gains read the envelopes
_HIDDEN = 32  # units
_MEMORY_FRAMES = _TAPS + max(_LAGS)
_LARGEST_LOG_GAIN = 0.7
_QUIET = 0.02  # of the calibration's mean; a pattern is not read from less


class Gains(nn.Module):
    """A bounded gain on each envelope, from the pattern of all of them over the last 0.2 s."""

    def __init__(self, usual: Tensor) -> None:
        super().__init__()
        count = len(usual)
        self.usual = nn.Buffer(usual.clamp(min=1e-3))  # each envelope's mean in calibration
        self.lags = nn.Buffer(torch.tensor(_LAGS))
        self.hidden = nn.Linear(count * len(_LAGS) + 1, _HIDDEN)
        self.output = nn.Linear(_HIDDEN, count)

    def forward(self, envelopes: Tensor) -> Tensor:
        """Multiply the envelopes (batch, time, signal) by their gains."""
        frames = (torch.arange(envelopes.shape[1], device=envelopes.device)[:, None] - self.lags).clamp(min=0)
        recent = (envelopes / self.usual)[:, frames].flatten(2)
        effort = recent.mean(dim=-1, keepdim=True) + _QUIET
        pattern = torch.cat([((recent + 1e-3) / effort).sqrt() - 1, len(self.lags) * effort.log()], dim=-1)
        logarithm = self.output(self.hidden(pattern).tanh())
        return envelopes * (_LARGEST_LOG_GAIN * (logarithm / _LARGEST_LOG_GAIN).tanh()).exp()


class LinearStage(nn.Module):
    """A linear mix of the envelopes, followed by a causal filter on each."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.mixing = nn.Parameter(torch.zeros(count, count))
        self.taps = nn.Parameter(torch.zeros(count, 1, _TAPS))
        self.lift = nn.Parameter(torch.zeros(count))

    def forward(self, envelopes: Tensor) -> Tensor:
        """Mix and filter the envelopes (batch, time, signal)."""
        mixed = (envelopes + envelopes @ self.mixing + self.lift).transpose(1, 2)
        past = nn.functional.pad(mixed, (_TAPS - 1, 0), mode="replicate")
        filtered = mixed + nn.functional.conv1d(past, self.taps / 4, groups=len(self.lift))
        return filtered.transpose(1, 2).clamp(min=0)


class HybridWithGains(Hill):
    """That of format 4. Its `state` is that of `Hill`, with the weights of the gains and the linear stage."""

    @torch.no_grad()
    def muscle_estimate(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Refine the envelopes, one unbroken run at a time, and run the muscles on them."""
        refine = self._refinement()
        envelopes = inputs.envelopes.select(self.signals)
        refined = np.full(envelopes.data.shape, np.nan)
        for run in runs(complete(envelopes.data)):
            refined[run] = refine(torch.tensor(envelopes.data[None, run], dtype=torch.float32))[0].numpy()
        return super().muscle_estimate(replace(inputs, envelopes=replace(envelopes, data=refined)))

    def stream(self, *, lag_s: float) -> HillStream:
        """Make the causal form, which refines each frame from as many past ones as the refinement reads."""
        muscles = super().stream(lag_s=lag_s)
        refine = self._refinement()
        past: deque[np.ndarray] = deque(maxlen=_MEMORY_FRAMES)

        @torch.inference_mode()
        def step(frame: TorqueFrame) -> FrameEstimate:
            past.append(frame.envelopes)
            refined = refine(torch.tensor(np.array(past)[None], dtype=torch.float32))[0, -1]
            return muscles(replace(frame, envelopes=refined.double().numpy()))

        return step

    def _refinement(self) -> nn.Module:
        """Rebuild the trained gains and linear stage, which read only the past."""
        with seeded(0):  # the initial weights are overwritten, but drawing them must not disturb the caller
            gains = restored(Gains(torch.ones(len(self.signals))), self.stored("gains."))
        return nn.Sequential(gains, restored(LinearStage(len(self.signals)), self.stored("chain.")))


class HybridWithoutGains(Hill):
    """That before format 4. It keeps its tuned networks beside the staged ones, in its own state."""

    @torch.no_grad()
    def muscle_estimate(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Read each garment by its tuned network, refine the envelopes linearly, and report those."""
        networks = self.context.networks
        together = side_by_side([inputs.envelopes.select(self.signals), *(inputs.images[name] for name in networks)])
        widths = [len(self.signals), *(extractor.layout.size for extractor in networks.values())]
        values, *grids = torch.tensor(together.data[None], dtype=torch.float32).split(widths, dim=-1)
        for number, (extractor, grid) in enumerate(zip(networks.values(), grids, strict=True)):
            network = restored(extractor.network(), self.stored(f"chain.networks.{number}."))
            columns = torch.tensor([self.signals.index(muscle) for muscle in extractor.muscles])
            values = values.index_copy(-1, columns, run_on_images(extractor, network, grid))
        linear = restored(LinearStage(len(self.signals)), self.stored("chain."))
        envelopes = replace(together, data=linear(values)[0].double().numpy(), channels=tuple(self.signals))
        return replace(super().muscle_estimate(replace(inputs, envelopes=envelopes)), envelopes=envelopes)

    def stream(self, *, lag_s: float) -> NoReturn:
        """Refuse to run live, since the live envelopes would be those of the staged networks."""
        raise InputError("a `hybrid` model of this age does not run live", "Calibrate it again.")
