"""What a user may state about a file that the file does not say itself."""

import codecs

from pydantic import PositiveFloat, field_validator

from nmsgarment.runtime.settings import Settings


class FileOptions(Settings):
    """What a user has stated about a file, in `[files."NAME"]` or to `read`. A reader gets it.

    Attributes
    ----------
    rate_hz : float or None
        For a file that states no rate.
    unit : str or None
        Of the channels that state none. It is applied after the reader.
    variable : str or None
        The array of a MATLAB or NumPy file, or the stream of an XDF file.
    names : list of str or None
        Of an array's channels.
    encoding : str or None
        Of text that is no Unicode.

    Examples
    --------
    >>> nmsgarment.FileOptions(rate_hz=2000).rate_hz
    2000.0
    """

    rate_hz: PositiveFloat | None = None
    unit: str | None = None
    variable: str | None = None
    names: list[str] | None = None
    encoding: str | None = None

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            b"a".decode(codecs.lookup(encoding or "utf-8").name, "replace")
        except (LookupError, UnicodeError):
            raise ValueError(f"there is no text encoding '{encoding}'. Give one such as cp1250 or shift_jis.") from None
        return encoding

    @staticmethod
    def how_to_state(key: str) -> str:
        """Return a sentence that tells the user where to give this option."""
        return f'State it with --{key.removesuffix("_hz")}, or as `{key}` in the study\'s [files."NAME"].'
