"""The whole chain from electrodes to torque, trained end to end from the staged solution."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from nmsgarment.calibration import intervals
from nmsgarment.calibration.residuals import Batch
from nmsgarment.envelopes.networks import Network
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, Training, checkpoint_in, restored, train, weights_of
from nmsgarment.signals.gaps import any_known, complete, runs
from nmsgarment.signals.series import TimeSeries
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs, Trials
from nmsgarment.torque.base import FrameEstimate, TorqueEstimate
from nmsgarment.torque.hill import Hill, HillStream
from nmsgarment.torque.hybrid_chain import MEMORY_FRAMES, Gains, HybridChain, LinearStage, Reader

_PIECE_S = 1.2
_ENOUGH_S = 18.0  # with less, none can be spared to watch for overfitting
_NOISY_COPIES = 4
_SHARE_RATE = 10.0  # a share is one number, which must be able to cross its range


class HybridSettings(Training):
    """The table [methods.hybrid]."""

    method = "hybrid"
    tie_weight: NonNegativeFloat
    envelope_noise: NonNegativeFloat
    effort_sd: NonNegativeFloat
    network_rate: NonNegativeFloat
    convolution_share: NonNegativeFloat
    linear_rate: NonNegativeFloat
    muscle_rate: NonNegativeFloat
    second_reading: bool
    unpaired: tuple[str, ...]
    validation_share: float = Field(ge=0, le=0.5)


class Hybrid(Hill):
    """The method `hybrid`. Its `state` is that of `Hill`, with the weights of the gains and the linear stage."""

    settings: HybridSettings
    default_envelopes = "cnn"

    @classmethod
    def second_reading(cls, settings: HybridSettings) -> Sequence[str] | None:
        """Name the unpaired muscles that the source model may add, or return None if its share is not trained."""
        return settings.unpaired if settings.second_reading and settings.network_rate else None

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate the muscles as `hill` does, and then train the whole chain from there."""
        taught_trials, held_trials = taught_and_held(trials, self.settings.validation_share)
        self._problem = self.calibrate(taught_trials, seed)
        with seeded(seed):
            chain = self._chain(trials)
            taught = self._batch(chain, taught_trials)
            watched = self._batch(chain, held_trials) if held_trials else taught
            self._train(chain, taught, watched)
        self.keep(chain.muscles.detach().clamp(*self._bounds).numpy())
        self._tuned = chain.tuned_networks()
        self.store("chain.", weights_of(chain.linear))
        self.store("gains.", weights_of(chain.gains))

    def tuned_networks(self) -> dict[str, Network]:
        """Return each garment's envelope network as `fit` has left it."""
        return self._tuned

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
        past: deque[np.ndarray] = deque(maxlen=MEMORY_FRAMES)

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

    def _chain(self, trials: Trials) -> HybridChain:
        """Make the untrained chain, which gives the same torque as the calibrated Hill model."""
        convolutions = self.settings.network_rate * self.settings.convolution_share > 0
        readers = {
            name: Reader(network, self.signals, convolutions=convolutions)
            for name, network in self.context.networks.items()
        }
        envelopes = np.concatenate([inputs.envelopes.select(self.signals).data for inputs, _ in trials])
        usual = torch.tensor(np.nanmean(envelopes, axis=0), dtype=torch.float32)
        return HybridChain(readers, usual, self.unknowns.join(self.state))

    def _batch(self, chain: HybridChain, trials: Trials) -> list[Tensor]:
        """Cut the trials into a batch: the chain's features, the lengths, the moment arms and the reference."""
        with_features = []
        for inputs, reference in trials:
            with_features.append((replace(inputs, envelopes=chain.features(inputs, self.signals)), reference))
        first_inputs, _ = with_features[0]
        batch = intervals.batch(with_features, first_inputs.envelopes.channels, self.mtus, _PIECE_S)
        features, lengths, arms, reference_nm = [
            torch.tensor(array, device=self.settings.torch_device()) for array in batch
        ]
        return [features.float(), lengths, arms, reference_nm]

    def _train(self, chain: HybridChain, taught: list[Tensor], watched: list[Tensor]) -> None:
        """Train the chain on the batch `taught`. The loss on `watched` decides which weights are kept."""
        options = self.settings
        features = taught[0]
        variance = features[..., : len(self.signals)].flatten(0, 1).var(dim=0) + 1e-4  # of each envelope
        convolution_rate = options.network_rate * options.convolution_share
        rates = {f"readers.{number}.network": convolution_rate for number in range(len(chain.readers))}
        rates |= {
            "readers": options.network_rate * _SHARE_RATE,
            "gains": options.network_rate,
            "linear": options.linear_rate,
            "muscles": options.muscle_rate,
        }
        task = Task(
            "Training end to end",
            len(features),
            lambda items: self._loss(chain, [array[items] for array in taught], variance, augment=True),
            monitor=lambda: self._loss(chain, watched, variance, augment=False).item(),
            rates=rates,
            checkpoint=checkpoint_in(
                self.context.checkpoints, chain, taught, options, self.hill_settings, self.start.muscles, self.drive
            ),
        )
        train(chain, task, options)

    def _loss(self, chain: HybridChain, batch: list[Tensor], variance: Tensor, *, augment: bool) -> Tensor:
        """Return the calibration's loss on noisy copies of the batch, plus a tie to the staged envelopes.

        The tie is the mean square of the envelopes' change, over their `variance`. The muscles' unknowns are first put
        back inside their bounds.
        """
        options = self.settings
        features, *others = batch
        low, high = self._bounds
        chain.muscles.data.clamp_(low.to(features.device), high.to(features.device))
        read = chain.read(features, augment=augment)
        staged = features[..., : len(self.signals)]
        tie = ((chain.refine(read) - staged).square() / variance).mean()

        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        count = _NOISY_COPIES * len(read)
        factors = torch.tensor(intervals.noise_factors((count, *read.shape[1:]), options.envelope_noise, rng))
        # Noise alone would favour saturated muscles, which ignore it, and then fail in a harder task.
        effort = torch.tensor(np.exp(options.effort_sd * rng.normal(size=(count, 1, 1)).clip(-2, 2)))
        noisy = chain.refine(read.repeat(_NOISY_COPIES, 1, 1) * (effort * factors).to(read)).double()
        lengths, arms, reference = [torch.cat([array] * _NOISY_COPIES) for array in others]
        objective = self._problem.loss(chain.muscles, Batch(noisy, lengths, arms, effort.to(reference) * reference))
        return objective + options.tie_weight * tie

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest value of each of the muscles' unknowns."""
        low, high = torch.tensor(self.unknowns.bounds, dtype=torch.float64)
        return low, high


def taught_and_held(trials: Trials, share: float) -> tuple[Trials, Trials]:
    """Return the trials to train on and those to watch, which have the last `share` of each trial's reference.

    That share is held back from the staged start too. With too little reference, there are no trials to watch.
    """
    scored = [np.flatnonzero(any_known(reference.data)) for _, reference in trials]
    seconds = sum(len(frames) / reference.rate_hz for frames, (_, reference) in zip(scored, trials, strict=True))
    if seconds < _ENOUGH_S or share * seconds < _PIECE_S:
        return trials, []
    taught, held = [], []
    for frames, (inputs, reference) in zip(scored, trials, strict=True):
        is_held = np.isin(np.arange(len(reference)), frames[round((1 - share) * len(frames)) :])
        taught.append((inputs, _without(reference, is_held)))
        held.append((inputs, _without(reference, ~is_held)))
    return taught, held


def _without(reference: TimeSeries, frames: np.ndarray) -> TimeSeries:
    """Return the reference with NaN in the frames of this mask."""
    return replace(reference, data=np.where(frames[:, None], np.nan, reference.data))
