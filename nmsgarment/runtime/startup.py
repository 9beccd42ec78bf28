"""What a process of ours sets before its heavy imports."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
WORKER = "nmsgarment.runtime.worker:serve"
WORKER_ENVIRONMENT = ONE_THREAD | {"LC_ALL": "C", "PYTHONUTF8": "1"}  # a decimal comma would corrupt OpenSim's files
OPENSIM = "nmsgarment.skeleton.osim.model"
SUBJECT = "nmsgarment.experiments.subject_process:serve"


def share_the_cores() -> None:
    """Make waiting threads sleep, unless the user has set otherwise.

    By default a waiting thread spins. Beside one busy program, that made training 5 to 10 times slower.
    """
    wanted = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "0", "OPENBLAS_NUM_THREADS": "1"}
    for name, value in wanted.items():
        os.environ.setdefault(name, value)


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector during heavy imports.

    Libraries make a million objects that stay for good, and the collector would go through them again and again.
    """
    is_first = "torch" not in sys.modules  # later, it would keep a caller's own garbage
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()
