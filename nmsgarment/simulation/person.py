"""A synthetic person: size, muscles, and where those lie under the skin. All figures are round and plausible."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Belly:
    """One muscle: its levers and strength, and where it lies under the garment."""

    segment: str
    ankle_arm_m: float  # plantar flexion is positive
    knee_arm_m: float  # extension is positive
    force_n: float
    fibre_m: float
    around_deg: float  # from the garment's seam, the way its columns count
    width_deg: float
    along: float  # 0 is the garment's distal end and 1 its proximal end
    length: float
    depth_m: float = 0.0  # under other muscles
    slant_deg: float = 0.0  # how far round the leg it winds over the garment's length
    slack: float = 1.0  # fibre length in standing, in optimal lengths
    exponent: float = 1.0  # activation is the drive to this power


_BELLIES = {
    "TA": Belly("shank", -0.040, 0, 1100, 0.09, 25, 40, 0.70, 0.60),
    "EHL": Belly("shank", -0.040, 0, 500, 0.10, 40, 30, 0.15, 0.45, 0.003),
    "PL": Belly("shank", 0.011, 0, 1000, 0.05, 100, 35, 0.80, 0.50),
    "PB": Belly("shank", 0.006, 0, 450, 0.05, 115, 30, 0.15, 0.40, 0.002),
    "GL": Belly("shank", 0.046, -0.016, 900, 0.07, 175, 50, 0.76, 0.45),
    "GM": Belly("shank", 0.045, -0.018, 1900, 0.06, 240, 60, 0.68, 0.50),
    "SOL": Belly("shank", 0.044, 0, 4000, 0.05, 215, 110, 0.25, 0.50, 0.002),
    "TP": Belly("shank", 0.010, 0, 1400, 0.04, 200, 40, 0.45, 0.70, 0.028),
    "ST": Belly("thigh", 0, -0.040, 1700, 0.14, 55, 45, 0.50, 0.65, slack=0.9),
    "BF": Belly("thigh", 0, -0.030, 1500, 0.12, 120, 50, 0.48, 0.65, slack=0.9),
    "VL": Belly("thigh", 0, 0.043, 2300, 0.10, 230, 60, 0.42, 0.70, slack=0.75),
    "RF": Belly("thigh", 0, 0.045, 1200, 0.10, 285, 35, 0.58, 0.60, slack=0.75),
    "VM": Belly("thigh", 0, 0.043, 1600, 0.10, 335, 45, 0.20, 0.45, slack=0.75),
    "VI": Belly("thigh", 0, 0.043, 1500, 0.10, 280, 50, 0.50, 0.70, 0.025, slack=0.75),
    "GR": Belly("thigh", 0, -0.025, 200, 0.25, 10, 25, 0.75, 0.60, 0.003),
}
PAIRED = {"shank": ("TA", "PL", "GL", "GM", "SOL"), "thigh": ("ST", "BF", "VL", "RF", "VM")}


@dataclass(frozen=True)
class Person:
    """All that is true of a synthetic person, whatever the task or the donning."""

    mass_kg: float
    size: float  # of the leg, against 0.84 m from hip to ankle
    fat_m: float
    delay_s: float  # from EMG to the start of activation
    time_constant_s: float
    bellies: dict[str, Belly]
    impaired: bool = False  # antagonists fire together, and bursts come at the wrong time
    fading: float = 0.8  # a signal falls as the squared distance to this power, so less is more crosstalk
    standing_share: float = 0.15  # of a bundle's signal, which reaches all rows at once


AVERAGE = Person(75.0, 1.0, 0.004, 0.03, 0.035, _BELLIES)


def draw(rng: np.random.Generator, *, impaired: bool = False) -> Person:
    """Draw a person whose size, muscles and timing vary about the average."""

    def factor(sd: float) -> float:
        """Draw a log-normal factor, within two SDs of 1."""
        return float(np.exp(sd * np.clip(rng.normal(), -2, 2)))

    size = factor(0.05)
    build = factor(0.1)
    seam_deg = {segment: rng.normal(0, 12) for segment in PAIRED}
    bellies = {
        name: replace(
            belly,
            ankle_arm_m=belly.ankle_arm_m * size * factor(0.08),
            knee_arm_m=belly.knee_arm_m * size * factor(0.08),
            force_n=belly.force_n * size**2 * build * factor(0.15),
            fibre_m=belly.fibre_m * size * factor(0.1),
            around_deg=belly.around_deg + seam_deg[belly.segment] + rng.normal(0, 7),
            width_deg=belly.width_deg * factor(0.15),
            along=belly.along + rng.normal(0, 0.05),
            length=belly.length * factor(0.12),
            slant_deg=rng.normal(0, 20),
            slack=belly.slack * factor(0.06),
            exponent=rng.uniform(0.7, 1.0),
        )
        for name, belly in _BELLIES.items()
    }
    mass_kg = round(AVERAGE.mass_kg * size**2 * build, 1)
    delay_s = AVERAGE.delay_s * factor(0.25)
    time_constant_s = AVERAGE.time_constant_s * factor(0.25)
    fat_m = AVERAGE.fat_m * factor(0.35)
    return Person(mass_kg, size, fat_m, delay_s, time_constant_s, bellies, impaired)


def unusual(person: Person, rng: np.random.Generator, *, mirrored: bool) -> Person:
    """Move the person's muscles far from the anatomy that `auto` expects, and draw the tissue over them anew.

    A garment for a right leg lies `mirrored` on a left one.
    """
    seam_deg = {segment: rng.uniform(-35, 35) for segment in PAIRED}
    way = -1 if mirrored else 1
    bellies = {
        name: replace(
            belly,
            around_deg=way * (belly.around_deg + seam_deg[belly.segment] + rng.uniform(-15, 15)) % 360,
            slant_deg=way * belly.slant_deg,
            width_deg=belly.width_deg * rng.uniform(0.75, 1.25),
            along=float(np.clip(belly.along + rng.uniform(-0.12, 0.12), 0.08, 0.92)),
        )
        for name, belly in person.bellies.items()
    }
    return replace(
        person,
        bellies=bellies,
        fat_m=rng.uniform(0.003, 0.018),
        fading=rng.uniform(0.6, 0.9),
        standing_share=rng.uniform(0.1, 0.4),
    )
