"""What the text formats share: decoding, cells, rows of numbers and the time column."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io import limits
from nmsgarment.notes import Note

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_MISSING = ("", "na", "n/a", "#n/a", "null", "-nan(ind)", "1.#qnan", "-1.#ind")
# A number whose thousands are separated beyond doubt: by a blank, twice, or by another mark than its decimals
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?:(?P<blank>[ '’\xa0\u202f])\d{3}(?:(?P=blank)\d{3})*(?:[.,]\d+)?"
    r"|(?P<between>[.,])\d{3}(?=[.,])(?:(?P=between)\d{3})*(?:(?!(?P=between))[.,]\d+)?)"
)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode text by its byte-order mark, or else by `encoding`. Text that is no Unicode is taken as Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    if known:
        return raw.decode(known, errors="replace").lstrip("\ufeff")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark, in which every other byte of Latin text is 0."""
    even_zeros = raw[0:200:2].count(0)
    odd_zeros = raw[1:200:2].count(0)
    if even_zeros > 10 + 4 * odd_zeros:
        return "utf-16-be"
    if odd_zeros > 10 + 4 * even_zeros:
        return "utf-16-le"
    return None


def on_code_page(raw: bytes, names: Iterable[str], remedy: str = "state its `encoding`") -> list[Note]:
    """Warn if one of the `names` may be wrongly decoded, since nothing in a file tells one code page from another."""
    odd = [name for name in names if not name.isascii()]
    if not odd or decode(raw) != raw.decode("cp1252", errors="replace"):
        return []
    message = f"The text is taken as Windows-1252, so a name reads '{odd[0]}'."
    return [Note("text-encoding", message, f"If that is wrong, {remedy}.")]


def lines_of(text: str) -> list[str]:
    """Split text at line ends only. `splitlines` would also cut at characters that a name may hold."""
    return re.split(r"\r*\n|\r", text.rstrip("\x1a"))


def separator_of(header: str) -> str | None:
    """Find a line's separator, where None stands for white space. A comma comes last, since it may be a decimal one."""
    bare = re.sub(r'"[^"]*"', "x", header).strip()
    return next((mark for mark in "\t;|," if mark in bare), None)


def rows(lines: Iterable[str], separator: str | None) -> Iterator[list[str]]:
    """Yield the cells of each line. A cell in quotes may hold the separator, unless that is white space."""
    for line in lines:
        if '"' not in line or separator is None:
            yield line.replace('"', "").split(separator)
        else:
            try:
                yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"it is not a table ({error})", "Export it again.") from None


def cells(line: str, separator: str | None) -> list[str]:
    """Return a line's cells, trimmed, and without the empty ones that a spreadsheet adds at the end."""
    found = [cell.strip() for cell in next(rows([line], separator))]
    while found and not found[-1]:
        found.pop()
    return found


def is_blank(line: str) -> bool:
    """Tell whether a line holds nothing but spaces, separators and quotes."""
    return not line.strip(' \t;,|"\xa0')


def number(cell: str) -> float:
    """Parse a number in any locale, or raise ValueError. A missing value is NaN, and a lone comma a decimal comma."""
    cell = cell.strip().replace("−", "-")
    if "_" in cell:
        raise ValueError(cell)
    grouped = _GROUPED.fullmatch(cell)
    if grouped:
        cell = cell.replace(grouped["between"] or grouped["blank"], "")
    return np.nan if cell.lower() in _MISSING else float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a finite number or the word NaN."""
    try:
        return bool(np.isfinite(number(cell))) or cell.strip().lower() == "nan"
    except ValueError:
        return False


def first_numbers(lines: Sequence[str], start: int, separator: str | None) -> int:
    """Find the first line from `start` on with any number, so that a faulty row of data never passes for a heading."""
    found = (i for i in range(start, len(lines)) if any(map(is_number, cells(lines[i], separator))))
    return next(found, len(lines))


def stated(cell: str, key: str) -> float:
    """Parse a number in a header, which an error calls `key`. It is NaN if it is left out."""
    try:
        return number(cell)
    except ValueError:
        raise InputError(f"its {key} is '{cell[:40]}', which is not a number", "Correct the header.") from None


def plain_numbers(lines: Sequence[str], separator: str | None, columns: int) -> np.ndarray | None:
    """Parse a table as `numbers` does, in a tenth of the time and memory.

    Return None unless every cell is a plain number, with a point as its decimal mark.
    """
    limits.check_size(1, columns)
    if len(lines) < 3 or is_blank(lines[0]):
        return None
    try:
        table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == columns and len(table) > 1 and np.isfinite(table).any(axis=0).all() else None


def numbers(table: Iterable[Sequence[str]], columns: int, first_line: int, *, ragged: bool = False) -> np.ndarray:
    """Parse rows of cells as (row, column). Empty cells become NaN, and empty rows are skipped.

    `first_line` is the first row's line number, for errors. `ragged` rows may omit their last cells.
    """
    limits.check_size(1, columns)
    found: list[np.ndarray] = []
    marks = _Marks()
    for line, row in enumerate(table, first_line):
        joined = "".join(row).strip()
        if not joined:
            continue
        if any(cell.strip() for cell in row[columns:]) or (len(row) < columns and not ragged):
            raise InputError(
                f"line {line} has {len(row)} values where the header names {columns}",
                "The file is cut short or damaged, or its decimal commas are not in quotes. Export it again.",
            )
        values = np.full(columns, np.nan)
        values[: len(row)] = _parsed(row[:columns], line, plain="_" not in joined)
        found.append(values)
        marks.add(row, joined, line)
    marks.check()
    if len(found) < 2:
        raise InputError("it holds fewer than two rows of data", "Export the whole recording.")
    return np.array(found)


class _Marks:
    """The decimal marks that a table uses. With both a point and a comma, 1.234 may be over a thousand."""

    def __init__(self) -> None:
        self._first_line: dict[str, int] = {}

    def add(self, row: Sequence[str], joined: str, line: int) -> None:
        """Record the marks in one row, whose cells are `joined` into one string."""
        if "," in joined and "." in joined:
            joined = "".join(map(self._without_thousands, row))
        for mark in ".,":
            if mark in joined:
                self._first_line.setdefault(mark, line)

    def check(self) -> None:
        """Refuse a table that uses both marks."""
        if len(self._first_line) == 2:
            cause = f"line {self._first_line['.']} has a point in a number and line {self._first_line[',']} a comma"
            raise InputError(f"{cause}, so one may separate thousands", "Save it with one decimal mark and no other.")

    @staticmethod
    def _without_thousands(cell: str) -> str:
        grouped = _GROUPED.fullmatch(cell.strip().replace("−", "-"))
        return cell.replace(grouped["between"], "") if grouped and grouped["between"] else cell


def _parsed(row: Sequence[str], line: int, *, plain: bool) -> list[float]:
    """Parse one row. A `plain` one has no underscore, which `float` would skip, so the quick `float` is tried first."""
    try:
        if plain:
            return list(map(float, row))
    except ValueError:
        pass
    values = []
    for cell in row:
        try:
            values.append(number(cell))
        except ValueError:
            raise InputError(f"line {line} holds '{cell.strip()[:40]}', which is not a number", "Correct it.") from None
    return values
