"""Synthetic garment EMG. Bundles of fibres lie in a cylinder, and each electrode picks up all of them.

The signals travel along the fibres and fade with distance. Mains hum, drift and a jolt at each foot strike are added.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from nmsgarment.signals import TimeSeries
from nmsgarment.simulation.person import Belly, Person

RATE_HZ = 2048
_RADIUS_M = {"shank": 0.055, "thigh": 0.08}
_LENGTH_M = 0.28  # of the garment
_BUNDLES = 8  # in each muscle
_CONDUCTION_M_S = 4.0
_VOLTS = 250e-6  # of a bundle at full drive, 1 cm from an electrode
_NOISE_V = 2.5e-6
_NOISY_V = 400e-6  # the noise of an electrode with poor contact


@dataclass(frozen=True)
class Donning:
    """How one garment sits. A positive turn or lift moves it towards its higher columns or rows."""

    rows: int
    columns: int
    turn_columns: float
    lift_rows: float
    gains: np.ndarray
    dead: tuple[int, ...]  # electrode numbers
    noisy: tuple[int, ...]

    @classmethod
    def draw(cls, rng: np.random.Generator, *, first: bool, rows: int = 8, columns: int = 8) -> "Donning":
        """Draw the gains, one noisy electrode and a few dead ones. Any donning but the `first` is shifted too."""
        turn_columns = lift_rows = 0.0
        if not first:
            turn_columns = rng.uniform(-1.2, 1.2) * columns / 8
            lift_rows = rng.uniform(-0.8, 0.8) * rows / 8
        faulty = rng.choice(rows * columns, rng.integers(2, 5), replace=False) + 1
        noisy, *dead = faulty.tolist()
        gains = np.exp(rng.normal(0, 0.12, rows * columns) + rng.normal(0, 0.05))
        return cls(rows, columns, turn_columns, lift_rows, gains, tuple(dead), (noisy,))

    def pair_over(self, belly: Belly, columns_off: int = 0) -> list[int]:
        """Return the numbers of the two electrodes that an examiner would choose, misplaced by `columns_off`."""
        column = (int(belly.around_deg % 360 / 360 * self.columns) + columns_off) % self.columns
        lower = int(np.clip(round(belly.along * self.rows) - 1, 0, self.rows - 2))
        return [column * self.rows + lower + 1, column * self.rows + lower + 2]


def garment(
    person: Person,
    segment: str,
    donning: Donning,
    drive: TimeSeries,
    strikes_s: Sequence[float],
    rng: np.random.Generator,
) -> TimeSeries:
    """Simulate a garment's monopolar channels, with mains hum, drift, movement artefact and the donning's faults.

    `drive` has a channel for each of the person's muscles, and starts at 0 s.
    """
    clock_s = np.arange(round(drive.end_s * RATE_HZ)) / RATE_HZ
    volts = np.zeros((donning.rows, donning.columns, len(clock_s)), np.float32)
    for name, belly in person.bellies.items():
        if belly.segment == segment:
            _add_muscle(volts, belly, person, donning, np.interp(clock_s, drive.time_s, drive[name]), rng)
    channels = volts.transpose(1, 0, 2).reshape(-1, len(clock_s))
    hum = np.sin(2 * np.pi * 50 * clock_s) + 0.3 * np.sin(2 * np.pi * 150 * clock_s)
    jolts = _jolts(strikes_s, clock_s)
    for number, (channel, gain) in enumerate(zip(channels, donning.gains, strict=True), 1):
        channel *= gain
        noise_v = _NOISY_V if number in donning.noisy else _NOISE_V
        channel += noise_v * rng.standard_normal(len(clock_s), np.float32)
        channel += rng.uniform(10e-6, 25e-6) * hum + rng.normal(0, 40e-6) * jolts
        drift = np.sin(rng.uniform(2, 10) * clock_s + rng.uniform(0, 6))
        channel += 30e-6 * drift
        if number in donning.dead:
            channel *= 0
    names = tuple(f"UNI {number:02}" for number in range(1, len(channels) + 1))
    return TimeSeries(data=channels.T, channels=names, rate_hz=RATE_HZ, unit="V")


def _add_muscle(
    volts: np.ndarray, belly: Belly, person: Person, donning: Donning, drive: np.ndarray, rng: np.random.Generator
) -> None:
    """Add one muscle's signal to `volts` (row, column, time).

    Potentials travel from each bundle's end plates towards its ends, and fade with the distance to the skin.
    """
    spread = np.linspace(-0.5, 0.5, _BUNDLES)
    scattered = spread[np.arange(_BUNDLES) * 3 % _BUNDLES]
    radius_m = _RADIUS_M[belly.segment] * person.size
    depth_m = person.fat_m + belly.depth_m + 0.009 + 0.01 * scattered
    end_plate = belly.along + 0.4 * belly.length * np.roll(scattered, 3)
    highest_hz = 260 - 3000 * (person.fat_m + belly.depth_m)
    band = signal.butter(2, [35, highest_hz], "bandpass", fs=RATE_HZ, output="sos")
    margin = round(_LENGTH_M / _CONDUCTION_M_S * RATE_HZ)  # the samples that a potential takes along the garment
    sources = signal.sosfilt(band, rng.standard_normal((_BUNDLES, len(drive) + margin)))
    # Superficial bundles are recruited later, so a muscle's map changes with its drive.
    sources[:, margin:] *= drive ** (1 - 0.3 * scattered[:, None]) / sources.std()
    around_deg = (np.arange(donning.columns) + 0.5 + donning.turn_columns) * 360 / donning.columns
    for row, electrodes in enumerate(volts):
        along = (row + 0.5 + donning.lift_rows) / donning.rows
        bundles_deg = belly.around_deg + belly.width_deg * spread + belly.slant_deg * (along - belly.along)
        apart_rad = np.radians(around_deg[:, None] - bundles_deg)
        across_m2 = depth_m**2 + 4 * radius_m * (radius_m - depth_m) * np.sin(apart_rad / 2) ** 2
        reach = 2 * abs(along - belly.along) / belly.length  # 0 at the belly's middle and 1 at its ends
        beyond_m = max(0, reach - 1) * belly.length / 2 * _LENGTH_M
        nearness = (1e-4 / (across_m2 + beyond_m**2)) ** person.fading
        pickup = _VOLTS / np.sqrt(_BUNDLES) * nearness / (1 + 0.6 * min(reach, 1) ** 3)
        delays = np.minimum(np.abs(along - end_plate) * margin, margin).astype(int)
        arrived = np.array([source[margin - d : len(source) - d] for source, d in zip(sources, delays, strict=True)])
        electrodes += pickup @ (arrived + person.standing_share * sources[:, margin:])


def _jolts(strikes_s: Sequence[float], clock_s: np.ndarray) -> np.ndarray:
    """Return the movement artefact: the garment rings on the skin at each foot strike."""
    jolts = np.zeros(len(clock_s))
    ring_s = clock_s[: RATE_HZ // 4]
    ringing_hz, decay_s = 14, 0.05
    ring = np.sin(2 * np.pi * ringing_hz * ring_s) * np.exp(-ring_s / decay_s)
    for strike_s in strikes_s:
        part = jolts[round(strike_s * RATE_HZ) :][: len(ring_s)]
        part += ring[: len(part)]
    return jolts
