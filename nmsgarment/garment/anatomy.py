"""Where muscles are expected under a garment."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from nmsgarment.garment.layout import Layout
from nmsgarment.runtime import assets

HIDDEN = "_"  # starts the name of a source that is modelled but not reported
_IMPLAUSIBLE_TURNS, _IMPLAUSIBLE_LENGTHS = 60 / 360, 0.4  # from a muscle's usual place, round and along the garment
_PAIR_SD_TURNS = 28 / 360  # of a pair about its muscle
_SEAM_SD_TURNS = 25 / 360  # of the garment's turn on the leg
_MIRROR_SURPRISE = 0.5  # the cost of columns that run the other way
_FOUND_WITHIN_TURNS = 45 / 360  # a fit finds muscles that are no further off than this
_PULL_AROUND, _PULL_ALONG = 0.3, 0.7  # the share of the way to its pair that a muscle moves


@dataclass(frozen=True)
class Anatomy:
    """The names, places and sizes of the sources of EMG that are expected under a garment."""

    names: tuple[str, ...]
    shapes: np.ndarray  # (source, 4): around and along, then width and length, as shares of the garment

    @classmethod
    def of(cls, layout: Layout) -> "Anatomy":
        """Return the usual anatomy under a layout.

        A grid whose place on the leg is unknown gets an even lattice of nameless sources.
        """
        segment = layout.segment if layout.wraps else ""
        table = assets.preset("anatomy", "default").get(segment)
        if table:
            rows = [[m["around_deg"] / 360, m["along"], m["width_deg"] / 360, m["length"]] for m in table.values()]
            return cls(tuple(table), np.array(rows))
        across = min(4, layout.columns)
        rows = [[(step + 0.5) / across, along, 0.35 / across, 0.2] for step in range(across) for along in (0.25, 0.75)]
        return cls((HIDDEN,) * len(rows), np.array(rows))

    def moved_to(self, pairs: Mapping[str, tuple[int, int]], layout: Layout, *, only_if_far: bool = False) -> "Anatomy":
        """Turn the anatomy, and mirror it if need be, to where the muscles' electrode pairs are.

        Any one pair may be wrong, so each pulls little. With `only_if_far`, the anatomy stays as it is if a fit would
        find the muscles from there.
        """
        known = {self.names.index(muscle): pair for muscle, pair in pairs.items() if muscle in self.names}
        if not known:
            return self
        paired = list(known)
        numbers = np.arange(1, layout.size + 1)
        centres = np.array([layout.centre(np.isin(numbers, pair).astype(float)) for pair in known.values()])
        around, along = ((centres + 0.5) / [layout.columns, layout.rows]).T

        def apart(way: int, turn: float) -> np.ndarray:
            """Return the turns from each muscle to its pair. `way` is -1 for a mirrored anatomy, and else 1."""
            return (around - way * self.shapes[paired, 0] - turn + 0.5) % 1 - 0.5

        def surprise(placing: tuple[int, float]) -> float:
            """Return the negative log probability of a way and a turn.

            The tails of Student's distributions let one pair be far off, and the garment be worn any way round.
            """
            way, turn = placing
            of_pairs = 2.5 * np.log1p((apart(way, turn) / _PAIR_SD_TURNS) ** 2 / 4).sum()
            of_turn = 1.5 * np.log1p((turn / _SEAM_SD_TURNS) ** 2 / 2)
            of_mirror = _MIRROR_SURPRISE if way < 0 else 0.0
            return of_pairs + of_turn + of_mirror

        turns = np.arange(-36, 36) / 72  # every 5°
        way, turn = min(product((1, -1), turns), key=surprise)
        if only_if_far and way == 1 and abs(turn) <= _FOUND_WITHIN_TURNS:
            return self
        shapes = self.shapes.copy()
        shapes[:, 0] = way * shapes[:, 0] + turn
        shapes[paired, 0] += _PULL_AROUND * apart(way, turn)
        shapes[paired, 1] += _PULL_ALONG * (along - shapes[paired, 1])
        return Anatomy(self.names, shapes)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Anatomy":
        """Rebuild the anatomy from what `arrays` returned."""
        return cls(tuple(arrays["names"].tobytes().decode().split()), arrays["shapes"])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the anatomy as arrays for saving, with the names as bytes."""
        return {"names": np.frombuffer(" ".join(self.names).encode(), np.uint8), "shapes": self.shapes}

    @property
    def muscles(self) -> list[str]:
        """The names of the sources that are reported."""
        return [name for name in self.names if not name.startswith(HIDDEN)]

    def strangeness(self, muscle: str, centre: np.ndarray, layout: Layout) -> float:
        """Return how far `centre`, a column and a row, is from the muscle's usual place.

        Over 1, what lies there is probably another muscle.
        """
        size = np.array([layout.columns, layout.rows])
        usual = self.shapes[self.names.index(muscle), :2] * size - 0.5
        apart = layout.apart(centre, usual) / size
        return float(np.linalg.norm(apart / [_IMPLAUSIBLE_TURNS, _IMPLAUSIBLE_LENGTHS]))
