"""Seeds, from which every result can be repeated."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from nmsgarment.errors import InputError


def check_seed(seed: int) -> None:
    """Raise an `InputError` if the seed is out of range."""
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed cannot be {seed}", "Give a whole number from 0 to 2^63 - 1.")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch within the block, and leave the caller's random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
