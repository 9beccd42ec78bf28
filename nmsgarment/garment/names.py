"""Which muscle and which leg a channel's name stands for."""

import re
import unicodedata
from typing import Any

from nmsgarment.runtime import assets

_SIDES = {"r": "right", "rt": "right", "right": "right", "l": "left", "lt": "left", "left": "left"}
_ONLY_WITH_A_SIDE = "ref", "val"  # LREF is rectus femoris, but REF is a reference electrode
_FILLER = re.compile(
    r"emg\d*|voltage|sensor\d*|avanti|trigno|mini|\d+"
    "|activation|excitation|envelope|env|elec|raw|filt|filtered|norm|normali[sz]ed|mvc|musculus|[mu]v"
)


def with_known_muscles(by_muscle: dict[str, Any]) -> dict[str, Any]:
    """Put the keys that are known muscles in capitals, so that `sol` is SOL. Other keys stay as they are."""
    known = assets.table("channels")
    spelt = {}
    for name, value in by_muscle.items():
        if name.upper() in known and name.upper() not in by_muscle:
            spelt[name.upper()] = value
        else:
            spelt[name] = value
    return spelt


def muscle_of(label: str) -> tuple[str, str]:
    """Return the muscle and the side that a channel's name stands for. Either is empty if the name does not tell."""
    patterns = assets.table("channels")
    for stem, side in _readings(label):
        for muscle, pattern in patterns.items():
            if re.fullmatch(pattern, stem) and (side or stem not in _ONLY_WITH_A_SIDE):
                return muscle, side
    return "", ""


def _readings(label: str) -> list[tuple[str, str]]:
    """Return the ways to read a name as a muscle's letters and a side, the likeliest first."""
    plain = unicodedata.normalize("NFKD", label).lower().replace("\u0301", "")  # without acute accents
    words = [word for word in re.findall(r"[a-z]+\d*|\d+", plain) if not _FILLER.fullmatch(word)]
    if len(words) > 2 and words[0] in _SIDES and words[-1] == "l":  # cut short in the middle of lateralis or longus
        words[-2:] = ["".join(words[-2:])]
    sides = [_SIDES[word] for word in words if word in _SIDES]
    bare = "".join(word for word in words if word not in _SIDES)
    readings = [(bare, sides[0] if len(sides) == 1 else "")]
    if not sides:  # the side may be joined to the muscle, as in RTA
        readings += [(bare.removeprefix(mark), side) for mark, side in _SIDES.items() if bare.startswith(mark)]
    return readings
