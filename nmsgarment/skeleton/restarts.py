"""Keeping inverse kinematics out of wrong minima.

Each frame starts from the one before, so a leg that once settles the wrong way round stays so. Where the markers fit
badly, the frame is solved again from several poses, and a better answer is carried forwards and backwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_BLOCK = 25  # frames
_DOUBTFUL_M = 0.05
_BETTER = 0.9  # of the cost; less than that is the same minimum


class Poses(NamedTuple):
    """The solution of inverse kinematics for some frames."""

    values: np.ndarray  # (time, coordinate)
    frames: np.ndarray  # (time, body, 3, 4)
    errors_m: np.ndarray  # (time, marker)


Follow = Callable[[np.ndarray, np.ndarray], Poses]  # the markers of some frames, and the pose to start from


def track(
    targets_m: np.ndarray, weights: np.ndarray, follow: Follow, starts: Callable[[np.ndarray], np.ndarray]
) -> Poses:
    """Solve an unbroken interval with `follow`, and solve it again from any frame that fits badly.

    `targets_m` are the markers, (time, marker, xyz). `starts` gives poses to try for the markers of one frame.
    """

    def cost(found: Poses) -> np.ndarray:
        return np.nan_to_num(found.errors_m) ** 2 @ weights

    def afresh(frame: int) -> Poses:
        """Solve one frame from each starting pose, and return the first solution that is about the best."""
        tried = [follow(targets_m[frame : frame + 1], pose) for pose in starts(targets_m[frame])]
        least = min(cost(pose)[0] for pose in tried)
        return next(pose for pose in tried if _BETTER * cost(pose)[0] <= least)

    def carry(frames: np.ndarray, pose: np.ndarray) -> None:
        """Follow these frames from that pose, block by block, for as long as that improves on the `best`."""
        for first in range(0, len(frames), _BLOCK):
            block = frames[first : first + _BLOCK]
            new = follow(targets_m[block], pose)
            new_costs = cost(new)
            better = new_costs < _BETTER * costs[block]
            costs[block[better]] = new_costs[better]
            for kept, found in zip(best, new, strict=True):
                kept[block[better]] = found[better]
            if not better[-1]:
                return
            pose = new.values[-1]

    best = follow(targets_m, afresh(0).values[0])
    costs = cost(best)
    for first in range(0, len(targets_m), _BLOCK):
        worst = first + int(costs[first : first + _BLOCK].argmax())
        doubtful = (best.errors_m[worst] * np.minimum(1, 5 * weights) > _DOUBTFUL_M).any()
        if not doubtful:
            continue
        fresh = afresh(worst)
        if cost(fresh)[0] < _BETTER * costs[worst]:
            carry(np.arange(worst, len(targets_m)), fresh.values[0])
            carry(np.arange(worst - 1, -1, -1), fresh.values[0])
    return best
