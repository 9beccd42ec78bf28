"""The `replay` command: a recorded trial as streams, at its own pace."""

import time
from collections.abc import Callable, Mapping
from itertools import count
from types import ModuleType
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.live import lsl
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import any_known

_BLOCK_S, _LINGER_S = 0.01, 0.5


def play(
    series: Mapping[str, tuple[str, TimeSeries]],
    *,
    network: bool,
    loop: bool,
    wait_s: float,
    say: Callable[[str], None],
) -> None:
    """Offer each series as a stream, and play them together once they are read.

    `series` has each stream's type and samples under its name. `wait_s` is how long to wait for a reader.
    """
    library = lsl.library(network=network)
    outlets = {}
    for name, (kind, samples) in series.items():
        outlets[name] = lsl.outlet(library, lsl.Described(name, samples.rate_hz, samples.channels, samples.units), kind)
    say(f"Offering {', '.join(outlets)}. It plays once `live` reads them.")
    deadline_s = time.monotonic() + wait_s
    while wait_s and not any(outlet.have_consumers() for outlet in outlets.values()):
        if time.monotonic() > deadline_s:
            raise InputError(f"nothing read the streams in {wait_s:g} s", "Start `nmsgarment live`, or set --wait 0.")
        time.sleep(_BLOCK_S)
    time.sleep(_LINGER_S)  # for the others to be opened

    start_s = max(samples.start_s for _, samples in series.values())
    end_s = min(samples.end_s for _, samples in series.values())
    shared = {name: samples.crop(start_s, end_s) for name, (_, samples) in series.items()}
    zero_s = library.local_clock() - start_s
    say(f"Playing {end_s - start_s:.1f} s. The trial's 0 s is {zero_s:.4f} s on the streams' clock.")
    for turn in count() if loop else [0]:
        _play_once(library, outlets, shared, zero_s + turn * (end_s - start_s + _BLOCK_S))
    time.sleep(_LINGER_S)  # for the last samples to be read


def _play_once(
    library: ModuleType, outlets: Mapping[str, Any], series: Mapping[str, TimeSeries], zero_s: float
) -> None:
    """Send each sample when its time has come, with 0 s at `zero_s` on the streams' clock. Leave out NaN rows."""
    stamps_s = {name: zero_s + samples.time_s for name, samples in series.items()}
    sent = dict.fromkeys(series, 0)
    while any(sent[name] < len(samples) for name, samples in series.items()):
        time.sleep(_BLOCK_S)
        for name, samples in series.items():
            due = np.arange(sent[name], np.searchsorted(stamps_s[name], library.local_clock()))
            sent[name] += len(due)
            rows = due[any_known(samples.data[due])]
            if len(rows):
                outlets[name].push_chunk(samples.data[rows].astype(np.float32), stamps_s[name][rows].tolist())
