"""How a trial names the channels of a dynamometer, a goniometer or an ultrasound tracker."""

from collections.abc import Iterable
from typing import Any

from pydantic import field_validator, model_validator

from nmsgarment.errors import suggest
from nmsgarment.runtime.settings import Settings
from nmsgarment.skeleton.coordinates import directions

PELVIS_TILT = "pelvis_tilt"  # which a pose may give too, for a subject who lies or leans


class Column(Settings):
    """One channel, and the factor that it is multiplied by. A name alone stands for a factor of 1."""

    channel: str
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_a_name(cls, given: Any) -> Any:
        return {"channel": given} if isinstance(given, str) else given

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("a `scale` of 0 erases the channel. Leave out what was not measured.")
        return scale


class AngleColumn(Column):
    """A channel with an angle. `offset_deg` is added after the `scale`."""

    offset_deg: float = 0.0


def check_directions(key: str, names: Iterable[str], also: Iterable[str] = ()) -> None:
    """Refuse a name under `key` that is no anatomical direction and not in `also`, and a joint that is named twice."""
    known = directions() | {name: (name, 1) for name in also}
    name_of: dict[str, str] = {}
    for name in names:
        if name not in known:
            raise ValueError(f"{key} cannot have '{name}'. {suggest(name, known)}")
        stem, _ = known[name]
        if stem in name_of:
            raise ValueError(f"{key} give one joint twice, as {name_of[stem]} and {name}. Remove one.")
        name_of[stem] = name
