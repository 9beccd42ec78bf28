"""Leaving out a trial whose recordings cannot be used, so that the others still run."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from nmsgarment.errors import InputError
from nmsgarment.notes import Note
from nmsgarment.study.config.schema import TrialEntry

Outcome = TypeVar("Outcome")


class Screening:
    """Which of a study's trials are left out, and why.

    An error leaves out the trial that it names as its `trial`. Any other error stops the run, as a mistake in the
    study file or a missing file does.
    """

    def __init__(self, entries: Sequence[TrialEntry]) -> None:
        self._entries = entries
        self.left_out: dict[str, InputError] = {}

    @property
    def trials(self) -> list[TrialEntry]:
        """Those that are not left out."""
        return [entry for entry in self._entries if entry.name not in self.left_out]

    def leave_out(self, error: InputError) -> None:
        """Leave out the trial that this error is a fault of. Raise the error if that cannot help."""
        if not error.trial or error.trial in self.left_out:
            raise error
        self.left_out[error.trial] = error

    def attempt(self, work: Callable[[TrialEntry], Outcome], entry: TrialEntry) -> Outcome | None:
        """Do some work on one trial. Return None if the trial is left out, by an earlier fault or by one in this work.

        The work may read other trials too, as for a new donning's shift. It is repeated without any that is faulty.
        """
        while entry.name not in self.left_out:
            try:
                return work(entry)
            except InputError as error:
                self.leave_out(error)
        return None

    def check_any_left(self, uses: Sequence[str]) -> None:
        """Raise the first trial's own error if all trials of these uses are left out."""
        names = [entry.name for entry in self._entries if entry.use in uses]
        if not names or any(name not in self.left_out for name in names):
            return
        first = self.left_out[names[0]]
        remedy = first.remedy
        if len(names) > 1:
            remedy += f" No other trial is left {'to calibrate on' if list(uses) == ['calibrate'] else 'either'}."
        raise type(first)(first.cause, remedy, first.source)

    def notes(self) -> list[Note]:
        """Name each trial that is left out, and say why."""
        notes = []
        for name, error in self.left_out.items():
            message = f"Left out: trial '{name}': {Path(str(error.source)).name}: {error.cause.rstrip('.')}."
            notes.append(Note("trial-left-out", message, trial=name, private_remedy=error.remedy))
        return notes
