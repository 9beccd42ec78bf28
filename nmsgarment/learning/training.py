"""The one trainer for networks: AdamW, with early stopping and checkpoints that resume."""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, field_validator
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor, nn

from nmsgarment.errors import InputError, SolverError
from nmsgarment.learning.seeds import seeded
from nmsgarment.runtime import checksummed, progress
from nmsgarment.runtime.log import logger
from nmsgarment.runtime.settings import PresetSettings
from nmsgarment.runtime.threads import leaving_a_core

Module = TypeVar("Module", bound=nn.Module)
_CHECK_STEPS = 20
_CHECKPOINT_S = 20.0


class Training(PresetSettings):
    """The settings that every network's training has."""

    epochs: PositiveInt
    fewest_steps: NonNegativeInt  # a short recording gets more epochs
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    anneal: bool
    patience: NonNegativeInt = 0  # checks without progress; 0 never stops early
    device: str = "cpu"

    @field_validator("device")
    @classmethod
    def _named(cls, device: str) -> str:
        if not device.startswith(("cpu", "cuda")):
            raise ValueError(f"the device cannot be '{device}'. Give cpu, cuda or cuda:N.")
        return device

    def torch_device(self) -> torch.device:
        """Return the device to train on, or raise an `InputError` if this computer has none of that name."""
        try:
            return torch.empty(0, device=self.device).device
        except (RuntimeError, AssertionError):
            raise InputError(f"torch has no device '{self.device}' here", 'Set device = "cpu".') from None


@dataclass(frozen=True)
class Task:
    """What a training minimises, and how it is watched.

    `loss` takes the indices of a batch, out of `size` examples. `monitor` is the loss that decides when to stop.
    """

    description: str
    size: int
    loss: Callable[[Tensor], Tensor]
    monitor: Callable[[], float] | None = None
    rates: Mapping[str, float] | None = None  # factors on the learning rate, by the start of a parameter's name
    checkpoint: Path | None = None
    weight_decay: float = 0.0
    checks_each_epoch: bool = False


def weights_of(network: nn.Module) -> dict[str, np.ndarray]:
    """Return a copy of the network's weights as arrays."""
    return {name: value.cpu().numpy().copy() for name, value in network.state_dict().items()}


def restored(network: Module, weights: Mapping[str, np.ndarray]) -> Module:
    """Load these weights into the network, and return it in evaluation mode."""
    network.load_state_dict({name: torch.tensor(weights[name]) for name in network.state_dict()})
    return network.eval()


def checkpoint_in(folder: Path | None, network: nn.Module, data: Iterable[Tensor], *settings: object) -> Path | None:
    """Return the path of a training's checkpoint, or None without a folder.

    The file is named after all that decides the training, so that only the same training resumes from it.
    """
    digest = hashlib.sha256(repr((settings, torch.initial_seed())).encode())
    for tensor in (*network.state_dict().values(), *data):
        digest.update(tensor.detach().cpu().contiguous().numpy().tobytes())
    return folder / f"{digest.hexdigest()[:24]}.checkpoint" if folder else None


def regress(
    network: nn.Module,
    inputs: Tensor,
    targets: Tensor,
    settings: Training,
    description: str,
    augment: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = lambda *batch: batch,
) -> None:
    """Train the network on the mean squared error. `augment` may change each batch's inputs and targets."""
    device = settings.torch_device()

    def loss(batch: Tensor) -> Tensor:
        given, wanted = augment(inputs[batch].to(device), targets[batch].to(device))
        return nn.functional.mse_loss(network(given), wanted)

    train(network, Task(description, len(inputs), loss), settings)


def train(network: nn.Module, task: Task, settings: Training) -> float:
    """Train the network, and return its best monitored loss.

    The network is left with the weights that gave that loss, on the CPU and in evaluation mode. If the task's `rates`
    freeze all of it, no step is taken, and the loss is NaN.
    """
    if not _parameter_groups(network, task.rates or {}):
        network.cpu().eval()
        return math.nan
    size = min(settings.batch_size, task.size)
    per_epoch = task.size // size
    per_check = per_epoch if task.checks_each_epoch else _CHECK_STEPS
    steps = max(settings.fewest_steps, settings.epochs * per_epoch)
    patience = settings.patience or math.inf
    run = _Run(network.to(settings.torch_device()), task, settings)
    try:
        with progress.stage(task.description, steps - run.step) as advance, torch.enable_grad(), leaving_a_core():
            while run.step < steps and run.stale < patience:
                place = run.step % per_epoch
                if place == 0:
                    run.order = torch.randperm(task.size)
                batch = run.order[place * size : (place + 1) * size]
                run.descend(batch, _annealed(run.step, steps) if settings.anneal else 1)
                if run.step % per_check == 0 or run.step == steps:
                    run.check()
                advance()
    except KeyboardInterrupt:
        if run.write():
            kept = f"Step {run.good['step']} is kept in {task.checkpoint}. The same command resumes from it."
            logger.warning("%s was interrupted. %s", task.description, kept)
        raise
    network.load_state_dict(run.best)
    network.cpu().eval()
    if task.checkpoint:
        task.checkpoint.unlink(missing_ok=True)
    return run.least


def _annealed(step: int, steps: int) -> float:
    """Return the share of the learning rate at a step. It warms up over 5% of the steps, and falls as a cosine."""
    warm = min(1, 20 * (step + 1) / steps)
    left = (1 + math.cos(math.pi * step / steps)) / 2
    return warm * left


def _parameter_groups(network: nn.Module, rates: Mapping[str, float]) -> list[dict[str, Any]]:
    """Group the trainable parameters by their factor on the learning rate. Those with a factor of 0 are left out."""
    groups: dict[float, list[Tensor]] = {}
    for name, parameter in network.named_parameters():
        factor = next((rate for start, rate in rates.items() if name.startswith(start)), 1.0)
        if parameter.requires_grad and factor:
            groups.setdefault(factor, []).append(parameter)
    return [{"params": parameters, "factor": factor} for factor, parameters in groups.items()]


class _Run:
    """The state of a training: all that it needs to go on."""

    def __init__(self, network: nn.Module, task: Task, settings: Training) -> None:
        self.network = network
        self.task = task
        self.rate = settings.learning_rate
        groups = _parameter_groups(network, task.rates or {})
        self.optimiser = torch.optim.AdamW(groups, weight_decay=task.weight_decay, fused=True)
        self.step = 0
        self.order = torch.arange(task.size)  # of the examples in this epoch
        self.least = math.inf  # of the monitored losses
        self.best = self._weights()  # that gave the least loss
        self.stale = 0  # checks since then
        self.good: dict[str, Tensor] = {}  # a copy of the state at the last check
        self._written_s = time.monotonic()
        self.check()
        if task.checkpoint:
            with suppress(OSError, SafetensorError, KeyError):  # a damaged checkpoint only costs time
                kept = checksummed.read(task.checkpoint)
                if kept:
                    self._resume(load(kept))

    def descend(self, batch: Tensor, share: float) -> None:
        """Take one step on a batch, at that share of the learning rate."""
        for group in self.optimiser.param_groups:
            group["lr"] = self.rate * share * group["factor"]
        self.optimiser.zero_grad()
        self._finite(lambda: self.task.loss(batch)).backward()
        self.optimiser.step()
        self.step += 1

    def check(self) -> None:
        """Monitor the loss, keep the weights if they are the best yet, and write a checkpoint if one is due."""
        self._finite(lambda: torch.stack([p.detach().sum().double() for p in self.network.parameters()]).sum())
        self.network.eval()
        with torch.no_grad(), seeded(0):
            loss = self._monitored_loss()
        self.network.train()
        if loss < self.least:
            self.least = loss
            self.best = self._weights()
            self.stale = 0
        else:
            self.stale += 1
        if self.task.checkpoint:
            self.good = self._state()
            if time.monotonic() - self._written_s > _CHECKPOINT_S:
                self.write()

    def write(self) -> bool:
        """Write the state at the last check to the checkpoint, and tell whether it was written."""
        self._written_s = time.monotonic()
        if not self.task.checkpoint or not self.good:
            return False
        try:
            checksummed.write(self.task.checkpoint, save(self.good))
        except OSError:
            return False
        return True

    def _monitored_loss(self) -> float:
        """Return the task's monitored loss. Without a monitor, each step counts as better than the last."""
        monitor = self.task.monitor
        if monitor is None:
            return -self.step
        return self._finite(lambda: torch.tensor(monitor())).item()

    def _state(self) -> dict[str, Tensor]:
        """Copy the state into one flat table, as `_resume` reads it."""
        state = {
            "stale": torch.tensor(self.stale, dtype=torch.float64),
            "least": torch.tensor(self.least, dtype=torch.float64),
            "step": torch.tensor(self.step),
            "order": self.order,
            "random": torch.get_rng_state(),
        }
        parts = {"now": self._weights(), "best": self.best, **self.optimiser.state_dict()["state"]}
        for owner, tensors in parts.items():
            for name, value in tensors.items():
                state[f"{owner}/{name}"] = value.cpu().contiguous().clone()
        return state

    def _finite(self, compute: Callable[[], Tensor]) -> Tensor:
        """Return the computed value if it is finite. Otherwise write the checkpoint, and raise a `SolverError`."""
        try:
            value = compute()
            if value.isfinite():
                return value
        except InputError:  # the Hill layer refuses what a diverged network gives it
            if self.step == 0:
                raise
        kept = f" Step {self.good['step']} is kept in {self.task.checkpoint}." if self.write() else ""
        raise SolverError(f"the training diverged at step {self.step}", f"Lower `learning_rate`.{kept}")

    def _resume(self, saved: dict[str, Tensor]) -> None:
        """Go on from a state that `_state` made."""
        parts: dict[str, dict[str, Tensor]] = {}
        for key, value in saved.items():
            owner, _, name = key.rpartition("/")
            parts.setdefault(owner, {})[name] = value
        self.best = parts["best"]
        self.order = saved["order"]
        self.good = saved
        self.step = int(saved["step"])
        self.stale = int(saved["stale"])
        self.least = float(saved["least"])
        self.network.load_state_dict(parts["now"])
        moments = {}
        for owner, tensors in parts.items():
            if owner.isdigit():  # the optimiser numbers its parameters
                moments[int(owner)] = {name: value.clone() for name, value in tensors.items()}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": moments})
        torch.set_rng_state(saved["random"])

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.detach().clone() for name, value in self.network.state_dict().items()}
