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


def describe(recording: Recording, garment: Garment | None, *, as_json: bool) -> str:
    emg, layout = _emg(recording, garment)
    emg_settings = EmgSettings.model_validate({})
    with np.errstate(all="ignore"):  # a damaged sample may overflow
        quality = inspection.channel_quality(emg, layout, emg_settings) if emg and emg.channels else []
    if as_json:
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
        listed = {name: [*map(asdict, items)] for name, items in (("events", recording.events), ("quality", quality))}
        return json.dumps({"streams": streams, **listed, "notes": recording.notes}, indent=1)
    lines = []
    for kind, series in recording.streams:
        units = ", ".join(unit or "no unit" for unit in dict.fromkeys(series.units))
        lines.append(
            f"{kind}: {len(series.channels)} channels ({units}), {_recorded(kind, series)} samples at "
            f"{series.rate_hz:g} Hz, {series.start_s:g} to {series.end_s:g} s"
        )
        lines += textwrap.wrap(", ".join(series.channels), 100, initial_indent="  ", subsequent_indent="  ")
    lines += [f"event at {e.time_s:.3f} s: {f'{e.context} {e.label}'.strip()}" for e in recording.events[:_MOST_EVENTS]]
    lines += [f"and {more} more events"] if (more := len(recording.events) - _MOST_EVENTS) > 0 else []
    if emg and quality:
        unit, factor = ("µV", 1e6) if set(emg.units) == {"V"} else ("the file's unit", 1.0)
        lines += _grid(quality, layout, emg_settings, unit, factor) if layout else _table(quality, unit, factor)
    text = "\n".join([*lines, *(f"Note: {note}" for note in recording.notes)])
    return "".join(sign if sign.isprintable() or sign == "\n" else "?" for sign in text)  # no name steers the terminal


def _recorded(kind: str, series: TimeSeries) -> int:
    """A pause in a stream is no sample. A hidden marker is."""
    return int(np.isfinite(series.data).any(axis=1).sum()) if kind == "analog" else len(series)


def _emg(recording: Recording, garment: Garment | None) -> tuple[TimeSeries | None, Layout | None]:
    """Without a layout, 64 electrodes count as a garment."""
    analog = recording.analog
    if not analog or analog.rate_hz < inspection.SLOWEST_HZ or len(analog) < inspection.SHORTEST_S * analog.rate_hz:
        return None, None
    analog = analog.crop(analog.start_s, analog.start_s + 61)
    if garment:
        return garment.electrodes(analog), garment.layout
    with suppress(InputError):
        guessed = Garment.guessed(analog)
        return guessed.electrodes(analog), guessed.layout
    units = dict(zip(analog.channels, analog.units, strict=True))
    names = [name for name in units if units[name] == "V"] or [name for name in units if not units[name]]
    return analog.select([name for name in names if name not in recording.plate_channels]), None


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def _grid(
    quality: list[inspection.ChannelQuality], layout: Layout, emg_settings: EmgSettings, unit: str, factor: float
) -> list[str]:
    cells = [
        f"{_short(factor * electrode.rms)}{'!' if electrode.fault else '?' if electrode.warning else ' '}"
        for electrode in quality
    ]
    lines = [f"Each electrode's RMS in {unit}, with the proximal row on top. ! is bad, and ? is doubtful."]
    lines.append("  column" + "".join(f"{column:>7} " for column in range(1, layout.columns + 1)))
    for row, item in reversed(list(enumerate(layout.grid(np.array(cells)), 1))):
        lines.append(f"  row {row:<2}" + "".join(f"{cell:>8}" for cell in item))
    by_reason: dict[str, list[str]] = {}
    for item in quality:
        if reason := item.fault or item.warning:
            by_reason.setdefault(reason, []).append(item.channel)
    lines += [
        f"  {reason}: electrode{'s' * (len(numbers) > 1)} {', '.join(numbers)}" for reason, numbers in by_reason.items()
    ]
    bad = sum(bool(electrode.fault) for electrode in quality)
    enough = bad <= emg_settings.most_bad_share * layout.size
    advice = "That is few enough to go on." if enough else "That is too many: check the contact and the cables."
    return [*lines, f"{bad} of {layout.size} electrodes are bad. {advice}" if bad else "No electrode is bad."]


def _table(quality: list[inspection.ChannelQuality], unit: str, factor: float) -> list[str]:
    width = max(len(measured.channel) for measured in quality)
    lines = [f"Signal quality, in {unit}:", f"  {'':{width}} {'RMS':>9} {'at rest':>9} {'mains':>6}"]
    for measured in quality:
        numbers = (
            f"{_short(factor * measured.rms):>9} {_short(factor * measured.quiet_rms):>9} {measured.mains_share:6.0%}"
        )
        lines.append(f"  {measured.channel:{width}} {numbers}  {measured.fault or measured.warning}".rstrip())
    return lines
