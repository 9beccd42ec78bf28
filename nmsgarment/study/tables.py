"""TOML files and tables of settings, with errors that say where and what."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from nmsgarment.errors import InputError
from nmsgarment.io.text import decode, lines_of

Table = TypeVar("Table", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(lines_of(decode(path.read_bytes()))))
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", "Give the path of a TOML file.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not valid TOML: {error}", "Correct that line; write paths with /.") from None


def validated(kind: type[Table], table: Any) -> Table:
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise _explain(error.errors()[0]) from None


def _explain(fault: Any) -> InputError:
    parts = [part for part in fault["loc"] if not re.match(r"literal\[|constrained-|str$", str(part))]
    place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    where = f"in {place}, " if place else ""
    if fault["type"] == "value_error":  # ours, in the form "cause. Remedy."
        cause, _, remedy = str(fault["ctx"]["error"]).partition(". ")
        return InputError(where + cause, remedy)
    if fault["type"] == "missing":
        return InputError(f"{place} is missing", "Add it.")
    return InputError(f"{place} cannot be {fault['input']!r}", fault["msg"].replace("Input", "It") + ".")
