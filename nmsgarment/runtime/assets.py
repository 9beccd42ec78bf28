"""The presets and model tables that ship with the package."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
_HYPHENATED = ("nnmf-knn", "hybrid-zondag")  # methods of their own, not presets of nnmf and hybrid


def folder(name: str) -> Path:
    """Find `models` or `osim_assets`, which is inside an installed wheel and beside the package in a checkout."""
    installed = _PACKAGE / "_assets" / name
    return installed if installed.is_dir() else _PACKAGE.parent / name


@cache
def table(name: str) -> dict[str, Any]:
    """Return the table in osim_assets/NAME.toml. All callers share it, so none may change it."""
    return tomllib.loads((folder("osim_assets") / f"{name}.toml").read_text("utf-8"))


def preset(method: str, name: str) -> dict[str, Any]:
    """Return the settings in models/METHOD-NAME.toml, over those in models/METHOD.toml, which is `default`."""
    longer = tuple(other for other in _HYPHENATED if other != method)
    paths = (path for path in folder("models").glob(f"{method}-*.toml") if not path.stem.startswith(longer))
    files = {path.stem.removeprefix(f"{method}-"): path for path in paths}
    files["default"] = folder("models") / f"{method}.toml"
    if name not in files:
        raise InputError(f"'{name}' is not a preset of {method}", suggest(name, sorted(files)))
    defaults = tomllib.loads(files["default"].read_text("utf-8"))
    return defaults | tomllib.loads(files[name].read_text("utf-8"))
