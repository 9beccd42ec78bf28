"""Writing results so that no failure, not even a kill, loses them or leaves a mix of two runs."""

import hashlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nmsgarment.errors import InputError

_WRITING, _WRITTEN, _OUTDATED = ".writing-", ".written", ".outdated.json"
_LAST = ("metrics.csv", "report.html")  # these are there only while all else is of their run
_WAITING = "Close it. The new results are kept, and the next command that uses this folder moves them in."


def sha256(path: Path) -> str:
    """Return the hash of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_destination(out: Path) -> None:
    """Check that results can be written to `out`, so that a run fails before its work and not after it."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    with _writing(out):
        new_folder(nearest, ".probe-").rmdir()
        _check_closed(
            (out / name for name in _LAST), "Close it, and run the command again. The earlier results are untouched."
        )


def new_folder(parent: Path, prefix: str) -> Path:
    """Make a folder with a name of its own inside `parent`.

    `tempfile` will not do. On Windows it retries almost without end if access is denied, and what is written into its
    folders stays closed to all but the owner, even after a move.
    """
    folder = parent / f"{prefix}{uuid.uuid4().hex[:12]}"
    folder.mkdir()
    return folder


@contextmanager
def staged(out: Path, *, inputs: Iterable[Path] = (), outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder whose files move into `out` once all are written. Other files in `out` are left alone.

    No result may replace one of the `inputs`. `outdated` names earlier results that must not stay beside the new ones.
    One rename commits the whole set: if the moves after it are cut off, the next `staged` or `settled` completes them.
    """
    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
        with _locked(out) as alone:
            _complete(out)
            if alone:
                for left in out.glob(f"{_WRITING}*"):
                    shutil.rmtree(left, ignore_errors=True)
            folder = new_folder(out, _WRITING)
            try:
                yield folder
                _commit(folder, out, {path.resolve() for path in inputs}, outdated)
            finally:
                shutil.rmtree(folder, ignore_errors=True)
            _complete(out)


@contextmanager
def settled(folder: Path) -> Iterator[None]:
    """Keep runs from writing to a folder of results, or one inside it, while it is read. Finish any half-done move."""
    with ExitStack() as locks:
        for place in dict.fromkeys([folder.resolve().parent, folder.resolve()]):
            locks.enter_context(_locked(place))
            with _writing(place):
                _complete(place)
        yield


def _commit(folder: Path, out: Path, protected: set[Path], outdated: Iterable[str]) -> None:
    """Mark the results in `folder` as whole by one rename, once they are on the disk with a list of outdated files."""
    names = _files(folder)
    for target in (out / name for name in names):
        if target.resolve() in protected or target.is_dir():
            raise InputError("a result would replace this", "Choose another output folder.", target)
        target.parent.mkdir(parents=True, exist_ok=True)
    stale = [name for name in outdated if Path(name) not in names and (out / name).resolve() not in protected]
    (folder / _OUTDATED).write_text(json.dumps(stale), "utf-8")
    for name in (*names, Path(_OUTDATED)):  # a full disk may show only now
        with (folder / name).open("rb+") as file:
            os.fsync(file.fileno())
    folder.rename(out / _WRITTEN)


def _complete(out: Path) -> None:
    """Move any committed results into `out`, after deleting those that they outdate."""
    folder = out / _WRITTEN
    if not folder.is_dir():
        return
    names = sorted(_files(folder), key=lambda name: (str(name) in _LAST, str(name)))
    stale = _stale(folder, out, names)
    _check_closed([*stale, *(out / name for name in names)], _WAITING)
    for path in stale:
        with _replacing(path, _WAITING):
            path.unlink(missing_ok=True)
    for name in names:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        with _replacing(out / name, _WAITING):
            (folder / name).replace(out / name)
    shutil.rmtree(folder)


def _stale(folder: Path, out: Path, names: list[Path]) -> list[Path]:
    """List the files to delete before `names` move from `folder` into `out`. None of them lies outside `out`."""
    replaced_last = [name for name in reversed(_LAST) if Path(name) in names]
    try:
        listed = [*replaced_last, *json.loads((folder / _OUTDATED).read_bytes())]
    except (FileNotFoundError, ValueError):
        return []
    stale = []
    for name in listed:
        path = out / name
        if path.absolute().is_relative_to(out.absolute()) and ".." not in Path(name).parts:
            stale.append(path)
    return stale


def _check_closed(paths: Iterable[Path], remedy: str) -> None:
    """Refuse files that another program has open. Windows will not rename such a file, even to its own name."""
    for path in paths:
        with _replacing(path, remedy), suppress(FileNotFoundError):
            path.replace(path)


@contextmanager
def _replacing(path: Path, remedy: str) -> Iterator[None]:
    """Report a denied permission as a file that cannot be replaced."""
    try:
        yield
    except PermissionError as error:
        raise InputError(
            "it cannot be replaced, since it is open in another program or protected", remedy, path
        ) from error


def _files(folder: Path) -> list[Path]:
    return [path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.name != _OUTDATED]


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Lock a folder, and yield whether other runs are kept out. The system frees the lock of a process that dies."""
    handle = None
    held = False
    try:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # some network drives have no locks
                handle = os.open(folder, os.O_RDONLY)
                fcntl.flock(handle, fcntl.LOCK_EX)
                held = True
        yield held
    finally:
        if handle is not None:
            os.close(handle)


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    """Report any error of the system as a folder that cannot be written to."""
    try:
        yield
    except OSError as error:
        remedy = "Choose a folder that you may write to, on a disk with free space."
        raise InputError(f"results cannot be written here ({error.strerror})", remedy, out) from error
