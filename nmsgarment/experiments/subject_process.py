"""One subject of a cohort, in another process, so that no crash or kill reaches the others."""

import hashlib
import inspect
import json
import signal
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError, WorkerCrashError
from nmsgarment.evaluation.result import Result
from nmsgarment.runtime import assets, resident, startup
from nmsgarment.runtime.cache import default_folder
from nmsgarment.runtime.files import sha256, staged
from nmsgarment.signals.cycles import time_normalise
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.methods import plugins_with
from nmsgarment.study.config.reading import read_study
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.run import run
from nmsgarment.study.session import Session
from nmsgarment.study.stages.choice import Choice

RECORD = "run.json"
_ATTEMPTS = 2
_INTERRUPTED = (-signal.SIGINT, 0xC000013A)  # by Ctrl-C; the second is Windows'


@dataclass(frozen=True)
class Job:
    """Paths are absolute, and the same on every machine."""

    study: str
    out: str
    cache: str | None
    envelopes: str | None
    torque: str | None
    angles: str | None
    seed: int


def launch(job: Job, kept: int = 0) -> tuple[str, str]:
    """The cause and the remedy of a failure, or two empty strings. One thread gives the same numbers everywhere.

    Up to `kept` processes stay for further subjects.
    """
    for _ in range(_ATTEMPTS):
        with resident.borrowed(startup.SUBJECT, startup.ONE_THREAD, kept=kept) as process:
            if reply := process.ask(json.dumps(asdict(job))):
                cause, remedy, has_crashed = json.loads(reply)
                if not has_crashed:
                    return cause, remedy
                continue
            status, last_words = process.end()
        if status in _INTERRUPTED:
            return "it was interrupted", "Run the same command again."
        cause = f"its process {'was killed' if status < 0 else 'crashed'} with status {status}"
        remedy = f"If memory is short, lower --jobs. {last_words}"
    return cause, remedy.strip()


def serve(request: str) -> str:
    """The other side of `launch`."""
    job, outcome = Job(**json.loads(request)), ["", "", False]
    try:
        before, out = fingerprint(job), Path(job.out)
        session = Session(_recordings(job), Path(job.cache) if job.cache else default_folder())
        model, results = run(session, Choice(job.envelopes, job.torque, job.angles, job.seed), out)
        written = [out / "metrics.csv", out / "report.html", *(out / "model").iterdir()]
        written += [path for result in results for path in (out / result.name).glob("*.*") if path.is_file()]
        record = {
            "fingerprint": before,
            "sha256": {path.relative_to(out).as_posix(): sha256(path) for path in written if path.is_file()},
            "synthetic": model.manifest.synthetic,
            "cycles": _cycles(results, model.manifest.skeleton) if model.manifest.skeleton else {},
        }
        with staged(out) as staging:
            (staging / RECORD).write_text(json.dumps(record), "utf-8")
    except InputError as error:
        cause = f"{Path(str(error.source)).name}: {error.cause}" if error.source else error.cause
        outcome = [cause, error.remedy, isinstance(error, WorkerCrashError)]
    return json.dumps(outcome)


def finished(job: Job) -> dict | None:
    """The record of an earlier run, if that had these inputs, settings and code, and its results are untouched."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(Path(job.out, RECORD).read_bytes())
        if record["fingerprint"] == fingerprint(job) and {"cycles", "synthetic"} <= record.keys():
            return record if all(sha256(Path(job.out, k)) == digest for k, digest in record["sha256"].items()) else None
    return None


def fingerprint(job: Job) -> str:
    recordings = _recordings(job)
    config = recordings.config
    pretrained = [
        recordings.path(network.pretrained)
        for network in (config.methods.cnn, config.methods.edn)
        if network.pretrained
    ]
    pretrained += [recordings.path(config.methods.population)] if config.methods.population else []
    weights = [sha256(path) for folder in pretrained for path in sorted(folder.glob("*.safetensors"))]
    options = [job.envelopes, job.torque, job.angles, job.seed]
    described = [config.model_dump(mode="json"), recordings.hashes(config.file_names), weights, options, _code()]
    described += _plugin_code(config.methods.chosen(job.envelopes, job.torque))
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def _recordings(job: Job) -> Recordings:
    return Recordings(Path(job.study), read_study(Path(job.study), {}))


def _plugin_code(methods: Iterable[str | None]) -> list[str]:
    """The hash of each plug-in's own module, so that a changed plug-in is run again."""
    classes = [plugins.load(name) for name in methods if name and (plugins := plugins_with(name))]
    return [sha256(Path(inspect.getfile(kind))) for kind in classes]


@cache
def _code() -> str:
    folders = Path(__file__).parents[1], assets.folder("models"), assets.folder("osim_assets")
    kinds = ".py", ".toml", ".html", ".safetensors"
    paths = [path for folder in folders for path in sorted(folder.rglob("*")) if path.suffix in kinds]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _cycles(results: list[Result], skeleton: Skeleton) -> dict[str, list[list[float]]]:
    """By joint: the mean reference and estimate over the held-out gait cycles, in N·m/kg, with extension positive."""
    found = {}
    for joint in skeleton.coordinates:
        column, pairs = joint.moment, []
        for result in results:
            if result.held_out and result.reference and result.torque and column in result.torque.channels:
                both = (series.select([column]) for series in (result.reference, result.torque))
                pairs.append(np.stack([time_normalise(series, result.foot_strikes_s)[..., 0] for series in both], 1))
        cycles = np.concatenate(pairs) if pairs else np.empty((0, 2, 1))
        known = np.isfinite(cycles).all(axis=1, keepdims=True)
        if (used := known.mean(axis=(1, 2)) > 0.5).any():
            mean = np.ma.masked_invalid(np.where(known, cycles, np.nan)[used]).mean(axis=0).filled(np.nan)
            found[joint.label] = (-joint.sign * mean / skeleton.mass_kg).tolist()
    return found
