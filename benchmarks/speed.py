"""Whole commands, each from an empty cache: python benchmarks/speed.py commands|small|adults|hybrid ..."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

import psutil

import nmsgarment
from nmsgarment.simulation.study import Planned, write_subject

DATA = Path(os.environ.get("NMSGARMENT_DATA", "../shared/data")).resolve()
GARMENT = str(DATA / "padova-walk/garment.toml")


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """Seconds, and the peak of the resident bytes of the command and its workers together."""
    start_s, peak_bytes = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "nmsgarment", *arguments],
        cwd=folder,
        env=os.environ | {"NMSGARMENT_CACHE": str(Path(folder, "cache"))},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        with suppress(psutil.Error):  # a worker may end while it is measured
            family = [process, *process.children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(child.memory_info().rss for child in family))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        sys.exit(f"nmsgarment {' '.join(arguments)} failed")
    return time.perf_counter() - start_s, peak_bytes


def afresh(arguments: list[str]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        return measure([*arguments, "--out", "out"], folder)


@contextmanager
def busy_neighbour() -> Iterator[None]:
    """In a session of its own, as from another terminal, which the scheduler gives an equal share."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"], start_new_session=True) as process:
        try:
            yield
        finally:
            process.kill()


def commands() -> None:
    knee = max((DATA / "uci-knee").glob("*.txt"), key=lambda path: path.stat().st_size)
    timed = {
        "`demo`": ["demo"],
        "The Padova garments, `cnn` and `hill`": ["run", GARMENT, "--envelopes", "cnn"],
        "The same with `hybrid`": ["run", GARMENT, "--torque", "hybrid"],
        "`angles` on the longest UCI recording": ["angles", str(knee), "--target", "5"],
        "`ceinms`, an elastic calibration": ["ceinms", str(DATA / "ceinms-run/setup_calibrate_elastic.xml")],
    }
    print("| Command | Alone (s) | Beside a busy process (times that) | Peak memory (GB) |\n|---|---|---|---|")
    for label, arguments in timed.items():
        alone_s, peak = afresh(arguments)
        with busy_neighbour():
            print(f"| {label} | {alone_s:.0f} | {afresh(arguments)[0] / alone_s:.2f} | {peak / 1e9:.2f} |", flush=True)


def small() -> None:
    """Against the time that importing torch takes, in turns."""

    def seconds(*arguments: object) -> float:
        with tempfile.TemporaryDirectory() as folder:
            start_s, environment = time.perf_counter(), os.environ | {"NMSGARMENT_CACHE": folder}
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - start_s

    adults = sorted(DATA.glob("schreiber/*/study.toml"))
    pairs = [(seconds("-c", "import torch"), seconds("-m", "nmsgarment", "run", a, "--out", "out")) for a in adults]
    torch_s, each_s = median(first for first, _ in pairs), sorted(second for _, second in pairs)
    all_s = median(seconds("-m", "nmsgarment", "cohort", *adults, "--out", "out") for _ in range(3))
    print("| What | Time (s) | Times the import |\n|---|---|---|")
    rows = {"`import torch`": torch_s, "One adult, median": median(each_s), "The slowest": each_s[-1], "Cohort": all_s}
    print(*(f"| {label} | {taken_s:.1f} | {taken_s / torch_s:.1f} |" for label, taken_s in rows.items()), sep="\n")


def adults() -> None:
    """`hybrid` against `hill` on each adult, in turns."""
    ratios, hybrid_s = [], []
    for study in sorted(DATA.glob("schreiber/*/study.toml")):
        hybrid_s.append(afresh(["run", str(study), "--torque", "hybrid"])[0])
        ratios.append(hybrid_s[-1] / afresh(["run", str(study), "--torque", "hill"])[0])
    print(f"`hybrid` takes {median(hybrid_s):.1f} s: {median(ratios):.2f} times `hill`, and at most {max(ratios):.2f}.")


def hybrid() -> None:
    plan = [Planned("walk", "walk", "calibrate", 40), Planned("again", "walk", "validate", 4)]
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = afresh(["run", str(write_subject(Path(folder), 0, plan)), "--torque", "hybrid"])
    print(f"`hybrid` on 40 s of two synthetic garments: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    # As pip does. With PYTHONDONTWRITEBYTECODE, an editable install would be compiled anew in every command.
    compileall.compile_dir(Path(nmsgarment.__file__).parent, quiet=1)
    parts = {part.__name__: part for part in (commands, small, adults, hybrid)}
    for name in sys.argv[1:] or parts:
        parts[name]()
