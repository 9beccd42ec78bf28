"""The one error that bad input raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy."""

    def __init__(self, cause: str, remedy: str, source: object = None) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.source = cause, remedy, source

    def __str__(self) -> str:
        prefix = f"{self.source}: " if self.source else ""
        return f"{prefix}{self.cause.rstrip('.')}. {self.remedy}"


@contextmanager
def concerning(source: object) -> Iterator[None]:
    """Name `source` in errors from code that knows no files."""
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        raise


def suggest(name: str, valid: Iterable[str]) -> str:
    """A remedy for a name that is not among `valid`: the nearest one, or the list."""
    by_folded = {choice.casefold(): choice for choice in valid}
    if nearest := get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    choices = list(by_folded.values())
    return f"Choose from: {', '.join(choices[:40])}{', ...' if len(choices) > 40 else ''}."
