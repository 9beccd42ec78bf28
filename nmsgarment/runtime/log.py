"""The package's logger. With no logging set up, Python prints its warnings to standard error."""

import logging
from collections.abc import Iterable

logger = logging.getLogger("nmsgarment")
# What results list in their `notes`. The commands print those themselves.
notes_logger = logger.getChild("notes")


def warn(notes: Iterable[str], already: set[str] | None = None) -> None:
    """Log each note once as a warning. `already` remembers them between calls."""
    already = set() if already is None else already
    for note in notes:
        if note not in already:
            already.add(note)
            notes_logger.warning(note)
