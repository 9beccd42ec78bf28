"""The leg's coordinates as data: their names in the model, in tables and in figures, and their signs."""

from dataclasses import dataclass
from typing import Any

from nmsgarment.runtime import assets

ANKLE, KNEE, HIP = "ankle_angle", "knee_angle", "hip_flexion"
SUBTALAR = "subtalar_angle"
OF_THE_HIP = (HIP, "hip_adduction", "hip_rotation")
USUAL = (ANKLE, KNEE)  # what a study estimates unless it names others
_SIDES = {"r": "right", "l": "left"}


@dataclass(frozen=True)
class Coordinate:
    """One rotation of one leg. osim_assets/coordinates.toml describes the known ones.

    Attributes
    ----------
    stem : str
        Its name in the model without the side, such as "knee_angle".
    side : {"right", "left"}
    sign : {1, -1}
        The factor from the model's angle or torque to one that is positive in the table's `direction`.
    """

    stem: str
    side: str
    sign: int = 1

    @classmethod
    def named(cls, name: str, sign: int = 1) -> "Coordinate":
        """Make the coordinate from its name in the model, or from the name of its torque's column."""
        stem, _, letter = name.removesuffix("_moment").rpartition("_")
        return cls(stem, _SIDES[letter], sign)

    @property
    def name(self) -> str:
        """Its name in the model, such as "knee_angle_r"."""
        return f"{self.stem}_{self.side[0]}"

    @property
    def moment(self) -> str:
        """The name of its torque's column, such as "knee_angle_r_moment"."""
        return f"{self.name}_moment"

    @property
    def label(self) -> str:
        """Its name in tables, such as "knee" or "hip_flexion". No two coordinates of a leg share one."""
        return self._entry.get("label", self.stem)

    @property
    def words(self) -> str:
        """Its name in sentences and figures, such as "hip flexion"."""
        return self.label.replace("_", " ")

    @property
    def positive(self) -> str:
        """The direction that is positive in the model, such as "dorsiflexion"."""
        return self.direction if self.sign > 0 else self.opposite

    @property
    def direction(self) -> str:
        """The table's direction, in which pages and outcomes count an angle as positive."""
        return self._entry.get("direction", self.words)

    @property
    def opposite(self) -> str:
        """The direction against the table's. At the ankle, knee and hip, it is the one that bears weight."""
        return self._entry.get("opposite", f"against {self.words}")

    @property
    def shown_sign(self) -> int:
        """The factor from the model's torque to the one that pages and outcomes show, with `opposite` positive."""
        return -self.sign

    @property
    def ways(self) -> tuple[str, str]:
        """The names of `direction` and `opposite` in outcomes, such as "knee_flexion" and "knee_extension"."""
        needs_joint = self._entry and self.stem != ANKLE
        joint = f"{self.stem.partition('_')[0]} " if needs_joint else ""
        return (joint + self.direction).replace(" ", "_"), (joint + self.opposite).replace(" ", "_")

    @property
    def antagonists(self) -> list[list[str]]:
        """For each direction, the EMG signals that pull that way. It is empty where the table has none."""
        return self._entry.get("antagonists", [])

    def is_described_by(self, crossed: list[str]) -> bool:
        """Tell whether a muscle that crosses the coordinates of these names is one of this coordinate's own."""
        below = Coordinate(self._entry.get("not_from", ""), self.side)
        return self.name in crossed and below.name not in crossed

    @property
    def _entry(self) -> dict[str, Any]:
        return assets.table("coordinates").get(self.stem, {})


def known_stems() -> list[str]:
    """List the coordinates that osim_assets/coordinates.toml describes."""
    return list(assets.table("coordinates"))


def directions() -> dict[str, tuple[str, int]]:
    """Return each anatomical direction, such as "knee_extension", with its coordinate's stem and its sign.

    The sign is 1 for the table's `direction`, and -1 for its opposite.
    """
    found = {}
    for stem, entry in assets.table("coordinates").items():
        joint = stem.partition("_")[0]
        for way, sign in ((entry["direction"], 1), (entry["opposite"], -1)):
            found[f"{joint} {way}".replace(" ", "_")] = stem, sign
    return found | {"ankle_plantarflexion": (ANKLE, -1)}
