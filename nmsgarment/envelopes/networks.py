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

_SECOND = "second_reading."  # the prefix of its arrays in `state`
_IMPORTANCE_FRAMES = 256  # about this many images show each electrode's importance
_FRAMES_AT_ONCE = 1024
_TUNING_SHARE = 0.3  # of the steps and of the learning rate, for a network that was pre-trained

Examples = tuple[Tensor, Tensor]  # images and their labels


class NetworkSettings(Training):
    """The settings that both networks have."""

    tables = ("augmentation",)
    filters: PositiveInt
    sample_rate_hz: PositiveFloat
    augmentation: Augmentation
    pretrained: str | None = None


class CnnSettings(NetworkSettings):
    """The table [methods.cnn]."""

    method = "cnn"
    hidden: PositiveInt


class EdnSettings(NetworkSettings):
    """The table [methods.edn]."""

    method = "edn"


class Network(GarmentExtractor):
    """The base of the methods in which a network turns each image of the grid into one value per muscle."""

    settings: NetworkSettings
    start: Mapping[str, np.ndarray] | None = None  # pre-trained weights

    @abstractmethod
    def build(self) -> nn.Sequential:
        """Make the network, with random weights."""

    @property
    def muscles(self) -> list[str]:
        """Return the network's own muscles, and any that a second reading adds."""
        second = self.second_reading
        return second.muscles if second else self.outputs

    @property
    def outputs(self) -> list[str]:
        """Return the muscles that the network itself reads."""
        return self._teacher.muscles

    @property
    def second_reading(self) -> SecondReading | None:
        """Return how the network is blended with the source model, or None if it is not."""
        stored = self.stored(_SECOND)
        return SecondReading.from_arrays(stored) if stored else None

    def sites(self) -> dict[str, Site]:
        """Return where each muscle is: by the source model with a second reading, and else by the network's gradients.

        The two electrodes with the largest gradient give the centre: Rispens (2024), section III-F1.
        """
        sites = {}
        for muscle, slopes in zip(self.outputs, self.state["importance"], strict=True):
            is_top_two = np.isin(range(len(slopes)), slopes.argsort()[-2:])
            sites[muscle] = Site(slopes / max(slopes.max(), 1e-30), self.layout.centre(is_top_two))
        if self.second_reading:
            sites |= self.source_model.sites()
        return {muscle: sites[muscle] for muscle in self.muscles}

    @property
    def reads_field(self) -> bool:
        """Tell whether the network learns from the source model, as it does without pairs."""
        return self._teacher.reads_field

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Keep the envelope of each electrode, and in calibration also what the labels are made from."""
        for_labels = self._teacher.features(electrodes, calibrating=True) if calibrating else {}
        return {"electrodes": electrodes.envelopes(), **for_labels}

    def examples(self, trials: Sequence[PreparedTrial]) -> Examples:
        """Fit the method that gives the labels and the images' scale, and return the training examples."""
        trials = [trial for trial in trials if len(trial.settled(trial.features["electrodes"]))]
        grids = [trial.settled(trial.features["electrodes"]) for trial in trials]
        rate_hz = self.settings.sample_rate_hz
        teacher = self._teacher
        teacher.learn(trials, 0)
        self.scale_images(grids)
        images = torch.cat([self.tensor(self.images(grid).resample(rate_hz)) for grid in grids])
        labels = np.concatenate([teacher.labels(trial).resample(rate_hz).data for trial in trials])
        return images, torch.tensor(np.nan_to_num(labels), dtype=torch.float32)

    def trained(self, examples: Examples, seed: int) -> nn.Sequential:
        """Train a new network on the examples. One that starts from pre-trained weights is only tuned briefly."""
        options = self.settings
        with seeded(seed):
            network = self.build()
            if self.start:
                restored(network, self.start)
                brief = {
                    "fewest_steps": round(_TUNING_SHARE * options.fewest_steps),
                    "learning_rate": _TUNING_SHARE * options.learning_rate,
                }
                options = options.model_copy(update=brief)
            fast = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            regress(fast, *examples, options, f"Training the {options.method.upper()}", self._augmented)
        return network

    def _augmented(self, images: Tensor, labels: Tensor) -> Examples:
        images, labels = self.settings.augmentation.blend(images, labels)
        return self.settings.augmentation.disturb(images, self.layout), labels

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Train the network on the calibration's trials, and store it."""
        images, labels = self.examples(trials)
        self.keep(self.trained((images, labels), seed), images)

    def keep(self, network: nn.Module, images: Tensor) -> None:
        """Store the weights, and each electrode's importance on these images."""
        self.state |= {f"network.{name}": value for name, value in weights_of(network).items()}
        step = max(1, len(images) // _IMPORTANCE_FRAMES)
        sample = images[::step].clone().requires_grad_()
        with torch.enable_grad():
            slopes = [torch.autograd.grad(out, sample, retain_graph=True)[0] for out in network(sample).sum(dim=0)]
        importance = torch.stack(slopes).abs().mean(dim=(1, 2))  # (muscle, row, column)
        self.state["importance"] = importance.transpose(1, 2).flatten(1).numpy()

    def extract(self, trial: PreparedTrial) -> Extracted:
        """Run the network on a trial's images, and blend its outputs with any second reading."""
        images = self.images(trial.features["electrodes"])
        outputs = self._outputs(images)
        notes = []
        if not self.garment.pairs:
            notes.append(Note("source-model-used", f"With no `pairs`, `{self.settings.method}` learned from `auto`."))
        second = self.second_reading
        if second is None:
            twice = replace(outputs, data=np.stack([outputs.data] * 2, axis=-1))
            return Extracted(outputs, notes=notes, images=images, readings=twice)
        both = second.both(self.source_model, trial, outputs)
        if self.garment.pairs:
            notes += second.notes(self.outputs)
        return Extracted(second.blended(both), notes=notes, images=images, readings=both)

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form: the network on each frame's image, blended with any second reading."""
        stream = _NetworkStream(self, self.image_stream(smoothing))
        second = self.second_reading
        return second.stream(stream, self.source_model) if second else stream

    def with_second_reading(self, trials: Sequence[PreparedTrial], unpaired: Sequence[str]) -> Self:
        """Return a copy that draws on the source model too, if that can name the muscles under this garment.

        Of the `unpaired` muscles, the copy adds those that the source model hears clearly.
        """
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
        """Return a copy with the weights and the source model's shares that end-to-end training has left."""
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
        """Build the network with its stored weights."""
        with seeded(0):  # the initial weights are overwritten, but drawing them must not disturb the caller
            return restored(self.build(), self.stored("network."))

    @torch.no_grad()
    def apply(self, network: nn.Module, images: TimeSeries) -> Tensor:
        """Run a network on all frames of a series of images, a batch at a time."""
        return torch.cat([network(part) for part in self.tensor(images).split(_FRAMES_AT_ONCE)])

    def tensor(self, images: TimeSeries) -> Tensor:
        """Arrange the electrodes' envelopes as the network's input: (time, 1, row, column)."""
        return torch.tensor(self.layout.grid(images.data), dtype=torch.float32).unsqueeze(1)

    @property
    def _teacher(self) -> Pairs | Auto:
        """Return the method that gives the labels. It shares this one's `state`."""
        if not self.garment.pairs:
            return self.source_model
        pairs = Pairs(self.emg_settings, self.garment)
        pairs.state = self.state
        return pairs

    @property
    def source_model(self) -> Auto:
        """Return the method `auto` on this garment. It shares this one's `state`."""
        auto = Auto(self.emg_settings, self.garment)
        auto.state = self.state
        return auto


class _NetworkStream(EnvelopeStream):
    def __init__(self, extractor: Network, image: ImageStream) -> None:
        self._layout = extractor.layout
        self._network = extractor.network()
        self._image = image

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
    """The method `cnn`: a convolutional network."""

    settings: CnnSettings

    def build(self) -> nn.Sequential:
        """Make the convolutional network, with random weights."""
        sizes = {"filters": self.settings.filters, "hidden": self.settings.hidden}
        return architectures.cnn(self.layout.rows, self.layout.columns, len(self.outputs), **sizes)


class Edn(Network):
    """The method `edn`: an encoder-decoder network."""

    def build(self) -> nn.Sequential:
        """Make the encoder-decoder network, with random weights."""
        return architectures.edn(
            self.layout.rows, self.layout.columns, len(self.outputs), filters=self.settings.filters
        )

    def bridge(self, images: TimeSeries) -> TimeSeries:
        """Return what the encoder hands to each place of the bridge, averaged over the filters.

        This is the analysis of Rispens (2024), appendix C.
        """
        encoder = self.network()[:1]
        features = self.apply(encoder, images).mean(dim=1).flatten(1).double().numpy()
        return replace(images, data=features, channels=tuple(map(str, range(features.shape[1]))))
