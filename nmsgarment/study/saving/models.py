"""A saved model: model.json, arrays.safetensors, and scaled.osim if it has a skeleton."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from safetensors.numpy import load, save

from nmsgarment.calibration.settings import IF_NOT_SAVED
from nmsgarment.errors import InputError, PluginError
from nmsgarment.notes import Note
from nmsgarment.runtime import model_folder
from nmsgarment.runtime.files import staged
from nmsgarment.runtime.plugins import source_sha256
from nmsgarment.runtime.settings import validated
from nmsgarment.study.config.methods import Methods, plugins_with
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.torque import migration
from nmsgarment.torque.hill import Hill

FORMAT_VERSION = 5  # each version only adds keys and arrays to the one before
_OSIM = "scaled.osim"


def write(folder: Path, model: FittedModel) -> None:
    manifest, arrays = model.manifest, dict[str, np.ndarray]()
    for owner, part in model.parts().items():
        arrays |= {f"{owner}/{name}": np.array(array, order="C") for name, array in part.state.items()}
    parts = {_OSIM: manifest.skeleton.xml.encode()} if manifest.skeleton else {}
    parts[model_folder.ARRAYS] = save(arrays)
    body = manifest.model_dump(mode="json", exclude={"skeleton": {"xml"}})
    with staged(folder, outdated=[_OSIM]) as staging:
        model_folder.write(staging, model_folder.TORQUE, FORMAT_VERSION, body, parts)


def read(folder: Path) -> FittedModel:
    with model_folder.opened(folder, model_folder.TORQUE, FORMAT_VERSION, [_OSIM, model_folder.ARRAYS]) as (
        body,
        parts,
    ):
        for name, source in body.get("plugins", {}).items():
            _check_plugin(name, source, body["methods"][name])
        if body["skeleton"] is not None:
            body["skeleton"]["xml"] = parts[_OSIM].decode()
        body["methods"]["hill"] = IF_NOT_SAVED | body["methods"]["hill"]
        for table in filter(None, (body, body["skeleton"], body["drive"])):
            table["notes"] = [
                Note("plain-text", note) if isinstance(note, str) else note for note in table.get("notes", [])
            ]
        manifest, arrays = Manifest.model_validate(body), load(parts[model_folder.ARRAYS])
    for name, then in manifest.plugin_sha256.items():
        if then and (plugins := plugins_with(name)) and source_sha256(plugins.load(name)) not in ("", then):
            remedy = "Calibrate again if it computes something else."
            manifest.notes.append(Note("plugin-changed", f"The code of '{name}' has changed.", remedy))
    states: dict[str, dict[str, np.ndarray]] = {}
    for key, array in arrays.items():
        owner, _, name = key.rpartition("/")
        states.setdefault(owner, {})[name] = array
    model = FittedModel.restored(manifest, states)
    if body["format_version"] < 5 and isinstance(model.torque, Hill):
        migration.from_format_4(model.torque)
    return model


def _check_plugin(name: str, source: str, settings: Mapping[str, object]) -> None:
    if plugins_with(name) is None:
        cause = f"the model needs the plug-in '{name}' ({source}), which is not here"
        raise PluginError(cause, "Install its package, or register it before you load the model.")
    try:
        validated(Methods, {name: settings})
    except PluginError:
        raise
    except InputError as error:
        cause = f"the plug-in '{name}' no longer takes the model's settings: {error.cause}"
        raise PluginError(cause, "Use the version of it that made the model.") from error
