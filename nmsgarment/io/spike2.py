"""Spike2's MATLAB export, in which each channel is a struct with its own clock and unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io.recording import Event, Recording, distinct
from nmsgarment.io.units import analog_series


def waveforms(variables: Mapping[str, Any]) -> list[str]:
    """Name the structs that are waveform channels. There are none in any other MATLAB file."""
    structs = [name.removesuffix(".values") for name in variables if name.endswith(".values")]
    return [struct for struct in structs if f"{struct}.interval" in variables]


def recording(variables: Mapping[str, Any]) -> Recording:
    """Make a recording of the waveforms, with one stream for each clock, and of the event channels."""
    structs = [struct for struct in waveforms(variables) if _numbers(variables, struct, "values").size > 1]
    if not structs:
        raise InputError("its Spike2 channels hold no samples", "Export the waveforms again.")
    titles = distinct(_text(variables, struct, "title") or struct for struct in structs)

    by_clock: dict[tuple[float, int], list[tuple[str, str]]] = {}
    for struct, title in zip(structs, titles, strict=True):
        interval_s = _numbers(variables, struct, "interval")
        if interval_s.size != 1 or not 0 < interval_s[0] < np.inf:
            raise InputError(f"the channel '{title}' has no valid `interval`", "Export it from Spike2 again.")
        # The channels are sampled in turn, so those of one clock start within one interval of each other.
        first_sample = int(_start_s(variables, struct) // interval_s[0])
        by_clock.setdefault((interval_s[0], first_sample), []).append((struct, title))

    streams = []
    for (step_s, _), members in by_clock.items():
        columns = [_numbers(variables, struct, "values") for struct, _ in members]
        samples = max(map(len, columns))
        if samples - min(map(len, columns)) == 1:  # the recording stopped in the middle of a turn
            samples -= 1
        values = np.full((samples, len(columns)), np.nan)
        for index, column in enumerate(columns):
            values[: len(column), index] = column[:samples]
        units = [_text(variables, struct, "units") for struct, _ in members]
        start_s = min(_start_s(variables, struct) for struct, _ in members)
        streams.append(analog_series(values, [title for _, title in members], units, 1 / step_s, start_s))
    return Recording.of_streams(streams, events=_events(variables))


def _events(variables: Mapping[str, Any]) -> tuple[Event, ...]:
    """Return the times of the channels that have no waveform, such as triggers, each labelled by its channel."""
    events = []
    for name in variables:
        struct = name.removesuffix(".times")
        if struct != name and f"{struct}.values" not in variables:
            label = _text(variables, struct, "title") or struct
            events += [Event(time_s, label) for time_s in _numbers(variables, struct, "times").tolist()]
    return tuple(sorted(events, key=lambda event: event.time_s))


def _start_s(variables: Mapping[str, Any], struct: str) -> float:
    start_s = _numbers(variables, struct, "start")
    return float(start_s[0]) if start_s.size and np.isfinite(start_s[0]) else 0.0


def _numbers(variables: Mapping[str, Any], struct: str, field: str) -> np.ndarray:
    value = variables.get(f"{struct}.{field}")
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    return np.ravel(value).astype(float) if is_numeric else np.empty(0)  # type: ignore[arg-type]


def _text(variables: Mapping[str, Any], struct: str, field: str) -> str:
    value = variables.get(f"{struct}.{field}")
    return str(value[0]).strip() if isinstance(value, list) and value else ""
