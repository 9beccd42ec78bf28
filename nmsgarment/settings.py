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
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(key, cls.model_fields)}")
        return given


class PresetSettings(Settings):
    """A table whose missing keys come from a preset in models/."""

    method: ClassVar[str]
    preset: str = "default"

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return assets.preset(cls.method, str(given.get("preset", "default"))) | given
