"""One source's raw samples to its envelopes, a frame at a time."""

import numpy as np
import torch
from scipy.signal import sosfilt_zi

from nmsgarment.envelopes.auto import Auto
from nmsgarment.envelopes.base import Extractor
from nmsgarment.envelopes.bipolar import Bipolar
from nmsgarment.envelopes.clusters import Clusters
from nmsgarment.envelopes.garment import Correction
from nmsgarment.envelopes.networks import Network
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.errors import InputError
from nmsgarment.garment.electrodes import reconstruct, reference
from nmsgarment.live.sources import Sources
from nmsgarment.notes import Note
from nmsgarment.numerics.jit import compiled
from nmsgarment.numerics.sections import run_sections
from nmsgarment.signals import TimeSeries

RECOVERY_FRAMES = 30  # for the filters to settle after a channel returns
_LOUD = 30.0  # times the median channel
_LEVEL_SHARE = 0.05  # of a frame in the running level


@compiled
def _cleaned(
    raw: np.ndarray, sections: np.ndarray, state: np.ndarray, at_rest: np.ndarray, fresh: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The filtered samples, and each channel's mean size. `fresh` becomes the channels that are flat or not finite."""
    clean, size = raw.copy(), np.zeros(raw.shape[1])
    for channel in range(raw.shape[1]):
        total, varies = 0.0, False
        for frame in range(len(raw)):
            total += raw[frame, channel]
            varies |= raw[frame, channel] != raw[0, channel]
        fails = not (varies & np.isfinite(total))
        if fails:
            clean[:, channel] = 0
        if fresh[channel]:  # or the step from the last sample would ring in the filters
            for section in range(len(sections)):
                for delay in range(2):
                    state[section, delay, channel] = at_rest[section, delay] * clean[0, channel]
        fresh[channel] = fails
    run_sections(sections, clean, state, False)
    for frame in range(len(raw)):
        for channel in range(raw.shape[1]):
            size[channel] += abs(clean[frame, channel]) / len(raw)
    return clean, size


class Stream:
    """A muscle with no good channel keeps its last envelope, and the stream then `holds`."""

    def __init__(self, name: str, extractor: Extractor, muscles: list[str], rate_hz: float) -> None:
        if not isinstance(extractor, Bipolar | Pairs | Network | Clusters | Auto):
            raise InputError("plug-ins do not run live", "Calibrate with a built-in envelope method.")
        self.name, self.extractor, self.muscles, self.rate_hz = name, extractor, muscles, rate_hz
        self.channels = len(muscles) if isinstance(extractor, Bipolar) else extractor.layout.size
        self._cleaning, self._smoothing = extractor.emg_settings.sections(rate_hz, extractor.state["hum_lines_hz"])
        self._at_rest = sosfilt_zi(self._cleaning)
        self._mixing, self._levels = np.eye(self.channels), extractor.state.get("levels", np.empty(0))
        if isinstance(extractor, Pairs):
            owners, pairs = zip(*extractor.candidates(), strict=True)
            self._mixing = self._mixing[:, [a for a, _ in pairs]] - self._mixing[:, [b for _, b in pairs]]
            self._levels, self._owned = extractor.state["pair_levels"], np.equal.outer(muscles, owners)
        elif isinstance(extractor, Network | Clusters):
            self._levels = extractor.state["electrode_levels"]
        self._network = extractor.network() if isinstance(extractor, Network) else None
        self._second = extractor.second_reading if isinstance(extractor, Network) else None
        auto = extractor.source_model if isinstance(extractor, Network) and self._second else extractor
        self._sources = Sources(auto) if isinstance(auto, Auto) else None
        self._states = (
            np.zeros((len(self._cleaning), 2, self.channels)),
            np.zeros((len(self._smoothing), 2, self._mixing.shape[1])),
        )
        self._good_for, self._fresh = np.full(self.channels, RECOVERY_FRAMES), np.ones(self.channels, bool)
        self._envelopes, self.level_v, self.holds = np.zeros(len(muscles)), np.zeros(self.channels), False
        self._correction: Correction | None = None
        self._rewire(np.zeros(self.channels, bool))
        _cleaned(np.zeros((1, self.channels)), self._cleaning, self._states[0], self._at_rest, self._fresh)  # loads it

    def correct(self, correction: Correction) -> None:
        self._correction = correction
        if self._sources:
            self._sources.place(correction.moved)
        self._rewire(self.bad)

    def lose_frame(self) -> np.ndarray:
        self._fresh[:] = True
        return self._envelopes

    def step(self, samples: np.ndarray, notes: list[Note]) -> np.ndarray:
        samples, size = _cleaned(
            np.ascontiguousarray(samples, float), self._cleaning, self._states[0], self._at_rest, self._fresh
        )
        self.level_v += _LEVEL_SHARE * (size - self.level_v)
        failing = self._fresh
        if not isinstance(self.extractor, Bipolar):
            failing = failing | (size > _LOUD * np.sort(size)[len(size) // 2])
        self._good_for = np.where(failing, 0, self._good_for + 1)
        if ((bad := self._good_for < RECOVERY_FRAMES) != self.bad).any():
            for changed, code, how in (
                (bad & ~self.bad, "channel-failed", "failed, and is worked around"),
                (~bad & self.bad, "channel-back", "works again"),
            ):
                numbers = np.flatnonzero(changed) + 1
                named = [f"Channel {n}" for n in numbers] if len(numbers) < 4 else [f"A set of {len(numbers)} channels"]
                notes += [Note(code, f"{channel} of the {self.name} {how}.") for channel in named]
            self._rewire(bad)
        found = self._read(samples)
        self.holds = bool(np.isnan(found).any())
        self._envelopes = np.where(np.isnan(found), self._envelopes, found) if self.holds else found
        return self._envelopes

    def _rewire(self, bad: np.ndarray) -> None:
        extractor, self.bad, correction = self.extractor, bad, self._correction
        self._wiring = self._mixing
        if not isinstance(extractor, Bipolar):
            self._reference = reference(extractor.layout, extractor.emg_settings.reference_groups, ~bad)
        if self._sources:
            self._sources.leave_out(bad, self._reference)
        if isinstance(extractor, Auto):
            return
        # After a shift, a place is as good as the electrode that now lies nearest to it.
        lacking = correction.uncovered | bad[np.abs(correction.mixing).argmax(axis=0)] if correction else bad
        unusable = self._mixing[lacking].any(axis=0) | np.isnan(self._levels[0])
        self._per_range = np.where(unusable, np.nan, 1 / np.diff(self._levels, axis=0)[0])
        if isinstance(extractor, Pairs):
            self._chosen = (self._owned & ~unusable).argmax(axis=1)
            self._chosen = np.where((self._owned & ~unusable).any(axis=1), self._chosen, self._owned.argmax(axis=1))
            self._wiring = self._reference @ self._mixing
        elif isinstance(extractor, Network | Clusters):
            self._wiring = reference(extractor.layout, extractor.emg_settings.reference_groups, ~unusable)
            each = TimeSeries(data=np.where(unusable, np.nan, np.eye(len(bad))), channels=("",) * len(bad), rate_hz=1)
            self._rebuilt = reconstruct(each, extractor.layout, extractor.emg_settings).data
        if correction:
            self._wiring = self._reference @ correction.mixing @ self._mixing

    def _read(self, clean: np.ndarray) -> np.ndarray:
        extractor = self.extractor
        by_sources = self._sources.step(clean) if self._sources else np.empty(0)
        if isinstance(extractor, Auto):
            return by_sources
        rectified = np.abs(clean @ self._wiring)
        run_sections(self._smoothing, rectified, self._states[1], False)
        values = np.maximum((rectified[-1] - self._levels[0]) * self._per_range, 0)
        if isinstance(extractor, Pairs):
            return values[self._chosen]
        if not isinstance(extractor, Network | Clusters):
            return values
        image = np.nan_to_num(values) @ self._rebuilt
        if self._network is None:
            return np.array([image @ extractor.state[f"cluster.{muscle}"] for muscle in self.muscles])
        with torch.inference_mode():
            grid = torch.tensor(extractor.layout.grid(image[None, None]), dtype=torch.float32)
            outputs = self._network(grid)[0].clamp(min=0).double().numpy()
        if not (self._second and self._sources):
            return outputs
        outputs = np.pad(outputs, (0, len(self.muscles) - len(outputs)))
        heard = dict(zip(self._sources.muscles, by_sources, strict=True))
        second = np.array([heard.get(muscle, own) for muscle, own in zip(self.muscles, outputs, strict=True)])
        return outputs + self._second.source_share * (second - outputs)
