"""Envelopes from a network that reads the whole grid. It learns from the pairs, or from `auto` where there are none."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from nmsgarment.envelopes import architectures
from nmsgarment.envelopes.augmentation import Augmentation
from nmsgarment.envelopes.auto import Auto
from nmsgarment.envelopes.base import Extracted
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial, Site
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.envelopes.second_reading import SecondReading
from nmsgarment.envelopes.streams import Channels, EnvelopeStream, ImageStream
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Training, regress, restored, weights_of
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_SECOND = "second_reading."
_IMPORTANCE_FRAMES = 256
_TUNING_SHARE = 0.3  # of the steps and of the learning rate, for a network that was pre-trained

Examples = tuple[Tensor, Tensor]  # images and their labels


class NetworkSettings(Training):
    tables = ("augmentation",)
    filters: PositiveInt
    sample_rate_hz: PositiveFloat
    augmentation: Augmentation
    pretrained: str | None = None


class CnnSettings(NetworkSettings):
    method = "cnn"
    hidden: PositiveInt


class EdnSettings(NetworkSettings):
    method = "edn"


class Network(GarmentExtractor):
    settings: NetworkSettings
    start: Mapping[str, np.ndarray] | None = None  # pre-trained weights

    @abstractmethod
    def build(self) -> nn.Sequential: ...

    @property
    def muscles(self) -> list[str]:
        return second.muscles if (second := self.second_reading) else self.outputs

    @property
    def outputs(self) -> list[str]:
        """The muscles that the network itself reads."""
        return self._teacher.muscles

    @property
    def second_reading(self) -> SecondReading | None:
        return SecondReading.from_arrays(stored) if (stored := self.stored(_SECOND)) else None

    def sites(self) -> dict[str, Site]:
        """The two electrodes with the largest gradient give the centre: Rispens (2024), section III-F1."""
        of_sources = self.source_model.sites() if self.second_reading else {}
        of_network = {
            muscle: Site(
                slopes / max(slopes.max(), 1e-30),
                self.layout.centre(np.isin(range(len(slopes)), slopes.argsort()[-2:])),
            )
            for muscle, slopes in zip(self.outputs, self.state["importance"], strict=True)
        }
        return {muscle: (of_network | of_sources)[muscle] for muscle in self.muscles}

    @property
    def reads_field(self) -> bool:
        return self._teacher.reads_field

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        for_labels = self._teacher.features(electrodes, calibrating=True) if calibrating else {}
        return {"electrodes": electrodes.envelopes(), **for_labels}

    def examples(self, trials: Sequence[PreparedTrial]) -> Examples:
        trials = [trial for trial in trials if len(trial.settled(trial.features["electrodes"]))]
        grids = [trial.settled(trial.features["electrodes"]) for trial in trials]
        teacher, rate_hz = self._teacher, self.settings.sample_rate_hz
        teacher.learn(trials, 0)
        self.scale_images(grids)
        images = torch.cat([self.tensor(self.images(grid).resample(rate_hz)) for grid in grids])
        labels = np.concatenate([teacher.labels(trial).resample(rate_hz).data for trial in trials])
        return images, torch.tensor(np.nan_to_num(labels), dtype=torch.float32)

    def trained(self, examples: Examples, seed: int) -> nn.Sequential:
        options = self.settings
        with seeded(seed):
            network = self.build()
            if self.start:
                restored(network, self.start)
                brief = {"fewest_steps": round(_TUNING_SHARE * options.fewest_steps)}
                options = options.model_copy(update=brief | {"learning_rate": _TUNING_SHARE * options.learning_rate})
            fast = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            regress(fast, *examples, options, f"Training the {options.method.upper()}", self._augmented)
        return network

    def _augmented(self, images: Tensor, labels: Tensor) -> Examples:
        images, labels = self.settings.augmentation.blend(images, labels)
        return self.settings.augmentation.disturb(images, self.layout), labels

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        images, labels = self.examples(trials)
        self.keep(self.trained((images, labels), seed), images)

    def keep(self, network: nn.Module, images: Tensor) -> None:
        """Store the weights, and each electrode's importance on these images."""
        self.state |= {f"network.{name}": value for name, value in weights_of(network).items()}
        sample = images[:: max(1, len(images) // _IMPORTANCE_FRAMES)].clone().requires_grad_()
        with torch.enable_grad():
            slopes = [torch.autograd.grad(out, sample, retain_graph=True)[0] for out in network(sample).sum(dim=0)]
        self.state["importance"] = torch.stack(slopes).abs().mean(dim=(1, 2)).transpose(1, 2).flatten(1).numpy()

    def extract(self, trial: PreparedTrial) -> Extracted:
        images = self.images(trial.features["electrodes"])
        outputs = self._outputs(images)
        notes = []
        if not self.garment.pairs:
            notes.append(Note("source-model-used", f"With no `pairs`, `{self.settings.method}` learned from `auto`."))
        if second := self.second_reading:
            both = second.both(self.source_model, trial, outputs)
            notes += second.notes(self.outputs) if self.garment.pairs else []
            return Extracted(second.blended(both), {}, notes, images, both)
        return Extracted(outputs, {}, notes, images, replace(outputs, data=np.stack([outputs.data] * 2, axis=-1)))

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form: the network on each frame's image, blended with any second reading."""
        stream = _NetworkStream(self, self.image_stream(smoothing))
        second = self.second_reading
        return second.stream(stream, self.source_model) if second else stream

    def with_second_reading(self, trials: Sequence[PreparedTrial], unpaired: Sequence[str]) -> Self:
        """A copy that draws on the source model too, if that can name the muscles under this garment."""
        if self.emg_settings.causal or not Auto.suits(self.layout):
            return self
        auto = self.source_model
        auto.state = self.state_with_field()
        if self.garment.pairs:  # or else it is the teacher, and has learned
            try:
                auto.learn(trials, 0)
            except InputError:  # too little EMG for it, which the pairs do not need
                return self
        outputs = [self._outputs(self.images(trial.features["electrodes"])) for trial in trials]
        second = SecondReading.fit(auto, trials, outputs, unpaired)
        return self._with(auto.state | {_SECOND + name: array for name, array in second.arrays().items()})

    def tuned(self, weights: Mapping[str, np.ndarray], source_share: np.ndarray) -> Self:
        """A copy as end-to-end training leaves it."""
        shares = {f"{_SECOND}source_share": source_share} if self.second_reading else {}
        return self._with(self.state | {f"network.{name}": value for name, value in weights.items()} | shares)

    def _with(self, state: dict[str, np.ndarray]) -> Self:
        changed = copy(self)
        changed.state = state
        return changed

    def _outputs(self, images: TimeSeries) -> TimeSeries:
        outputs = self.apply(self.network(), images).clamp(min=0)
        return replace(images, data=outputs.double().numpy(), channels=tuple(self.outputs))

    def network(self) -> nn.Sequential:
        with seeded(0):  # the initial weights are overwritten, but drawing them must not disturb the caller
            return restored(self.build(), self.stored("network."))

    @torch.no_grad()
    def apply(self, network: nn.Module, images: TimeSeries) -> Tensor:
        return torch.cat([network(part) for part in self.tensor(images).split(1024)])

    def tensor(self, images: TimeSeries) -> Tensor:
        return torch.tensor(self.layout.grid(images.data), dtype=torch.float32).unsqueeze(1)

    @property
    def _teacher(self) -> Pairs | Auto:
        if not self.garment.pairs:
            return self.source_model
        pairs = Pairs(self.emg_settings, self.garment)
        pairs.state = self.state
        return pairs

    @property
    def source_model(self) -> Auto:
        auto = Auto(self.emg_settings, self.garment)
        auto.state = self.state
        return auto


class _NetworkStream(EnvelopeStream):
    def __init__(self, extractor: Network, image: ImageStream) -> None:
        self._layout, self._network, self._image = extractor.layout, extractor.network(), image

    def rewire(self, channels: Channels) -> None:
        """Rebuild the image without the bad electrodes."""
        self._image.rewire(channels)

    @torch.inference_mode()
    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return the network's outputs."""
        image = self._image(clean @ self._image.wiring)
        grid = torch.tensor(self._layout.grid(image[None, None]), dtype=torch.float32)
        return self._network(grid)[0].clamp(min=0).double().numpy()


class Cnn(Network):
    settings: CnnSettings

    def build(self) -> nn.Sequential:
        sizes = {"filters": self.settings.filters, "hidden": self.settings.hidden}
        return architectures.cnn(self.layout.rows, self.layout.columns, len(self.outputs), **sizes)


class Edn(Network):
    def build(self) -> nn.Sequential:
        return architectures.edn(
            self.layout.rows, self.layout.columns, len(self.outputs), filters=self.settings.filters
        )

    def bridge(self, images: TimeSeries) -> TimeSeries:
        """What the encoder hands to each place of the bridge, averaged over the filters: Rispens (2024), appendix C."""
        features = self.apply(self.network()[:1], images).mean(dim=1).flatten(1).double().numpy()
        return replace(images, data=features, channels=tuple(map(str, range(features.shape[1]))))
