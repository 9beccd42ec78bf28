"""Runs a function in a worker process, exchanging plain arrays.

OpenSim and CasADi cannot be loaded into one process, and OpenSim can crash the interpreter and writes logs into
the working folder. So the package imports neither where the caller runs.
"""

import io
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from nmsgarment.errors import InputError, SolverError, WorkerCrashError
from nmsgarment.runtime import resident, startup

_KEPT_WORKERS = 2
_NO_SPACE = "Free some disk space or memory, or set TMPDIR to a folder that has room."
Message = dict[str, Any]  # each value is an array, or anything that JSON holds
Call = Callable[[str, Message], Message]


def pack(message: Message) -> bytes:
    """Turn a message into the bytes of an .npz file, in which all but the arrays is JSON."""
    arrays: dict[str, Any] = {key: value for key, value in message.items() if isinstance(value, np.ndarray)}
    plain = json.dumps({key: value for key, value in message.items() if key not in arrays})
    buffer = io.BytesIO()
    np.savez(buffer, _plain=np.frombuffer(plain.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpack(packed: bytes) -> Message:
    """Turn the bytes from `pack` back into the message."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("_plain").tobytes()) | arrays


def call(function: str, arguments: Message) -> Message:
    """Call `module:function` in another process, in a private folder where files have bare ASCII names."""
    preload = ""
    kept = 0
    if function.startswith("nmsgarment.skeleton.osim."):
        preload = startup.OPENSIM
        kept = _KEPT_WORKERS
    with _scratch() as folder:
        Path(folder, "request").write_bytes(pack(arguments))
        with resident.borrowed(startup.WORKER, startup.WORKER_ENVIRONMENT, preload, kept=kept) as process:
            if process.ask(json.dumps([function, folder])) is None:
                status, last_words = process.end()
                if "No space left" in last_words:
                    raise InputError("the temporary folder is full", _NO_SPACE)
                cause = f"the worker process crashed in {function.partition(':')[2]} with status {status}"
                if last_words:
                    cause += f" ({last_words})"
                remedy = "Check that the model and the recording open in OpenSim, or try the built-in model."
                raise WorkerCrashError(cause, remedy)
        reply = unpack(Path(folder, "reply").read_bytes())
    if "error" in reply:
        error_type = SolverError if reply.get("of_solver") else InputError
        raise error_type(*reply["error"])
    return reply


@contextmanager
def _scratch() -> Iterator[str]:
    try:
        with tempfile.TemporaryDirectory(prefix="nmsgarment-") as folder:
            yield folder
    except OSError as error:
        raise InputError(f"a worker cannot be run ({error.strerror})", _NO_SPACE) from error


def serve(request: str) -> str:
    """Answer one `call`, inside the worker process."""
    function, folder = json.loads(request)
    with chdir(folder):
        Path("reply").write_bytes(pack(_answer(function)))
    return "done"


def _answer(function: str) -> Message:
    """Run the function on the request in the working folder. An error that the user can mend becomes the reply."""
    module, _, name = function.partition(":")
    try:
        reply = getattr(import_module(module), name)(**unpack(Path("request").read_bytes()))
    except InputError as error:
        reply = {"error": [error.cause, error.remedy], "of_solver": isinstance(error, SolverError)}
    except ModuleNotFoundError as error:
        remedy = (
            "Install it with pip. OpenSim has wheels for Python 3.11 to 3.13 on Windows, macOS 15 or later, and "
            "Linux on x86-64. Elsewhere, run this stage on another machine."
        )
        reply = {"error": [f"this stage needs the package '{error.name}', which is not installed", remedy]}
    except RuntimeError as error:  # how C++ exceptions arrive
        said = " ".join(str(error).rpartition("': ")[2].split())[:300]
        reply = {"error": [f"{name} failed: {said}", "Check that the model and the recording open in OpenSim."]}
    return reply
