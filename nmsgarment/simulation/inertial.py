"""Synthetic inertial sensors: strapped on askew, with noise, a gyroscope's bias, and soft tissue that lags."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from nmsgarment.inertial import sensors
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.units import GRAVITY_M_S2
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation.movement import Segments

_RATE_HZ = 200
_SOFT_TISSUE_S = 0.008
# The SDs for the accelerometer's three axes in m/s², and then the gyroscope's in rad/s
_NOISE = np.repeat([0.05, 0.005], 3)
_BIAS = np.repeat([0.05, 0.01], 3)
_ASKEW_RAD = np.radians([10, 35, 10])  # the SD about the forward, long and sideways axes


def strapped_on(rng: np.random.Generator) -> dict[str, Rotation]:
    """Draw the rotation from each sensor's axes to its segment's. A sensor's x points roughly down the leg."""
    down = Rotation.from_euler("z", -90, degrees=True)
    return {segment: Rotation.from_rotvec(rng.normal(0, _ASKEW_RAD)) * down for segment in NEEDED}


def standing(frames: int) -> Segments:
    """Return segments that stand upright and still for that many frames."""
    return {segment: (np.zeros(frames), np.zeros((frames, 3))) for segment in NEEDED}


def write(
    path: Path, segments: Segments, rate_hz: float, mountings: Mapping[str, Rotation], rng: np.random.Generator
) -> None:
    """Write as CSV what sensors with these `mountings` record on the segments, which are sampled at `rate_hz`."""
    readings = [
        _readings(pitch_rad, place_m, rate_hz, mountings[segment]) for segment, (pitch_rad, place_m) in segments.items()
    ]
    exact = TimeSeries(data=np.stack(readings, axis=1), channels=tuple(segments), rate_hz=rate_hz)
    exact = lowpass(exact, 40).resample(_RATE_HZ)
    errors = rng.normal(0, _NOISE, exact.data.shape) + rng.normal(0, _BIAS, exact.data.shape[1:])
    flat = sensors.as_channels(replace(exact, data=exact.data + errors))
    table = flat.to_dataframe().rename_axis("time (s)")
    table.columns = [f"{name} ({unit})" for name, unit in zip(flat.channels, flat.units, strict=True)]
    table.to_csv(path, float_format="%.7g")


def _readings(pitch_rad: np.ndarray, place_m: np.ndarray, rate_hz: float, mounting: Rotation) -> np.ndarray:
    """Return one sensor's acceleration with gravity and its angular velocity (time, 6), in its own axes."""
    turned_rad = pitch_rad - _SOFT_TISSUE_S * np.gradient(pitch_rad) * rate_hz
    to_lab = Rotation.from_rotvec(np.outer(turned_rad, [0, 0, 1])) * mounting
    acc_m_s2 = np.gradient(np.gradient(place_m, axis=0, edge_order=2), axis=0, edge_order=2) * rate_hz**2
    felt_m_s2 = acc_m_s2 + np.array([0, GRAVITY_M_S2, 0])
    spin_rad_s = np.outer(np.gradient(turned_rad) * rate_hz, [0, 0, 1])
    to_sensor = to_lab.inv()
    return np.hstack([to_sensor.apply(felt_m_s2), to_sensor.apply(spin_rad_s)])
