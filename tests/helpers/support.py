import io
import os
import re
import runpy
import subprocess
import sys
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from nmsgarment import TimeSeries
from nmsgarment.cli import main
from nmsgarment.io import read
from nmsgarment.runtime.cache import cached_call, default_folder

ROOT = Path(__file__).parents[2]
FUSED = '[methods]\ntorque = "fused"\n'
QUICK = "[methods.hill]\niterations = 10\n[methods.cnn]\nfewest_steps = 40\n[methods.edn]\nfewest_steps = 40\n"


@dataclass
class Ended:
    status: int
    out: str
    err: str


def nmsgarment(*arguments):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.setattr(sys, "argv", ["nmsgarment", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
    return Ended(ended.value.code, out.getvalue(), err.getvalue())


def cached(function, arguments):
    return cached_call(default_folder())(function, arguments)


def edited(study, target, edits=None, extra=""):
    """A changed copy of a study file. Names of files beside the original go on pointing to them."""
    text = study.read_text("utf-8")
    for old, new in (edits or {}).items():
        assert old in text
        text = text.replace(old, new)
    if target.parent != study.parent:
        beside = study.parent
        text = re.sub(r'"([\w/]+\.\w+)"', lambda m: f"'{beside / m[1]}'" if (beside / m[1]).exists() else m[0], text)
    target.write_text(f"{text}\n{extra}", "utf-8")
    return target


def table(path):
    return read(path).analog


def series(data, rate_hz=100.0, start_s=0.0, channels=None, unit=""):
    data = np.asarray(data, float)
    data = data[:, None] if data.ndim == 1 else data
    names = tuple(channels or (f"c{index}" for index in range(data.shape[1])))
    return TimeSeries(data=data, channels=names, rate_hz=rate_hz, start_s=start_s, unit=unit)


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


def write_trc(path, markers, unit="m"):
    scale = {"m": 1, "mm": 1000}[unit]
    lines = ["PathFileType\t4", "DataRate\tNumFrames\tUnits", f"{markers.rate_hz}\t{len(markers)}\t{unit}"]
    lines += ["Frame#\tTime\t" + "\t\t\t".join(markers.channels), "\t\tX1\tY1\tZ1", ""]
    for frame, (time_s, row) in enumerate(zip(markers.time_s, markers.data, strict=True), 1):
        cells = ["" if np.isnan(value) else f"{scale * value:.9g}" for value in row.ravel()]
        lines.append("\t".join([str(frame), f"{time_s:.3f}", *cells]))
    path.write_text("\n".join(lines), "utf-8")
    return path


def run_script(name, *arguments):
    """One of the pipelines, in this process. Returns what it printed."""
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out := io.StringIO()):
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / f"pipelines/{name}.py"), run_name="__main__")
    return out.getvalue()


def python(*arguments, cwd, **environment):
    ended = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def examples(page):
    """The Python blocks of a page of the manual."""
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


RELEASED = {
    release: tomllib.loads((ROOT / f"tests/saved/{release}.toml").read_text("utf-8"))
    for release in ("eedffc7", "d0552b4")
}


def has_released_columns(path):
    released = {column for pinned in RELEASED.values() for column in pinned["other_columns"][path.name].split()}
    return released <= set(path.read_text("utf-8").split()[0].split(","))
