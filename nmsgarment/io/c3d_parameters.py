"""C3D's three number formats and its parameter section, after the C3D user guide (c3d.org)."""

import math
from dataclasses import dataclass, field

import numpy as np

from nmsgarment.io import limits
from nmsgarment.io.text import decode

INTEL, DEC, SGI = 84, 85, 86
_TEXT, _BYTE, _INTEGER, _FLOAT = -1, 1, 2, 4


def integers(raw: bytes | memoryview, processor: int) -> np.ndarray:
    """Read bytes as 16-bit integers, in the number format of that `processor`."""
    return np.frombuffer(raw, ">i2" if processor == SGI else "<i2")


def floats(raw: bytes | memoryview, processor: int) -> np.ndarray:
    """Read bytes as 32-bit floats, in the number format of that `processor`."""
    if processor != DEC:
        return np.frombuffer(raw, ">f4" if processor == SGI else "<f4")
    # DEC's halves are swapped, and its exponent is larger by 2.
    swapped = np.frombuffer(raw, "<u2").reshape(-1, 2)[:, ::-1].copy()
    return swapped.view("<f4")[:, 0] / 4


@dataclass
class Parameters:
    """A C3D file's parameters, by GROUP:NAME. Numbers have their fastest axis last."""

    numeric: dict[str, np.ndarray] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def parse(cls, section: bytes, processor: int, encoding: str | None) -> "Parameters":
        """Parse the parameter section, in which each record is a group or a parameter and links to the next."""
        groups = {}
        entries = []
        at = 4  # after the section's own header
        while at + 2 < len(section) and section[at] and section[at + 1]:
            length, group = np.frombuffer(section, "i1", 2, at).tolist()
            link = at + 2 + abs(length)  # a locked name has a negative length
            name = section[at + 2 : link].decode("latin1").strip().upper()
            if link + 2 > len(section):
                break
            if group < 0:
                groups[-group] = name
            else:
                entries.append((group, name, link + 2))
            step = int(integers(section[link : link + 2], processor)[0]) % 65536
            if not step:
                break
            at = link + step
        found = cls()
        for group, name, start in entries:
            found.add(f"{groups.get(group)}:{name}", memoryview(section)[start:], processor, encoding)
        return found

    def add(self, key: str, raw: memoryview, processor: int, encoding: str | None) -> None:
        """Keep one parameter. `raw` holds its type, its number of axes, their sizes and then its values."""
        kind = int.from_bytes(raw[:1], signed=True)
        if len(raw) < 2 or kind not in (_TEXT, _BYTE, _INTEGER, _FLOAT) or raw[1] > 7:
            return  # some programs leave rubbish after the last parameter
        body_at = 2 + raw[1]
        shape = list(raw[2:body_at])
        body = raw[body_at:]
        size = abs(kind) * math.prod(shape)  # a type's code is its size in bytes
        if size > len(body):
            raise limits.cut_short(f"the parameter {key} announces {size} bytes")
        if kind == _TEXT:
            width = max(1, shape[0] if shape else 1)
            parts = (bytes(body[at : at + width]).partition(b"\0")[0] for at in range(0, size, width))
            self.texts[key] = [decode(part, encoding).strip() for part in parts]
        elif size:
            if kind == _INTEGER:
                values = integers(body[:size], processor)
            elif kind == _FLOAT:
                values = floats(body[:size], processor)
            else:
                values = np.frombuffer(body[:size], "u1")
            self.numeric[key] = values.astype(float).reshape(shape[::-1])

    def number(self, key: str, default: float = 0.0) -> float:
        """Return a parameter's first number, or `default` if it has no finite one."""
        values = self.numbers(key)
        return float(values[0]) if len(values) and np.isfinite(values[0]) else default

    def numbers(self, key: str) -> np.ndarray:
        """Return all of a parameter's numbers in one row, which is empty if the file lacks it."""
        return np.concatenate([[], *(self.numeric[part].ravel() for part in _parts(key, self.numeric))])

    def strings(self, key: str) -> list[str]:
        """Return all of a parameter's strings, or none if the file lacks it."""
        return [text for part in _parts(key, self.texts) for text in self.texts[part]]


def _parts(key: str, held: dict) -> list[str]:
    """Return the keys of a parameter's parts. Each holds at most 255 entries, and NAME goes on as NAME2 and NAME3."""
    parts = []
    part = key
    while part in held:
        parts.append(part)
        part = f"{key}{len(parts) + 1}"
    return parts
