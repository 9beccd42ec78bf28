"""A user's `EnvelopeMethod` among the garment's own methods, with the same filters, scaling and re-donning."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmsgarment.envelopes.base import Extracted
from nmsgarment.envelopes.garment import GarmentExtractor, PreparedTrial, Site
from nmsgarment.envelopes.interface import EnvelopeMethod, GarmentFrame, GarmentTrial
from nmsgarment.envelopes.streams import Channels, EnvelopeStream, ImageStream
from nmsgarment.errors import PluginError
from nmsgarment.garment.electrodes import Electrodes, reconstruct
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.normalisation import levels, normalise
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ, EmgSettings
from nmsgarment.runtime.plugins import running, saveable
from nmsgarment.signals import TimeSeries

_LOST_S = 0.5  # how much the output may lack at either end of a trial, as a sliding window's does
_NEGATIVE_SHARE = 0.4  # a low-pass filter undershoots a little, and a raw signal is half below zero


class PluginExtractor(GarmentExtractor):
    """A garment method that hands its work to a user's `EnvelopeMethod`, and checks what comes back."""

    def __init__(self, kind: type[EnvelopeMethod], emg_settings: EmgSettings, garment: Garment, settings: Any) -> None:
        super().__init__(emg_settings, garment, settings)
        self._kind = kind

    @property
    def muscles(self) -> list[str]:
        """Return the channels that the plug-in gave in calibration. Before that there are none."""
        return json.loads(self.state["muscles"].tobytes()) if "muscles" in self.state else []

    def sites(self) -> dict[str, Site]:
        """Return no sites, since a plug-in does not tell where its muscles are."""
        return {}

    def features(self, electrodes: Electrodes, *, calibrating: bool) -> dict[str, TimeSeries]:
        """Keep the electrodes' signals and envelopes in calibration, and later only the plug-in's output."""
        envelopes = reconstruct(electrodes.envelopes(), self.layout, self.emg_settings)
        if calibrating:
            return {"signals": electrodes.signals, "electrodes": envelopes}
        return {"muscles": self._predicted(GarmentTrial(electrodes.signals, envelopes, dict(electrodes.bad)))}

    def learn(self, trials: Sequence[PreparedTrial], seed: int) -> None:
        """Fit the plug-in, store its state, and find each muscle's baseline and peak."""
        given = []
        for trial in trials:  # the signals are taken out, since a prepared trial stays in memory
            signals, envelopes = trial.features.pop("signals"), trial.features.pop("electrodes")
            given.append(GarmentTrial(signals, envelopes, dict(trial.bad_electrodes), trial.emg.strikes_s))
        method = self._kind(self.garment, self.settings)
        with running(method, "fit"):
            method.fit(given, seed=seed)
        self.state |= {f"plugin.{name}": array for name, array in saveable(method.state, method).items()}
        for trial, signals_of_trial in zip(trials, given, strict=True):
            # As in any later prediction, which has no foot strikes
            found = self._predicted(replace(signals_of_trial, foot_strikes_s=()))
            trial.features["muscles"] = found
            self.state["muscles"] = np.frombuffer(json.dumps(found.channels).encode(), np.uint8)
        self.state["levels"] = levels([trial.settled(trial.features["muscles"]) for trial in trials], self.emg_settings)
        _, peaks = self.state["levels"]
        idle = np.array(self.muscles)[np.isnan(peaks)].tolist()
        if idle:
            bad = sorted({number for trial in trials for number in trial.bad_electrodes})
            remedy = f"Leave that muscle out, or avoid the bad electrodes {bad}, which are zero in `trial.signals`."
            cause = f"a flat or NaN envelope of {', '.join(idle)} in calibration"
            raise self._fault(cause, remedy if bad else "Leave that muscle out.")

    def extract(self, trial: PreparedTrial) -> Extracted:
        """Scale the plug-in's output from rest to the calibration's peak."""
        return Extracted(normalise(trial.features["muscles"], self.state["levels"]))

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form from the plug-in's own, with the same signals and scaling as offline."""
        method = self._restored_method()
        with running(method, "stream"):
            step = method.stream()
        if not callable(step):
            cause = f"{self._kind.__name__}.stream gave a {type(step).__name__}"
            raise PluginError(cause, "Return a function that takes one frame.")
        in_volts = np.outer([0, 1], np.ones(self.layout.size))  # a baseline of 0 and a peak of 1 scale nothing
        image = ImageStream(self.layout, self.emg_settings, smoothing, in_volts)
        return _PluginStream(self._kind.__name__, step, image, self.state["levels"])

    def _restored_method(self) -> EnvelopeMethod:
        """Make a new instance, as after loading. So what was kept outside `state` shows at once."""
        method = self._kind(self.garment, self.settings)
        method.state = self.stored("plugin.")
        return method

    def _predicted(self, trial: GarmentTrial) -> TimeSeries:
        """Run the plug-in on one trial, and check what it gives."""
        method = self._restored_method()
        with running(method, "predict"):
            found = method.predict(trial)
        if not (isinstance(found, TimeSeries) and found.data.ndim == 2 and found.channels):
            raise self._fault(f"a {type(found).__name__}", "Return a TimeSeries of (time, muscle).")
        expected = self.muscles or list(dict.fromkeys(found.channels))
        if list(found.channels) != expected:
            raise self._fault(f"the channels {found.channels}", "Name each muscle once, and the same in every trial.")
        if all(name.isdigit() for name in found.channels):
            raise self._fault("channels that are named for electrodes", "Name each for its muscle, such as TA.")
        if np.nansum(found.data.clip(max=0)) < -_NEGATIVE_SHARE * np.nansum(np.abs(found.data)):
            raise self._fault("values that swing around zero", "Rectify and smooth them.")
        if max(abs(found.start_s - trial.envelopes.start_s), abs(found.end_s - trial.envelopes.end_s)) > _LOST_S:
            given = f"{found.start_s:g} to {found.end_s:g} s"
            wanted = f"{trial.envelopes.start_s:g} to {trial.envelopes.end_s:g} s"
            raise self._fault(f"{given} for a trial of {wanted}", "Keep the trial's `start_s`, and set `rate_hz`.")
        return found.resample(ENVELOPE_RATE_HZ)

    def _fault(self, what: str, remedy: str) -> PluginError:
        return PluginError(f"{self._kind.__name__}.predict gave {what}", remedy)


class _PluginStream(EnvelopeStream):
    """The causal form of a plug-in, whose `step` turns one frame into one value per muscle."""

    def __init__(
        self, name: str, step: Callable[[GarmentFrame], np.ndarray], image: ImageStream, levels: np.ndarray
    ) -> None:
        self._name, self._step, self._image = name, step, image
        self._baseline, self._peak = levels

    def rewire(self, channels: Channels) -> None:
        """Rebuild the image without the bad electrodes."""
        self._image.rewire(channels)

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return what the plug-in makes of the frame, scaled from rest to the calibration's peak."""
        signals = clean @ self._image.wiring
        found = self._step(GarmentFrame(signals, self._image(signals), self._image.unusable.copy()))
        if np.shape(found) != self._baseline.shape:
            cause = f"the stream of {self._name} gave the shape {np.shape(found)}"
            raise PluginError(cause, f"Return one value for each of its {len(self._baseline)} muscles.")
        return np.maximum((found - self._baseline) / (self._peak - self._baseline), 0)
