"""Synthetic Hill muscles with noisy EMG, on a real walk's geometry: the true forces are known."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from nmsgarment import HillLayer, Muscle, TimeSeries
from nmsgarment.calibration import intervals
from nmsgarment.subject import anatomy
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.torque.hill import Hill

# Of the logarithm of each factor between a group and the living muscles that `drawn` starts from
_SDS = {"max_isometric_force_n": 0.2, "optimal_fibre_length_m": 0.08, "tendon_strain": 0.2, "delay_s": 0.3}
_SLACK_SD = 0.05  # optimal fibre lengths
_GAIN_SD = 0.3
_PEAK_EXCITATION = {"plantar_flexors": 0.35, "knee_extensors": 0.12}  # and 0.15 for the others


@dataclass(frozen=True)
class Truth:
    """A person who owes nothing to the population's prior: their drive is linear, with no threshold or sharing."""

    muscles: list[Muscle]
    weights: np.ndarray  # (signal, MTU)

    @classmethod
    def drawn(cls, hill: Hill, rng: np.random.Generator) -> "Truth":
        draws = {group: rng.normal(size=len(_SDS) + 1) for group in dict.fromkeys(hill.drive.groups)}
        muscles = []
        for scaled, group in zip(hill.muscles, hill.drive.groups, strict=True):
            living = replace(
                scaled,
                max_isometric_force_n=1.5 * scaled.max_isometric_force_n,
                tendon_strain=0.06,
                passive_strain=0.8,
                delay_s=0.04,
            )
            *of_values, of_slack = draws[group]
            values = {
                name: getattr(living, name) * np.exp(_SDS[name] * z) for name, z in zip(_SDS, of_values, strict=True)
            }
            longer_m = values["optimal_fibre_length_m"] - living.optimal_fibre_length_m
            slack_m = living.tendon_slack_length_m - longer_m + _SLACK_SD * of_slack * living.optimal_fibre_length_m
            muscles.append(replace(living, tendon_slack_length_m=slack_m, **values))
        peaks = [_PEAK_EXCITATION.get(anatomy.action_of(mtu), 0.15) for mtu in hill.mtus]
        gains = np.exp(_GAIN_SD * rng.normal(size=(len(hill.signals), 1)))
        return cls(muscles, gains * hill.drive.matrix() * peaks)

    def trial(
        self, hill: Hill, inputs: TorqueInputs, noise: float, rng: np.random.Generator
    ) -> tuple[TorqueInputs, TimeSeries, np.ndarray]:
        """Take the recorded envelopes as the true drive. Return them with noise, the torque, and the true forces."""
        part = max(intervals.intervals(inputs), key=lambda interval: len(interval.lengths))
        drive, lengths, arms = intervals.arrays(part, hill.signals, hill.mtus)
        excitation = torch.tensor(drive @ self.weights).clamp(max=1)
        force_n = HillLayer(self.muscles).states(excitation, torch.tensor(lengths)).force_n.detach().numpy()
        noisy = drive * intervals.noise_factors((1, *drive.shape), noise, rng)[0]
        torque = replace(part.lengths, data=np.einsum("tu,tuj->tj", force_n, arms), channels=hill.columns)
        return (
            replace(part, envelopes=replace(part.envelopes, data=noisy, channels=tuple(hill.signals))),
            torque,
            force_n,
        )


def share_inside(hill: Hill, fitted: Trials, held_out: Trials, noise: float, seed: int) -> float:
    """Calibrate a copy of `hill` on a drawn person. Return the share of held-out forces inside their 90% intervals."""
    rng = np.random.default_rng(seed)
    truth = Truth.drawn(hill, rng)
    copy = Hill(hill.muscles, hill.drive, hill.settings, has_mvc=False, context=hill.context)
    copy.fit([truth.trial(hill, inputs, noise, rng)[:2] for inputs, _ in fitted], seed=0)
    inside = []
    for inputs, _ in held_out:
        noisy, _, force_n = truth.trial(hill, inputs, noise, rng)
        estimate = copy.predict(noisy)
        assert estimate.forces and estimate.force_margins
        inside.append(np.abs(estimate.forces.data - force_n) <= estimate.force_margins.data)
    return float(np.concatenate(inside).mean())
