"""Zondag's network with a softmax, in place of a calibrated Hill model's activation dynamics: section IV-E."""

import math
from dataclasses import replace
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from nmsgarment.assessment.band import Band
from nmsgarment.calibration.intervals import too_little, with_smooth_reference
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.errors import InputError
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, checkpoint_in, restored, train, weights_of
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.muscle.layer import HillLayer, joint_torque
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.torque.base import TorqueEstimate
from nmsgarment.torque.direct import Direct
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.windows import Architecture, WindowNetwork, WindowSettings

# A training example is a row of windows, since a fibre's velocity depends on those before. Only its end is scored.
_LEAD_IN, _SCORED = 6, 6


class HybridZondagSettings(WindowSettings):
    """The table [methods.hybrid-zondag]."""

    method = "hybrid-zondag"
    searched: bool  # whether it takes the architecture that [methods.direct] searches for


class HybridZondag(Hill):
    """The method `hybrid-zondag`. Its `state` is that of `Hill`, with the network's weights and a band."""

    settings: HybridZondagSettings
    runs_without_plates = False

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        """Leave out the muscles without EMG, which the network does not drive."""
        return False

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate the muscles, and then train the network through them while they stay fixed."""
        super().fit(trials, seed=seed)
        options = self.settings
        if options.searched and self.context.direct.search_runs:
            direct = Direct(self.muscles, self.drive, self.context.direct, has_mvc=self.has_mvc, context=self.context)
            direct.fit(trials, seed=seed)
            self.state["architecture"] = direct.state["architecture"]

        examples = self._examples(trials)
        overlap = math.ceil(options.window_s / options.hop_s / _SCORED) + 1
        taught, held = options.held_back(max(len(examples), 1), overlap, seed)
        if not (len(examples) and len(taught) and len(held)):
            raise too_little()
        device = options.torch_device()
        data = [torch.stack(column).to(device) for column in zip(*examples, strict=True)]
        windows, lengths, arms, reference_nm = data
        layer = self._windowed_layer().to(device)
        variance = torch.tensor(self.state["variance"]).to(reference_nm)

        def errors_and_torques_nm(items: np.ndarray) -> tuple[Tensor, Tensor]:
            """Return both as (window, joint), for the scored windows of these examples."""
            states = self._states(network, layer, windows[items], lengths[items])
            torque_nm = joint_torque(states.force_n, arms[items])[:, _LEAD_IN:]
            error_nm = torque_nm - reference_nm[items][:, _LEAD_IN:]
            return error_nm.flatten(0, 1), torque_nm.flatten(0, 1)

        def loss(items: np.ndarray) -> Tensor:
            error_nm, _ = errors_and_torques_nm(items)
            return (error_nm.square() / variance.clamp(min=0.01)).mean()

        with seeded(seed):
            network = self._network()
            checkpoint = checkpoint_in(
                self.context.checkpoints, network, data, options, self.hill_settings, layer.muscles, self.drive
            )
            task = Task(
                "Training the network",
                len(taught),
                lambda batch: loss(taught[batch.numpy()]),
                monitor=lambda: loss(held).item(),
                checkpoint=checkpoint,
            )
            train(network, task, options)
        self.store("network.", weights_of(network))
        network.to(device)
        with torch.no_grad():
            error_nm, estimate_nm = errors_and_torques_nm(held)
        self.state["band"] = Band.fit(error_nm.cpu().numpy(), np.abs(estimate_nm.cpu().numpy())).array()

    @torch.no_grad()
    def muscle_estimate(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Run the network and the muscles on each unbroken interval of a trial, one window to a step."""
        with seeded(0):
            network = restored(self._network(), self.stored("network."))
            layer = self._windowed_layer()
        found = []
        for clock, (windows, lengths, arms) in self._intervals(inputs):
            states = self._states(network, layer, windows, lengths)
            found.append((clock, self.fields(layer, states, lengths, arms)))
        estimate = self.gathered(inputs.lengths, found, self.settings.output_lowpass_hz)
        margin_nm = Band(*self.state["band"]).margin_nm(np.abs(estimate.torque.data))
        return replace(estimate, torque_margin=replace(estimate.torque, data=margin_nm))

    def stream(self, *, lag_s: float) -> NoReturn:
        """Refuse to run live, since the paper's windows reach ahead of their frame."""
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")

    def described(self) -> dict[str, str]:
        """Describe the architecture, for the report."""
        return {"Network": str(self.architecture)}

    @property
    def architecture(self) -> Architecture:
        """The architecture that the search found, or else that of the settings."""
        found = self.state.get("architecture")
        return self.settings.architecture if found is None else Architecture.model_validate_json(found.tobytes())

    def _examples(self, trials: Trials) -> list[list[Tensor]]:
        """Cut the trials into training examples, whose scored windows all have a reference.

        Each is a list of its windows of envelopes, its lengths, its moment arms and its reference.
        """
        length = _LEAD_IN + _SCORED
        examples = []
        for inputs, reference in with_smooth_reference(trials, self.settings.reference_lowpass_hz):
            for clock, given in self._intervals(inputs):
                torque_nm = torch.tensor(self.settings.per_window(reference, clock).data)
                for start in range(0, len(clock) - length + 1, _SCORED):
                    stop = start + length
                    if torque_nm[start + _LEAD_IN : stop].isfinite().all():
                        examples.append([array[start:stop] for array in (*given, torque_nm)])
        return examples

    def _intervals(self, inputs: TorqueInputs) -> list[tuple[TimeSeries, list[Tensor]]]:
        """List each unbroken run of windows: its clock, and its windows of envelopes, lengths and moment arms."""
        options = self.settings
        clock = options.clock(inputs.envelopes)
        lengths = options.per_window(inputs.lengths.select(self.mtus), clock).data
        arms = options.per_window(inputs.moment_arms.select(self.mtus), clock).data
        windows = options.cut(inputs.envelopes.select(self.drive.signals), clock).astype(np.float32)
        found = []
        for run in runs(complete(lengths) & complete(windows), shortest=2):
            time_s = clock.time_s[run]
            tensors = [torch.tensor(array[run]) for array in (windows, lengths, arms)]
            found.append((clock.crop(time_s[0], time_s[-1]), tensors))
        return found

    def _states(self, network: WindowNetwork, layer: HillLayer, windows: Tensor, lengths: Tensor) -> MuscleStates:
        """Run the muscles with the softmax of the network's outputs, one per signal, as their activation."""
        shares = network(windows.flatten(0, -3)).softmax(dim=-1).view(*windows.shape[:-2], -1).double()
        activation = (shares @ shares.new_tensor(self.drive.matrix())).clamp(max=1)
        return layer.states(activation, lengths, activated=True)

    def _network(self) -> WindowNetwork:
        signals = len(self.drive.signals)
        return WindowNetwork(signals, self.settings.samples, signals, self.architecture)

    def _windowed_layer(self) -> HillLayer:
        """Make a fixed Hill layer of the calibrated muscles, which takes one step per window."""
        hill = self.hill_settings
        rate_hz = 1 / self.settings.hop_s
        layer = HillLayer(self.calibrated_muscles(), rate_hz=rate_hz, tendon=hill.tendon, curves=hill.curves)
        return layer.requires_grad_(False)
