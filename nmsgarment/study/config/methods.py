"""The table [methods]: which methods a run uses, and the settings of each, plug-ins included."""

from collections.abc import Iterable
from typing import Any, Self

from pydantic import ConfigDict, Field, ValidationInfo, create_model, field_validator

from nmsgarment.angles.settings import AngleSettings
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.envelopes.knn import KnnSettings
from nmsgarment.envelopes.methods import ENVELOPE_PLUGINS, GARMENT_METHODS
from nmsgarment.envelopes.networks import CnnSettings, EdnSettings
from nmsgarment.envelopes.nnmf import NnmfSettings
from nmsgarment.errors import PluginError, suggest
from nmsgarment.population.fusion import FusedSettings
from nmsgarment.runtime.plugins import Plugins
from nmsgarment.runtime.settings import Settings, from_preset, validated
from nmsgarment.torque.assisted.method import AssistedSettings
from nmsgarment.torque.direct import DirectSettings
from nmsgarment.torque.hybrid import HybridSettings
from nmsgarment.torque.hybrid_zondag import HybridZondagSettings
from nmsgarment.torque.methods import METHODS, TORQUE_PLUGINS

AS_NAMED = "study"  # in place of a torque method: the one in the study file
BIPOLAR = "bipolar"  # the source beside the garments
NO_TORQUE = "none"
IF_A_PLUGIN = "If it is a plug-in, install or register that first."


class Methods(Settings):
    """The table [methods]. A plug-in's own table is an extra field."""

    model_config = ConfigDict(
        alias_generator=lambda name: name.replace("_", "-"), serialize_by_alias=True, extra="allow"
    )

    envelopes: str | None = None
    torque: str = "hill"
    population: str | None = None
    cnn: CnnSettings = from_preset()
    edn: EdnSettings = from_preset()
    nnmf: NnmfSettings = from_preset()
    nnmf_knn: KnnSettings = from_preset()
    hill: HillSettings = from_preset()
    fused: FusedSettings = from_preset()
    hybrid: HybridSettings = from_preset()
    direct: DirectSettings = from_preset()
    hybrid_zondag: HybridZondagSettings = from_preset()
    assisted: AssistedSettings = from_preset()
    angles: AngleSettings = from_preset()

    @classmethod
    def spelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Return the table with its keys in lower case and each plug-in's table checked. Refuse an unknown key."""
        built_in, of_plugins = {}, {}
        for written, value in given.items():
            name = written.lower()
            if name in _KEYS:
                built_in[written] = value
                continue
            plugins = plugins_with(name)
            if plugins is None:
                raise ValueError(f"unknown key '{written}'. {suggest(written, [*_KEYS, *_plugins()])} {IF_A_PLUGIN}")
            settings = plugins.load(name).Settings
            settings.model_rebuild()  # pydantic 2.12 cannot save a table whose class it has deferred
            table = create_model("Table", values=(settings, Field(alias=name)))
            of_plugins[name] = table.model_validate({name: value}).values  # type: ignore[attr-defined]
        return super().spelt(built_in) | of_plugins

    @field_validator("envelopes", "torque")
    @classmethod
    def _known(cls, name: str | None, info: ValidationInfo) -> str | None:
        valid = envelope_names() if info.field_name == "envelopes" else [*torque_names(), NO_TORQUE]
        if name is None:
            return None
        name = name.strip().lower()
        if name not in valid:
            raise ValueError(f"there is no such method as '{name}'. {suggest(name, valid)} {IF_A_PLUGIN}")
        return name

    @field_validator("angles", mode="before")
    @classmethod
    def _for_a_study(cls, given: Any) -> Any:
        """Start [methods.angles] from the preset `study`, unless it names another."""
        if not isinstance(given, dict):
            return given
        return {"preset": "study"} | AngleSettings.spelt(given)

    def chosen(self, envelopes: str | None, torque: str | None) -> tuple[str | None, str | None]:
        """Return a run's envelope and torque method: those that the caller gave, or else this table's."""
        if torque == AS_NAMED:
            torque = None if self.torque == NO_TORQUE else self.torque
        return envelopes or self.envelopes, torque

    def of(self, method: str) -> Any:
        """Return a method's settings, or None for a built-in method that has no table."""
        if plugins_with(method) is None:
            return getattr(self, method.replace("-", "_"), None)
        tables = self.model_extra or {}
        return tables[method] if method in tables else validated(Methods, {method: {}}).of(method)

    def as_saved(self, used: Iterable[str | None]) -> Self:
        """Return the table for a saved model, with every setting of the plug-ins that are `used`.

        No other plug-in is named, so that loading needs no other.
        """
        plugins = [name for name in used if name and plugins_with(name)]
        values = {field.alias or name: getattr(self, name) for name, field in Methods.model_fields.items()}
        for key in ("envelopes", "torque"):
            if values[key] not in plugins and plugins_with(values[key] or ""):
                del values[key]
        return self.model_validate(values | {name: self.of(name) for name in plugins})


_KEYS = [field.alias or name for name, field in Methods.model_fields.items()]
RESERVED_NAMES = frozenset([*_KEYS, *GARMENT_METHODS, *METHODS, AS_NAMED, BIPOLAR, NO_TORQUE, ""])


def envelope_names() -> list[str]:
    """List the names of all envelope methods, plug-ins included."""
    return [BIPOLAR, *GARMENT_METHODS, *(name for name in ENVELOPE_PLUGINS.names() if name not in RESERVED_NAMES)]


def torque_names() -> list[str]:
    """List the names of all torque methods, plug-ins included."""
    return [*METHODS, *(name for name in TORQUE_PLUGINS.names() if name not in RESERVED_NAMES)]


def plugins_with(name: str) -> Plugins[Any] | None:
    """Return the register of plug-ins, for envelopes or for torque, that has a method of this name, if any."""
    if name in RESERVED_NAMES:
        return None
    kinds: list[Plugins[Any]] = [ENVELOPE_PLUGINS, TORQUE_PLUGINS]
    kinds = [plugins for plugins in kinds if name in plugins.names()]
    if len(kinds) > 1:
        raise PluginError(f"'{name}' names both an envelope and a torque method", "Rename one: each has its own table.")
    return kinds[0] if kinds else None


def _plugins() -> list[str]:
    return [*ENVELOPE_PLUGINS.names(), *TORQUE_PLUGINS.names()]
