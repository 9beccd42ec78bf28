"""One module per file format, to and from `TimeSeries`. Readers convert to SI and keep the lab's axes."""

from pathlib import Path

from nmsgarment.errors import InputError, concerning
from nmsgarment.io import anc, c3d, delimited, poly5, storage, trc
from nmsgarment.io.recording import Recording

__all__ = ["Recording", "read"]

_READERS = {
    ".c3d": c3d.read,
    ".trc": trc.read,
    ".mot": storage.read,
    ".sto": storage.read,
    ".anc": anc.read,
    ".csv": delimited.read,
    ".poly5": poly5.read,
}


def read(path: Path) -> Recording:
    with concerning(path):
        if not path.is_file():
            raise InputError("there is no such file", "Check the name. Paths are relative to the study file.")
        if path.suffix.lower() not in _READERS:
            raise InputError("the format is not supported", f"Export it as one of {', '.join(_READERS)}.")
        try:
            return _READERS[path.suffix.lower()](path)
        except OSError as error:
            raise InputError(f"it cannot be read ({error.strerror})", "Check its permissions.") from error
