"""A network from windows of envelopes straight to torque: Zondag (2021), section IV-C."""

import math
from dataclasses import replace

import numpy as np
import torch
from pydantic import NonNegativeInt
from torch import Tensor, nn

from nmsgarment.assessment.band import Band
from nmsgarment.calibration.intervals import gathered, too_little, with_smooth_reference
from nmsgarment.learning import search
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, checkpoint_in, restored, train, weights_of
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import complete
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.torque.base import TorqueEstimate, TorqueMethod
from nmsgarment.torque.windows import PUBLISHED_TRIAL, Architecture, WindowNetwork, WindowSettings

_FEWEST_WINDOWS = 50


class DirectSettings(WindowSettings):
    method = "direct"
    search_runs: NonNegativeInt


class Direct(TorqueMethod):
    settings: DirectSettings

    def fit(self, trials: Trials, *, seed: int) -> None:
        options, rows = self.settings, []
        for inputs, reference in with_smooth_reference(trials, options.reference_lowpass_hz):
            clock = options.clock(inputs.envelopes)
            torque_nm = options.per_window(reference, clock).data
            known = complete(torque_nm) & complete((candidate := self._windows(inputs, clock)).numpy())
            rows.append((candidate[known], torque_nm[known]))
        windows, torque_nm = torch.cat([row[0] for row in rows]), np.concatenate([row[1] for row in rows])
        if len(windows) < _FEWEST_WINDOWS:
            raise too_little()
        taught, held = options.held_back(len(windows), math.ceil(options.window_s / options.hop_s), seed)
        if not len(taught):
            raise too_little()
        self.state = {"scale_nm": np.array([torque_nm[taught].mean(axis=0), torque_nm[taught].std(axis=0) + 0.1])}
        targets = torch.tensor((torque_nm - self.state["scale_nm"][0]) / self.state["scale_nm"][1], dtype=torch.float32)
        windows, targets = windows.to(options.torch_device()), targets.to(options.torch_device())

        def trained(design: Architecture) -> tuple[WindowNetwork, float]:
            def loss(items: np.ndarray) -> Tensor:
                return nn.functional.mse_loss(network(windows[items]), targets[items])

            with seeded(seed):
                network = self._network(design)
                checkpoint = checkpoint_in(self.context.checkpoints, network, (windows, targets), options)
                task = Task(
                    "Training the network", len(taught), lambda batch: loss(taught[batch.numpy()]),
                    monitor=lambda: loss(held).item(), checkpoint=checkpoint,
                )  # fmt: skip
                return network, train(network, task, options)

        design, tried = options.architecture, []
        if options.search_runs:

            def objective(trial: object) -> float:
                tried.append((trained(candidate := Architecture.suggested(trial))[1], candidate))
                return tried[-1][0]

            search.minimise(objective, options.search_runs, seed, "Searching for an architecture", PUBLISHED_TRIAL)
            design = min(tried, key=lambda pair: pair[0])[1]
        self.state["architecture"] = np.frombuffer(design.model_dump_json().encode(), np.uint8)
        self.state |= {f"network.{name}": value for name, value in weights_of(trained(design)[0]).items()}
        estimate_nm = self._torque_nm(windows[held].cpu())
        self.state["band"] = Band.fit(estimate_nm - torque_nm[held], np.abs(estimate_nm)).array()

    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        clock, parts = self.settings.clock(inputs.envelopes), []
        if len(clock) > 1:
            torque = replace(clock, data=self._torque_nm(self._windows(inputs, clock)), channels=self.columns)
            parts.append(lowpass(torque, cutoff_hz) if (cutoff_hz := self.settings.output_lowpass_hz) else torque)
        torque = gathered(inputs.lengths, parts, self.columns, "N·m")
        return TorqueEstimate(
            torque, torque_margin=replace(torque, data=Band(*self.state["band"]).margin_nm(abs(torque.data)))
        )

    def described(self) -> dict[str, str]:
        return {"Network": str(self.architecture)}

    @property
    def architecture(self) -> Architecture:
        return Architecture.model_validate_json(self.state["architecture"].tobytes())

    def _windows(self, inputs: TorqueInputs, clock: TimeSeries) -> Tensor:
        return torch.tensor(self.settings.cut(inputs.envelopes.select(self.drive.signals), clock), dtype=torch.float32)

    def _network(self, design: Architecture) -> WindowNetwork:
        return WindowNetwork(len(self.drive.signals), self.settings.samples, len(self.columns), design)

    @torch.no_grad()
    def _torque_nm(self, windows: Tensor) -> np.ndarray:
        with seeded(0):
            network = restored(self._network(self.architecture), self.stored("network."))
        mean_nm, sd_nm = self.state["scale_nm"]
        return mean_nm + sd_nm * torch.cat([network(part) for part in windows.split(1024)]).double().numpy()
