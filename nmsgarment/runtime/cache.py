"""OpenSim's answers, kept under a hash of the whole question and of the code that answers it."""

import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import platformdirs

from nmsgarment.errors import InputError
from nmsgarment.runtime import assets, checksummed, worker

_OURS = re.compile(r"[0-9a-f]{24,64}\.(entry|checkpoint|partial)")


def default_folder() -> Path:
    """Return the cache's folder: NMSGARMENT_CACHE, or else the system's place for the user's caches."""
    return Path(os.environ.get("NMSGARMENT_CACHE") or platformdirs.user_cache_dir("nmsgarment"))


def cached_call(folder: Path) -> worker.Call:
    """Return a `worker.call` that keeps its replies in `folder`. A damaged or read-only cache only costs time."""
    most_bytes = _most_bytes()

    def call(function: str, arguments: worker.Message) -> worker.Message:
        key = hashlib.sha256(_code() + function.encode() + worker.pack(arguments)).hexdigest()
        entry = folder / f"{key}.entry"
        with suppress(OSError):
            packed = checksummed.read(entry)
            if packed:
                with suppress(OSError):
                    os.utime(entry)  # the longest unused go first
                return worker.unpack(packed)
        reply = worker.call(function, arguments)
        with suppress(OSError):
            checksummed.write(entry, worker.pack(reply))
            _prune(folder, most_bytes)
        return reply

    return call


def _most_bytes() -> float:
    given = os.environ.get("NMSGARMENT_CACHE_GB") or "2"
    with suppress(ValueError):
        if float(given) >= 0:
            return 1e9 * float(given)
    raise InputError(f"NMSGARMENT_CACHE_GB cannot be '{given}'", "Set it to a number of gigabytes, such as 2.")


def _prune(folder: Path, most_bytes: float) -> None:
    """Delete the longest unused entries until the rest fit. Only our files count: the folder may hold a user's own."""
    found = []
    for path in (*folder.glob("*.*"), *folder.glob("checkpoints/*.*")):
        if _OURS.fullmatch(path.name):
            with suppress(OSError):  # another run may be pruning too
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in found) - most_bytes
    for _, size, path in sorted(found):
        if excess > 0:
            path.unlink(missing_ok=True)
            excess -= size


@cache
def _code() -> bytes:
    """Return a hash of all that decides OpenSim's answers: our code for it, its tables and its version."""
    digest = hashlib.sha256()
    for folder in (Path(__file__).parents[1] / "skeleton/osim", assets.folder("osim_assets")):
        for path in sorted([*folder.glob("*.py"), *folder.glob("*.toml")]):
            digest.update(path.read_bytes())
    with suppress(metadata.PackageNotFoundError):
        digest.update(metadata.version("opensim").encode())
    return digest.digest()
