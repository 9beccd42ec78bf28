"""The folder of a saved model: model.json, and the parts whose hashes it holds. Nothing in it is executable."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nmsgarment.errors import InputError, concerning
from nmsgarment.runtime.files import settled

ARRAYS = "arrays.safetensors"
TORQUE, ANGLES = "torque", "angles"  # the kinds of model
_JSON = "model.json"
_REMEDY = "Restore it, or run the study again."


def write(folder: Path, kind: str, version: int, body: Mapping[str, Any], parts: Mapping[str, bytes]) -> None:
    """Write the `parts` as files, and then model.json with the format's `version`, their hashes and the `body`."""
    head = {"format_version": version, "kind": kind, "part_sha256": {k: _sha256(k, raw) for k, raw in parts.items()}}
    folder.mkdir(exist_ok=True)
    for name, raw in {**parts, _JSON: json.dumps({**head, **body}, indent=1).encode()}.items():
        (folder / name).write_bytes(raw)


def kind_of(folder: Path) -> str:
    """Return which kind of model a folder holds: TORQUE or ANGLES."""
    with _reading(folder):
        return str(_body(folder).get("kind", TORQUE))


@contextmanager
def opened(folder: Path, kind: str, newest: int, names: list[str]) -> Iterator[tuple[dict[str, Any], dict[str, bytes]]]:
    """Yield what model.json holds and the parts with these `names`, after checking the kind, version and hashes.

    `newest` is the highest format version that the caller reads. A key that the caller's block finds missing is
    reported as damage.
    """
    with _reading(folder):
        body = _body(folder)
        found = body.get("kind", TORQUE)
        if found != kind:
            raise InputError(f"it is a model of {found}, not of {kind}", "Give the other kind of `model` folder.")
        version = body["format_version"]
        if version not in range(1, newest + 1):
            cause = f"the model has format version {version}, and this release reads up to version {newest}"
            raise InputError(cause, "Upgrade nmsgarment.")
        parts = {name: (folder / name).read_bytes() for name in names if name in body["part_sha256"]}
        for name, raw in parts.items():
            if _sha256(name, raw) != body["part_sha256"][name]:
                raise InputError(f"{name} does not belong to this {_JSON}", _REMEDY)
        yield body, parts


def _body(folder: Path) -> dict[str, Any]:
    if not (folder / _JSON).is_file():
        raise InputError(f"there is no {_JSON} here", "Give the `model` folder that `run` or `angles` wrote.")
    return {**json.loads((folder / _JSON).read_bytes())}


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Keep writers out of the folder, and report a failure to read it as a damaged model."""
    with concerning(folder), settled(folder):
        try:
            yield
        except (OSError, KeyError, TypeError, UnicodeDecodeError, json.JSONDecodeError, ValidationError) as error:
            raise InputError(f"the model is incomplete or damaged ({str(error).splitlines()[0]})", _REMEDY) from error


def _sha256(name: str, raw: bytes) -> str:
    """Hash a part. Text is hashed with plain line ends, since version control may change them."""
    return hashlib.sha256(raw if name == ARRAYS else raw.replace(b"\r\n", b"\n")).hexdigest()
