"""Fitting a `Field` to unlabelled EMG: first the muscles under a garment, then that garment's shift.

Each muscle's activity is free in every block of time, so nothing here assumes a task or a gait pattern.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nmsgarment.garment.anatomy import HIDDEN, Anatomy
from nmsgarment.garment.field import Field
from nmsgarment.garment.layout import Layout
from nmsgarment.garment.powers import Measured, blocks
from nmsgarment.runtime.threads import one_thread
from nmsgarment.signals import TimeSeries

# The prior's standard deviation of each value: places in shares of the garment, and the others as logarithms.
_PRIOR = {
    "turn": 20 / 360,
    "lift": 0.06,
    "around": 14 / 360,
    "along": 0.1,
    "slant": 25 / 360,
    "width": 0.25,
    "length": 0.25,
    "tail": 1.0,
    "incoherence": 1.5,
    "gain": 0.12,
    "noise": 0.3,
    "floor": 2.0,
    "detail": 0.15,
}
_EVIDENCE = 2000.0  # the weight of the mean misfit against the prior; more data repeat the model's own errors
_BLOCKS = 300  # of time, that a fit uses
_STEPS, _RATE = 60, 0.15  # of Adam
_FIRST_TURNS_DEG = (-25, 0, 25)
_SHIFT_SD = 1 / 8  # of the garment
_CLEARLY_BETTER = 1.25  # the misfit with no shift over that with the best one
_FLIP_BETTER = 1.1  # the same for the second best flip over the best
_SILENCED = 12  # taken from the logarithm of a source's amplitude, to remove that source
# On synthetic garments, `pattern_change` is 0.06 to 0.13 with no shift, and over 0.15 for any that `seems_moved` finds.
SAME_PATTERN = 0.13


def sampled(recordings: Sequence[TimeSeries]) -> np.ndarray:
    """Return all that a fit needs of the `powers` of one donning, as (block, filter)."""
    return blocks(recordings, _BLOCKS)


def find_muscles(power: np.ndarray, anatomy: Anatomy, layout: Layout, reference_groups: int) -> Field:
    """Fit a field to the `sampled` power of one donning, from the anatomy at a few turns round the leg."""
    unit_power = float(np.nanmean(power))
    shapes = _value_shapes(anatomy, layout)
    starts = {name: torch.zeros(len(_FIRST_TURNS_DEG), *shape) for name, shape in shapes.items()}
    starts["floor"] += np.log(max(np.nanpercentile(power, 5) / unit_power, 1e-6))
    field = Field(layout, reference_groups, anatomy, unit_power, starts)
    measured = Measured(power / unit_power)

    # Free detail comes last, or it would explain a neighbour's signal before the muscles have found their places.
    without_detail = {name: sd for name, sd in _PRIOR.items() if name != "detail"}
    turned = {"turn": torch.tensor(_FIRST_TURNS_DEG)[:, None] / 360}
    smooth, loss = _descend(field, measured, without_detail, turned)
    best = int(loss.argmin())
    field = replace(field, values={name: value[best] for name, value in starts.items()})
    values, _ = _descend(field, measured, _PRIOR, {name: value[best] for name, value in smooth.items()})
    return replace(field, values=values)


def _value_shapes(anatomy: Anatomy, layout: Layout) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of a field's values. Most have one number for each source."""
    sources = (len(anatomy.names),)
    grid = (layout.rows, layout.columns)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_PRIOR, sources)
    shapes |= {"turn": (1,), "lift": (1,), "floor": (1,), "tail": (2,), "shift": (2,)}
    shapes |= {"gain": grid, "noise": grid, "detail": sources + grid}
    return shapes


def necessity(field: Field, recordings: Sequence[TimeSeries]) -> np.ndarray:
    """Return the share by which the misfit grows when each source is taken away and the others may take its place.

    A source over a silent muscle shares a neighbour's signal, and looks as good as any other until this test.
    """
    count = len(field.anatomy.names)
    # A batch of fields: one without each source, and a last one with them all.
    values = {name: value.expand(count + 1, *value.shape) for name, value in field.values.items()}
    values["detail"] = values["detail"] - _SILENCED * torch.eye(count + 1, count)[..., None, None]
    measured = Measured(blocks(recordings, _BLOCKS // 2) / field.unit_power)
    mobility = torch.tensor([1e-6 if name.startswith(HIDDEN) else 1 for name in field.anatomy.names])
    free = {name: mobility * _PRIOR[name] for name in ("around", "along", "slant", "width", "length", "incoherence")}
    fitted, _ = _descend(replace(field, values=values), measured, free, {})
    maps, noise = field.maps(fitted)
    misfits = measured.misfit(measured.split(maps, noise, 30) @ maps + noise).double().numpy()
    return misfits[:-1] / misfits[-1] - 1


def find_shift(field: Field, recordings: Sequence[TimeSeries]) -> Field:
    """Fit the shift of a garment that was put on again over the same muscles, and its new gains and noise."""
    power = blocks(recordings, _BLOCKS) / field.unit_power
    fresh = _with_even_electrodes(field)
    shifts, misfits = _scan(fresh, power)
    shift_sd = _SHIFT_SD * torch.tensor([field.layout.columns, field.layout.rows])
    losses = _EVIDENCE * misfits + (shifts / shift_sd).square().sum(dim=1) / 2
    free = {name: _PRIOR[name] for name in ("gain", "noise", "floor")} | {"shift": shift_sd}
    values, _ = _descend(fresh, Measured(power), free, {"shift": shifts[losses.argmin()]})
    return replace(field, values=values)


def pattern_change(power: np.ndarray, recording: TimeSeries) -> float:
    """Return how much of a recording's spread over the filters no mix of the `sampled` power explains.

    A mix allows for other muscles being active. This is the SD over the filters of the logarithm of what is left.
    It is infinite if too few filters are good in both.
    """
    given = blocks([recording], _BLOCKS // 2)
    known = np.isfinite(power).all(axis=0) & np.isfinite(given).all(axis=0)
    if known.mean() < 0.3:
        return np.inf
    patterns = power[:: 1 + len(power) // 100]
    patterns = patterns[:, known] / patterns[:, known].mean()
    given = given[:, known] / given[:, known].mean()
    maps = torch.tensor(patterns, dtype=torch.float32)
    with one_thread():
        mixed = Measured(given).split(maps, torch.tensor(1e-6), 30) @ maps
    return float(np.log((given / mixed.numpy()).mean(axis=0)).std())


def seems_moved(field: Field, recording: TimeSeries) -> bool:
    """Tell from a quick look whether the garment has shifted by half an electrode or more."""
    power = blocks([recording], _BLOCKS // 2) / field.unit_power
    shifts, misfits = _scan(_with_even_electrodes(field), power)
    unshifted = shifts.abs().sum(dim=1).argmin()
    return bool(misfits[unshifted] > _CLEARLY_BETTER * misfits.min())


def best_flip(field: Field, recordings: Mapping[str, Sequence[TimeSeries]]) -> str:
    """Choose among the `powers` of one donning by each flip. Unless one clearly fits best, choose none."""
    fresh = _with_even_electrodes(field)
    misfits = {}
    for flip, of_trials in recordings.items():
        _, of_shifts = _scan(fresh, blocks(of_trials, _BLOCKS // 2) / field.unit_power)
        misfits[flip] = float(of_shifts.min())
    best, second, *_ = sorted(misfits, key=misfits.__getitem__)
    return best if misfits[second] > _FLIP_BETTER * misfits[best] else ""


def _with_even_electrodes(field: Field) -> Field:
    """Give all electrodes the same gain and noise, since those of one donning do not hold for the next."""
    return replace(field, values=field.values | {k: torch.zeros_like(field.values[k]) for k in ("gain", "noise")})


def _scan(field: Field, power: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return a grid of shifts (shift, 2) in columns and rows, and the field's misfit to `power` at each."""
    layout = field.layout
    measured = Measured(power[:: max(1, len(power) // 60)])
    turns = torch.arange(-8, 8) / 16 if layout.wraps else torch.arange(-4, 5) / 16
    shifts = torch.cartesian_prod(turns * layout.columns, torch.arange(-2, 3) * 0.09 * layout.rows)
    with one_thread():
        maps, noise = field.maps(field.values | {"shift": shifts})
        return shifts, measured.misfit(measured.split(maps, noise, 10) @ maps + noise)


@torch.enable_grad()
def _descend(
    field: Field, measured: Measured, free: Mapping[str, float | Tensor], start: Mapping[str, Tensor]
) -> tuple[dict[str, Tensor], Tensor]:
    """Fit some of the field's values by Adam, in turn with updates of the activity. Return all values and the loss.

    `free` gives the prior's SD of each value that is fitted, and that prior is centred on the field's own value.
    `start` has the values that start elsewhere.
    """
    usual = field.values
    scores = {}  # each free value's distance from the prior's centre, in SDs
    for name, sd in free.items():
        offset = start.get(name, usual[name]) - usual[name]
        scores[name] = (offset / sd).requires_grad_()
    optimiser = torch.optim.Adam(scores.values(), _RATE, betas=(0.8, 0.95))
    level = None
    batch_axes = usual["shift"].ndim - 1
    with one_thread():
        for step in range(_STEPS):
            optimiser.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / _STEPS))
            values = usual | {name: usual[name] + score * free[name] for name, score in scores.items()}
            maps, noise = field.maps(values)
            iterations = 10 if step == 0 else 2
            level = measured.split(maps, noise, iterations, level)
            prior = sum(score.square().flatten(batch_axes).sum(dim=-1) for score in scores.values()) / 2
            loss = _EVIDENCE * measured.misfit(level @ maps + noise) + prior
            optimiser.zero_grad()
            loss.sum().backward()
            optimiser.step()
    return {name: value.detach() for name, value in values.items()}, loss.detach()
