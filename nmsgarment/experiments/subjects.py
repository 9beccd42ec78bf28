"""A cohort's study files, and how many run at once. It loads nothing heavy, so the command can ask first."""

from collections.abc import Sequence
from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.runtime import startup

_MOST_BY_DEFAULT = 8  # each takes about 1 GB


def study_files(given: Sequence[Path]) -> list[Path]:
    """List the study files, each once. A folder stands for its TOML files, or else for those one level down."""
    found = []
    for path in given:
        inside = [path]
        if path.is_dir():
            inside = sorted(path.glob("*.toml")) or sorted(path.glob("*/*.toml"))
        if not inside:
            raise InputError("it holds no study file", "Give study files, or a folder of subjects' folders.", path)
        found += [file.parent.resolve() / file.name for file in inside]
    return list(dict.fromkeys(found))


def at_once(jobs: int | None) -> int:
    """Return how many subjects run at once: `jobs`, or by default one per core up to a limit."""
    return jobs or min(startup.cores(), _MOST_BY_DEFAULT)
