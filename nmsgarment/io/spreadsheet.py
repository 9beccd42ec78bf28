"""Tables of results: joined, and as CSV."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

_FORMULA = "=", "+", "-", "@"


def joined(tables: Sequence[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """Put tables under one another. With no rows at all, the result still has these columns."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=columns)


def write_csv(path: Path, table: pd.DataFrame, digits: int = 5) -> None:
    """Write a table as CSV. Text that starts like a formula gets a quote in front, or a spreadsheet would run it."""
    words = {}
    for name in table:
        if table[name].dtype.kind not in "fiub":
            quoted = {cell: f"'{cell}" for cell in table[name].unique() if _is_formula(cell)}
            words[name] = table[name].astype(object).replace(quoted) if quoted else table[name]
    table.assign(**words).to_csv(path, index=False, float_format=f"%.{digits}g")


def read_csv(path: Path, text: Collection[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote. The columns in `text` stay text, even for "007" or "NA", and lose its quote."""
    header = pd.read_csv(path, nrows=0).columns
    blanks = {name: [""] for name in header if name not in text}
    table = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=blanks)
    for name in header.intersection(text):
        unquoted = {cell: cell[1:] for cell in table[name].unique() if cell[:1] == "'" and _is_formula(cell[1:])}
        table[name] = table[name].replace(unquoted) if unquoted else table[name]
    return table


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip().startswith(_FORMULA)
