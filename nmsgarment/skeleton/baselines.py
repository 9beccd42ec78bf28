"""What each force plate reads when it is empty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_erosion, uniform_filter1d

from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.skeleton import pressure

_SMOOTH_S, _BLOCK_S = 0.04, 10.0
# In body weights
_LARGEST = 0.4  # no baseline is larger
_BAND = 0.04  # an empty plate stays this close to its lowest level
_USED = 0.25  # a plate that never bears this gets no note
_STEADY_N, _STEADY_NM = 4.0, 1.5  # a baseline varies by less
_NOTED_N, _NOTED_NM = 5.0, 1.5  # a smaller baseline gets no note


def remove(
    forces: TimeSeries, stated_empty: np.ndarray | None, soles_m: Sequence[np.ndarray], weight_n: float
) -> tuple[TimeSeries, list[Note]]:
    """Subtract from each plate what it reads when it is empty, with a note where that is large.

    `stated_empty` are samples in which the file says that the plates are empty, which is not always so. `soles_m` are
    on the forces' clock, and NaN where a foot is in the air.
    """
    data = forces.data.copy()
    notes = []
    for plate, wrench in enumerate(np.moveaxis(data, 1, 0)):
        seen = complete(wrench)
        if not seen.any() or np.ptp(wrench[seen, 1]) < 1e-9:
            continue
        smooth = uniform_filter1d(np.nan_to_num(wrench), max(1, round(_SMOOTH_S * forces.rate_hz)), axis=0)
        sign = -1 if -smooth[:, 1].min() > smooth[:, 1].max() else 1
        load_n = np.where(seen, sign * smooth[:, 1], np.nan)
        empty = _empty(load_n, _trodden(smooth, soles_m), weight_n, forces.rate_hz)
        if empty.any():
            samples = smooth[empty]
            offset = _drifting(smooth, empty, round(_BLOCK_S * forces.rate_hz))
        elif stated_empty is not None and _is_empty(sign * stated_empty[:, plate, 1], load_n, weight_n):
            samples = stated_empty[:, plate].mean(axis=0, keepdims=True)
            offset = np.repeat(samples, len(wrench), axis=0)
        else:
            continue
        moment_nm = _steady_moment_nm(samples, smooth, load_n)
        if moment_nm is None:
            # The file has no centre of pressure for an empty plate, so the one that it has under load is kept.
            offset[:, 3:] = np.cross(np.nan_to_num(pressure.centre_m(wrench, np.zeros(len(wrench)))), offset[:, :3])
            moment_nm = np.zeros(3)
        wrench -= offset
        size_n = np.linalg.norm(offset[:, :3], axis=1).max()
        size_nm = np.linalg.norm(moment_nm)
        if np.nanmax(load_n) > _USED * weight_n and (size_n > _NOTED_N or size_nm > _NOTED_NM):
            size = f"{size_n:.0f} N"
            if size_nm > _NOTED_NM:
                size += f" and {size_nm:.1f} N·m"
            message = f"Plate {plate + 1} reads {size} when it is empty. That baseline is removed."
            notes.append(Note("plate-corrected", message, signals=(forces.channels[plate],)))
    return replace(forces, data=data), notes


def _steady_moment_nm(samples: np.ndarray, wrench: np.ndarray, load_n: np.ndarray) -> np.ndarray | None:
    """Return the moment in an empty plate's `samples`, about where its load acts. None if it is nil or unsteady."""
    loaded = wrench[load_n > (np.nanmax(load_n) + np.nanmin(load_n)) / 2] - np.median(samples, axis=0)
    middle_m = np.nan_to_num(pressure.centre_m(loaded.mean(axis=0, keepdims=True), np.zeros(1)))
    moments_nm = samples[:, 3:] - np.cross(middle_m, samples[:, :3])
    moment_nm = np.median(moments_nm, axis=0)
    if np.abs(samples[:, 3:]).max() < 1e-6 or np.percentile(np.abs(moments_nm - moment_nm), 90) > _STEADY_NM:
        return None
    return moment_nm


def _trodden(wrench: np.ndarray, soles_m: Sequence[np.ndarray]) -> np.ndarray:
    """Find the frames in which the plate's load acts under a foot."""
    under = np.any([pressure.distance_m(wrench, sole_m) < pressure.UNDER_FOOT_M for sole_m in soles_m], axis=0)
    return under & (np.abs(wrench[:, 1]) > pressure.CONTACT_N)


def _empty(load_n: np.ndarray, trodden: np.ndarray, weight_n: float, rate_hz: float) -> np.ndarray:
    """Find the frames at the plate's lowest level, where it stays there for a while with no foot on it."""
    low = (load_n < np.nanpercentile(load_n, 1) + _BAND * weight_n) & (np.abs(load_n) < _LARGEST * weight_n)
    low = binary_erosion(low, np.ones(max(1, round(_SMOOTH_S * rate_hz)), bool), border_value=1)
    empty = low & ~trodden
    if empty.sum() < max(_SMOOTH_S * rate_hz, 0.2 * low.sum()):
        return np.zeros_like(low)
    return empty


def _is_empty(stated_n: np.ndarray, load_n: np.ndarray, weight_n: float) -> bool:
    """Tell whether the load that the file calls empty is steady, small, and no higher than the trial's lowest."""
    if len(stated_n) < 2 or not np.isfinite(stated_n).all():
        return False
    steady = np.ptp([half.mean() for half in np.array_split(stated_n, 2)]) < _STEADY_N
    return steady and abs(stated_n.mean()) < _LARGEST * weight_n and stated_n.mean() < np.nanmin(load_n) + _STEADY_N


def _drifting(wrench: np.ndarray, empty: np.ndarray, block: int) -> np.ndarray:
    """Return the baseline in each frame, from one level per `block` of frames, since piezoelectric plates drift."""
    parts = np.array_split(np.flatnonzero(empty), min(empty.sum(), 1 + len(wrench) // block))
    middles = [part.mean() for part in parts]
    levels = np.array([np.median(wrench[part], axis=0) for part in parts])
    return np.column_stack([np.interp(np.arange(len(wrench)), middles, component) for component in levels.T])
