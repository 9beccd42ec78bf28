"""How every kernel is compiled, and where the result is kept."""

import hashlib
import os
import re
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs
from numba import config, njit
from numba.extending import register_jitable

from nmsgarment.runtime.files import new_folder

_PACKAGE = Path(__file__).parents[1]
_LONGEST_PATH = 259
_ADDED_LETTERS = 125  # the revision, the hashes, the separators, a function's name and the suffixes
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

# The decorator for a helper that is compiled into each kernel that calls it
inlined = register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel with numba on its first call, and keep the result on disk.

    With no folder that can be written, it is compiled anew in each process.
    """
    folder = _folder_for(Path(function.__code__.co_filename))
    usual = vars(config)["CACHE_DIR"]
    vars(config)["CACHE_DIR"] = str(folder or "")  # numba reads it here, and keeps it for this function
    try:
        return njit(cache=folder is not None, nogil=True, **_OPTIONS | options)(function)
    finally:
        vars(config)["CACHE_DIR"] = usual


def compiled_for_sums(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be added up in any order, so that the processor adds several terms at once."""
    return compiled(function, fastmath={"contract", "reassoc"})


@cache
def _folder_for(source: Path) -> Path | None:
    """Return a folder for the compiled kernels of that file, or None if none can be written.

    numba watches a kernel's own file alone. This folder's name changes with all that the file imports, too, and the
    folders of earlier revisions are removed. A place whose paths would be too long for Windows comes last, and on
    Windows not at all.
    """
    places = os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", platformdirs.user_cache_dir("nmsgarment")
    # Another installation may share the place.
    prefix = f"kernels-{source.stem}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:8]}-"
    # numba adds a folder and a file, with names from the source's and a hash each.
    room = _LONGEST_PATH - len(prefix) - len(source.parent.name) - len(source.stem) - _ADDED_LETTERS
    usable = sorted((Path(str(place)).absolute() for place in places if place), key=lambda p: len(str(p)) > room)
    if sys.platform == "win32":
        usable = [place for place in usable if len(str(place)) <= room]
    for place in usable:
        with suppress(OSError):
            revision = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_with_imports(source)))).hexdigest()
            folder = place / f"{prefix}{revision[:12]}"
            folder.mkdir(parents=True, exist_ok=True)
            new_folder(folder, "probe").rmdir()
            for outdated in set(place.glob(f"{prefix}*")) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
            return folder
    return None


def _with_imports(source: Path) -> set[Path]:
    """Return that file and the package's modules that it imports, directly or through others."""
    found = set()
    waiting = [source]
    while waiting:
        path = waiting.pop()
        found.add(path)
        for module, names in re.findall(r"^from nmsgarment\.(\S+) import (.*)", path.read_text("utf-8"), re.MULTILINE):
            stem = _PACKAGE.joinpath(*module.split("."))
            named = {stem.with_suffix(".py"), *(stem / f"{name}.py" for name in re.findall(r"\w+", names))}
            waiting += [file for file in named - found if file.is_file()]
    return found
