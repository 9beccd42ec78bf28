"""What `inspect` prints."""

import json
import textwrap
from dataclasses import asdict

from nmsgarment.io import Recording


def describe(recording: Recording, *, as_json: bool) -> str:
    if as_json:
        streams = [
            {
                "kind": kind,
                "rate_hz": float(series.rate_hz),
                "samples": len(series),
                "channels": series.channels,
                "units": series.units,
                "start_s": series.start_s,
            }
            for kind, series in recording.streams
        ]
        events = [asdict(event) for event in recording.events]
        return json.dumps({"streams": streams, "events": events, "notes": recording.notes}, indent=1)
    lines = []
    for kind, series in recording.streams:
        units = ", ".join(unit or "no unit" for unit in dict.fromkeys(series.units))
        lines.append(
            f"{kind}: {len(series.channels)} channels ({units}), {len(series)} samples at {series.rate_hz:g} Hz, "
            f"{series.start_s:g} to {series.end_s:g} s"
        )
        lines += textwrap.wrap(", ".join(series.channels), 100, initial_indent="  ", subsequent_indent="  ")
    lines += [f"event at {e.time_s:.3f} s: {f'{e.context} {e.label}'.strip()}" for e in recording.events]
    return "\n".join([*lines, *(f"Note: {note}" for note in recording.notes)])
