"""Two-stage NNMF on the shank: Simonetti et al. (2022), section 2.3."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from nmsgarment.envelopes.clusters import Candidate, Clusters, ClusterSettings, Naming
from nmsgarment.envelopes.factorise import factorise
from nmsgarment.envelopes.garment import PreparedTrial
from nmsgarment.errors import InputError
from nmsgarment.signals.cycles import PERCENT

_UPPER_RANK, _LOWER_RANK = 4, 3
_GROUPS = {True: ("TA", "EHL"), False: ("PL", "PB", "GL", "GM", "SOL")}  # by whether they dorsiflex


class NnmfSettings(ClusterSettings):
    """The table [methods.nnmf]."""

    method = "nnmf"
    smoothness: NonNegativeFloat
    independence: NonNegativeFloat
    dorsiflexor_r: float = Field(gt=-1, lt=1)
    plantar_flexor_r: float = Field(gt=-1, lt=1)
    most_rounds: PositiveInt


@dataclass(frozen=True)
class Cluster:
    """A group of electrodes, with its centre and the synergy that its activity resembles."""

    electrodes: np.ndarray  # 1 for each of its electrodes, which count equally
    column: float
    row: float
    dorsiflexor: bool


def plantar_flexion_first(profiles: np.ndarray) -> np.ndarray:
    """Scale two cycle averages (2, percent) to their peaks, and put that of plantar flexion first.

    Plantar flexion is the one with more area from 40 to 60% of the cycle.
    """
    profiles = profiles / np.maximum(profiles.max(axis=1, keepdims=True), 1e-30)
    push_off = (PERCENT >= 40) & (PERCENT <= 60)
    return profiles[np.argsort(-profiles[:, push_off].sum(axis=1))]


def name_muscles(upper: Sequence[Cluster], lower: Sequence[Cluster], columns: int) -> Naming:
    """Name the clusters of the garment's upper and lower half by the rules of section 2.3.3.

    A rule applies only where a half has as many clusters of a kind as the paper expects.
    """

    def of_kind(half: Sequence[Cluster], *, dorsiflexor: bool) -> list[Cluster]:
        return sorted((cluster for cluster in half if cluster.dorsiflexor == dorsiflexor), key=lambda c: c.row)

    named = {}
    front = of_kind(upper, dorsiflexor=True)
    if front:
        named["TA"] = front[-1]
    front = of_kind(lower, dorsiflexor=True)
    if front:
        named["EHL"] = front[0]
    back = of_kind(lower, dorsiflexor=False)
    if len(back) == 2:
        named["PB"], named["SOL"] = back
    back = of_kind(upper, dorsiflexor=False)
    if len(back) == 3:
        named["PL"] = back.pop()
        steps = [(cluster.column - named["PL"].column) % columns for cluster in back]
        rises = [cluster.row - named["PL"].row for cluster in back]
        distances = np.hypot(np.minimum(steps, np.subtract(columns, steps)), rises)  # from PL, the short way round
        named["GL"] = back.pop(int(distances.argmin()))
        if (back[0].column - named["GL"].column) % columns < columns / 2:  # medial of it
            named["GM"] = back[0]
    return {muscle: cluster.electrodes for muscle, cluster in named.items()}


class Nnmf(Clusters):
    """The method `nnmf`, which finds two synergies on the whole garment, and then the muscles in each half."""

    settings: NnmfSettings

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Find each muscle's cluster, if the garment has enough electrodes."""
        if self.layout.size // 2 < 2 * _UPPER_RANK:
            raise InputError(f"{self.layout.size} electrodes are too few for `nnmf`", "Use `pairs`.")
        super().learn(trials, seed)

    def namings(self, cycles: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[Naming, list[Candidate]]]:
        """Store the two synergies, and yield the named clusters of each pairing of an upper and a lower restart."""
        data = cycles.reshape(-1, self.layout.size).T
        _, primitives = self._factorise(data, np.arange(self.layout.size), 2, rng, self.settings.restarts)[0]
        synergies = plantar_flexion_first(_averaged(primitives))
        self.state["synergies"] = synergies
        is_upper = self.layout.places[:, 1] >= self.layout.rows // 2
        uppers = self._clusters_of_half(data, np.flatnonzero(is_upper), _UPPER_RANK, synergies, rng)
        lowers = self._clusters_of_half(data, np.flatnonzero(~is_upper), _LOWER_RANK, synergies, rng)
        for upper, lower in product(uppers, lowers):
            candidates: list[Candidate] = [
                (cluster.electrodes, _GROUPS[cluster.dorsiflexor]) for cluster in upper + lower
            ]
            yield name_muscles(upper, lower, self.layout.columns), candidates

    def _clusters_of_half(
        self, data: np.ndarray, half: np.ndarray, rank: int, synergies: np.ndarray, rng: np.random.Generator
    ) -> list[list[Cluster]]:
        """Factorise the electrodes whose indices are in `half`, and return the clusters of each restart."""
        starts = self._factorise(data[half], half, rank, rng, self.settings.restarts)
        return [self._settle(data[half], half, weights, primitives, synergies, rng) for weights, primitives in starts]

    def _settle(
        self,
        data: np.ndarray,
        half: np.ndarray,
        weights: np.ndarray,
        primitives: np.ndarray,
        synergies: np.ndarray,
        rng: np.random.Generator,
    ) -> list[Cluster]:
        """Turn one restart of a half into clusters whose activity resembles one of the two synergies.

        What resembles neither is taken out of the data, which are factorised again. What is still unlike both after the
        last round is dropped.
        """
        for rounds_left in reversed(range(self.settings.most_rounds)):
            plantar_r, dorsal_r = np.corrcoef(synergies, _averaged(primitives))[:2, 2:]
            dorsiflexor = dorsal_r > self.settings.dorsiflexor_r
            unlike = ~dorsiflexor & ~(plantar_r >= self.settings.plantar_flexor_r)
            if not (unlike.any() and rounds_left):
                break
            data = np.maximum(data - weights[:, unlike] @ primitives[unlike], 0)
            weights, primitives = self._factorise(data, half, len(primitives), rng, 1)[0]
        clusters = []
        for index in np.flatnonzero(~unlike):
            cluster = self.cluster(np.bincount(half, weights[:, index], self.layout.size))
            column, row = self.layout.centre(cluster)
            clusters.append(Cluster((cluster > 0).astype(float), column, row, bool(dorsiflexor[index])))
        return clusters

    def _factorise(
        self, data: np.ndarray, electrodes: np.ndarray, rank: int, rng: np.random.Generator, restarts: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Factorise the data of these electrodes, with weightings that are smooth between neighbours."""
        adjacent = np.array([np.isin(electrodes, self.layout.neighbours(index)) for index in electrodes], float)
        laplacian = np.diag(adjacent.sum(axis=1)) - adjacent
        terms = self.settings.model_dump(include={"iterations", "smoothness", "independence"})
        return factorise(data, rank, rng, restarts=restarts, laplacian=laplacian, **terms)


def _averaged(primitives: np.ndarray) -> np.ndarray:
    """Average each primitive over its gait cycles, to (primitive, percent)."""
    return primitives.reshape(len(primitives), -1, len(PERCENT)).mean(axis=1)
