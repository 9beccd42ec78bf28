"""Which channel of an amplifier is which electrode, as far as the channels' names tell."""

import re

from nmsgarment.signals import TimeSeries

# What a TMSi SAGA records beside the electrodes. Its reference, bipolar and auxiliary inputs are in volts too.
_NO_ELECTRODE = re.compile(
    r"c?ref|triggers?|status|counter|saw|(cycl|bip|aux|digi)(?![a-z]).*|[xyz].?axis|.*(?<![a-z])imp(edance)?(?![a-z]).*"
)
_PLACE = re.compile(r"r(?P<row>\d+)[ _-]?c(?P<column>\d+)")
_UNIPOLAR = re.compile(r"uni[ _-]?(?P<number>\d+)")
_LEAST_SHARE = 0.6  # of the electrodes; fewer are another grid


def by_names(analog: TimeSeries, rows: int, columns: int) -> list[str | None]:
    """Return the channel of each electrode, or None for one that was disabled.

    If the channels do not fit the grid, the list's length is not the number of electrodes.
    """
    size = rows * columns
    units = dict(zip(analog.channels, analog.units, strict=True))
    names = [name for name in analog.channels if not _NO_ELECTRODE.fullmatch(name.strip().lower())]
    signals = [name for name in names if units[name] == "V"]
    if not signals:
        signals = [name for name in names if not units[name]]

    by_place: dict[tuple[int, int], str] = {}
    by_number: dict[int, str] = {}
    for name in signals:
        place = _PLACE.fullmatch(name.strip().lower())
        if place:
            by_place[int(place["column"]), int(place["row"])] = name
        unipolar = _UNIPOLAR.fullmatch(name.strip().lower())
        if unipolar:
            by_number[int(unipolar["number"])] = name

    if len(by_place) > _LEAST_SHARE * size:
        if not all(1 <= column <= columns and 1 <= row <= rows for column, row in by_place):
            return []
        return [by_place.get((column + 1, row + 1)) for column in range(columns) for row in range(rows)]
    if len(by_number) > _LEAST_SHARE * size and min(by_number) >= 1 and max(by_number) <= size:
        return [by_number.get(number + 1) for number in range(size)]
    return list(names if len(names) == size else signals)
