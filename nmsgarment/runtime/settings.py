"""Base classes for everything that a study file can set."""

import re
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from nmsgarment.errors import InputError, PluginError, suggest
from nmsgarment.runtime import assets

Table = TypeVar("Table", bound=BaseModel)


class Settings(BaseModel):
    """The base of a method's table in the study file, `[methods.NAME]`.

    It is an immutable pydantic model that refuses an unknown key with the nearest valid one. Give each field a name
    in lower case, a type that TOML and JSON can hold, and a default.

    Examples
    --------
    >>> class Smoothing(nmsgarment.Settings):
    ...     window_s: float = 0.1
    >>> Smoothing(window_s=0.2).window_s
    0.2
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        return cls.spelt(given) if isinstance(given, dict) else given

    @classmethod
    def spelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Return the table with its keys, and words out of a fixed choice, in lower case. Refuse an unknown key."""
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        found = {}
        for written, value in given.items():
            key = written.lower()
            if key not in fields:
                raise ValueError(f"unknown key '{written}'. {suggest(written, fields)}")
            if key in found:
                raise ValueError(f"'{key}' is there twice, in other letter case. Spell it in one way.")
            is_choice = isinstance(value, str) and (key == "preset" or "Literal" in str(fields[key].annotation))
            found[key] = value.strip().lower() if is_choice else value
        return found


class PresetSettings(Settings):
    """A table whose missing keys come from a preset in models/."""

    method: ClassVar[str]
    tables: ClassVar[tuple[str, ...]] = ()  # inner tables that are filled key by key too
    preset: str = "default"

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or (given.keys() >= cls.model_fields.keys() and not cls.tables):  # as saved
            return given
        given = cls.spelt(given)
        preset = assets.preset(cls.method, str(given.get("preset", "default")))
        filled = preset | given
        for key in cls.tables:
            if isinstance(given.get(key), dict):
                filled[key] = preset[key] | {name.lower(): value for name, value in given[key].items()}
        return filled


def validated(kind: type[Table], table: Any) -> Table:
    """Make settings of that `kind` from a table, or raise an `InputError` for the first fault in it."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise _explain(error.errors()[0]) from None


def _explain(fault: Any) -> InputError:
    """Turn one of pydantic's errors into a cause and a remedy that name the place in the study file."""
    parts = [part for part in fault["loc"] if not re.match(r"literal\[|constrained-|str$", str(part))]
    place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    where = f"in {place}, " if place else ""
    raised = fault.get("ctx", {}).get("error")
    if isinstance(raised, PluginError):
        return raised
    if fault["type"] == "value_error":  # ours, in the form "cause. Remedy."
        cause, _, remedy = str(fault["ctx"]["error"]).partition(". ")
        return InputError(where + cause, remedy)
    if fault["type"] == "missing":
        return InputError(f"{place} is missing", "Add it.")
    return InputError(f"{place} cannot be {fault['input']!r}", fault["msg"].replace("Input", "It") + ".")


def from_preset() -> Any:
    """Return the default for a field whose table comes from its preset."""
    return Field(default_factory=dict, validate_default=True)
