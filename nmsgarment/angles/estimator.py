"""Training an angle network on windows, and applying it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor

from nmsgarment.angles.frames import Frame
from nmsgarment.angles.networks import NETWORKS, AngleNetwork, Shape
from nmsgarment.angles.pairs import Pair
from nmsgarment.angles.settings import AngleSettings
from nmsgarment.errors import InputError, suggest
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, restored, train, weights_of
from nmsgarment.runtime.threads import one_thread
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete

Examples = Sequence[tuple[TimeSeries, TimeSeries]]  # prepared signals, and their targets
_PREDICTION_HOP_S = 0.01
_PENALTIES = np.logspace(-4, 3, 15)  # of the ridge, per window
_FOLDS = 5
_FEWEST_WINDOWS = 10
_GROSS_FACTOR = 200  # on the EMG's size, from which it is taken for another unit


class AngleDesign(BaseModel):
    """Everything that defines an estimator, apart from what it learns."""

    network: str
    settings: AngleSettings
    rate_hz: float
    channels: list[str]
    outputs: list[str]
    frame: Frame
    pairs: list[Pair] = []  # with these, the network reads one difference of two channels at a time
    equal_branches: bool = False  # true for a new one; a model that was saved without this has unequal ones

    @property
    def samples(self) -> int:
        """The number of samples in a window."""
        return max(4, round(self.settings.window_s * self.rate_hz))


def check_name(network: str) -> None:
    """Raise an `InputError` unless there is a network of that name."""
    if network not in NETWORKS:
        raise InputError(f"there is no angle model '{network}'", suggest(network, NETWORKS))


class AngleEstimator:
    """A network that estimates targets from windows of prepared EMG.

    A window stands for the time of its last sample. All that is learned is in `state`.
    """

    def __init__(self, design: AngleDesign) -> None:
        self.design = design
        self.settings = design.settings
        self.state: dict[str, np.ndarray] = {}

    def fit(self, examples: Examples, seed: int) -> None:
        """Learn the scales of the inputs and the targets, and then the network's weights."""
        ends, wanted = self._training_windows(examples)
        if len(ends) < _FEWEST_WINDOWS:
            cause = f"the training part has {len(ends)} whole windows of {self.settings.window_s:g} s with a target"
            raise InputError(cause, "Give a longer recording, or a shorter `window_s`.")
        if not np.ptp(wanted, axis=0).any():
            raise InputError("the target does not change in the training part", "Choose another target.")
        values = np.concatenate([signals.data for signals, _ in examples])
        self._learn_scales(values[complete(values)], wanted)
        low, span = self.state["range"]
        inputs = self._tensor(values)
        scaled = torch.tensor(2 * (wanted - low) / span - 1, dtype=torch.float32)
        with seeded(seed), one_thread():
            network = self._build()
            if self.design.network == "ridge":
                self._solve(network, inputs, ends, scaled)
            else:
                self._train(network, inputs, ends, scaled)
        self.state |= {f"network.{name}": value for name, value in weights_of(network).items()}

    def predict(self, signals: TimeSeries, pair: Pair | None = None, hop_s: float = _PREDICTION_HOP_S) -> TimeSeries:
        """Predict the targets every `hop_s`, from the end of the first window on.

        `pair` is the two channels whose difference is read, for a network that was trained on pairs.
        """
        return self.predict_pairs(signals, [pair], hop_s)[0]

    def predict_sensor(self, signal: TimeSeries) -> TimeSeries:
        """Predict from one bipolar sensor in place of a pair.

        The sensor has another gain, so it is standardised by its own recording.
        """
        values = signal.data[complete(signal.data), 0]
        if not (len(values) and values.var()):
            raise InputError("the sensor's EMG is flat", "Name another channel.")
        as_pair = AngleEstimator(self.design)
        as_pair.state = self.state | {"mean": np.array([values.mean(), 0]), "covariance": np.diag([values.var(), 0])}
        with_zero = replace(signal, data=signal.data * [1, 0], channels=("sensor", "zero"), unit="")
        return as_pair.predict(with_zero, (0, 1))

    def check_size(self, signals: TimeSeries) -> None:
        """Raise an `InputError` if the EMG seems to be in another unit than in training.

        Rest is quiet too, so only a gross difference counts.
        """
        known = signals.data[complete(signals.data)]
        if not len(known):
            return
        learned_mean_square = (self.state["covariance"].diagonal() + self.state["mean"] ** 2).mean()
        ratio = np.sqrt(np.mean(known**2) / learned_mean_square)
        if not 1 / _GROSS_FACTOR < ratio < _GROSS_FACTOR:
            raise InputError(f"its EMG is {ratio:.2g} times as large as in training", "Give it in the same unit.")

    def predict_pairs(self, signals: TimeSeries, pairs: Sequence[Pair | None], hop_s: float) -> list[TimeSeries]:
        """Return a prediction from each of the pairs, as `predict` does from one."""
        low, span = self.state["range"]
        found = self._apply(signals, pairs, hop_s, features=False)
        return [
            replace(series, data=(series.data + 1) / 2 * span + low, channels=tuple(self.design.outputs))
            for series in found
        ]

    def features(self, signals: TimeSeries, pair: Pair | None, hop_s: float) -> TimeSeries:
        """Return what the network's last layers read, for a window every `hop_s`."""
        return self._apply(signals, [pair], hop_s, features=True)[0]

    def _training_windows(self, examples: Examples) -> tuple[Tensor, np.ndarray]:
        """Return the last sample and the target of each usable window. Samples count on through all examples."""
        ends, targets = [], []
        offset = 0
        for signals, target in examples:
            window_ends = self._ends(signals, self.settings.hop_s)
            wanted = target.at(signals.time_s[window_ends])
            known = complete(wanted) & self._whole(signals, window_ends)
            ends.append(window_ends[known] + offset)
            targets.append(wanted[known])
            offset += len(signals)
        return torch.tensor(np.concatenate(ends)), np.concatenate(targets)

    def _apply(
        self, signals: TimeSeries, pairs: Sequence[Pair | None], hop_s: float, features: bool
    ) -> list[TimeSeries]:
        """Return the network's scaled outputs or its `features`, for each pair. A window with a gap gives NaN."""
        ends = self._ends(signals, hop_s)
        if not len(ends):
            cause = (
                f"{len(signals) / signals.rate_hz:.2f} s of EMG is shorter than a window, {self.settings.window_s:g} s"
            )
            raise InputError(cause, "Give a longer recording, or a shorter `window_s`.")
        weights = {name.removeprefix("network."): value for name, value in self.state.items()}
        inputs = self._tensor(signals.data)
        whole = self._whole(signals, ends)
        rate_hz = signals.rate_hz / self._hop(hop_s)
        start_s = float(signals.time_s[ends[0]])
        found = []
        with seeded(0), torch.no_grad(), one_thread():
            network = restored(self._build(), weights)
            step = network.features if features else network
            for pair in pairs:
                of_pair = torch.tensor([pair]) if pair else None
                parts = [step(self.windows_at(inputs, at, of_pair)) for at in torch.tensor(ends).split(128)]
                values = np.where(whole[:, None], torch.cat(parts).double().numpy(), np.nan)
                found.append(
                    TimeSeries(data=values, channels=("",) * values.shape[1], rate_hz=rate_hz, start_s=start_s)
                )
        return found

    def _train(self, network: AngleNetwork, inputs: Tensor, ends: Tensor, targets: Tensor) -> None:
        """Train the network by gradient descent. The last windows are held out, if there is a validation share."""
        settings = self.settings
        device = settings.torch_device()
        held = round(settings.validation_share * len(ends))
        used = int((ends <= ends[-held] - self.design.samples).sum()) if held else len(ends)  # no shared sample
        if used < _FEWEST_WINDOWS:
            raise InputError("the recording is too short for a `validation_share`", "Set that and `patience` to 0.")

        def losses(batch: Tensor) -> tuple[Tensor, Tensor | float]:
            gain_sd = settings.gain_sd if network.training else 0.0
            windows = self.windows_at(inputs, ends[batch], self._drawn(len(batch)), gain_sd)
            return network.losses(windows.to(device), targets[batch].to(device))

        def loss(batch: Tensor) -> Tensor:
            of_angle, of_reconstruction = losses(batch)
            return of_angle + settings.reconstruction_weight * of_reconstruction

        def monitor() -> float:
            parts = torch.arange(len(ends) - held, len(ends)).split(256)
            return sum(len(part) * losses(part)[0].item() for part in parts) / held

        task = Task(f"Training {self.design.network}", used, loss, monitor if held else None)
        train(network, replace(task, weight_decay=settings.weight_decay, checks_each_epoch=bool(held)), settings)

    @torch.no_grad()
    def _solve(self, network: AngleNetwork, inputs: Tensor, ends: Tensor, targets: Tensor) -> None:
        """Solve the ridge regression, with the penalty that is best in a cross-validation.

        The blocks of that cross-validation share no sample.
        """
        parts = [network.features(self.windows_at(inputs, at, self._drawn(len(at)))) for at in ends.split(256)]
        x, y = torch.cat(parts).double(), targets.double()

        def solved(rows: Tensor | slice) -> list[tuple[Tensor, Tensor]]:
            """Return the weight and the bias for each penalty, fitted to those rows."""
            centred = x[rows] - x[rows].mean(dim=0)
            sizes, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
            pulls = axes.T @ (centred.T @ y[rows]) / len(centred)
            weights = [axes @ (pulls / (sizes[:, None] + penalty)) for penalty in _PENALTIES]
            return [(weight, y[rows].mean(dim=0) - x[rows].mean(dim=0) @ weight) for weight in weights]

        errors = np.zeros(len(_PENALTIES))
        for fold in torch.arange(len(x)).tensor_split(_FOLDS):
            apart = (ends <= ends[fold[0]] - self.design.samples) | (ends >= ends[fold[-1]] + self.design.samples)
            if apart.any():
                errors += [(x[fold] @ weight + bias - y[fold]).square().sum().item() for weight, bias in solved(apart)]
        best = int(errors.argmin()) if errors.any() else len(errors) // 2
        weight, bias = solved(slice(None))[best]
        network.dense.load_state_dict({"weight": weight.T, "bias": bias})

    def _learn_scales(self, values: np.ndarray, targets: np.ndarray) -> None:
        mean = values.mean(axis=0)
        covariance = (values - mean).T @ (values - mean) / len(values)  # which gives any pair's variance
        if not covariance.any():
            raise InputError("the EMG is flat in the training part", "Choose other channels.")
        span = np.ptp(targets, axis=0)
        self.state = {
            "mean": mean,
            "covariance": covariance,
            "range": np.array([targets.min(axis=0), span.clip(1e-12)]),
        }

    def windows_at(self, inputs: Tensor, ends: Tensor, pairs: Tensor | None, gain_sd: float = 0.0) -> Tensor:
        """Return the windows that end at those samples, (window, sample, channel).

        Each channel or pair is scaled to the mean 0 and the SD 1 over the training part. `pairs` has one row for each
        window, or one for all. `gain_sd` is the SD of the logarithm of a random gain on each channel.
        """
        rows = ends[:, None] + torch.arange(1 - self.design.samples, 1)
        mean = torch.tensor(self.state["mean"])
        covariance = torch.tensor(self.state["covariance"])
        if pairs is None:
            windows = inputs[rows]
            variance = covariance.diagonal()
        else:
            a, b = pairs[:, :1], pairs[:, 1:]
            windows = (inputs[rows, a] - inputs[rows, b])[..., None]
            mean = (mean[a] - mean[b])[..., None]
            variance = (covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])[..., None]
        if gain_sd:
            windows = windows * (gain_sd * torch.randn(len(windows), 1, windows.shape[2])).exp()
        windows = (windows - mean.float()) * torch.where(variance > 0, variance.rsqrt(), 0).float()
        # Raw EMG has no linear relation to an angle, so the baseline gets it rectified.
        return windows.abs() if self.design.network == "ridge" and self.settings.signal == "raw" else windows

    def _drawn(self, count: int) -> Tensor | None:
        """Draw a random pair for each of `count` windows, if the network reads pairs."""
        pairs = self.design.pairs
        return torch.from_numpy(np.array(pairs))[torch.randint(len(pairs), (count,))] if pairs else None

    def _build(self) -> AngleNetwork:
        design, settings = self.design, self.settings
        channels = 1 if design.pairs else len(design.channels)
        sizes = design.samples, channels, len(design.outputs)
        shape = Shape(*sizes, design.frame, settings.width, settings.dropout, design.equal_branches)
        return NETWORKS[design.network](shape)

    def _hop(self, hop_s: float) -> int:
        """Return the hop in samples."""
        return max(1, round(hop_s * self.design.rate_hz))

    def _ends(self, signals: TimeSeries, hop_s: float) -> np.ndarray:
        """Return the last sample of each window."""
        return np.arange(self.design.samples - 1, len(signals), self._hop(hop_s))

    def _whole(self, signals: TimeSeries, ends: np.ndarray) -> np.ndarray:
        """Tell for each window whether it is free of gaps."""
        gaps = np.concatenate([[0], np.cumsum(~complete(signals.data))])
        return gaps[ends + 1] == gaps[ends + 1 - self.design.samples]

    @staticmethod
    def _tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float32).nan_to_num(0, 0, 0)
