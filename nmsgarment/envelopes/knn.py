"""NNMF of nearest-neighbour similarity maps: Rispens (2024), sections III-C and III-F2."""

from collections.abc import Iterator

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from nmsgarment.envelopes.clusters import Candidate, Clusters, ClusterSettings, Naming
from nmsgarment.envelopes.factorise import factorise
from nmsgarment.garment.layout import Layout

# Round the leg, in the order of the columns: the shank's lower and upper muscles, and all of the thigh's
_RINGS = {"shank": (("EHL", "PB", "SOL"), ("TA", "PL", "GL", "GM")), "thigh": (("ST", "BF", "VL", "RF", "VM"),)}
_FIRST_COLUMN = {"shank": -1.5 / 8, "thigh": -0.5 / 8}  # in turns. On the shank, counting starts on the bare shin.


class KnnSettings(ClusterSettings):
    """The table [methods.nnmf-knn]."""

    method = "nnmf-knn"
    neighbours: PositiveInt
    loudness: NonNegativeFloat


def locality(layout: Layout) -> np.ndarray:
    """Tell which electrodes count as close to each other, as an (electrode, electrode) matrix.

    They are the eight nearest on the shank, and the two above and the two below on the thigh.
    """
    columns, rows = np.abs(layout.apart(layout.places[:, None], layout.places)).transpose(2, 0, 1)
    if layout.segment == "thigh":
        return (columns == 0) & (rows <= 2)
    return (columns <= 1) & (rows <= 1)


def similarity_maps(envelopes: np.ndarray, layout: Layout, neighbours: int) -> np.ndarray:
    """Return how alike the electrodes' envelopes (time, electrode) are, with one row per electrode.

    A row is zero but for the electrode's `neighbours` most similar ones, as far as they are close to it and form one
    patch with it.
    """
    distance = cdist(envelopes.T, envelopes.T)
    farthest = np.sort(distance, axis=1)[:, min(neighbours, layout.size - 1), None]
    kept = (distance <= farthest) & locality(layout)
    touching = np.abs(layout.apart(layout.places[:, None], layout.places)).max(axis=-1) <= 1
    for index, row in enumerate(kept):
        _, patch = connected_components(touching & row & row[:, None])
        row &= patch == patch[index]
    return kept * np.exp(-0.5 * (distance / max(np.median(farthest), 1e-30)) ** 2)


class NnmfKnn(Clusters):
    """The method `nnmf-knn`, which factorises the similarity maps and names the clusters by their order."""

    settings: KnnSettings

    def namings(self, cycles: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[Naming, list[Candidate]]]:
        """Yield each restart's clusters, named ring by ring from the distal end, and in each ring round the leg."""
        layout = self.layout
        options = self.settings
        rings = _RINGS[layout.segment]
        maps = similarity_maps(cycles.reshape(-1, layout.size), layout, options.neighbours)
        baselines, peaks = self.state["electrode_levels"]
        swing = np.nan_to_num(peaks - baselines) * cycles.std(axis=(0, 1))
        loud = (swing / swing.max()) ** options.loudness
        weighted = maps.T * loud * loud[:, None]
        rank = sum(map(len, rings))
        for weights, _ in factorise(weighted, rank, rng, restarts=options.restarts, iterations=options.iterations):
            clusters = sorted(map(self.cluster, weights.T), key=lambda cluster: layout.centre(cluster)[1])
            naming: Naming = {}
            for ring in rings:
                in_ring = clusters[len(naming) :][: len(ring)]
                naming |= zip(ring, sorted(in_ring, key=self._round_the_leg), strict=True)
            yield naming, [(cluster, naming.keys()) for cluster in clusters]

    def _round_the_leg(self, weights: np.ndarray) -> float:
        """Return how far round the leg a cluster's centre is, in turns from where the counting starts."""
        return (self.layout.centre(weights)[0] / self.layout.columns - _FIRST_COLUMN[self.layout.segment]) % 1
