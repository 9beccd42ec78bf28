"""Base classes for everything that a study file can set."""

from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from nmsgarment import assets
from nmsgarment.errors import suggest


class Settings(BaseModel):
    """An immutable table that refuses an unknown key with the nearest valid one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        valid = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in valid:
                raise ValueError(f"unknown key '{key}'. {suggest(key, valid)}")
        return given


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
        preset = assets.preset(cls.method, str(given.get("preset", "default")))
        partial = [key for key in cls.tables if isinstance(given.get(key), dict)]
        return preset | given | {key: preset[key] | given[key] for key in partial}
