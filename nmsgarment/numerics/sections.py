"""Second-order sections on many channels at once."""

import numpy as np

from nmsgarment.numerics.jit import compiled


@compiled
def run_sections(sections: np.ndarray, samples: np.ndarray, state: np.ndarray, backwards: bool = False) -> None:
    """Filter `samples` (time, channel) in place, as SciPy's sosfilt does, and update `state` (section, 2, channel).

    With the channels side by side in the inner loop, this is several times quicker than sosfilt.
    """
    for step in range(len(samples)):
        row = samples[len(samples) - 1 - step if backwards else step]
        for s in range(len(sections)):
            b0, b1, b2, _, a1, a2 = sections[s]
            first, second = state[s, 0], state[s, 1]
            for c in range(len(row)):
                x = row[c]
                row[c] = y = b0 * x + first[c]
                first[c] = b1 * x - a1 * y + second[c]
                second[c] = b2 * x - a2 * y
