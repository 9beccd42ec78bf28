"""Running compiled kernels on several cores.

After each large operation torch's OpenMP threads spin for a while, and would take the cores from any others. So the
torch layer's kernels run on those same threads. Elsewhere that spinning would be waste, and plain threads serve.
"""

import ctypes
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from nmsgarment.runtime import startup

_WORTH_A_NEW_THREAD, _WORTH_A_WAITING_THREAD = 15_000, 5_000  # values
_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share_out(work: Callable[[int, int], None], elements: int, frames: int, *, in_torch: bool) -> None:
    """Run `work(start, stop)` over all `elements`, each of `frames` values, on as many threads as are worth it.

    `work` must release the interpreter's lock. Each element is worked out by one thread, so the result does not
    depend on how many there are. `in_torch` asks for torch's own threads.
    """
    parallel = _openmp() if in_torch and torch.get_num_threads() > 1 else None
    if parallel:
        threads = min(torch.get_num_threads(), elements * frames // _WORTH_A_WAITING_THREAD)
    else:
        wanted = os.environ.get("OMP_NUM_THREADS", "")
        most = int(wanted) if wanted.isdigit() else min(8, os.cpu_count() or 1)
        threads = min(most, elements * frames // _WORTH_A_NEW_THREAD)
    if threads <= 1:
        return work(0, elements)
    share = math.ceil(elements / threads)
    waiting = list(range(0, elements, share))
    faults = []

    def drain(_: object) -> None:
        while True:
            try:
                start = waiting.pop()
            except IndexError:
                return
            try:
                work(start, min(start + share, elements))
            except BaseException as fault:  # raised again below: none can pass through OpenMP, not even Ctrl-C
                faults.append(fault)
                waiting.clear()

    if parallel:
        parallel(_Job(drain), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(drain, range(threads))
    if faults:
        raise faults[0]


@cache
def _openmp() -> Any:
    """Return the C function that runs a job on torch's OpenMP threads, or None if torch has none."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Job, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


# A forked child inherits OpenMP's record of its threads but not the threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@contextmanager
def _at_most(most: int) -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(min(threads, most))
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def one_thread() -> AbstractContextManager[None]:
    """Limit torch to one thread. That suits small tensors, on which further threads only wait for each other."""
    return _at_most(1)


def leaving_a_core() -> AbstractContextManager[None]:
    """Limit torch to all cores but one, unless the user has set a count of threads.

    That suits many short operations. In each, all threads would wait for the one that shares a core with another
    program.
    """
    return nullcontext() if "OMP_NUM_THREADS" in os.environ else _at_most(max(1, startup.cores() - 1))


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit NumPy and SciPy to one thread, which suits small matrices."""
    return threadpool_limits(1, "blas")
