"""From a study file and a caller's settings to its checked tables."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError, concerning
from nmsgarment.io.toml import read_toml
from nmsgarment.runtime.settings import validated
from nmsgarment.study.config.schema import StudyFile

BLANK = "FILL IN"  # what `init` could not find out


def read_study(path: Path, settings: Mapping[str, Any]) -> StudyFile:
    """Read a study file and check its tables. `settings` take precedence over the file's."""
    with concerning(path):
        table = _merged(read_toml(path), settings)
        blanks = list(_blanks(table, ""))
        if blanks:
            raise InputError(f'it still has "{BLANK}" for {", ".join(blanks)}', "Fill that in; the comments say how.")
        return validated(StudyFile, table)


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
    if not (isinstance(table, dict) and isinstance(over, Mapping)):
        return over
    merged = dict(table)
    for key, value in over.items():
        written = next((name for name in table if name.lower() == key), key)
        merged[written] = _merged(table.get(written, {}), value)
    return merged
