"""A saved model: model.json, arrays.safetensors, and scaled.osim if it has a skeleton."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from safetensors.numpy import load, save

from nmsgarment.errors import InputError, PluginError
from nmsgarment.notes import Note
from nmsgarment.runtime import model_folder
from nmsgarment.runtime.files import staged
from nmsgarment.runtime.plugins import source_sha256
from nmsgarment.runtime.settings import validated
from nmsgarment.study.config.methods import Methods, plugins_with
from nmsgarment.study.saving import migrations
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import Manifest

FORMAT_VERSION = 5  # each version only adds keys and arrays to the one before
_OSIM = "scaled.osim"
_DIGEST = "manifest_sha256"


def write(folder: Path, model: FittedModel) -> None:
    """Save a model. An earlier one in that folder is replaced whole, or not at all."""
    manifest = model.manifest
    arrays: dict[str, np.ndarray] = {}
    for owner, state in model.states().items():
        arrays |= {f"{owner}/{name}": np.array(array, order="C") for name, array in state.items()}
    files = {_OSIM: manifest.skeleton.xml.encode()} if manifest.skeleton else {}
    files[model_folder.ARRAYS] = save(arrays)
    body = manifest.model_dump(mode="json", exclude={"skeleton": {"xml"}})
    body[_DIGEST] = _digest(json.loads(json.dumps(body)))
    with staged(folder, outdated=[_OSIM]) as staging:
        model_folder.write(staging, model_folder.TORQUE, FORMAT_VERSION, body, files)


def read(folder: Path) -> FittedModel:
    """Open a model that this or any earlier release saved."""
    with model_folder.opened(folder, model_folder.TORQUE, FORMAT_VERSION, [_OSIM, model_folder.ARRAYS]) as opened:
        body, files = opened
        is_edited = _DIGEST in body and body[_DIGEST] != _digest(body)
        for name, source in body.get("plugins", {}).items():
            _check_plugin(name, source, body["methods"][name])
        if body["skeleton"] is not None:
            body["skeleton"]["xml"] = files[_OSIM].decode()
        states: dict[str, dict[str, np.ndarray]] = {}
        for key, array in load(files[model_folder.ARRAYS]).items():
            owner, _, name = key.rpartition("/")
            states.setdefault(owner, {})[name] = array
        migrations.update_description(body, states)
        manifest = Manifest.model_validate(body)
    manifest.notes.extend(_on_changed_plugins(manifest))
    if is_edited:
        message = "model.json was changed after it was saved, so the model may not be the one that was calibrated."
        manifest.notes.append(Note("model-edited", message, "Restore it, or run the study again."))
    return migrations.updated(FittedModel.restored(manifest, states))


def _digest(body: Mapping[str, object]) -> str:
    """Hash the manifest's values in model.json, whatever their layout there."""
    values = {key: value for key, value in body.items() if key in Manifest.model_fields}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _on_changed_plugins(manifest: Manifest) -> list[Note]:
    """Warn of each plug-in whose source is not what it was. A source that cannot be read has an empty hash."""
    notes = []
    for name, then in manifest.plugin_sha256.items():
        plugins = plugins_with(name)
        if then and plugins and source_sha256(plugins.load(name)) not in ("", then):
            remedy = "Calibrate again if it computes something else."
            notes.append(Note("plugin-changed", f"The code of '{name}' has changed.", remedy))
    return notes


def _check_plugin(name: str, source: str, settings: Mapping[str, object]) -> None:
    """Refuse a model whose plug-in is missing, or no longer takes its settings."""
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
