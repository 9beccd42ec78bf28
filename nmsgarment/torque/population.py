"""What is learned across people, as a file of arrays: the muscles' prior, torque from joint angles, and the band."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from nmsgarment.calibration.prior import Prior
from nmsgarment.errors import InputError
from nmsgarment.runtime import progress
from nmsgarment.subject import anatomy
from nmsgarment.torque import spread
from nmsgarment.torque.frames import Frames
from nmsgarment.torque.fusion import FusedSettings, Fusion
from nmsgarment.torque.kernel_map import KernelMap

FILE, _VERSION = "population.safetensors", 2
FEWEST_PEOPLE = 3  # one is left out, and the band of the others needs one left out again
_CENTRES, _NOISE = 400, 0.1
_MAP_FRAMES, _BAND_FRAMES = 300, 100  # of a trial
_INFORMATIVE_S = 2.0
_ARRAYS = ("centres", "weights", "hill_band", "fused_band")


@dataclass(frozen=True)
class Calibration:
    """One study, with the estimates of the Hill model that was calibrated on it."""

    fitted: list[Frames]
    held_out: list[Frames]


@dataclass(frozen=True)
class Member:
    sha256: list[str]  # of their recordings
    calibrations: list[Calibration]
    prior: Prior  # that was fitted without them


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
    priors: list[_SavedPrior] = []  # without each person, and then of everyone. Format 1 has none.


@dataclass(frozen=True)
class Population:
    centres: np.ndarray
    weights: np.ndarray
    hill_band: np.ndarray  # (joint, term)
    fused_band: np.ndarray
    prior: Prior | None = None

    def of_joints(self, columns: list[int]) -> "Population":
        weights = self.weights[:, columns]
        return replace(self, weights=weights, hill_band=self.hill_band[columns], fused_band=self.fused_band[columns])

    @property
    def map(self) -> KernelMap:
        return KernelMap(self.centres, self.weights)


def write(folder: Path, people: Sequence[Member], prior: Prior, credit: str) -> None:
    """The fit to all, and one without each person, so that nobody is predicted from their own held-out trials."""
    everyone, options = range(len(people)), FusedSettings.model_validate({})
    arrays: dict[str, np.ndarray] = {}
    with progress.stage("Fitting the population", len(people) + 1) as advance:
        maps = {left: _map([people[n] for n in everyone if n != left]) for left in (*everyone, None)}
        errors = [_held_out(person, maps[number], options) for number, person in enumerate(people)]
        for left, fitted_map in maps.items():
            bands = _bands([row for number in everyone if number != left for row in errors[number]])
            fitted = dict(zip(_ARRAYS, (fitted_map.centres, fitted_map.weights, *bands), strict=True))
            arrays |= {f"{_variant(left)}/{name}": np.ascontiguousarray(array) for name, array in fitted.items()}
            advance()
    priors = [*(_SavedPrior.of(person.prior) for person in people), _SavedPrior.of(prior)]
    contents = _PopulationHeader(
        version=_VERSION, credit=credit, people=[person.sha256 for person in people], priors=priors
    )
    (folder / FILE).write_bytes(save(arrays, {"nmsgarment": contents.model_dump_json()}))


def read(folder: Path, sha256: Collection[str]) -> tuple[Population, bool]:
    """The fit for a subject with these recordings, and whether that leaves them out."""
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


def _sample(frames: Frames, most: int) -> np.ndarray:
    scored = np.flatnonzero(frames.scored)
    return scored[np.unique(np.linspace(0, len(scored) - 1, min(most, len(scored))).astype(int))]


def _map(people: Sequence[Member]) -> KernelMap:
    parts, shares = [], []
    for person in people:
        trials = [
            trial for study in person.calibrations for trial in (*study.fitted, *study.held_out) if trial.scored.any()
        ]
        for trial in trials:
            parts.append(sample := trial[_sample(trial, _MAP_FRAMES)])
            # Many trials of one person say less than as many people would.
            shares.append(trial.share_each(len(sample), _INFORMATIVE_S) * min(1, 3 / len(trials)))
    frames = Frames.joined(parts)
    return KernelMap.fit(frames.features, frames.reference, count=_CENTRES, noise=_NOISE, shares=np.concatenate(shares))


_Errors = tuple[Frames, np.ndarray, np.ndarray]  # with the remainder and the learned share


def _held_out(person: Member, others: KernelMap, options: FusedSettings) -> list[_Errors]:
    rows = []
    for calibration in person.calibrations:
        fusion = Fusion.fit(others, calibration.fitted, options)
        for trial in calibration.held_out:
            if len(sample := _sample(trial, _BAND_FRAMES)):
                remainder, share = fusion.remainder(trial, options)
                rows.append((trial[sample], remainder[sample], share[sample]))
    return rows


def _bands(rows: Sequence[_Errors]) -> tuple[np.ndarray, np.ndarray]:
    """Each trial counts the same."""
    frames = Frames.joined([row[0] for row in rows])
    remainder, share = (np.concatenate([row[part] for row in rows]) for part in (1, 2))
    weights = np.concatenate([np.full(len(row[0]), 1 / len(row[0])) for row in rows])
    hill_band = spread.fit(spread.hill_terms(frames), np.abs(frames.hill - frames.reference), weights)
    covered = spread.hill_part(spread.hill_margin(frames, hill_band), share)
    errors = np.abs(frames.hill + remainder - frames.reference) - covered
    return hill_band, spread.fit(spread.fused_terms(frames, remainder, share), errors, weights)
