"""What `inspect` prints."""

import json
import textwrap
from contextlib import suppress
from dataclasses import asdict

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment import inspection
from nmsgarment.garment.layout import Garment, Layout
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.io import Recording
from nmsgarment.signals import TimeSeries

_MOST_EVENTS = 20
_INSPECTED_S = 61  # of the EMG


def describe(recording: Recording, garment: Garment | None, *, as_json: bool) -> str:
    """Describe a recording's streams and events and the quality of its EMG, as text or as JSON."""
    emg, layout = _emg(recording, garment)
    emg_settings = EmgSettings.model_validate({})
    with np.errstate(all="ignore"):  # a damaged sample may overflow
        quality = inspection.channel_quality(emg, layout, emg_settings) if emg and emg.channels else []
    if as_json:
        return _json(recording, quality)
    lines = _stream_lines(recording) + _event_lines(recording)
    if emg and quality:
        unit, factor = ("µV", 1e6) if set(emg.units) == {"V"} else ("the file's unit", 1.0)
        lines += _grid(quality, layout, emg_settings, unit, factor) if layout else _table(quality, unit, factor)
    lines += [f"Note: {note}" for note in recording.notes]
    text = "\n".join(lines)
    return "".join(sign if sign.isprintable() or sign == "\n" else "?" for sign in text)  # no name steers the terminal


def _json(recording: Recording, quality: list[inspection.ChannelQuality]) -> str:
    streams = [
        {
            "kind": kind,
            "rate_hz": float(series.rate_hz),
            "samples": _recorded(kind, series),
            "channels": series.channels,
            "units": series.units,
            "start_s": series.start_s,
            "end_s": series.end_s,
        }
        for kind, series in recording.streams
    ]
    described = {
        "streams": streams,
        "events": [asdict(event) for event in recording.events],
        "quality": [asdict(channel) for channel in quality],
        "notes": recording.notes,
    }
    return json.dumps(described, indent=1)


def _stream_lines(recording: Recording) -> list[str]:
    lines = []
    for kind, series in recording.streams:
        units = ", ".join(unit or "no unit" for unit in dict.fromkeys(series.units))
        lines.append(
            f"{kind}: {len(series.channels)} channels ({units}), {_recorded(kind, series)} samples at "
            f"{series.rate_hz:g} Hz, {series.start_s:g} to {series.end_s:g} s"
        )
        lines += textwrap.wrap(", ".join(series.channels), 100, initial_indent="  ", subsequent_indent="  ")
    return lines


def _event_lines(recording: Recording) -> list[str]:
    lines = []
    for event in recording.events[:_MOST_EVENTS]:
        name = f"{event.context} {event.label}".strip()
        lines.append(f"event at {event.time_s:.3f} s: {name}")
    more = len(recording.events) - _MOST_EVENTS
    if more > 0:
        lines.append(f"and {more} more events")
    return lines


def _recorded(kind: str, series: TimeSeries) -> int:
    """Count a stream's samples. A pause in an analog stream does not count, but a frame with hidden markers does."""
    return int(np.isfinite(series.data).any(axis=1).sum()) if kind == "analog" else len(series)


def _emg(recording: Recording, garment: Garment | None) -> tuple[TimeSeries | None, Layout | None]:
    """Return the first minute of what may be EMG, and its layout if it is a garment's.

    Without a `garment`, 64 electrodes count as one. Otherwise the EMG is the channels in volts, or else with no unit.
    """
    analog = recording.analog
    if not analog or analog.rate_hz < inspection.SLOWEST_HZ or len(analog) < inspection.SHORTEST_S * analog.rate_hz:
        return None, None
    analog = analog.crop(analog.start_s, analog.start_s + _INSPECTED_S)
    if garment:
        return garment.electrodes(analog), garment.layout
    with suppress(InputError):
        guessed = Garment.guessed(analog)
        return guessed.electrodes(analog), guessed.layout
    units = dict(zip(analog.channels, analog.units, strict=True))
    names = [name for name in units if units[name] == "V"] or [name for name in units if not units[name]]
    return analog.select([name for name in names if name not in recording.plate_channels]), None


def _short(value: float) -> str:
    """Format a number in few characters, with at least three significant digits."""
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def _grid(
    quality: list[inspection.ChannelQuality], layout: Layout, emg_settings: EmgSettings, unit: str, factor: float
) -> list[str]:
    """Lay out each electrode's RMS as on the garment, and list the bad ones. `factor` turns an RMS into `unit`."""
    cells = [_short(factor * electrode.rms) + _mark(electrode) for electrode in quality]
    lines = [f"Each electrode's RMS in {unit}, with the proximal row on top. ! is bad, and ? is doubtful."]
    lines.append("  column" + "".join(f"{column:>7} " for column in range(1, layout.columns + 1)))
    for number, row in reversed(list(enumerate(layout.grid(np.array(cells)), 1))):
        lines.append(f"  row {number:<2}" + "".join(f"{cell:>8}" for cell in row))

    by_reason: dict[str, list[str]] = {}
    for electrode in quality:
        reason = electrode.fault or electrode.warning
        if reason:
            by_reason.setdefault(reason, []).append(electrode.channel)
    for reason, numbers in by_reason.items():
        noun = "electrodes" if len(numbers) > 1 else "electrode"
        lines.append(f"  {reason}: {noun} {', '.join(numbers)}")

    bad = sum(bool(electrode.fault) for electrode in quality)
    enough = bad <= emg_settings.most_bad_share * layout.size
    advice = "That is few enough to go on." if enough else "That is too many: check the contact and the cables."
    lines.append(f"{bad} of {layout.size} electrodes are bad. {advice}" if bad else "No electrode is bad.")
    return lines


def _mark(electrode: inspection.ChannelQuality) -> str:
    if electrode.fault:
        return "!"
    return "?" if electrode.warning else " "


def _table(quality: list[inspection.ChannelQuality], unit: str, factor: float) -> list[str]:
    """List each channel's quality, for EMG that is no garment's. `factor` turns an RMS into `unit`."""
    width = max(len(measured.channel) for measured in quality)
    lines = [f"Signal quality, in {unit}:", f"  {'':{width}} {'RMS':>9} {'at rest':>9} {'mains':>6}"]
    for measured in quality:
        numbers = (
            f"{_short(factor * measured.rms):>9} {_short(factor * measured.quiet_rms):>9} {measured.mains_share:6.0%}"
        )
        lines.append(f"  {measured.channel:{width}} {numbers}  {measured.fault or measured.warning}".rstrip())
    return lines
