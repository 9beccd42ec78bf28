"""Leaving out a trial whose recordings cannot be used, so that the others still run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.recordings.access import Recordings


@contextmanager
def or_left_out(recordings: Recordings, entry: TrialEntry) -> Iterator[None]:
    """A mistake in the study file still stops the run, and so does a file that is not there."""
    try:
        yield
    except InputError as error:
        if not is_of(recordings, entry, error):
            raise
        recordings.left_out.setdefault(entry.name, error)


def is_of(recordings: Recordings, entry: TrialEntry, error: InputError) -> bool:
    return error.source in [recordings.path(name) for name in entry.files if recordings.exists(name)]


def check_any_left(recordings: Recordings, uses: tuple[str, ...]) -> None:
    """Raises the first trial's own error."""
    names = [entry.name for entry in recordings.config.trial if entry.use in uses]
    if names and all(name in recordings.left_out for name in names):
        first = recordings.left_out[names[0]]
        others = f" No other trial is left {'to calibrate on' if uses == ('calibrate',) else 'either'}."
        raise type(first)(first.cause, first.remedy + others * (len(names) > 1), first.source)


def warnings(recordings: Recordings) -> list[Note]:
    """Name each trial that is left out, and say why."""
    notes = []
    for name, error in recordings.left_out.items():
        message = f"Left out: trial '{name}': {Path(str(error.source)).name}: {error.cause.rstrip('.')}."
        notes.append(Note("trial-left-out", message, trial=name, private_remedy=error.remedy))
    return notes
