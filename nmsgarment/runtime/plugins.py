"""Users' own methods and readers, registered in a script or announced by an installed package's entry point."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import Any, Generic, TypeVar

import numpy as np

from nmsgarment.errors import InputError, PluginError

Plugin = TypeVar("Plugin")


class Plugins(Generic[Plugin]):
    """The register of plug-ins of one `kind`, such as "reader", which packages announce in the entry-point `group`.

    `fault` tells why an object is no such plug-in, or gives an empty string.
    """

    def __init__(self, kind: str, group: str, fault: Callable[[Any], str]) -> None:
        self.kind = kind
        self.group = group
        self._fault = fault
        self.registered: dict[str, Plugin] = {}

    def register(self, name: str, plugin: Plugin) -> None:
        """Register a plug-in. A later one replaces an earlier one, so that a notebook's cell can run again."""
        fault = self._fault(plugin)
        if fault:
            raise PluginError(f"the {self.kind} '{name}' {fault}", "docs/plugins.md has an example.")
        self.registered[name] = plugin

    def names(self) -> list[str]:
        """Return the names of the plug-ins that are registered or announced."""
        return list(dict.fromkeys([*self.registered, *self._announced()]))

    def load(self, name: str) -> Plugin:
        """Return a plug-in. An entry point is imported only now, so a broken package stops only runs that use it."""
        if name not in self.registered:
            entry = self._announced()[name]
            try:
                plugin = entry.load()
            except Exception as error:  # importing runs the package's code, which may raise anything
                cause = f"the {self.kind} '{name}' cannot be loaded from {entry.value} ({error!r})"
                raise PluginError(cause, "Mend or reinstall its package.") from error
            self.register(name, plugin)
        return self.registered[name]

    def _announced(self) -> dict[str, metadata.EntryPoint]:
        return {entry.name.lower(): entry for entry in _entry_points(tuple(sys.path)).select(group=self.group)}


@cache
def _entry_points(search_path: tuple[str, ...]) -> metadata.EntryPoints:
    """List all packages' entry points. That is slow, so it is done again only for another `search_path`."""
    return metadata.EntryPoints(entry for package in metadata.distributions() for entry in package.entry_points)


def method_fault(plugin: Any, base: Any) -> str:
    """Say why `plugin` is no usable subclass of `base`, or return an empty string if it is one."""
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        return f"is no subclass of nmsgarment.{base.__name__}"
    method: Any = plugin
    if method.__abstractmethods__:
        return f"lacks {' and '.join(sorted(method.__abstractmethods__))}"
    if not (isinstance(method.Settings, type) and issubclass(method.Settings, base.Settings)):
        return "has `Settings` that are no subclass of nmsgarment.Settings"
    return ""


def saveable(state: Mapping[str, Any], method: object) -> dict[str, np.ndarray]:
    """Convert a method's `state` to the arrays that loading it would give, or refuse what cannot be saved."""
    arrays = {}
    for key, value in state.items():
        remedy = "Keep arrays of numbers there, under names without a /."
        fault = PluginError(f"{type(method).__name__} has state[{key!r}], which cannot be saved", remedy)
        try:
            arrays[key] = np.asarray(value)
        except (ValueError, RuntimeError) as error:  # a ragged list, or a tensor with a gradient
            raise fault from error
        if not isinstance(key, str) or "/" in key or arrays[key].dtype.kind not in "fiub":
            raise fault
    return arrays


def source_sha256(plugin: type) -> str:
    """Return the hash of a class's source. It is empty if the source cannot be read, as at a prompt."""
    try:
        return hashlib.sha256(inspect.getsource(plugin).encode()).hexdigest()
    except (OSError, TypeError):
        return ""


@contextmanager
def running(method: object, step: str) -> Iterator[None]:
    """Add the plug-in's name and the `step` to an error in a user's method. The error keeps its type and traceback."""
    try:
        yield
    except Exception as error:  # a user's code may raise anything, and it is raised again
        if not isinstance(error, InputError) and not type(method).__module__.startswith("nmsgarment."):
            error.add_note(f"The plug-in {type(method).__name__} failed in `{step}`.")
            if step == "predict" and isinstance(error, AttributeError) and error.obj is method:
                error.add_note("That runs on a new instance. Keep what `fit` learns in `self.state`.")
        raise
