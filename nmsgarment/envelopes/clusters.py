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

FEWEST_CYCLES, USUAL_CYCLES = 2, 3
Naming = dict[str, np.ndarray]  # each muscle's weights on the electrodes
Candidate = tuple[np.ndarray, Collection[str]]  # a cluster, and the muscles that its activity would suit
Strides = tuple[TimeSeries, tuple[float, ...]]  # the electrodes' envelopes, and the foot strikes


class ClusterSettings(PresetSettings):
    """The settings that both NNMF methods have."""

    cycles: int = Field(ge=USUAL_CYCLES)
    restarts: PositiveInt
    iterations: PositiveInt
    cluster_share: float = Field(gt=0, lt=1)
    check_places: bool
    other_walking: bool


class Clusters(GarmentExtractor):
    """The base of the methods that read each muscle as the weighted mean of a cluster of electrodes."""

    settings: ClusterSettings

    @abstractmethod
    def namings(self, cycles: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[Naming, list[Candidate]]]:
        """Yield for each restart the muscles that the method's rules name, and all its clusters.

        The best fit comes first. `cycles` is (cycle, percent, electrode).
        """

    @property
    def muscles(self) -> list[str]:
        """Return the muscles that have a cluster, or before `fit` all that lie under the garment."""
        clusters = self.stored("cluster.")
        if clusters:
            return [muscle for muscle in self.calibrated_anatomy.muscles if muscle in clusters]
        return self._anatomy.muscles

    def sites(self) -> dict[str, Site]:
        """Return each muscle's cluster and its centre of gravity."""
        clusters = {muscle: self.state[f"cluster.{muscle}"] for muscle in self.muscles}
        return {
            muscle: Site(weights / weights.max(), self.layout.centre(weights)) for muscle, weights in clusters.items()
        }

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Keep the envelope of each electrode."""
        return {"electrodes": electrodes.envelopes()}

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Find each muscle's cluster in the calibration's gait cycles.

        Of the restarts that name most muscles, the best fit is kept, or with `check_places` the best placed.
        """
        strides = [(trial.settled(trial.features["electrodes"]), trial.emg.strikes_s) for trial in trials]
        self.scale_images([grid for grid, _ in strides])
        namings = self.namings(self.cycles(strides), np.random.default_rng(seed))
        if self.settings.check_places:
            by_rule, by_place = min(starmap(self._checked, namings), key=self._rank)
        else:
            by_rule = max((naming for naming, _ in namings), key=len)
            by_place = {}
        named = by_rule | by_place
        if not named:
            remedy = "Calibrate on steady walking, or use `auto`, which needs no gait pattern."
            raise InputError(
                f"the rules of `{self.settings.method}` name no muscle on the {self.layout.segment}", remedy
            )
        self.state |= {f"cluster.{muscle}": weights / weights.sum() for muscle, weights in named.items()}
        self.state["by_place"] = np.isin(self.muscles, list(by_place))

    def cycles(self, strides: Sequence[Strides]) -> np.ndarray:
        """Return whole gait cycles as (cycle, percent, electrode).

        Those of the slowest trial come first, since both papers cluster on slow walking.
        """
        walked = [(grid, strikes_s) for grid, strikes_s in strides if len(strikes_s) > 1]
        walked.sort(key=_stride_time_s, reverse=True)
        cycles = [cycle for grid, strikes_s in walked for cycle in time_normalise(self.images(grid), strikes_s)]
        whole = [cycle for cycle in cycles if np.isfinite(cycle).all()]
        if len(whole) < FEWEST_CYCLES:
            raise InputError(
                f"`{self.settings.method}` needs {FEWEST_CYCLES} whole gait cycles, and calibration has {len(whole)}",
                "Add walking trials, widen `window_s`, give `foot_strikes_s`, or use `auto`, which needs none.",
            )
        return np.array(whole[: self.settings.cycles])

    def cluster(self, weights: np.ndarray) -> np.ndarray:
        """Keep the weights that exceed `cluster_share` of the largest, and set the others to zero."""
        return np.where(weights > self.settings.cluster_share * weights.max(), weights, 0)

    def extract(self, trial: PreparedTrial) -> Extracted:
        """Return each cluster's weighted mean, with notes on the muscles that are doubtful or not found."""
        images = self.images(trial.features["electrodes"])
        sites = self.sites()
        envelopes = replace(images, data=images.data @ self._weights(), channels=tuple(sites))
        return Extracted(envelopes, notes=self._on_names(sites), images=images)

    def _on_names(self, sites: dict[str, Site]) -> list[Note]:
        """Return notes on the muscles that were named by place alone, not found, or found in an unusual place."""
        rules = f"The rules of `{self.settings.method}`"
        notes = []
        by_place = [muscle for muscle, guessed in zip(sites, self.state["by_place"], strict=True) if guessed]
        if by_place:
            message = f"{rules} fail for {', '.join(by_place)}. A spare cluster in the usual place stands in."
            notes.append(Note("muscle-doubtful", message, signals=tuple(by_place)))
        unnamed = [muscle for muscle in self._anatomy.muscles if muscle not in sites]
        if unnamed:
            message = f"{rules} find no cluster for {', '.join(unnamed)}, so there is no such envelope."
            notes.append(Note("muscle-not-found", message, signals=tuple(unnamed)))
        misplaced = [muscle for muscle, site in sites.items() if self._strangeness(muscle, site.weights) > 1]
        if misplaced:
            message = f"{rules} put {', '.join(misplaced)} far from the usual place, so the name may be wrong."
            notes.append(Note("muscle-doubtful", message, signals=tuple(misplaced)))
        return notes

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form: each frame's image, weighted by the clusters."""
        return _ClusterStream(self.image_stream(smoothing), self._weights())

    def _weights(self) -> np.ndarray:
        """Return the clusters as an (electrode, muscle) matrix."""
        return np.column_stack([self.state[f"cluster.{muscle}"] for muscle in self.muscles])

    def _checked(self, naming: Naming, clusters: list[Candidate]) -> tuple[Naming, Naming]:
        """Return the names that suit their places, and then names for the spare clusters by place alone."""
        by_rule = {muscle: weights for muscle, weights in naming.items() if self._strangeness(muscle, weights) <= 1}
        spare = [
            (weights, suits) for weights, suits in clusters if not any(weights is used for used in by_rule.values())
        ]
        unnamed = [muscle for muscle in self._anatomy.muscles if muscle not in by_rule]
        costs = np.ones((len(unnamed), len(spare)))  # a cost of 1 rules a match out
        for row, muscle in enumerate(unnamed):
            for column, (weights, suits) in enumerate(spare):
                if muscle in suits:
                    costs[row, column] = min(self._strangeness(muscle, weights), 1)
        matched = zip(*linear_sum_assignment(costs), strict=True)
        return by_rule, {unnamed[row]: spare[column][0] for row, column in matched if costs[row, column] < 1}

    def _rank(self, checked: tuple[Naming, Naming]) -> tuple[int, float]:
        """Rank a restart, the best lowest: by how many muscles it names, and then by how usual their places are."""
        by_rule, by_place = checked
        named = by_rule | by_place
        misplacement = sum(self._strangeness(muscle, weights) ** 2 for muscle, weights in named.items())
        return -len(named), misplacement + len(by_place) / 4

    def _strangeness(self, muscle: str, weights: np.ndarray) -> float:
        """Return how far a cluster is from the muscle's usual place. Over 1, it is probably another muscle."""
        return self._anatomy.strangeness(muscle, self.layout.centre(weights), self.layout)

    @cached_property
    def _anatomy(self) -> Anatomy:
        return self.anatomy(self.settings.method)


def _stride_time_s(strides: Strides) -> float:
    _, strikes_s = strides
    return float(np.median(np.diff(strikes_s)))


class _ClusterStream(EnvelopeStream):
    def __init__(self, image: ImageStream, weights: np.ndarray) -> None:
        self._image, self._weights = image, weights

    def rewire(self, channels: Channels) -> None:
        """Rebuild the image without the bad electrodes."""
        self._image.rewire(channels)

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return each cluster's weighted mean."""
        return self._image(clean @ self._image.wiring) @ self._weights
