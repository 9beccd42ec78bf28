"""Writing results so that a failure leaves earlier ones whole."""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from nmsgarment.errors import InputError


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """A spreadsheet would run a name that starts like a formula, so that gets a quote in front."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    words = {name: table[name].map(as_text) for name in table if table[name].dtype.kind not in "fiub"}
    table.assign(**words).to_csv(path, index=False, float_format="%.5g")


def check_destination(out: Path) -> None:
    """Fail before the work, not after it."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    with _writing(out), tempfile.TemporaryFile(dir=nearest):
        pass


@contextmanager
def staged(out: Path, *, inputs: Iterable[Path] = (), outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yields a folder whose files move into `out` once all are written. Other files in `out` are left alone.

    `outdated` names earlier results that must not stay beside the new ones.
    """
    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".writing-") as folder:
            yield Path(folder)
            moves = {out / path.relative_to(folder): path for path in Path(folder).rglob("*") if path.is_file()}
            protected = {path.resolve() for path in inputs}
            for target in moves:
                if target.resolve() in protected or target.is_dir():
                    raise InputError("a result would replace this", "Choose another output folder.", target)
                target.parent.mkdir(parents=True, exist_ok=True)
            for target, path in moves.items():
                path.replace(target)
        for path in (out / name for name in outdated):
            if path not in moves and path.resolve() not in protected:
                path.unlink(missing_ok=True)


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Choose a folder that you may write to, on a disk with free space."
        raise InputError(f"results cannot be written here ({error.strerror})", remedy, out) from error
