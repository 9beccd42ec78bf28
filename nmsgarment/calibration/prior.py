"""The prior that is learned across people, and the model that a calibration starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.calibration.design import Design, keeping_fibre_lengths
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.envelopes.factorise import factorise
from nmsgarment.errors import InputError
from nmsgarment.muscle.parameters import STIFF_STRAIN, Muscle
from nmsgarment.runtime import assets
from nmsgarment.subject import anatomy
from nmsgarment.subject.drive import Drive
from nmsgarment.subject.excitation import Excitation
from nmsgarment.subject.model import SubjectModel

_TRICEPS = ("SOL", "GM", "GL")
_PEAK_PER_RMS = 2.5  # of an envelope in walking
_LEAST_LEVEL = 0.1  # of an MVC, for a muscle that rests throughout the calibration


@dataclass(frozen=True)
class Prior:
    """The typical person's muscles, and how much people differ.

    Attributes
    ----------
    offsets : dict of str to numpy.ndarray
        By parameter, the offset from the scaled model of each of `anatomy.groups`.
    widths : dict of str to float
        By free parameter, the factor on the SDs in [methods.hill].
    """

    offsets: dict[str, np.ndarray]
    widths: dict[str, float]


@dataclass(frozen=True)
class Subject:
    """What is known of a person before their torque is looked at.

    Attributes
    ----------
    muscles : tuple of Muscle
        Of the scaled model.
    drive : Drive
    settings : HillSettings
    mass_kg : float
    has_mvc : bool
        Whether an envelope of 1 is a maximal contraction.
    """

    muscles: tuple[Muscle, ...]
    drive: Drive
    settings: HillSettings
    mass_kg: float
    has_mvc: bool

    def scaled_muscles(self) -> tuple[Muscle, ...]:
        """Return the scaled model's muscles, with the values of the setting `start`. A stiff tendon stays stiff."""
        muscles = []
        for muscle in self.muscles:
            kept = {"tendon_strain": STIFF_STRAIN} if muscle.tendon_strain == STIFF_STRAIN else {}
            muscles.append(replace(muscle, **self.settings.start | kept))  # type: ignore[arg-type]
        return tuple(muscles)

    def plain_model(self) -> SubjectModel:
        """Return the scaled model with a linear drive, as the papers have it."""
        gain = 1.0 if self.has_mvc else self.settings.gain_without_mvc
        excitation = Excitation.linear(self.triceps_sharing() @ self.drive.matrix(), gain)
        return SubjectModel(self.scaled_muscles(), excitation, self.settings.tendon, self.settings.curves)

    def triceps_sharing(self) -> np.ndarray:
        """Return the (signal, signal) matrix that draws SOL, GM and GL towards their mean."""
        triceps = np.isin(self.drive.signals, _TRICEPS).astype(float)
        to_mean = np.outer(triceps, triceps) / max(triceps.sum(), 1) - np.diag(triceps)
        return np.eye(len(triceps)) + self.settings.triceps_sharing * to_mean

    def starting_model(self, envelopes: np.ndarray, prior: Prior | None) -> SubjectModel:
        """Return the centre of the prior for this person, whose calibration has these envelopes (time, signal)."""
        model = self.plain_model()
        if prior:
            model = self._comparable(model, envelopes)
            design = self.population_design(list(prior.offsets))
            model = model.moved(design.offsets(np.concatenate(list(prior.offsets.values()))))
        if prior and self.has_mvc:
            model = _with_full_excitation_at_mvc(model)
        if self.settings.synergies and self.drive.unmeasured:
            reader = _synergy_reader(envelopes, self.settings.synergies)
            weights = np.zeros((self.settings.synergies, len(self.muscles)))
            model = replace(model, excitation=replace(model.excitation, synergy_reader=reader, synergy_weights=weights))
        return model

    def population_design(self, parameters: Sequence[str]) -> Design:
        """Return the map from a prior's offsets of those parameters, one after the other, to this person's MTUs."""
        in_group = np.equal.outer(anatomy.groups(), [anatomy.group_of(muscle.name) for muscle in self.muscles])
        usual = assets.preset("hill", "default")["start"]
        # The prior does not move a parameter whose start the study has changed, or the gain that an MVC tells.
        settled = {name for name, value in self.settings.start.items() if value != usual.get(name)}
        settled |= {"emg_gain"} if self.has_mvc else set()
        blocks = [
            keeping_fibre_lengths(name, in_group * float(name not in settled), self.muscles) for name in parameters
        ]
        return Design.stacked(blocks, len(self.muscles))

    def _comparable(self, model: SubjectModel, envelopes: np.ndarray) -> SubjectModel:
        """Put EMG and strength in the terms that the prior was learned in."""
        # The RMS is a steadier scale than the peak of a stride or two.
        level = _PEAK_PER_RMS * np.sqrt(np.mean(envelopes**2, axis=0))
        level = level.clip(_LEAST_LEVEL if self.has_mvc else 1e-3)[:, None]
        mtus, signals, own = list(self.drive.weights), self.drive.signals, model.excitation.own
        synergists = anatomy.related_signals(mtus, signals, "synergists")
        measured = own.any(axis=0)
        excitation = replace(
            model.excitation,
            own=self.triceps_sharing() / level @ self.drive.matrix(),
            neighbours=measured * anatomy.related_signals(mtus, signals, "neighbours") / level,
        )
        synergists = np.where(measured & synergists.any(axis=0), synergists / level, excitation.own)
        # Some models have the strength of living people already, and others that of cadavers.
        strength = anatomy.relative_strength(model.muscles, self.mass_kg)
        if "max_isometric_force_n" in self.settings.start:
            strength = 1.0
        muscles = [replace(m, max_isometric_force_n=m.max_isometric_force_n / strength) for m in model.muscles]
        return replace(model, muscles=tuple(muscles), excitation=replace(excitation, synergists=synergists))


def _with_full_excitation_at_mvc(model: SubjectModel) -> SubjectModel:
    excitation = model.excitation
    at_mvc = excitation.of_reading(excitation.own.sum(axis=0))
    gain = np.divide(excitation.emg_gain, at_mvc, out=np.ones(len(at_mvc)), where=at_mvc > 0)
    return replace(model, excitation=replace(excitation, emg_gain=gain))


def _synergy_reader(envelopes: np.ndarray, count: int) -> np.ndarray:
    """Return the matrix (signal, synergy) that turns envelopes into synergy activations that peak at 1."""
    if count > envelopes.shape[1]:
        raise InputError(f"{envelopes.shape[1]} signals do not have {count} synergies", "Lower `synergies`.")
    sample = envelopes[:: max(1, len(envelopes) // 2000)]
    fixed_starts = np.random.default_rng(0)  # a recording has one calibration, whatever the run's seed
    weights, _ = factorise(sample.T, count, fixed_starts, restarts=8, iterations=200)[0]
    reader = np.linalg.pinv(weights).T
    return reader / (envelopes @ reader).max(axis=0).clip(1e-9)
