"""The errors that the package raises. All are an `InputError`, so one `except` catches them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy.

    Parameters
    ----------
    cause : str
        What is wrong.
    remedy : str
        What to do about it.
    source : object, optional
        The file, or whatever else holds the fault. All three are kept as attributes.

    Examples
    --------
    >>> print(InputError("it holds no markers", "Name a C3D file.", "walk.csv"))
    walk.csv: it holds no markers. Name a C3D file.
    """

    def __init__(self, cause: str, remedy: str, source: object = None) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.source = cause, remedy, source
        self.trial = ""  # the one whose recordings hold the fault, so that the others can go on without it

    def __str__(self) -> str:
        prefix = f"{self.source}: " if self.source else ""
        return f"{prefix}{self.cause.rstrip('.')}. {self.remedy}"


class StudyFileError(InputError):
    """A mistake in the study file, such as a file that is not there. It stops a run, and leaves no trial out."""


class WorkerCrashError(InputError):
    """The process that runs OpenSim or CasADi crashed or was killed. The same call may work when it is repeated.

    Examples
    --------
    >>> issubclass(nmsgarment.WorkerCrashError, InputError)
    True
    """


class SolverError(InputError):
    """A solver found no solution: IPOPT failed, a training diverged, or fibres reached no equilibrium.

    Examples
    --------
    >>> issubclass(nmsgarment.SolverError, InputError)
    True
    """


class PluginError(InputError):
    """A plug-in is missing, cannot be loaded, or does not keep to its interface.

    Examples
    --------
    >>> issubclass(nmsgarment.PluginError, InputError)
    True
    """


@contextmanager
def concerning(source: object, *, trial: str = "") -> Iterator[None]:
    """Name `source` in errors from code that knows no files. With `trial`, they are faults of that trial's data."""
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        if not isinstance(error, StudyFileError):
            error.trial = error.trial or trial
        raise


def suggest(name: str, valid: Iterable[str]) -> str:
    """Word a remedy for a name that is not among `valid`: the nearest one, or the list."""
    by_folded = {choice.casefold(): choice for choice in valid}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    choices = list(by_folded.values())
    return f"Choose from: {', '.join(choices[:40])}{', ...' if len(choices) > 40 else ''}."
