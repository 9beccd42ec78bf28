"""Which channel of an amplifier is which electrode, as far as the channels' names tell."""

import re

from nmsgarment.signals import TimeSeries

# What a TMSi SAGA records beside the electrodes. Its reference, bipolar and auxiliary inputs are in volts too.
_NO_ELECTRODE = re.compile(
    r"c?ref|triggers?|status|counter|saw|(cycl|bip|aux|digi)(?![a-z]).*|[xyz].?axis|.*(?<![a-z])imp(edance)?(?![a-z]).*"
)
_PLACE, _UNIPOLAR = re.compile(r"r(\d+)[ _-]?c(\d+)"), re.compile(r"uni[ _-]?(\d+)")
_LEAST_SHARE = 0.6  # of the electrodes; fewer are another grid


def by_names(analog: TimeSeries, rows: int, columns: int) -> list[str | None]:
    """The channel of each electrode, or None for one that was disabled. Of another length if they do not fit."""
    size, units = rows * columns, dict(zip(analog.channels, analog.units, strict=True))
    names = [name for name in analog.channels if not _NO_ELECTRODE.fullmatch(name.strip().lower())]
    signals = [name for name in names if units[name] == "V"] or [name for name in names if not units[name]]
    places = {(int(m[2]), int(m[1])): name for name in signals if (m := _PLACE.fullmatch(name.strip().lower()))}
    numbers = {int(m[1]): name for name in signals if (m := _UNIPOLAR.fullmatch(name.strip().lower()))}
    if len(places) > _LEAST_SHARE * size:
        fit = all(1 <= column <= columns and 1 <= row <= rows for column, row in places)
        return [places.get((c + 1, r + 1)) for c in range(columns) for r in range(rows)] if fit else []
    if len(numbers) > _LEAST_SHARE * size and min(numbers) >= 1 and max(numbers) <= size:
        return [numbers.get(number + 1) for number in range(size)]
    return list(names if len(names) == size else signals)
