"""The largest recordings that are read. They are well above real ones, and stop a damaged header early."""

from nmsgarment.errors import InputError
from nmsgarment.notes import Note

FILE_BYTES = 4e9
CHANNELS = 10_000
VALUES = 1e9  # two hours of 64 electrodes at 2048 Hz
DURATION_S = 86_400.0
RATE_HZ = 1e6


def check_size(samples: int, channels: int) -> None:
    """Refuse a recording with too many channels or values."""
    if channels > CHANNELS:
        raise InputError(f"it has {channels} channels, and the limit is {CHANNELS}", "Export those that you need.")
    if samples * channels > VALUES:
        raise InputError(
            f"it has {samples * channels:.2g} values, and the limit is {VALUES:.0e}", "Export it in parts."
        )


def check(samples: int, channels: int, rate_hz: float, start_s: float = 0.0) -> None:
    """Refuse a series that is empty, too large or too long, or whose rate or start cannot be true."""
    check_size(samples, channels)
    if not (0 < rate_hz <= RATE_HZ and abs(start_s) < 1e10):
        raise InputError(f"it states a rate of {rate_hz:g} Hz from {start_s:g} s", "Export it again.")
    if not samples:
        raise InputError("it holds no samples", "Export the whole recording.")
    lasts_s = (samples - 1) / rate_hz
    if lasts_s > DURATION_S:
        cause = f"it lasts {lasts_s / 3600:.3g} h at {rate_hz:g} Hz, and the limit is {DURATION_S / 3600:g} h"
        raise InputError(cause, "Check the unit of its times, or export it in parts.")


def cut_short(claim: str) -> InputError:
    """Return the error for a damaged file. `claim` is a clause that says what does not add up."""
    return InputError(f"it is cut short or damaged: {claim}", "Copy or export it again.")


def check_rows(announced: float, present: int, key: str) -> list[Note]:
    """Compare the header's count of rows, which it calls `key`, with the rows present. Refuse a file that is cut short.

    Two cases get only a note: some programs count one row too many, and some keep the count when they keep only every
    n-th row.
    """
    claim = f"its header announces {announced:.0f} rows, and {present} are there"
    thinned = False
    if present >= 500 and announced >= 3 * present:
        every = round(announced / present)
        thinned = -(-announced // every) == present  # rounded up
    if announced > present + 1 and not thinned:
        raise InputError(f"it is cut short: {claim}", f"Export it again. If you removed rows, correct {key}.")
    if announced > present:
        return [Note("row-count", f"The header announces {announced:.0f} rows; {present} are there.")]
    return []
