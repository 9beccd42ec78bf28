"""A population and its file: the muscles' prior, torque from joint angles, and the band's coefficients."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nmsgarment.calibration.prior import Prior
from nmsgarment.errors import InputError
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.skeleton.coordinates import ANKLE, KNEE
from nmsgarment.subject import anatomy

FILE, _VERSION = "population.safetensors", 2
STEMS = (ANKLE, KNEE)  # the coordinates of the file's arrays, in their order
_ARRAYS = ("centres", "weights", "hill_band", "fused_band")


@dataclass(frozen=True)
class Population:
    """What one set of people tells of the next person.

    Attributes
    ----------
    centres, weights : numpy.ndarray
        Of the `map` from movement to torque.
    hill_band, fused_band : numpy.ndarray
        (joint, term): the coefficients of `spread.hill_terms` and `spread.fused_terms`.
    prior : Prior or None
        A file of format 1 has none.
    """

    centres: np.ndarray
    weights: np.ndarray
    hill_band: np.ndarray
    fused_band: np.ndarray
    prior: Prior | None = None

    def of_joints(self, stems: Sequence[str]) -> "Population":
        """Keep these coordinates, in this order. One that it lacks has no torque, and the widest of the bands."""
        columns = [STEMS.index(stem) if stem in STEMS else len(STEMS) for stem in stems]
        weights = np.pad(self.weights, ((0, 0), (0, 1)))
        hill_band = np.vstack([self.hill_band, self.hill_band.max(axis=0)])
        fused_band = np.pad(self.fused_band, ((0, 1), (0, 0)))
        return Population(self.centres, weights[:, columns], hill_band[columns], fused_band[columns], self.prior)

    @property
    def map(self) -> KernelMap:
        """The map from `movement.features` to each joint's torque in N·m/kg."""
        return KernelMap(self.centres, self.weights)


class _SavedPrior(BaseModel):
    offsets: dict[str, dict[str, float]]  # by parameter and group
    widths: dict[str, float]

    @classmethod
    def of(cls, prior: Prior) -> "_SavedPrior":
        by_group = {name: dict(zip(anatomy.groups(), row.tolist(), strict=True)) for name, row in prior.offsets.items()}
        return cls(offsets=by_group, widths=prior.widths)

    def prior(self) -> Prior:
        """A group that came after this file counts among the others."""
        offsets = {
            name: np.array([by_group.get(group, by_group[anatomy.OTHER]) for group in anatomy.groups()])
            for name, by_group in self.offsets.items()
        }
        return Prior(offsets, self.widths)


class _PopulationHeader(BaseModel):
    version: int
    credit: str
    people: list[list[str]]
    priors: list[_SavedPrior] = []  # without each person, and then of everyone


def write(folder: Path, sha256: Sequence[list[str]], fits: Sequence[Population], credit: str) -> None:
    """Write a population's file. `sha256` has the hashes of each person's recordings.

    The `fits` are one without each person, and then that to everyone.
    """
    arrays: dict[str, np.ndarray] = {}
    for left_out, fit in zip([*range(len(sha256)), None], fits, strict=True):
        arrays |= {f"{_variant(left_out)}/{name}": np.ascontiguousarray(getattr(fit, name)) for name in _ARRAYS}
    priors = [_SavedPrior.of(fit.prior) for fit in fits if fit.prior]
    header = _PopulationHeader(version=_VERSION, credit=credit, people=list(sha256), priors=priors)
    (folder / FILE).write_bytes(save(arrays, {"nmsgarment": header.model_dump_json()}))


def read(folder: Path, sha256: Collection[str]) -> tuple[Population, bool]:
    """Return the fit for a subject with these recordings, and whether that leaves them out."""
    try:
        with safe_open(folder / FILE, "numpy") as file:
            contents = _PopulationHeader.model_validate_json((file.metadata() or {}).get("nmsgarment", ""))
            if contents.version > _VERSION:
                raise InputError(f"it has format version {contents.version}", "Upgrade nmsgarment.", folder)
            left = next((number for number, hashes in enumerate(contents.people) if set(hashes) & set(sha256)), None)
            arrays = {name: file.get_tensor(f"{_variant(left)}/{name}") for name in _ARRAYS}
            prior = contents.priors[-1 if left is None else left].prior() if contents.priors else None
            return Population(**arrays, prior=prior), left is not None
    except (OSError, SafetensorError, ValidationError):
        remedy = "Set `population` to a folder that `nmsgarment population` wrote."
        raise InputError(f"there is no readable {FILE} here", remedy, folder) from None


def _variant(left_out: int | None) -> str:
    return "all" if left_out is None else f"without{left_out}"
