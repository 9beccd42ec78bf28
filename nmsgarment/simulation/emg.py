"""Synthetic garment EMG: noise that swells with each muscle's drive and spreads over nearby electrodes."""

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d

from nmsgarment.signals import TimeSeries
from nmsgarment.simulation.gait import Gait

RATE_HZ = 2048
# The lower electrode of the pair over each muscle's belly
BELLIES = {
    "shank": {"TA": 6, "PL": 21, "GL": 30, "GM": 46, "SOL": 34},
    "thigh": {"ST": 4, "BF": 20, "VL": 36, "RF": 45, "VM": 58},
}
_DEAD, _NOISY = 27, 56
_LEAD_S = 0.07  # of the EMG over the torque


def drives(gait: Gait, time_s: np.ndarray) -> dict[str, np.ndarray]:
    """Each muscle takes a share of the torque in its direction, plus its usual burst in swing."""

    def burst(centre: float, width: float) -> np.ndarray:
        return np.exp((np.cos(2 * np.pi * (gait.phase - centre)) - 1) / (2 * np.pi * width) ** 2)

    push, lift = np.maximum(gait.ankle_nm, 0) / 120, np.maximum(-gait.ankle_nm, 0) / 25
    extend, flex = np.maximum(gait.knee_nm, 0) / 60, np.maximum(-gait.knee_nm, 0) / 60
    # A muscle needs more drive for the same force while it shortens, and less while it is stretched.
    push, extend = (
        share * np.exp(-0.4 * np.tanh(np.gradient(stretch_rad, time_s) / 2))
        for share, stretch_rad in ((push, gait.ankle_rad), (extend, gait.knee_rad))
    )
    shares = {
        "TA": 0.6 * lift + 0.3 * burst(0.75, 0.08) + 0.3 * burst(0.98, 0.05),
        "PL": 0.4 * push**2,
        "GL": 0.7 * push**1.5,
        "GM": 0.5 * push + 0.5 * flex * push,
        "SOL": 0.8 * push,
        "ST": 0.4 * flex * (1 - push).clip(0) + 0.6 * burst(0.93, 0.06),
        "BF": 0.5 * flex * (1 - push).clip(0) + 0.5 * burst(0.96, 0.06),
        "VL": 0.8 * extend,
        "RF": 0.5 * extend + 0.2 * burst(0.66, 0.05),
        "VM": 0.7 * extend + 0.1 * burst(0.02, 0.05),
    }
    smoothing = 0.015 / (time_s[1] - time_s[0])
    return {
        muscle: 0.02 + np.interp(time_s + _LEAD_S, time_s, gaussian_filter1d(share, smoothing))
        for muscle, share in shares.items()
    }


def garment(segment: str, drive: dict[str, np.ndarray], time_s: np.ndarray, rng: np.random.Generator) -> TimeSeries:
    """64 monopolar channels, with mains hum, drift, one dead and one noisy electrode."""
    clock_s = np.arange(round(time_s[-1] * RATE_HZ)) / RATE_HZ
    band = signal.butter(2, [30, 300], "bandpass", fs=RATE_HZ, output="sos")
    columns, rows = np.divmod(np.arange(64), 8)
    volts = 2e-6 * rng.standard_normal((len(clock_s), 64))
    for muscle, electrode in BELLIES[segment].items():
        around = (columns - columns[electrode - 1] + 4) % 8 - 4
        # Several sources along the belly, or neighbouring electrodes would cancel in a pair.
        along = rows - rows[electrode - 1] - np.array([[-0.5], [0.5], [1.5]])
        pickup = np.exp(-0.5 * ((around / 0.55) ** 2 + (along / 0.9) ** 2))
        sources = signal.sosfilt(band, rng.standard_normal((len(clock_s), len(pickup))), axis=0)
        volts += 200e-6 * np.interp(clock_s, time_s, drive[muscle])[:, None] * (sources @ pickup)
    volts += np.outer(np.sin(2 * np.pi * 50 * clock_s), rng.uniform(10e-6, 20e-6, 64))
    volts += 30e-6 * np.sin(np.outer(clock_s, rng.uniform(2, 10, 64)) + rng.uniform(0, 6, 64))
    volts[:, _DEAD - 1] = 0
    volts[:, _NOISY - 1] += 400e-6 * rng.standard_normal(len(clock_s))
    return TimeSeries(data=volts, channels=tuple(f"UNI {n:02}" for n in range(1, 65)), rate_hz=RATE_HZ, unit="V")
