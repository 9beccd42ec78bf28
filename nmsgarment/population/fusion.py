"""Torque that is learned from the joint angles, and how far it is trusted beside the Hill model's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.spatial import KDTree

from nmsgarment.assessment.frames import Frames
from nmsgarment.learning import kernel_map
from nmsgarment.learning.kernel_map import KernelMap
from nmsgarment.runtime.settings import PresetSettings
from nmsgarment.signals.gaps import complete
from nmsgarment.subject import movement

_CENTRES = 200
_INFORMATIVE_S = 4.0
_HILL_ERROR = 0.25  # of the torque: what the Hill model's errors in its own calibration do not show
_LOCAL = 0.3  # in `movement.features`

StrideRms = Callable[[np.ndarray], np.ndarray]  # from values (time, 2) to their RMS over a stride


class FusedSettings(PresetSettings):
    """The table [methods.fused]."""

    method = "fused"

    learned_share: float = Field(ge=0, le=1)
    reach: PositiveFloat
    subject_noise: PositiveFloat
    use_population: bool


@dataclass(frozen=True)
class Blend:
    """The fusion of some frames. Torques are (time, joint) in N·m/kg.

    Attributes
    ----------
    learned : numpy.ndarray
        The torque that the movement suggests.
    familiarity : numpy.ndarray
        1 in a movement that the subject made, ½ in one that only others made, and 0 far from both.
    share : numpy.ndarray
        How much of the estimate is the learned torque.
    remainder : numpy.ndarray
        What is added to the Hill model's torque.
    """

    learned: np.ndarray
    familiarity: np.ndarray
    share: np.ndarray
    remainder: np.ndarray


@dataclass(frozen=True)
class Fusion:
    """Two maps from movement to torque, and what the calibration showed of their errors. docs/torque.md has the method.

    Attributes
    ----------
    population : KernelMap
        The torque of other people.
    subject : KernelMap
        What the calibration adds to that.
    squared_errors : numpy.ndarray
        (Hill's or the maps', centre of `subject`, joint), summed over the calibration.
    covers : numpy.ndarray
        By joint, 1 if the population has it. Any other joint is left to the muscles.
    """

    population: KernelMap
    subject: KernelMap
    squared_errors: np.ndarray
    covers: np.ndarray

    @classmethod
    def fit(
        cls, population: KernelMap, trials: Sequence[Frames], options: FusedSettings, covers: np.ndarray | None = None
    ) -> "Fusion":
        """Fit the subject's map to what the population's misses in these trials. By default it `covers` all joints."""
        covers = np.ones(population.weights.shape[1]) if covers is None else covers
        if not options.use_population:
            population = KernelMap(population.centres[:0], population.weights[:0])
        if not any(trial.scored.any() for trial in trials):
            return cls.of_population(population, trials, covers * options.use_population)
        samples, shares = [], []
        for trial in trials:
            scored = trial[trial.scored]
            if len(scored):
                samples.append(scored[kernel_map.thinned(len(scored) * len(trials))])
                shares.append(scored.share_each(len(samples[-1]), _INFORMATIVE_S))
        frames = Frames.joined(samples)
        missed = frames.reference - population(frames.features)
        subject = KernelMap.fit(
            frames.features, missed, count=_CENTRES, noise=options.subject_noise, shares=np.concatenate(shares)
        )
        of_hill = (frames.hill - frames.reference) ** 2 + (_HILL_ERROR * frames.reference) ** 2
        errors = np.stack([of_hill, (missed - subject(frames.features)) ** 2], axis=1)
        summed = np.zeros((len(subject.centres), *errors.shape[1:]))
        np.add.at(summed, KDTree(subject.centres).query(frames.features)[1], errors)
        return cls(population, subject, summed.swapaxes(0, 1), covers)

    @classmethod
    def of_population(cls, population: KernelMap, trials: Sequence[Frames], covers: np.ndarray) -> "Fusion":
        """Take the population's map as it is, for a subject whose trials have no reference."""
        features = np.concatenate([trial.features[complete(trial.features)] for trial in trials])
        centres = kernel_map.cluster(features[kernel_map.thinned(len(features))], _CENTRES)
        nothing = np.zeros((len(centres), len(covers)))
        return cls(population, KernelMap(centres, nothing), np.array([nothing, nothing]), covers)

    def of_trial(self, frames: Frames, options: FusedSettings) -> Blend:
        """Fuse a whole trial, in which a frame's stride is the second around it."""

        def stride_rms(values: np.ndarray) -> np.ndarray:
            return np.column_stack([movement.over_a_stride(column, frames.rate_hz[0]) for column in values.T])

        return self.blend(frames.features, frames.hill, stride_rms, options)

    def blend(self, features: np.ndarray, hill: np.ndarray, stride_rms: StrideRms, options: FusedSettings) -> Blend:
        """Draw the muscles' torque `hill` towards the learned one, offline or live."""
        from_subject = kernel_map.distance(features, self.subject.centres)
        from_anyone = np.minimum(from_subject, kernel_map.distance(features, self.population.centres))
        apart = np.array([from_subject, from_anyone]).T
        # Any movement passes through poses of gait now and then, with other loads. So its whole stride must be near.
        apart = np.maximum(apart, stride_rms(apart))
        nearness = np.fmax(np.exp(-((apart / options.reach) ** 4)), 0)  # 0 in a frame that is not tracked
        familiarity = nearness.sum(axis=1) / 2

        known = np.where(np.isnan(features), 0, features)
        learned = self.population(known) + self.subject(known)
        share = self._trust(known, options) * familiarity[:, None] * self.covers
        return Blend(learned, familiarity, share, share * (learned - hill))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the numbers that `from_arrays` reads."""
        maps = {"population": self.population, "subject": self.subject}
        parts = {f"{name}_{part}": array for name, fitted in maps.items() for part, array in vars(fitted).items()}
        return parts | {"squared_errors": self.squared_errors, "covers": self.covers}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Fusion":
        """Rebuild a fusion from its `arrays`."""
        population = KernelMap(arrays["population_centres"], arrays["population_weights"])
        subject = KernelMap(arrays["subject_centres"], arrays["subject_weights"])
        return cls(population, subject, arrays["squared_errors"], arrays["covers"])

    def _trust(self, features: np.ndarray, options: FusedSettings) -> np.ndarray:
        """Weigh the two by their errors in like poses. Trust falls where those had unlike torques, as in isometrics."""
        nearby = kernel_map.weighted_sum(features, self.subject.centres, self._errors_side_by_side, _LOCAL)
        of_hill, of_maps = nearby[:, : len(self.covers)], nearby[:, len(self.covers) :]
        return np.minimum((of_hill + 0.01) / (of_hill + of_maps + 0.01), options.learned_share)

    @cached_property
    def _errors_side_by_side(self) -> np.ndarray:
        return np.concatenate(self.squared_errors, axis=1)
