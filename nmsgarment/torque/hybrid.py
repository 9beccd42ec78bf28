"""The network that is shared across people, in front of the subject's muscles, and adapted to them end to end.

One stride cannot tell what is usual of a person from what is odd in that stride. So after under 1.9 s of calibration,
only a share of the adapted muscles, offsets and gains is kept. The population chooses it from 1, 0.85, 0.7 and 0.55, by
its own people's held-out errors. The built-in one keeps 0.55.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from nmsgarment.assessment import spread
from nmsgarment.calibration import intervals
from nmsgarment.calibration.problem import data_weight
from nmsgarment.calibration.residuals import Batch, error_scale_nm2
from nmsgarment.envelopes.networks import Network
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.learning import kernel_map
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, Training, checkpoint_in, train
from nmsgarment.muscle.layer import joint_torque
from nmsgarment.notes import Note
from nmsgarment.population import shared
from nmsgarment.population.storage import STEMS
from nmsgarment.signals.gaps import any_known, complete
from nmsgarment.signals.series import TimeSeries
from nmsgarment.subject import movement
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.subject.model import SubjectModel
from nmsgarment.subject.network import SPANS, running_means
from nmsgarment.torque.base import TorqueEstimate
from nmsgarment.torque.hill import Fields, Hill, HillStream
from nmsgarment.torque.hybrid_chain import HybridChain, Reader
from nmsgarment.torque.hybrid_drives import Drives
from nmsgarment.torque.hybrid_stream import HybridStream

_PIECE_S = 1.2
_LEAD_IN_S = max(SPANS) / ENVELOPE_RATE_HZ
_ENOUGH_S = 18.0  # with less, none can be spared to watch for overfitting
_SHARE_RATE = 10.0  # a share is one number, which must be able to cross its range
_CENTRES = 150
_HALF_FREE_S = 9.0  # the calibration that gives the prior on the subject's log gains half of its greatest SD, 1
_BLENDED = ["torque", "activations", "forces", "passive_forces", "fibre_lengths", "excitations"]
_BLENDED += ["fibre_lengths_m", "tendon_strains", "muscle_stiffness"]


class HybridSettings(Training):
    """The table [methods.hybrid]."""

    method = "hybrid"
    network_share: float = Field(ge=0, le=1)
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
    """The method `hybrid`. Its forces blend those of `hill`'s muscles with those of muscles that the network drives.

    Its `state` is that of `Hill`, with the network, its muscles, and the subject's own gains.
    """

    settings: HybridSettings
    default_envelopes = "cnn"
    uses_population = uses_network = True

    @classmethod
    def second_reading(cls, settings: HybridSettings) -> Sequence[str] | None:
        """Name the unpaired muscles that the source model may add, or return None if its share is not trained."""
        return settings.unpaired if settings.second_reading and settings.network_rate else None

    @cached_property
    def adapted(self) -> SubjectModel:
        """The muscles that the network drives."""
        settings = self.hill_settings
        typical = SubjectModel.from_arrays(self.stored("typical."), self.mtus, settings.tendon, settings.curves)
        kept = self.state["kept_share"]
        return typical.moved({name: torch.tensor(kept * offset) for name, offset in self.stored("moved.").items()})

    @cached_property
    def drives(self) -> Drives:
        """The network, and the subject's own gains."""
        drives = self._unadapted_drives(self.adapted)
        for name, parameter in drives.personal().items():
            parameter.data = torch.tensor(self.state["kept_share"] * self.state[name]).float()
        return drives

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate the muscles as `hill` does, and then adapt the whole chain."""
        taught, held = taught_and_held(trials, self.settings.validation_share)
        super().fit(taught, seed=seed)
        self.adapt(taught, held, seed)
        band = self.bands(trials).hybrid
        assert band is not None
        self.state["hybrid_band"] = band

    def adapt(self, taught: Trials, held: Trials, seed: int) -> None:
        """Add the population's network to calibrated muscles, and train on the trials if they have a reference.

        The loss on any trials that are `held` decides which weights are kept.
        """
        network = self.context.network
        assert network is not None
        envelopes = shared.envelopes_near(network.centres, [inputs for inputs, _ in taught], self.signals)
        share = self.settings.network_share
        if share and not intervals.have_reference(taught):  # `hill`'s muscles then know nothing of the subject either
            share = 1.0
        self.state["network_share"] = np.array([0.0 if envelopes is None else share])
        if envelopes is None:  # the EMG then has no scale that the network knows
            envelopes = intervals.tracked_envelopes(taught, self.signals)
        typical = shared.typical_muscles(self.subject, envelopes, network.muscles)
        features = np.concatenate([movement.features(inputs.leg) for inputs, _ in taught])
        features = features[complete(features)]
        centres = kernel_map.cluster(features[kernel_map.thinned(len(features))], _CENTRES)
        self.store("network.", network.weights)
        # A few strides cannot tell a lasting pattern from their own noise, so the gains are held close to 1 then.
        log_gain_sd = scored_s(taught) / (scored_s(taught) + _HALF_FREE_S)
        self.state |= {"known": network.centres, "centres": centres, "log_gain_sd": np.array([log_gain_sd])}
        drives = self._unadapted_drives(typical)
        self._tuned: dict[str, Network] = {}
        if intervals.have_reference(taught):
            with seeded(seed):
                chain = self._trained(drives, typical, taught, held)
            self.store("moved.", chain.offsets())
            self._tuned = chain.tuned_networks()
        self.store("typical.", typical.arrays())
        self.keep_share(network.one_stride_share if scored_s(taught) < shared.ONE_STRIDE_S else 1.0)
        self.state |= {name: parameter.detach().numpy() for name, parameter in drives.personal().items()}

    def keep_share(self, share: float) -> None:
        """Keep that share of how the subject was found to differ from the typical person."""
        self.state["kept_share"] = np.array([share])
        for derived in ("adapted", "drives"):
            vars(self).pop(derived, None)

    def tuned_networks(self) -> dict[str, Network]:
        """Return each garment's envelope network as `fit` has left it."""
        return self._tuned

    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Estimate a trial, with the band that errors on other people give."""
        plain, estimate, share = self.blended(inputs)
        if not plain.forces:  # no frame has both EMG and motion
            return estimate
        frames = self.frames(inputs, plain)
        change = estimate.torque.data * self.per_kg - frames.hill
        share = share * np.isin(self.stems, STEMS)  # the network was not trained on other joints, so narrows no band
        margin = spread.blend_margin(frames, change, share, self.state["hill_band"], self.state["hybrid_band"])
        return self.with_band(estimate, frames, margin)

    @torch.no_grad()
    def blended(self, inputs: TorqueInputs) -> tuple[TorqueEstimate, TorqueEstimate, np.ndarray]:
        """Return the estimate of `hill`'s muscles, the blend, and the network's share (time, joint) in that."""
        moving = self._movement(inputs)
        of_hill, _ = self.drives.log_gains(torch.tensor(moving.data, dtype=torch.float32))
        envelopes = inputs.envelopes.select(self.signals)
        scaled = replace(envelopes, data=envelopes.data * of_hill.exp().numpy())
        plain = self.muscle_estimate(replace(inputs, envelopes=scaled))
        plain = replace(plain, distance=self.distance(inputs))
        nearness = shared.described(inputs.leg, inputs.lengths, self.state["known"]).data[:, -1:]
        share = self.state["network_share"] * nearness
        if not plain.forces:
            return plain, plain, share

        found = [(part.lengths, self._network_fields(part, moving)) for part in intervals.intervals(inputs)]
        driven = self.gathered(inputs.lengths, found, self.hill_settings.output_lowpass_hz)
        mixed = {}
        for name in _BLENDED:
            series = getattr(plain, name)
            mixed[name] = replace(series, data=series.data + share * (getattr(driven, name).data - series.data))
        assert plain.force_margins
        # The two sets of muscles explain the same torque, so what they disagree on is not determined.
        margins_n = np.hypot(plain.force_margins.data, mixed["forces"].data - plain.forces.data)
        estimate = replace(plain, **mixed, force_margins=replace(plain.force_margins, data=margins_n))
        return plain, estimate, share * np.ones(len(self.columns))

    def stream(self, *, lag_s: float) -> HillStream:
        """Make the causal form, in which a frame's stride is the second before it."""
        muscles = super().stream(lag_s=lag_s)
        share = self.state["network_share"].item()
        return HybridStream(muscles, self.model, self.adapted, self.drives, self.state["known"], share, lag_s)

    def calibration_notes(self) -> list[Note]:
        """Add a note if the calibration has no movement that the network knows."""
        notes = super().calibration_notes()
        if self.settings.network_share and not self.state["network_share"].item():
            message = "The shared network is not used, since no calibration trial has a movement that it knows."
            notes.append(Note("network-unused", message, "To use it in gait, calibrate on a walk too."))
        return notes

    def _unadapted_drives(self, muscles: SubjectModel) -> Drives:
        """Make the drives of these muscles, with nothing of the subject's own yet."""
        centres, log_gain_sd = self.state["centres"], self.state["log_gain_sd"].item()
        return Drives(self.stored("network."), muscles.excitation.own, self.mtus, centres, log_gain_sd)

    def _movement(self, inputs: TorqueInputs) -> TimeSeries:
        """Describe the movement on the envelopes' clock, with its nearness to the population's and the subject's."""
        return shared.described(inputs.leg, inputs.envelopes, self.state["known"], self.state["centres"])

    def _network_fields(self, interval: TorqueInputs, movements: TimeSeries) -> Fields:
        """Run the network and its muscles over one unbroken interval."""
        envelopes, lengths_m, arms_m = intervals.arrays(interval, self.signals, self.mtus)
        moving = torch.tensor(movements.at(interval.envelopes.time_s)[None], dtype=torch.float32)
        means = running_means(torch.tensor(envelopes[None], dtype=torch.float32) @ self.drives.own)
        gains = torch.tensor(self.adapted.excitation.emg_gain, dtype=torch.float32)
        excitation = self.drives.excitation(means, moving, gains, self.drives.log_gains(moving)[1])[0]
        excitation = torch.where(self.drives.heard > 0, excitation, torch.tensor(self.model.excitation(envelopes)))
        states = self.adapted.states(excitation, torch.tensor(lengths_m))
        fields = self.fields(self.adapted.layer, states, torch.tensor(lengths_m), torch.tensor(arms_m))
        return fields | {"excitations": excitation}

    def _trained(self, drives: Drives, typical: SubjectModel, taught: Trials, held: Trials) -> HybridChain:
        """Make the chain from the electrodes to the forces, and train it."""
        options = self.settings
        assert self.context.network is not None
        convolution_rate = options.network_rate * options.convolution_share
        readers = {
            name: Reader(network, self.signals, convolutions=convolution_rate > 0)
            for name, network in self.context.networks.items()
        }
        design = shared.personal_design(self.subject, typical, self.context.network.muscles, scored_s(taught))
        chain = HybridChain(readers, drives, self.model, typical, design, self.state["network_share"].item())
        batch = self._batch(chain, taught)
        watched = self._batch(chain, held) if held else None
        variance = batch[0][..., : len(self.signals)].flatten(0, 1).var(dim=0) + 1e-4  # of each envelope
        weight = data_weight(scored_s(taught), self.hill_settings)

        def loss(arrays: list[Tensor], *, augment: bool) -> Tensor:
            prior = sum(parameter.square().sum() for parameter in (chain.muscles, *drives.personal().values()))
            return self._misfit(chain, arrays, variance, augment=augment) + prior / weight

        rates = {f"readers.{number}.network": convolution_rate for number in range(len(readers))}
        rates |= {
            "readers": options.network_rate * _SHARE_RATE,
            "drives": options.linear_rate,
            "muscles": options.muscle_rate,
        }
        muscles = self.model.muscles, typical.muscles, self.drive
        task = Task(
            "Training end to end",
            len(batch[0]),
            lambda items: loss([array[items] for array in batch], augment=True),
            monitor=(lambda: loss(watched, augment=False).item()) if watched else None,
            rates=rates,
            checkpoint=checkpoint_in(self.context.checkpoints, chain, batch, options, self.hill_settings, *muscles),
        )
        train(chain, task, options)
        return chain

    def _batch(self, chain: HybridChain, trials: Trials) -> list[Tensor]:
        """Cut the trials into a batch: the chain's features, lengths, moment arms, reference and its errors' scale."""
        with_features = []
        for inputs, reference in intervals.with_smooth_reference(trials, self.hill_settings.reference_lowpass_hz):
            features = chain.features(inputs, self.signals, self._movement(inputs))
            with_features.append((replace(inputs, envelopes=features), reference))
        arrays = intervals.batch(with_features, features.channels, self.mtus, _PIECE_S, _LEAD_IN_S)
        batch = Batch(*(torch.tensor(array, device=self.settings.torch_device()) for array in arrays))
        scale_nm2 = error_scale_nm2(batch.reference_nm, self.hill_settings, batch.variance_nm2())
        return [batch.envelopes.float(), batch.lengths_m, batch.arms_m, batch.reference_nm, scale_nm2]

    def _misfit(self, chain: HybridChain, batch: list[Tensor], variance: Tensor, *, augment: bool) -> Tensor:
        """Return the torque's mean squared error as the calibration scales it, plus a tie to the staged envelopes.

        The tie is the mean square of the readers' change, over the envelopes' `variance`.
        """
        options = self.settings
        features, lengths_m, arms_m, reference_nm, scale_nm2 = batch
        envelopes, moving = chain.read(features, augment=augment)
        tie = ((envelopes - features[..., : len(self.signals)]).square() / variance).mean()
        if augment and (options.envelope_noise or options.effort_sd):
            rng = np.random.default_rng(int(torch.randint(2**31, ())))
            factors = torch.tensor(intervals.noise_factors(envelopes.shape, options.envelope_noise, rng))
            effort = torch.tensor(np.exp(options.effort_sd * rng.normal(size=(len(envelopes), 1, 1)).clip(-2, 2)))
            envelopes = envelopes * (effort * factors).to(envelopes)
            reference_nm = reference_nm * effort.to(reference_nm)
        known = reference_nm.isfinite()
        errors_nm = joint_torque(chain(envelopes, moving, lengths_m), arms_m) - reference_nm.nan_to_num()
        return (known * errors_nm.square() / scale_nm2).sum() / known.any(dim=-1).sum() + options.tie_weight * tie


def scored_s(trials: Trials) -> float:
    """Return for how long these trials have a reference."""
    return sum(any_known(reference.data).sum() / reference.rate_hz for _, reference in trials)


def taught_and_held(trials: Trials, share: float) -> tuple[Trials, Trials]:
    """Return the trials to train on and those to watch, which have the last `share` of each trial's reference.

    That share is held back from the staged start too. With too little reference, there are no trials to watch.
    """
    seconds = scored_s(trials)
    if seconds < _ENOUGH_S or share * seconds < _PIECE_S:
        return trials, []
    taught, held = [], []
    for inputs, reference in trials:
        frames = np.flatnonzero(any_known(reference.data))
        is_held = np.isin(np.arange(len(reference)), frames[round((1 - share) * len(frames)) :])
        taught.append((inputs, _without(reference, is_held)))
        held.append((inputs, _without(reference, ~is_held)))
    return taught, held


def _without(reference: TimeSeries, frames: np.ndarray) -> TimeSeries:
    """Return the reference with NaN in the frames of this mask."""
    return replace(reference, data=np.where(frames[:, None], np.nan, reference.data))
