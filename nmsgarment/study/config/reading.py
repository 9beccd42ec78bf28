"""From a study file and a caller's settings to its checked tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError, concerning
from nmsgarment.io.toml import read_toml
from nmsgarment.runtime.settings import validated
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import StudyFile

BLANK = "FILL IN"  # what `init` could not find out
BOTH = "both"  # as a side


def read_study(path: Path, settings: Mapping[str, Any], side: str | None = None) -> StudyFile:
    """Read a study file and check its tables. `settings` take precedence over the file's.

    Of a study of both legs, `side` picks one.
    """
    legs = read_legs(path, settings)
    if len(legs) == 1:
        return next(iter(legs.values()))
    if side not in legs:
        raise needs_one_leg(path)
    return legs[side]


def read_legs(path: Path, settings: Mapping[str, Any]) -> dict[str, StudyFile]:
    """Read a study file as `legs_of` does. `settings` take precedence over the file's."""
    with concerning(path):
        table = _merged(read_toml(path), settings)
        blanks = list(_blanks(table, ""))
        if blanks:
            raise InputError(f'it still has "{BLANK}" for {", ".join(blanks)}', "Fill that in; the comments say how.")
        return checked(legs_of(table))


def default_name(path: Path) -> str:
    """Name a study after its file, or after its folder if the file is study.toml."""
    return path.parent.resolve().name if path.stem.lower() == "study" else path.stem


def legs_of(table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the tables of each leg under study, by side. A study of EMG alone has the side "".

    The tables `right` and `left`, of the study or of a trial, hold what differs between the legs.
    """
    side = _entry(_entry(table, "subject"), "side")
    side = side.strip().lower() if isinstance(side, str) else ""
    if side != BOTH:
        return {side: _of_leg(table, side) if side in SIDES else dict(table)}
    return {leg: _merged(_of_leg(table, leg), {"subject": {"side": leg, "both_legs": True}}) for leg in SIDES}


def checked(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, StudyFile]:
    """Check each leg's tables. Refuse two legs that would read the same EMG."""
    legs = {}
    for side, table in tables.items():
        with on_leg(side if len(tables) > 1 else ""):
            legs[side] = validated(StudyFile, table)
    if len(legs) > 1:
        right, left = (_emg_channels(config) for config in legs.values())
        for _, channel in sorted(right & left):
            remedy = "Give each leg its own, in [right.bipolar] and [left.bipolar], or in a trial's `right` and `left`."
            raise InputError(f"both legs would read {channel}", remedy)
    return legs


def needs_one_leg(path: Path) -> InputError:
    """Make the error for a step that takes one leg, and was given a study of both."""
    remedy = 'Set `side` to "right" or "left" for this step. In Python, use study.legs["right"].'
    return InputError("the study has both legs, and this takes one", remedy, path)


@contextmanager
def on_leg(side: str) -> Iterator[None]:
    """Name the leg in any error, unless `side` is empty."""
    try:
        yield
    except InputError as error:
        if side:
            error.cause = f"for the {side} leg, {error.cause}"
        raise


def _of_leg(table: Mapping[str, Any], side: str) -> dict[str, Any]:
    """Lay that side's table over the rest, in the study and in each of its trials."""
    own = _entry(table, side)
    if own is not None and not isinstance(own, Mapping):
        raise InputError(f"`{side}` is no table", f"Write [{side}.bipolar], or in a trial {side} = {{ plates = [1] }}.")
    shared = {key: value for key, value in table.items() if str(key).lower() not in SIDES}
    for key, trials in shared.items():
        if str(key).lower() == "trial" and isinstance(trials, Sequence) and not isinstance(trials, str):
            shared[key] = [_of_leg(trial, side) if isinstance(trial, Mapping) else trial for trial in trials]
    return _merged(shared, own or {})


def _entry(table: Any, key: str) -> Any:
    """Look up a key in any letter case. Return None if there is no such key, or no table."""
    items = table.items() if isinstance(table, Mapping) else ()
    return next((value for name, value in items if str(name).lower() == key), None)


def _emg_channels(config: StudyFile) -> set[tuple[str, str]]:
    """Return each file and channel that a leg's EMG is read from, the channel as a message names it."""
    found = set()
    for entry in config.trial:
        for file in entry.files_of(BIPOLAR):
            found |= {(file, f"the channel '{channel}' of {file}") for channel in config.bipolar.values()}
        for name, file in entry.garment.items():
            found.add((f"{file} {config.garment[name].channels}", f"the garment in {file}"))
    return found


def _blanks(value: Any, place: str) -> Iterator[str]:
    """Yield the place of each key or value that is still `BLANK`. `place` names where `value` is in the file."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if str(key).startswith(BLANK):
                yield f"the label of {inner}"
            yield from _blanks(inner, f"{place}.{key}".lstrip("."))
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _blanks(item, f"{place} {number}")
    elif value == BLANK:
        yield place


def _merged(table: Any, over: Any) -> Any:
    """Lay the values of `over` on those of `table`, at every depth. The table's keys may be in any letter case."""
    if not (isinstance(table, Mapping) and isinstance(over, Mapping)):
        return over
    merged = dict(table)
    for key, value in over.items():
        written = next((name for name in table if name.lower() == key), key)
        merged[written] = _merged(table.get(written, {}), value)
    return merged
