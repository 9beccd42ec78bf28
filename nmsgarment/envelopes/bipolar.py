"""Conventional bipolar EMG, one channel per muscle: raw, or as the envelopes that a lab has kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmsgarment.envelopes.base import Extracted, Extractor, TrialEmg
from nmsgarment.envelopes.streams import Channels, EnvelopeStream, Rectifier
from nmsgarment.errors import InputError
from nmsgarment.garment import dropouts, forms
from nmsgarment.garment.forms import Form
from nmsgarment.garment.normalisation import levels, normalise, settled
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.monitor import emg as monitor
from nmsgarment.monitor.withholding import withheld
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.filters import lowpass
from nmsgarment.signals.gaps import spans, spans_s

_LEAST_CONTRAST = 1.8  # of an envelope's peak over its baseline. Noise has about 1.5, and a muscle in gait over 4
_MOST_MVCS = 5.0  # a larger number is a percentage
_WORDS = {Form.RAW: "raw", Form.RECTIFIED: "rectified", Form.ENVELOPE: "envelopes"}


class Bipolar(Extractor):
    """The envelope method for bipolar channels. It filters them as far as their form needs, and scales them."""

    @property
    def form(self) -> Form:
        """Tell whether the calibration's EMG was raw, rectified or envelopes."""
        return Form(int(self.state["form"][0]))

    def fit(self, trials: Sequence[TrialEmg], *, seed: int) -> None:
        """Find the EMG's form, the lines of mains hum, and each channel's baseline and peak."""
        recordings = [emg.raw for emg in trials]
        form = Form.RAW if self.emg_settings.signal == "raw" else forms.usual(recordings)
        if self.emg_settings.signal == "envelope":
            form = Form.ENVELOPE
        self.state["form"] = np.array([form], np.int64)
        self.state["hum_lines_hz"] = self.emg_settings.hum_lines_hz(recordings) if form == Form.RAW else np.empty(0)
        envelopes = [self._envelope(emg, self._lost(emg)) for emg in trials]
        if form == Form.RAW:
            envelopes = self._fit_monitor(trials, envelopes)
        in_windows = [settled(series, emg.window_s) for series, emg in zip(envelopes, trials, strict=True)]
        self.state["levels"] = levels(in_windows, self.emg_settings)
        if self.emg_settings.fraction_of_mvc:
            if self.form == Form.RAW:
                raise InputError("`fraction_of_mvc` is for envelopes, but the EMG is raw", "Remove it from [emg].")
            _, peaks = self.state["levels"]
            full = 100.0 if np.nanmedian(peaks) > _MOST_MVCS / 2 else 1.0
            self.state["levels"] = np.outer([0, full], np.ones(len(trials[0].raw.channels)))

    def predict(self, emg: TrialEmg) -> Extracted:
        """Turn one trial's EMG into envelopes, with notes on dropouts, silent channels and the EMG's form."""
        lost = self._lost(emg)
        notes = self._on_dropouts(emg, lost)
        baseline, peak = self.state["levels"]
        idle = np.array(emg.raw.channels)[peak < _LEAST_CONTRAST * baseline].tolist()
        if idle:
            message = f"The EMG of {', '.join(idle)} looks like noise alone in calibration."
            notes.append(Note("emg-only-noise", message, "Drop it from [bipolar].", signals=tuple(idle)))
        if self.form == Form.ENVELOPE and self.emg_settings.signal == "auto":
            notes.append(Note("emg-form", "The EMG is envelopes already, so it is not filtered."))
        if self.form == Form.RECTIFIED:
            notes.append(Note("emg-form", "The EMG is rectified already, so it is only smoothed."))
        if self.emg_settings.fraction_of_mvc and peak[0] != 1:
            notes.append(Note("emg-form", "By their size the envelopes are percentages of an MVC, and so are read."))
        envelopes = normalise(self._envelope(emg, lost), self.state["levels"])
        return Extracted(envelopes, notes=notes, faults=self._faults(emg, lost, envelopes))

    def stream(self, smoothing: np.ndarray) -> EnvelopeStream:
        """Make the causal form, which takes raw EMG only."""
        if self.form != Form.RAW:
            raise InputError("this model was calibrated on envelopes", "Calibrate it on raw EMG, which `live` reads.")
        return _BipolarStream(Rectifier(smoothing, self.state["levels"]))

    @staticmethod
    def check(emg: TrialEmg) -> None:
        """Refuse a channel that is NaN or flat throughout the window.

        An MVC trial may leave out the muscles that it is not for, so it needs only one good channel.
        """
        inside = emg.raw.crop(*emg.window_s)
        faults = {}
        for muscle in inside.channels:
            seen = inside[muscle][np.isfinite(inside[muscle])]
            if not len(seen):
                faults[muscle] = "NaN"
            elif np.ptp(seen) == 0:
                faults[muscle] = "flat"
        allowed = len(inside.channels) - 1 if emg.is_mvc else 0
        if len(faults) > allowed:
            muscle, fault = next(iter(faults.items()))
            remedy = "Export the channel whole, choose a `window_s` where it is whole, or drop it from [bipolar]."
            with emg.blamed():
                raise InputError(f"the EMG of {muscle} is {fault}", remedy)

    @staticmethod
    def _on_dropouts(emg: TrialEmg, is_lost: np.ndarray) -> list[Note]:
        """Return one note for each group of muscles whose EMG is lost in the same way at the same times."""
        lost = replace(emg.raw, data=is_lost, unit="").crop(*emg.window_s)
        missing = replace(emg.raw, data=np.isnan(emg.raw.data)).crop(*emg.window_s)
        muscles_by_fault: dict[str, list[str]] = {}
        for muscle in lost.channels:
            if not lost[muscle].any():
                continue
            how = "NaN" if missing[muscle][lost[muscle]].all() else "flat"
            muscles_by_fault.setdefault(f"{how} from {spans(lost, lost[muscle])}", []).append(muscle)
        notes = []
        for fault, muscles in muscles_by_fault.items():
            labels = list(dict.fromkeys(emg.labels.get(muscle, muscle) for muscle in muscles))
            where = ""
            if labels != muscles and len(labels) < 4:
                noun = "channels" if len(labels) > 1 else "channel"
                where = f", in {noun} {' and '.join(labels)}"
            message = f"The EMG of {', '.join(muscles)} is {fault}{where}. Nothing is estimated there."
            notes.append(Note("emg-dropout", message, signals=tuple(muscles), spans_s=spans_s(lost, lost[muscles[0]])))
        return notes

    def _lost(self, emg: TrialEmg) -> np.ndarray:
        return dropouts.lost(emg.raw, is_raw=self.form != Form.ENVELOPE)

    def _blocks(self, emg: TrialEmg, lost: np.ndarray) -> TimeSeries:
        """Measure raw EMG for the monitor. A block with `lost` samples is unknown."""
        with emg.blamed():
            signals = self._bridged(emg, lost)
            blocks = monitor.measured(signals, self.emg_settings.clean(signals, self.state["hum_lines_hz"]))
        size = round(signals.rate_hz / blocks.rate_hz)
        blocks.data[lost[: len(blocks) * size].reshape(len(blocks), size, lost.shape[1]).any(axis=1)] = np.nan
        return blocks

    def _faults(self, emg: TrialEmg, lost: np.ndarray, envelopes: TimeSeries) -> np.ndarray:
        """Return each channel's fault on the clock of its `envelopes`. An MVC is too unlike a task to be judged."""
        if "seen" not in self.state or emg.is_mvc:
            return np.zeros(envelopes.data.shape, np.int8)
        return monitor.on_clock(monitor.faults_of(self._blocks(emg, lost), self.state["seen"]), envelopes)

    def _fit_monitor(self, trials: Sequence[TrialEmg], envelopes: Sequence[TimeSeries]) -> list[TimeSeries]:
        """Keep what the monitor sees in these trials. Return their envelopes without faults, which set no scale."""
        measured = [self._blocks(emg, self._lost(emg)) for emg in trials]
        efforts = [blocks for blocks, emg in zip(measured, trials, strict=True) if emg.is_mvc]
        tasks = [blocks for blocks, emg in zip(measured, trials, strict=True) if not emg.is_mvc]
        self.state["seen"] = monitor.usual(tasks or efforts, efforts)
        sound = []
        for emg, blocks, series in zip(trials, measured, envelopes, strict=True):
            if not emg.is_mvc:
                faults = monitor.on_clock(monitor.faults_of(blocks, self.state["seen"]), series)
                series, _, _ = withheld(series, faults, monitor.WORDS, np.ones(len(series), bool), "")
            sound.append(series)
        return sound

    @staticmethod
    def _bridged(emg: TrialEmg, lost: np.ndarray) -> TimeSeries:
        signals = dropouts.bridged(emg.raw, lost | ~np.isfinite(emg.raw.data))
        return replace(signals, data=np.nan_to_num(signals.data, posinf=0, neginf=0))

    def _envelope(self, emg: TrialEmg, lost: np.ndarray) -> TimeSeries:
        """Return the envelopes before scaling, with NaN in the `lost` samples and in flat channels."""
        self.check(emg)
        with emg.blamed():
            self._check_form(emg)
            signals = self._bridged(emg, lost)
            if self.form == Form.ENVELOPE:
                may_alias = signals.rate_hz > 2 * ENVELOPE_RATE_HZ  # a fast envelope may hold ripple
                smooth = lowpass(signals, 0.4 * ENVELOPE_RATE_HZ) if may_alias else signals
                envelope = smooth.resample(ENVELOPE_RATE_HZ)
            elif self.form == Form.RAW:
                envelope = self.emg_settings.envelope(self.emg_settings.clean(signals, self.state["hum_lines_hz"]))
            else:
                envelope = self.emg_settings.envelope(signals)
            is_flat = np.ptp(signals.data, axis=0) == 0
            return dropouts.blanked(envelope, signals, lost | is_flat)

    def _check_form(self, emg: TrialEmg) -> None:
        """Refuse raw EMG after a calibration on envelopes, and the reverse: the two have no scale in common."""
        if self.emg_settings.signal != "auto":
            return
        found = forms.forms(emg.raw)
        if len(found) > 1 and all((form == Form.RAW) != (self.form == Form.RAW) for form in found):
            raise InputError(
                f"its EMG is {_WORDS[found[0]]}, and that of the calibration {_WORDS[self.form]}",
                "Give all trials in one form. If they are, set `signal` in [emg].",
            )


class _BipolarStream(EnvelopeStream):
    def __init__(self, rectifier: Rectifier) -> None:
        self._rectifier = rectifier

    def rewire(self, channels: Channels) -> None:
        """Leave out the bad channels, for which no other can stand in."""
        self._rectifier.leave_out(channels.bad)

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return each channel's envelope."""
        return self._rectifier(clean)
