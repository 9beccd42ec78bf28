"""Vermont's treadmill walk with faults, through real streams into `live`. Start it with loopback.py.

python benchmarks/live_faults.py MODEL_DIR OUT_DIR [FAULT ...]

It prints, for each fault, when the published `quality` fell and when it was 2 again.
"""

import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from accuracy import DATA
from replayed import started
from scipy.spatial.transform import Rotation

from nmsgarment.io import read
from nmsgarment.live import lsl

EMG, IMU = (read(DATA / f"vermont/treadmill_walk_{kind}.csv", convert=False).analogs[0] for kind in ("emg", "imu"))
SOL, LOOP_S = EMG.channels.index("SOL"), 21.228  # which is a whole number of strides
LATENCY_S, BLOCK_S, FIRST_S, FAULT_S, CALM_S = 0.0335, 0.02, 3.0, 2.5, 4.5
RNG = np.random.default_rng(0)
Change = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of samples, with their times


def in_soleus(change: Change) -> Change:
    def changed(samples: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        samples[:, SOL] = change(samples[:, SOL] - EMG["SOL"].mean(), time_s) + EMG["SOL"].mean()
        return samples

    return changed


def in_shank(change: Callable[[np.ndarray], np.ndarray]) -> Change:
    return lambda samples, _: np.hstack([samples[:, :6], np.broadcast_to(change(samples[:, 6:]), (len(samples), 6))])


def slipped(samples: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """The shank's sensor turns in a tenth of a second, which its gyroscope feels, and is put back likewise."""
    since_s = (time_s - FIRST_S) % (FAULT_S + CALM_S)
    degrees = np.interp(since_s, [0, 0.1, FAULT_S - 0.1, FAULT_S], [0, 25, 25, 0])
    turn = Rotation.from_rotvec(np.outer(degrees, [0, 0, 1]), degrees=True)
    samples[:, 6:9], samples[:, 9:] = turn.apply(samples[:, 6:9]), turn.apply(samples[:, 9:])
    samples[:, 11] -= 250 * (since_s < 0.1) - 250 * (since_s >= FAULT_S - 0.1)
    return samples


FAULTS: dict[str, tuple[str, Change]] = {
    "loose": ("EMG", in_soleus(lambda uv, _: RNG.normal(0, 500, len(uv)))),
    "off": ("EMG", in_soleus(lambda uv, _: RNG.normal(0, 3, len(uv)))),
    "hum": ("EMG", in_soleus(lambda uv, time_s: uv + 200 * np.sin(2 * np.pi * 60 * time_s))),
    "clipping": ("EMG", in_soleus(lambda uv, _: (20 * uv).clip(-300, 300))),
    "volts": ("EMG", lambda samples, _: samples * 1e-6),
    "nan": ("EMG", lambda samples, _: samples * np.nan),
    "frozen": ("IMU", in_shank(lambda _: IMU.data[100, 6:])),
    "zeros": ("IMU", in_shank(lambda values: 0 * values)),
    "slip": ("IMU", slipped),
    "late": ("EMG", lambda samples, _: samples),  # one chunk is stamped 100 ms late, which is no fault
    "restart": ("EMG", lambda samples, _: samples),  # it is silent, and comes back reversed and in mV
}


def outlet(library: Any, name: str, *, restarted: bool = False) -> Any:
    series = EMG if name == "EMG" else IMU
    labels, units = (series.channels[::-1], ("mV",) * 10) if restarted else (series.channels, series.units)
    return lsl.outlet(library, lsl.Described(name, series.rate_hz, labels, units, latency_s=LATENCY_S), name)


def play(library: Any, faults: list[str]) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return what `live` published, by the walk's time, and when each fault began."""
    outlets = {name: outlet(library, name) for name in ("EMG", "IMU")}
    inlet = lsl.Inlet(library, library.resolve_byprop("name", "nmsgarment", timeout=90)[0], network=False)
    starts_s = {fault: FIRST_S + index * (FAULT_S + CALM_S) for index, fault in enumerate(faults)}
    zero_s, parts, is_restarted = library.local_clock(), [], False
    for block in range(round((FIRST_S + len(faults) * (FAULT_S + CALM_S)) / BLOCK_S)):
        now_s = block * BLOCK_S
        time.sleep(max(zero_s + now_s + BLOCK_S + LATENCY_S - library.local_clock(), 0))
        fault = next((name for name, start_s in starts_s.items() if 0 <= now_s - start_s < FAULT_S), "")
        if fault == "restart" and not is_restarted:
            outlets["EMG"], is_restarted = outlet(library, "EMG", restarted=True), True
        for name, series in (("EMG", EMG), ("IMU", IMU)):
            rows = np.arange(round(now_s * series.rate_hz), round((now_s + BLOCK_S) * series.rate_hz))
            samples, time_s = series.data[rows % round(LOOP_S * series.rate_hz)], rows / series.rate_hz
            if fault and FAULTS[fault][0] == name:
                samples = FAULTS[fault][1](samples, time_s)
                time_s = time_s + 0.1 * (fault == "late" and now_s - starts_s[fault] < BLOCK_S)
            if name == "EMG" and is_restarted:
                samples = samples[:, ::-1] / 1000
            if (fault, name) != ("restart", "EMG"):
                outlets[name].push_chunk(samples.astype(np.float32), (zero_s + time_s + LATENCY_S).tolist())
        parts.append(inlet.pull())
    rows, stamps_s = (np.concatenate(part) for part in zip(*parts, strict=True))
    return pd.DataFrame(rows, index=stamps_s - zero_s, columns=inlet.described.labels), starts_s


def main(model: str, out: str, *faults: str) -> None:
    with started("live", model, "--out", out, "--donning", "same") as live:
        published, starts_s = play(lsl.library(network=False), list(faults or FAULTS))
        live.send_signal(signal.SIGINT)
        print(live.communicate()[0])
    rows = []
    for fault, start_s in starts_s.items():
        around = published[(published.index >= start_s) & (published.index < start_s + FAULT_S + CALM_S - 0.1)]
        low_s = around.index[around["quality"] < 2]
        peak_nm = around.iloc[:, 0].abs().where(around.index > start_s + 1).max()
        rows.append(
            [fault, low_s.min() - start_s, low_s.max() - start_s - FAULT_S, around["quality"].iloc[-1], peak_nm]
        )
    table = pd.DataFrame(rows, columns=["fault", "falls_after_s", "recovers_after_s", "last_quality", "ankle_peak_nm"])
    table.to_csv(f"{out}/faults.csv", index=False)
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
