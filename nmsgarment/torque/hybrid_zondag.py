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

_LEAD_IN, _SCORED = 6, 6  # windows in a row, since a fibre's velocity depends on those before


class HybridZondagSettings(WindowSettings):
    method = "hybrid-zondag"
    searched: bool  # whether it takes the architecture that [methods.direct] searches for


class HybridZondag(Hill):
    settings: HybridZondagSettings

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        return False

    def fit(self, trials: Trials, *, seed: int) -> None:
        super().fit(trials, seed=seed)
        options, rows, length = self.settings, [], _LEAD_IN + _SCORED
        if options.searched and self.context.direct.search_runs:
            direct = Direct(self.muscles, self.drive, self.context.direct, has_mvc=self.has_mvc, context=self.context)
            direct.fit(trials, seed=seed)
            self.state["architecture"] = direct.state["architecture"]
        for inputs, reference in with_smooth_reference(trials, options.reference_lowpass_hz):
            for clock, given in self._intervals(inputs):
                torque_nm = torch.tensor(options.per_window(reference, clock).data)
                starts = range(0, len(clock) - length + 1, _SCORED)
                whole = [at for at in starts if torque_nm[at + _LEAD_IN : at + length].isfinite().all()]
                rows += [[array[at : at + length] for array in (*given, torque_nm)] for at in whole]
        taught, held = options.held_back(
            max(len(rows), 1), math.ceil(options.window_s / options.hop_s / _SCORED) + 1, seed
        )
        if not (len(rows) and len(taught) and len(held)):
            raise too_little()
        data = [torch.stack(column).to(options.torch_device()) for column in zip(*rows, strict=True)]
        layer, variance = self._windowed_layer().to(data[0].device), torch.tensor(self.state["variance"]).to(data[-1])

        def errors_nm(items: np.ndarray) -> tuple[Tensor, Tensor]:
            windows, lengths, arms, reference = (array[items] for array in data)
            torque_nm = joint_torque(self._states(network, layer, windows, lengths).force_n, arms)[:, _LEAD_IN:]
            return (torque_nm - reference[:, _LEAD_IN:]).flatten(0, 1), torque_nm.flatten(0, 1)

        def loss(items: np.ndarray) -> Tensor:
            return (errors_nm(items)[0].square() / variance.clamp(min=0.01)).mean()

        with seeded(seed):
            network = self._network()
            checkpoint = checkpoint_in(
                self.context.checkpoints, network, data, options, self.hill_settings, layer.muscles, self.drive
            )
            task = Task(
                "Training the network", len(taught), lambda batch: loss(taught[batch.numpy()]),
                monitor=lambda: loss(held).item(), checkpoint=checkpoint,
            )  # fmt: skip
            train(network, task, options)
        self.state |= {f"network.{name}": value for name, value in weights_of(network).items()}
        network.to(data[0].device)
        with torch.no_grad():
            error_nm, estimate_nm = (part.cpu().numpy() for part in errors_nm(held))
        self.state["band"] = Band.fit(error_nm, np.abs(estimate_nm)).array()

    @torch.no_grad()
    def muscle_estimate(self, inputs: TorqueInputs) -> TorqueEstimate:
        with seeded(0):
            network, layer = restored(self._network(), self.stored("network.")), self._windowed_layer()
        found = [
            (clock, self.fields(self._states(network, layer, windows, lengths), arms))
            for clock, (windows, lengths, arms) in self._intervals(inputs)
        ]
        estimate = self.gathered(inputs.lengths, found, self.settings.output_lowpass_hz)
        margin_nm = Band(*self.state["band"]).margin_nm(np.abs(estimate.torque.data))
        return replace(estimate, torque_margin=replace(estimate.torque, data=margin_nm))

    def stream(self, *, lag_s: float) -> NoReturn:
        """Refuse to run live, since the paper's windows reach ahead of their frame."""
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")

    def described(self) -> dict[str, str]:
        return {"Network": str(self.architecture)}

    @property
    def architecture(self) -> Architecture:
        found = self.state.get("architecture")
        return self.settings.architecture if found is None else Architecture.model_validate_json(found.tobytes())

    def _intervals(self, inputs: TorqueInputs) -> list[tuple[TimeSeries, list[Tensor]]]:
        options, clock = self.settings, self.settings.clock(inputs.envelopes)
        lengths, arms = (options.per_window(s.select(self.mtus), clock) for s in (inputs.lengths, inputs.moment_arms))
        windows = options.cut(inputs.envelopes.select(self.drive.signals), clock).astype(np.float32)
        return [
            (
                clock.crop(*clock.time_s[run][[0, -1]]),
                [torch.tensor(a[run]) for a in (windows, lengths.data, arms.data)],
            )
            for run in runs(complete(lengths.data) & complete(windows), shortest=2)
        ]

    def _states(self, network: WindowNetwork, layer: HillLayer, windows: Tensor, lengths: Tensor) -> MuscleStates:
        shares = network(windows.flatten(0, -3)).softmax(dim=-1).view(*windows.shape[:-2], -1).double()
        return layer.states((shares @ shares.new_tensor(self.drive.matrix())).clamp(max=1), lengths, activated=True)

    def _network(self) -> WindowNetwork:
        signals = len(self.drive.signals)
        return WindowNetwork(signals, self.settings.samples, signals, self.architecture)

    def _windowed_layer(self) -> HillLayer:
        muscles, rate_hz = self.calibrated_muscles(), 1 / self.settings.hop_s
        return HillLayer(
            muscles, rate_hz=rate_hz, tendon=self.hill_settings.tendon, curves=self.hill_settings.curves
        ).requires_grad_(False)
