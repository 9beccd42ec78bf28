"""What both NNMF methods share: gait cycles in, and a weighted cluster of electrodes per muscle out."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import starmap

import numpy as np
from pydantic import Field, PositiveInt
from scipy.optimize import linear_sum_assignment

from nmsgarment.envelopes.base import Extracted
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial, Site
from nmsgarment.envelopes.streams import Channels, EnvelopeStream, ImageStream
from nmsgarment.errors import InputError
from nmsgarment.garment.anatomy import Anatomy
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.notes import Note
from nmsgarment.runtime.settings import PresetSettings
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import time_normalise

FEWEST_CYCLES = 3
Naming = dict[str, np.ndarray]  # each muscle's weights on the electrodes
Candidate = tuple[np.ndarray, Collection[str]]  # a cluster, and the muscles that its activity would suit
Strides = tuple[TimeSeries, tuple[float, ...]]  # the electrodes' envelopes, and the foot strikes


class ClusterSettings(PresetSettings):
    cycles: int = Field(ge=FEWEST_CYCLES)
    restarts: PositiveInt
    iterations: PositiveInt
    cluster_share: float = Field(gt=0, lt=1)
    check_places: bool


class Clusters(GarmentExtractor):
    settings: ClusterSettings

    @abstractmethod
    def namings(self, cycles: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[Naming, list[Candidate]]]:
        """What the rules make of each restart, the best fit first. `cycles` is (cycle, percent, electrode)."""

    @property
    def muscles(self) -> list[str]:
        if clusters := self.stored("cluster."):
            return [muscle for muscle in self.calibrated_anatomy.muscles if muscle in clusters]
        return self._anatomy.muscles

    def sites(self) -> dict[str, Site]:
        clusters = {muscle: self.state[f"cluster.{muscle}"] for muscle in self.muscles}
        return {
            muscle: Site(weights / weights.max(), self.layout.centre(weights)) for muscle, weights in clusters.items()
        }

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        return {"electrodes": electrodes.envelopes()}

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Of the restarts that name most muscles, the best fit is kept, or with `check_places` the best placed."""
        strides = [(trial.settled(trial.features["electrodes"]), trial.emg.strikes_s) for trial in trials]
        self.scale_images([grid for grid, _ in strides])
        namings = self.namings(self.cycles(strides), np.random.default_rng(seed))
        if self.settings.check_places:
            by_rule, by_place = min(starmap(self._checked, namings), key=self._rank)
        else:
            by_rule, by_place = max((naming for naming, _ in namings), key=len), {}
        if not (named := by_rule | by_place):
            remedy = "Calibrate on steady walking, or use `auto`, which needs no gait pattern."
            raise InputError(
                f"the rules of `{self.settings.method}` name no muscle on the {self.layout.segment}", remedy
            )
        self.state |= {f"cluster.{muscle}": weights / weights.sum() for muscle, weights in named.items()}
        self.state["by_place"] = np.isin(self.muscles, list(by_place))

    def cycles(self, strides: Sequence[Strides]) -> np.ndarray:
        """Whole gait cycles, those of the slowest trial first, as both papers cluster on slow walking."""
        walked = sorted((s for s in strides if len(s[1]) > 1), key=lambda s: -np.median(np.diff(s[1])))
        cycles = [cycle for grid, strikes_s in walked for cycle in time_normalise(self.images(grid), strikes_s)]
        if len(whole := [cycle for cycle in cycles if np.isfinite(cycle).all()]) < FEWEST_CYCLES:
            raise InputError(
                f"`{self.settings.method}` needs {FEWEST_CYCLES} whole gait cycles, and calibration has {len(whole)}",
                "Add walking trials, widen `window_s`, give `foot_strikes_s`, or use `auto`, which needs none.",
            )
        return np.array(whole[: self.settings.cycles])

    def cluster(self, weights: np.ndarray) -> np.ndarray:
        return np.where(weights > self.settings.cluster_share * weights.max(), weights, 0)

    def extract(self, trial: PreparedTrial) -> Extracted:
        images, sites = self.images(trial.features["electrodes"]), self.sites()
        rules, notes = f"The rules of `{self.settings.method}`", []
        if by_place := [m for m, guessed in zip(sites, self.state["by_place"], strict=True) if guessed]:
            message = f"{rules} fail for {', '.join(by_place)}. A spare cluster in the usual place stands in."
            notes.append(Note("muscle-doubtful", message, signals=tuple(by_place)))
        if unnamed := [muscle for muscle in self._anatomy.muscles if muscle not in sites]:
            message = f"{rules} find no cluster for {', '.join(unnamed)}, so there is no such envelope."
            notes.append(Note("muscle-not-found", message, signals=tuple(unnamed)))
        if misplaced := [muscle for muscle, site in sites.items() if self._strangeness(muscle, site.weights) > 1]:
            message = f"{rules} put {', '.join(misplaced)} far from the usual place, so the name may be wrong."
            notes.append(Note("muscle-doubtful", message, signals=tuple(misplaced)))
        return Extracted(replace(images, data=images.data @ self._weights(), channels=tuple(sites)), {}, notes, images)

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form: each frame's image, weighted by the clusters."""
        return _ClusterStream(self.image_stream(smoothing), self._weights())

    def _weights(self) -> np.ndarray:
        """Return the clusters as an (electrode, muscle) matrix."""
        return np.column_stack([self.state[f"cluster.{muscle}"] for muscle in self.muscles])

    def _checked(self, naming: Naming, clusters: list[Candidate]) -> tuple[Naming, Naming]:
        """The names that suit their places, and names for the other clusters by place alone."""
        by_rule = {muscle: weights for muscle, weights in naming.items() if self._strangeness(muscle, weights) <= 1}
        spare = [
            (weights, suits) for weights, suits in clusters if not any(weights is used for used in by_rule.values())
        ]
        unnamed = [muscle for muscle in self._anatomy.muscles if muscle not in by_rule]
        each = [self._strangeness(m, weights) if m in suits else 1 for m in unnamed for weights, suits in spare]
        costs = np.reshape(each, (len(unnamed), len(spare))).clip(max=1)
        matched = zip(*linear_sum_assignment(costs), strict=True)
        return by_rule, {unnamed[row]: spare[column][0] for row, column in matched if costs[row, column] < 1}

    def _rank(self, checked: tuple[Naming, Naming]) -> tuple[int, float]:
        named = checked[0] | checked[1]
        return -len(named), sum(self._strangeness(*item) ** 2 for item in named.items()) + len(checked[1]) / 4

    def _strangeness(self, muscle: str, weights: np.ndarray) -> float:
        return self._anatomy.strangeness(muscle, self.layout.centre(weights), self.layout)

    @cached_property
    def _anatomy(self) -> Anatomy:
        return self.anatomy(self.settings.method)


class _ClusterStream(EnvelopeStream):
    def __init__(self, image: ImageStream, weights: np.ndarray) -> None:
        self._image, self._weights = image, weights

    def rewire(self, channels: Channels) -> None:
        """Rebuild the image without the bad electrodes."""
        self._image.rewire(channels)

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return each cluster's weighted mean."""
        return self._image(clean @ self._image.wiring) @ self._weights
