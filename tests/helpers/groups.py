"""Synthetic tables of outcomes and curves, with a known truth."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

PEAK, TORQUE = "peak_plantar_flexion_nm_kg", "plantar_flexion_nm_kg"
SOURCES = ["inverse_dynamics", "estimate"]
CONDITIONS = ["slow", "fast"]


def tidy(values, **axes):
    """A row for each element of `values`, whose axes are named in order."""
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    usual = {"side": "right", "stride": 1, "source": SOURCES[0], "measure": PEAK, "trial": rows["condition"]}
    return rows.assign(value=np.ravel(values), **{name: value for name, value in usual.items() if name not in axes})


def people(count):
    return [f"s{number:02}" for number in range(count)]


def outcomes(seed, subjects=10, effect=0.0, measures=20):
    """People differ far more than their strides, and each responds to the condition in their own way.

    So a test that took strides for people would find differences that are not there. `effect` is on the first measure.
    """
    rng = np.random.default_rng(seed)
    values = rng.normal(1.4, 0.2, (subjects, 1, measures, 1, 1)) + rng.normal(0, 0.05, (subjects, 2, measures, 1, 1))
    values = values + rng.normal(0, 0.02, (subjects, 2, measures, 2, 4))
    values[:, 1, 0] += effect
    names = [PEAK, *(f"peak_{number}_nm_kg" for number in range(1, measures))]
    return tidy(
        values, subject=people(subjects), condition=CONDITIONS, measure=names, source=SOURCES, stride=range(1, 5)
    )


def curves(seed, subjects=10, effect=0.0, measures=3):
    """Smooth noise with an SD of 0.05. `effect` is a bump on the first measure, round 45% of the cycle."""
    rng = np.random.default_rng(seed)
    noise = gaussian_filter1d(rng.normal(size=(subjects, 2, measures, 181)), 7)[..., 40:141]
    values = 0.05 * noise / noise.std() + rng.normal(1, 0.2, (subjects, 1, measures, 1))
    values[:, 1, 0] += effect * np.exp(-(((np.arange(101) - 45) / 6) ** 2))
    names = [TORQUE, *(f"joint{number}_nm_kg" for number in range(1, measures))]
    return tidy(values, subject=people(subjects), condition=CONDITIONS, measure=names, percent=range(101))


def in_groups(rows, first=5):
    return rows.assign(group=np.where(rows["subject"].isin(people(first)), "controls", "patients"))
