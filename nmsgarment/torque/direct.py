"""A network from windows of envelopes straight to torque: Zondag (2021), section IV-C."""

import math
from collections.abc import Callable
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
_CHUNK_WINDOWS = 1024


class DirectSettings(WindowSettings):
    """The table [methods.direct]."""

    method = "direct"
    search_runs: NonNegativeInt


class Direct(TorqueMethod):
    """The method `direct`. Its `state` holds the torque's mean and SD, the architecture, the weights and the band."""

    settings: DirectSettings

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Train the network, after any search for its architecture, and fit the band on the windows held back."""
        options = self.settings
        windows, torque_nm = self._examples(trials)
        if len(windows) < _FEWEST_WINDOWS:
            raise too_little()
        overlap = math.ceil(options.window_s / options.hop_s)
        taught, held = options.held_back(len(windows), overlap, seed)
        if not len(taught):
            raise too_little()

        mean_nm = torque_nm[taught].mean(axis=0)
        sd_nm = torque_nm[taught].std(axis=0) + 0.1
        self.state = {"scale_nm": np.array([mean_nm, sd_nm])}
        targets = torch.tensor((torque_nm - mean_nm) / sd_nm, dtype=torch.float32).to(options.torch_device())
        windows = windows.to(options.torch_device())

        def trained(design: Architecture) -> tuple[WindowNetwork, float]:
            """Train a network of this design, and return it with its loss on the windows held back."""

            def loss(items: np.ndarray) -> Tensor:
                return nn.functional.mse_loss(network(windows[items]), targets[items])

            with seeded(seed):
                network = self._network(design)
                task = Task(
                    "Training the network",
                    len(taught),
                    lambda batch: loss(taught[batch.numpy()]),
                    monitor=lambda: loss(held).item(),
                    checkpoint=checkpoint_in(self.context.checkpoints, network, (windows, targets), options),
                )
                return network, train(network, task, options)

        design = _best_architecture(trained, options.search_runs, seed) if options.search_runs else options.architecture
        self.state["architecture"] = np.frombuffer(design.model_dump_json().encode(), np.uint8)
        network, _ = trained(design)
        self.store("network.", weights_of(network))
        estimate_nm = self._torque_nm(windows[held].cpu())
        self.state["band"] = Band.fit(estimate_nm - torque_nm[held], np.abs(estimate_nm)).array()

    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Estimate the torque window by window, and put it on the motion's clock with its band."""
        clock = self.settings.clock(inputs.envelopes)
        cutoff_hz = self.settings.output_lowpass_hz
        parts = []
        if len(clock) > 1:
            by_window = replace(clock, data=self._torque_nm(self._windows(inputs, clock)), channels=self.columns)
            parts.append(lowpass(by_window, cutoff_hz) if cutoff_hz else by_window)
        torque = gathered(inputs.lengths, parts, self.columns, "N·m")
        margin_nm = Band(*self.state["band"]).margin_nm(abs(torque.data))
        return TorqueEstimate(torque, torque_margin=replace(torque, data=margin_nm))

    def described(self) -> dict[str, str]:
        """Describe the architecture, for the report."""
        return {"Network": str(self.architecture)}

    @property
    def architecture(self) -> Architecture:
        """The architecture that was trained. `state` holds it as the bytes of its JSON."""
        return Architecture.model_validate_json(self.state["architecture"].tobytes())

    def _examples(self, trials: Trials) -> tuple[Tensor, np.ndarray]:
        """Return all windows in which the envelopes and the reference are known, and their torques (window, joint)."""
        all_windows, all_torques_nm = [], []
        for inputs, reference in with_smooth_reference(trials, self.settings.reference_lowpass_hz):
            clock = self.settings.clock(inputs.envelopes)
            torque_nm = self.settings.per_window(reference, clock).data
            windows = self._windows(inputs, clock)
            known = complete(torque_nm) & complete(windows.numpy())
            all_windows.append(windows[known])
            all_torques_nm.append(torque_nm[known])
        return torch.cat(all_windows), np.concatenate(all_torques_nm)

    def _windows(self, inputs: TorqueInputs, clock: TimeSeries) -> Tensor:
        return torch.tensor(self.settings.cut(inputs.envelopes.select(self.drive.signals), clock), dtype=torch.float32)

    def _network(self, design: Architecture) -> WindowNetwork:
        return WindowNetwork(len(self.drive.signals), self.settings.samples, len(self.columns), design)

    @torch.no_grad()
    def _torque_nm(self, windows: Tensor) -> np.ndarray:
        """Run the saved network on the windows, and return the torque (window, joint)."""
        with seeded(0):
            network = restored(self._network(self.architecture), self.stored("network."))
        mean_nm, sd_nm = self.state["scale_nm"]
        outputs = torch.cat([network(part) for part in windows.split(_CHUNK_WINDOWS)])
        return mean_nm + sd_nm * outputs.double().numpy()


def _best_architecture(
    trained: Callable[[Architecture], tuple[WindowNetwork, float]], runs: int, seed: int
) -> Architecture:
    """Search for the architecture to which `trained` gives the least loss, starting with the published one."""
    designs, losses = [], []

    def objective(trial: object) -> float:
        design = Architecture.suggested(trial)
        _, loss = trained(design)
        designs.append(design)
        losses.append(loss)
        return loss

    search.minimise(objective, runs, seed, "Searching for an architecture", PUBLISHED_TRIAL)
    return designs[losses.index(min(losses))]
