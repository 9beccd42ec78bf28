"""A Python process that stays for further requests, since its imports take longer than most of them.

It ends with the process that started it, however that ends. This module loads nothing heavy, so that a command can
start one before its own imports.
"""

import atexit
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from nmsgarment.runtime import startup


class _Kind(NamedTuple):
    """What two processes must share for one to stand in for the other."""

    function: str  # followed by the module that is preloaded
    environment: tuple[tuple[str, str], ...]


_idle: list["Resident"] = []
_lock = threading.Lock()


class Resident:
    """A process that answers requests. `function`, as `module:function`, turns each line into a line of reply.

    The module `preload` is imported as soon as the process starts.
    """

    def __init__(self, function: str, environment: Mapping[str, str], preload: str = "") -> None:
        search_path = [str(Path(__file__).resolve().parents[2])]
        if os.environ.get("PYTHONPATH"):
            search_path.append(os.environ["PYTHONPATH"])
        self.kind = _kind(function, environment, preload)
        self._said = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, function, preload],
            env={**os.environ, **environment, "PYTHONPATH": os.pathsep.join(search_path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._said,
        )

    @property
    def is_alive(self) -> bool:
        """Whether the process still runs."""
        return self._process.poll() is None

    def ask(self, line: str) -> str | None:
        """Send a line and return the reply. That is None if the process has died, and `end` then tells how."""
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(f"{line}\n".encode())
            self._process.stdin.flush()
        reply = self._process.stdout.readline()
        if reply:
            return reply.decode().strip()
        self._process.wait()
        return None

    def end(self) -> tuple[int, str]:
        """End the process. Return its exit status, and the last line that it printed."""
        if self._said.closed:
            return self._process.returncode, ""
        with suppress(OSError), self._process:
            self._process.kill()
        with self._said:
            self._said.seek(0)
            status = self._process.wait()
            lines = self._said.read().decode(errors="replace").strip().splitlines()
        return status, lines[-1] if lines else ""


def start(function: str, environment: Mapping[str, str], preload: str = "", count: int = 1) -> None:
    """Start `count` processes ahead of their first use, unless that many are idle already."""
    with suppress(OSError):  # which that use reports
        if sum(resident.kind == _kind(function, environment, preload) for resident in _idle) < count:
            _idle.extend(Resident(function, environment, preload) for _ in range(count))


@contextmanager
def borrowed(function: str, environment: Mapping[str, str], preload: str = "", *, kept: int = 0) -> Iterator[Resident]:
    """Lend a process that is idle, or else a new one. Afterwards up to `kept` of its kind stay."""
    kind = _kind(function, environment, preload)
    with _lock:
        found = next((resident for resident in _idle[::-1] if resident.kind == kind and resident.is_alive), None)
        if found:
            _idle.remove(found)
    found = found or Resident(function, environment, preload)
    try:
        yield found
    except BaseException:  # such as Ctrl-C in the middle of a request
        found.end()
        raise
    _give_back(found, kept)


def _give_back(returned: Resident, kept: int) -> None:
    """Keep a process if there is room. End idle ones of its function that have died or have another environment."""
    kind = returned.kind
    with _lock:
        siblings = [resident for resident in _idle if resident.kind.function == kind.function]
        outdated = [resident for resident in siblings if resident.kind != kind or not resident.is_alive]
        _idle[:] = [resident for resident in _idle if resident not in outdated]
        if returned.is_alive and sum(resident.kind == kind for resident in _idle) < kept:
            _idle.append(returned)
        else:
            outdated.append(returned)
    for resident in outdated:
        resident.end()


def end_idle(function: str = "") -> None:
    """End the idle processes of that function, or all of them."""
    with _lock:
        ending = [resident for resident in _idle if resident.kind.function.startswith(function)]
        _idle[:] = [resident for resident in _idle if resident not in ending]
    for resident in ending:
        resident.end()


def _kind(function: str, environment: Mapping[str, str], preload: str) -> _Kind:
    """Describe a process that would start now. It keeps what it read from the environment at its start."""
    read = {k: v for k, v in os.environ.items() if k.startswith(("PYTHON", "NMSGARMENT"))}
    return _Kind(f"{function} {preload}", tuple(sorted({**read, **environment}.items())))


def _serve(function: str, preload: str) -> None:
    """Answer requests in the resident process itself, until the caller is gone."""
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    lines = os.fdopen(os.dup(0), "rb")
    os.dup2(2, 1)  # what a library prints is no reply
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # on Windows, loading a library waits for a read from standard input
    requests = queue.SimpleQueue[str]()

    def listen() -> None:
        for line in lines:
            requests.put(line.decode().strip())
        os._exit(1)  # the caller is gone

    threading.Thread(target=listen, daemon=True).start()
    with startup.importing():
        with suppress(ImportError):  # which the request that needs it reports
            import_module(preload or "sys")
        module, _, name = function.partition(":")
        handle = getattr(import_module(module), name)
    while True:
        replies.write(f"{handle(requests.get())}\n".encode())


def _forget() -> None:
    """Forget the idle processes in a forked child, which must not talk to its parent's residents."""
    global _lock
    _lock = threading.Lock()
    _inherited.extend(_idle)
    _idle.clear()


_inherited: list[Resident] = []  # kept, since dropping them would warn that they still run
atexit.register(end_idle)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)

if __name__ == "__main__":
    _serve(*sys.argv[1:])
