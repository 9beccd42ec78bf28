"""The notes of several trials together: as a table, and worded for a reader."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import pandas as pd

from nmsgarment.evaluation.result import Result
from nmsgarment.notes import WARNING, Note, each_once

_COLUMNS = ["trial", "code", "severity", "signal", "start_s", "end_s", "message"]


def note_table(results: Sequence[Result]) -> pd.DataFrame:
    """Return the table of notes.csv. A note has one row for each of its signals and each of its spans of time."""
    rows = []
    for note in each_once(note for result in results for note in result.typed_notes):
        for signal, (start_s, end_s) in product(note.signals or [""], note.spans_s or [(math.nan, math.nan)]):
            rows.append([note.trial, note.code, note.severity, signal, start_s, end_s, str(note)])
    return pd.DataFrame(rows, columns=_COLUMNS)


def grouped_notes(results: Sequence[Result]) -> list[Note]:
    """Give each wording once, with the warnings first. Unless all trials have it, its message names those that do."""
    notes: dict[str, Note] = {}
    trials_of: dict[str, dict[str, None]] = {}
    for result in results:
        for note in result.typed_notes:
            notes.setdefault(str(note), replace(note, trial="", spans_s=()))
            trials_of.setdefault(str(note), {})[result.name] = None
    for text, trials in trials_of.items():
        if len(trials) < len(results):
            notes[text] = replace(notes[text], message=f"{', '.join(trials)}: {notes[text].message}")
    return sorted(notes.values(), key=lambda note: note.severity != WARNING)
