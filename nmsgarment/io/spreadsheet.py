"""Tables of results as CSV."""

from pathlib import Path

import pandas as pd


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table as CSV. Text that starts like a formula gets a quote in front, or a spreadsheet would run it."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    words = {name: table[name].map(as_text) for name in table if table[name].dtype.kind not in "fiub"}
    table.assign(**words).to_csv(path, index=False, float_format="%.5g")
