"""TOML files as people save them."""

import re
import tomllib
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError
from nmsgarment.io.text import decode, lines_of

_MOST_BYTES = 1e7
# One number, or a list of times in which some commas have a space after them and some have none
_DECIMAL_COMMAS = re.compile(
    r"\s*\w+\s*=\s*-?\d+,\d|\s*\w+_s\s*=\s*\[(?![^#]*\.)(?=[^#]*\d,\d)(?=[^#]*\d(, |;))", re.IGNORECASE
)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in any encoding, and explain the usual slips, such as decimal commas."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("it is too large for a TOML file", "Give the study file, not a recording.")
        lines = lines_of(decode(path.read_bytes()))
        for number, line in enumerate(lines, 1):
            if _DECIMAL_COMMAS.match(line):
                raise InputError(f"line {number} seems to have decimal commas", "Write numbers with a point, as 1.5.")
        return tomllib.loads("\n".join(lines))
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})", "Give the path of a TOML file.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = "Correct that line. Use decimal points, straight quotes and / in paths, and start a remark with #."
        raise InputError(f"it is not valid TOML: {error}", remedy) from None
