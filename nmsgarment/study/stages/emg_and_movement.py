"""A trial's EMG checked against its movement, and the estimate that allows for what is found. Any method has it."""

from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.assessment import levels, timing
from nmsgarment.assessment.levels import Level
from nmsgarment.assessment.pattern import Expected
from nmsgarment.monitor.withholding import WIDER, withheld
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import closed, spans, spans_s
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.torque import estimation, pieces
from nmsgarment.torque.base import TorqueEstimate, TorqueMethod

_FINDING = "If this person's gait has really changed, as it may in a patient, this is a finding and no fault."
_STRIDE_S, _SHORT_STRIDE_S = 1.5, 1.0
_HALF_A_STRIDE_S = 0.3  # at the least
_BEYOND_THE_STAND_IN = 1.3  # the band's widening over the difference from the stand-in, which has an error of its own


@dataclass(frozen=True)
class _Found:
    """The envelopes that may be used, the mask of those among them that are doubtful, and the notes."""

    envelopes: TimeSeries
    doubtful: np.ndarray
    notes: list[Note]


def estimate(method: TorqueMethod, inputs: TorqueInputs, faults: TimeSeries | None) -> TorqueEstimate:
    """Estimate a trial, without the envelopes that the movement shows to be faulty.

    Where envelopes are doubtful and kept, the band takes in the torque that the calibration's own EMG would give.
    `faults` marks those that the monitor of the raw EMG has kept.
    """
    pattern, signals = estimation.pattern_of(method), method.signals
    measured = inputs.envelopes.select(signals)
    doubtful = faults.select(signals).data if faults else np.zeros(measured.data.shape, bool)
    stand_in, notes = np.zeros(measured.data.shape), []
    if pattern:
        expected = pattern.of_trial(inputs.leg, measured)
        as_read = estimation.without_noise_floor(method, inputs)[0].envelopes.select(signals)
        found = _checked(replace(as_read, data=np.where(doubtful, np.nan, as_read.data)), expected)
        is_withheld = np.isnan(found.envelopes.data) & ~doubtful
        measured = replace(measured, data=np.where(is_withheld, np.nan, measured.data))
        inputs = _with_envelopes(inputs, measured)
        doubtful, stand_in, notes = doubtful | found.doubtful, np.nan_to_num(expected.envelopes), found.notes

    own = pieces.predict(method, inputs)
    own = replace(own, notes=(*notes, *own.notes))
    if not (doubtful.any() and own.torque_margin):
        return own
    usual = replace(measured, data=np.where(doubtful & np.isfinite(measured.data), stand_in, measured.data))
    apart_nm = np.nan_to_num(pieces.predict(method, _with_envelopes(inputs, usual)).torque.data - own.torque.data)
    margin_nm = np.hypot(own.torque_margin.data, _BEYOND_THE_STAND_IN * apart_nm)
    return replace(own, torque_margin=replace(own.torque_margin, data=margin_nm))


def _with_envelopes(inputs: TorqueInputs, changed: TimeSeries) -> TorqueInputs:
    """Put these envelopes in place of the inputs' own of the same names."""
    data = inputs.envelopes.data.copy()
    data[:, [inputs.envelopes.channels.index(name) for name in changed.channels]] = changed.data
    return replace(inputs, envelopes=replace(inputs.envelopes, data=data))


def _checked(envelopes: TimeSeries, expected: Expected) -> _Found:
    """Check the timing, and then the levels of whatever has the right timing."""
    windows = timing.windows(envelopes.data, expected)
    by_clock, on_clock = _on_clock(envelopes, windows)
    by_names, on_names = _on_names(envelopes, windows)
    explained = by_clock[:, None] | by_names

    found = levels.of_trial(np.where(explained, np.nan, envelopes.data), expected)
    usable = np.isfinite(expected.apart)
    faults, changed = np.zeros_like(found), np.zeros(found.shape, bool)
    for column, own in enumerate(found.T):
        faulty = closed(own >= Level.SILENT, _STRIDE_S * envelopes.rate_hz)
        # A strong burst is no fault unless the trial also shows that muscle's burst as it should be.
        if own.max() == Level.LOUD and (usable & ~faulty).sum() < _SHORT_STRIDE_S * envelopes.rate_hz:
            faulty[:] = False
        faults[faulty, column] = own.max()
        # The long window finds a fault too, from before it begins.
        changed[:, column] = (own > 0) & ~(faulty.any() | np.isnan(envelopes.data[:, column]))
    sound, kept, on_faults = withheld(envelopes, faults, levels.WORDS, usable, f"Check its electrodes. {_FINDING}")
    on_changes = [
        _note("emg-unusual", f"The EMG of {name} {levels.WORDS[own[mask].max()]}", envelopes, mask, (name,), "its gain")
        for name, own, mask in zip(envelopes.channels, found.T, changed.T, strict=True)
        if mask.any()
    ]
    return _Found(sound, explained | kept | changed, [*on_clock, *on_names, *on_faults, *on_changes])


def _on_clock(envelopes: TimeSeries, windows: list[timing.Window]) -> tuple[np.ndarray, list[Note]]:
    """Return the mask of the frames in which the EMG is offset from the movement, and a note on that."""
    offset = [window for window in windows if window.is_offset]
    frames = np.zeros(len(envelopes), bool)
    for window in offset:
        frames[window.frames] = True
    if not offset:
        return frames, []
    times_s, drift = spans_s(envelopes, frames), timing.drift(windows)
    if drift:
        message = (
            f"The EMG's clock drifts by about {1e6 * drift:+.0f} parts per million, and the EMG is "
            f"{_late_or_early(offset[-1].lag_s)} for the movement by the end. {WIDER}"
        )
        remedy = "Record a trigger at the start and the end and name it in [sync], or state the true `rate_hz`."
        return frames, [Note("emg-drift", message, remedy, spans_s=times_s)]
    lag_s = float(np.percentile([window.lag_s for window in offset], 50, method="nearest"))
    message = f"The EMG is {_late_or_early(lag_s)} for the movement, from {spans(envelopes, frames)}."
    if abs(lag_s) > _HALF_A_STRIDE_S:
        message += " That is about half a stride, so it may be the other leg's."
    remedy = "Check its leg, and its clock or the trial's `offset_s`. The offset may be larger by whole strides."
    return frames, [Note("emg-latency", f"{message} {WIDER}", remedy, spans_s=times_s)]


def _on_names(envelopes: TimeSeries, windows: list[timing.Window]) -> tuple[np.ndarray, list[Note]]:
    """Return the mask (time, signal) of the envelopes that are active at the wrong times, and notes on them.

    Synergists look alike, so a window may take one for another. Each signal keeps what most of its windows say.
    """
    votes: dict[int, list[timing.Window]] = {}
    for window in windows:
        for signal in window.looks_like:
            votes.setdefault(signal, []).append(window)
    wrong = np.zeros(envelopes.data.shape, bool)
    groups: dict[frozenset[int], None] = {}
    most = max(map(len, votes.values()), default=0)
    for signal, own in votes.items():
        if len(own) >= most / 2:
            for window in own:
                wrong[window.frames, signal] = True
            groups[frozenset([signal, int(np.bincount([window.looks_like[signal] for window in own]).argmax())])] = None
    notes = []
    for group in groups:
        columns = sorted(group)
        names, frames = tuple(envelopes.channels[column] for column in columns), wrong[:, columns].max(axis=1)
        if len(names) == 1:
            what = f"The EMG of {names[0]} is active at other times of the stride than in calibration"
            notes.append(_note("emg-unusual", what, envelopes, frames, names, "its channel and its leg"))
        else:
            what = f"The channels of {' and '.join(names)} seem swapped, as each is active when the other should be"
            notes.append(_note("emg-swapped", what, envelopes, frames, names, "their cables and their names"))
    return wrong, notes


def _note(code: str, what: str, clock: TimeSeries, frames: np.ndarray, names: tuple[str, ...], check: str) -> Note:
    message = f"{what}, from {spans(clock, frames)}. {WIDER}"
    return Note(code, message, f"Check {check}. {_FINDING}", signals=names, spans_s=spans_s(clock, frames))


def _late_or_early(lag_s: float) -> str:
    return f"{1000 * abs(lag_s):.0f} ms {'late' if lag_s > 0 else 'early'}"
