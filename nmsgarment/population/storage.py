"""A population and its file: the muscles' prior, the shared network, torque from joint angles, and the bands."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nmsgarment.calibration.prior import Prior
from nmsgarment.errors import InputError
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.population.shared import SharedNetwork
from nmsgarment.skeleton.coordinates import ANKLE, KNEE
from nmsgarment.subject import anatomy

Value = TypeVar("Value")
FILE, _VERSION = "population.safetensors", 2
STEMS = (ANKLE, KNEE)  # the coordinates of the file's arrays, in their order


@dataclass(frozen=True)
class Bands:
    """The coefficients (joint, term) of each method's band.

    `hill` is for `spread.hill_terms`, and the others for `spread.learned_terms`. An older file has no `hybrid`.
    """

    hill: np.ndarray
    fused: np.ndarray
    hybrid: np.ndarray | None = None

    def of_joints(self, columns: Sequence[int]) -> "Bands":
        """Keep these rows. The one after the last stands for any other joint, and has the widest of the bands."""
        widened = {name: np.vstack([band, band.max(axis=0)]) for name, band in vars(self).items() if band is not None}
        return Bands(**{name: band[list(columns)] for name, band in widened.items()})


@dataclass(frozen=True)
class Population:
    """What one set of people tells of the next person. A part is None, or empty, if an older file lacks it.

    Attributes
    ----------
    centres, weights : numpy.ndarray
        Of the `map` from movement to torque.
    bands, bands_without_plates : Bands
        For a subject who is calibrated against inverse dynamics, and for one who is not.
    prior : Prior or None
    network : SharedNetwork or None
    sensors : dict of str to numpy.ndarray
        The state of an `InertialModel` for sensors on the typical leg.
    """

    centres: np.ndarray
    weights: np.ndarray
    bands: Bands
    prior: Prior | None = None
    bands_without_plates: Bands | None = None
    network: SharedNetwork | None = None
    sensors: Mapping[str, np.ndarray] | None = None

    def of_joints(self, stems: Sequence[str]) -> "Population":
        """Keep these coordinates, in this order. One that it lacks has no torque, and the widest of the bands."""
        columns = [STEMS.index(stem) if stem in STEMS else len(STEMS) for stem in stems]
        weights = np.pad(self.weights, ((0, 0), (0, 1)))
        without_plates = self.bands_without_plates and self.bands_without_plates.of_joints(columns)
        bands = self.bands.of_joints(columns)
        return replace(self, weights=weights[:, columns], bands=bands, bands_without_plates=without_plates)

    def completed_by(self, other: "Population") -> "Population":
        """Take each part that this population lacks from the other."""
        lacking = {name: part for name, part in vars(other).items() if getattr(self, name) is None}
        if self.network is None:  # a band belongs to its network
            lacking["bands"] = replace(self.bands, hybrid=other.bands.hybrid)
            lacking["bands_without_plates"] = other.bands_without_plates
        return replace(self, **lacking)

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
    network_muscles: list[_SavedPrior] = []  # likewise


def write(folder: Path, sha256: Sequence[list[str]], fits: Sequence[Population], credit: str) -> None:
    """Write a population's file. `sha256` has the hashes of each person's recordings.

    The `fits` are one without each person, and then that to everyone.
    """
    arrays: dict[str, np.ndarray] = {}
    for left_out, fit in zip([*range(len(sha256)), None], fits, strict=True):
        arrays |= {f"{_variant(left_out)}/{name}": np.ascontiguousarray(array) for name, array in _arrays(fit).items()}
    priors = [_SavedPrior.of(fit.prior) for fit in fits if fit.prior]
    muscles = [_SavedPrior.of(fit.network.muscles) for fit in fits if fit.network]
    header = _PopulationHeader(
        version=_VERSION, credit=credit, people=list(sha256), priors=priors, network_muscles=muscles
    )
    (folder / FILE).write_bytes(save(arrays, {"nmsgarment": header.model_dump_json()}))


def read(folder: Path, sha256: Collection[str]) -> tuple[Population, bool]:
    """Return the fit for a subject with these recordings, and whether that leaves them out."""
    try:
        with safe_open(folder / FILE, "numpy") as file:
            contents = _PopulationHeader.model_validate_json((file.metadata() or {}).get("nmsgarment", ""))
            if contents.version > _VERSION:
                raise InputError(f"it has format version {contents.version}", "Upgrade nmsgarment.", folder)
            left = next((number for number, hashes in enumerate(contents.people) if set(hashes) & set(sha256)), None)
            stored = _under(f"{_variant(left)}/", dict.fromkeys(file.keys()))
            arrays = {name: file.get_tensor(f"{_variant(left)}/{name}") for name in stored}
            return _population(arrays, contents, -1 if left is None else left), left is not None
    except (OSError, SafetensorError, ValidationError, KeyError):
        remedy = "Set `population` to a folder that `nmsgarment population` wrote."
        raise InputError(f"there is no readable {FILE} here", remedy, folder) from None


def _arrays(fit: Population) -> dict[str, np.ndarray]:
    """Name each array of a fit. The network's and the sensors' are kept in less precision, for a small file."""
    arrays = {"centres": fit.centres, "weights": fit.weights}
    for prefix, bands in (("", fit.bands), ("without_plates.", fit.bands_without_plates)):
        named = vars(bands) if bands else {}
        arrays |= {f"{prefix}{method}_band": band for method, band in named.items() if band is not None}
    arrays |= {f"sensors.{name}": array.astype(np.float32) for name, array in (fit.sensors or {}).items()}
    if fit.network:
        arrays |= {f"network.{name}": array.astype(np.float16) for name, array in fit.network.weights.items()}
        arrays["network_centres"] = fit.network.centres.astype(np.float16)
        arrays["one_stride_share"] = np.array([fit.network.one_stride_share])
    return arrays


def _population(arrays: Mapping[str, np.ndarray], header: _PopulationHeader, place: int) -> Population:
    """Rebuild the fit that has these `_arrays`, and that place in the header's lists."""

    def bands(named: Mapping[str, np.ndarray]) -> Bands:
        return Bands(named["hill_band"], named["fused_band"], named.get("hybrid_band"))

    network = None
    if header.network_muscles:
        muscles = header.network_muscles[place].prior()
        weights = {name: array.astype(np.float32) for name, array in _under("network.", arrays).items()}
        centres = arrays["network_centres"].astype(float)
        network = SharedNetwork(weights, muscles, centres, arrays["one_stride_share"].item())
    without_plates = _under("without_plates.", arrays)
    return Population(
        centres=arrays["centres"],
        weights=arrays["weights"],
        bands=bands(arrays),
        prior=header.priors[place].prior() if header.priors else None,
        bands_without_plates=bands(without_plates) if without_plates else None,
        network=network,
        sensors={name: array.astype(float) for name, array in _under("sensors.", arrays).items()} or None,
    )


def _under(prefix: str, named: Mapping[str, Value]) -> dict[str, Value]:
    """Pick the entries whose names begin with `prefix`, and take that off."""
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}


def _variant(left_out: int | None) -> str:
    return "all" if left_out is None else f"without{left_out}"
