"""Users' own file readers, by suffix."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError, PluginError
from nmsgarment.io import memory
from nmsgarment.io.options import FileOptions
from nmsgarment.io.recording import Recording
from nmsgarment.runtime.plugins import Plugins

Reader = Callable[[Path, FileOptions], Any]
# Named by the suffix without its dot, as an entry point is
READER_PLUGINS: Plugins[Reader] = Plugins(
    "reader", "nmsgarment.readers", lambda plugin: "" if callable(plugin) else "is no function"
)


def read(path: Path, options: FileOptions) -> Recording | None:
    """Read a file with a user's reader. Return None if none is registered for its suffix, or if that declines it."""
    name = path.suffix.lower().lstrip(".")
    if name not in READER_PLUGINS.names():
        return None
    reader = READER_PLUGINS.load(name)
    try:
        found = reader(path, options)
    except InputError:
        raise
    except Exception as error:  # a user's code may raise anything
        raise PluginError(
            f"the reader for .{name} failed ({error!r})", "Check the file, or mend that reader."
        ) from error
    return None if found is None else memory.as_recording(found)
