"""What the tables in osim_assets say of a muscle-tendon unit (MTU), whichever model it comes from."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from nmsgarment.muscle.parameters import Muscle
from nmsgarment.runtime import assets

OTHER = "other"  # the group of an MTU that the tables do not know
_BUILT_IN_MASS_KG = 75.16


@cache
def mtu_table() -> dict[str, Any]:
    """Return the entries of muscles.toml under each name that a model may use. `name` is the one in gait2392."""
    table = {name: entry | {"name": name} for name, entry in assets.table("muscles").items()}
    return table | {entry["also"]: entry for entry in table.values() if "also" in entry}


def groups() -> list[str]:
    """List the groups of groups.toml, and then `OTHER`."""
    return [*assets.table("groups"), OTHER]


def usual_name(mtu: str) -> str:
    """Return an MTU's name in gait2392, without its side. An unknown MTU keeps its own."""
    stem = mtu[:-2] if mtu.endswith(("_r", "_l")) else mtu
    return mtu_table().get(stem, {}).get("name", stem)


def anatomical_group(mtu: str) -> str:
    """Name the MTU's group in muscles.toml, such as "vasti" for "vaslat_l". An MTU in none is a group by itself."""
    name = usual_name(mtu)
    return mtu_table().get(name, {}).get("group", name)


def group_of(mtu: str) -> str:
    """Name the MTU's group as the population knows it: its `anatomical_group`, or `OTHER`."""
    group = anatomical_group(mtu)
    return group if group in groups() else OTHER


def action_of(mtu: str) -> str:
    """Name the muscles that pull the same way as this one, such as "knee_extensors"."""
    own_group = mtu_table().get(usual_name(mtu), {}).get("group", mtu)
    return assets.table("groups").get(group_of(mtu), {}).get("action", own_group)


def related_signals(mtus: Sequence[str], signals: Sequence[str], relation: str) -> np.ndarray:
    """Return the (signal, MTU) weights that average each MTU's measured "synergists" or "neighbours"."""
    related = [assets.table("groups").get(group_of(mtu), {}).get(relation, []) for mtu in mtus]
    rows = [[signal in of_mtu for of_mtu in related] for signal in signals]
    weights = np.array(rows, float).reshape(len(signals), len(mtus))
    return weights / weights.sum(axis=0).clip(1)


def relative_strength(muscles: Sequence[Muscle], mass_kg: float) -> float:
    """Return how many times stronger these muscles are than those of the built-in model, scaled to that mass."""
    built_in = assets.table("delp1990")["muscles"]
    known = [muscle for muscle in muscles if usual_name(muscle.name) in built_in]
    if not known:
        return 1.0
    # The first number of each entry is its maximal isometric force.
    built_in_n = sum(built_in[usual_name(muscle.name)][0] for muscle in known)
    scaled_n = built_in_n * (mass_kg / _BUILT_IN_MASS_KG) ** (2 / 3)
    return sum(muscle.max_isometric_force_n for muscle in known) / scaled_n
