"""Lab Streaming Layer, kept to this machine unless the network is asked for."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.signals.stamps import declared_latency_s

# A query to 127.0.0.1 alone reaches only one of the machine's streams, so it is a known peer too.
THIS_MACHINE = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""
_BUFFER_S, _MOST_SAMPLES = 60, 4096
_DESCRIBING_S = 5


def library(*, network: bool) -> ModuleType:
    """Import and set up pylsl, before any other use of it. With `network`, the user's own lsl_api.cfg holds."""
    try:
        import pylsl

        if not network:
            pylsl.set_config_content(THIS_MACHINE)
    except (ImportError, RuntimeError, AttributeError) as error:
        cause = f"Lab Streaming Layer cannot be loaded ({str(error).splitlines()[0]})"
        raise InputError(cause, 'Install the extra: pip install ".[live]" in the clone.') from error
    return pylsl


@dataclass(frozen=True)
class Described:
    """A stream's name and rate, and the label and unit of each of its channels.

    `source_id` is its sender's own, and `latency_s` how long after its samples it says that it stamps them.
    """

    name: str
    rate_hz: float
    labels: tuple[str, ...]
    units: tuple[str, ...]
    source_id: str = ""
    latency_s: float = 0.0


class Inlet:
    """A stream that is read. It takes that stream up again from a restarted program, and describes it anew."""

    def __init__(self, lsl: ModuleType, found: Any, *, network: bool) -> None:
        self._lsl = lsl
        self._inlet: Any = None
        self._flags = lsl.proc_clocksync if network else 0
        self._open(found)

    def pull(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all samples that have come, and their stamps less the declared latency.

        A stream that is lost gives none until `reconnect`.
        """
        channels = len(self.described.labels)
        samples, stamps_s = [np.empty((0, channels))], [np.empty(0)]
        try:
            while self._inlet:
                chunk, of_chunk_s = self._inlet.pull_chunk(0.0, _MOST_SAMPLES, as_numpy=True)
                samples.append(chunk.reshape(-1, channels))
                stamps_s.append(of_chunk_s)
                if len(of_chunk_s) < _MOST_SAMPLES:
                    break
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
            self._inlet = None
        return np.concatenate(samples), np.concatenate(stamps_s) - self.described.latency_s

    def reconnect(self, offered: Sequence[Any], others: Sequence[Described]) -> bool:
        """Switch to the newest of these streams that is this one, if it has restarted or was lost. Tell whether it has.

        If one of the `others` has the same name, only the source's ID tells the two apart.
        """
        own = self.described
        same = [found for found in offered if found.name() == own.name]
        if any(other.name == own.name for other in others):
            same = [found for found in same if found.source_id() == own.source_id != "" or found.uid() == self._uid]
        new = [found for found in same if found.uid() != self._uid or self._inlet is None]
        if not new:
            return False
        try:
            self._open(max(new, key=lambda found: found.created_at()))
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError):  # it has ended, and is still listed
            return False
        return True

    def _open(self, found: Any) -> None:
        inlet = self._lsl.StreamInlet(found, _BUFFER_S, recover=False, processing_flags=self._flags)
        info = inlet.info(timeout=_DESCRIBING_S)
        labels, units = [], []
        channel = info.desc().child("channels").child("channel")
        for number in range(1, info.channel_count() + 1):
            labels.append(channel.child_value("label") or f"{info.name()}{number}")
            units.append(channel.child_value("unit"))
            channel = channel.next_sibling()
        latency_s = declared_latency_s(info.desc().child("synchronization").child_value("offset_mean"))
        self.described = Described(
            info.name(), info.nominal_srate(), tuple(labels), tuple(units), info.source_id(), latency_s
        )
        self._inlet, self._uid = inlet, found.uid()


def outlet(lsl: ModuleType, described: Described, kind: str) -> Any:
    """Offer a stream of that type, such as "EMG", and return its outlet."""
    source_id = described.source_id or str(uuid.uuid4())
    info = lsl.StreamInfo(described.name, kind, len(described.labels), described.rate_hz, "float32", source_id)
    if described.latency_s:
        info.desc().append_child("synchronization").append_child_value("offset_mean", str(described.latency_s))
    channels = info.desc().append_child("channels")
    for label, unit in zip(described.labels, described.units, strict=True):
        channels.append_child("channel").append_child_value("label", label).append_child_value("unit", unit)
    return lsl.StreamOutlet(info, max_buffered=_BUFFER_S)
