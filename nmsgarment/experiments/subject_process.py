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

from nmsgarment.errors import InputError, WorkerCrashError
from nmsgarment.evaluation.outcomes import CURVES_CSV, OUTCOMES_CSV
from nmsgarment.runtime import assets, resident, startup
from nmsgarment.runtime.cache import default_folder
from nmsgarment.runtime.files import sha256, staged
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
    """One subject's run. Its paths are absolute, and the same on every machine."""

    study: str
    out: str
    cache: str | None
    envelopes: str | None
    torque: str | None
    angles: str | None
    seed: int
    side: str | None = None  # if the study has both legs


def launch(job: Job, kept: int = 0) -> tuple[str, str]:
    """Run a subject in another process, and return the cause and the remedy of a failure, or two empty strings.

    A crash gets a second attempt. The process has one thread, which gives the same numbers everywhere. Up to `kept`
    processes stay for further subjects.
    """
    for _ in range(_ATTEMPTS):
        with resident.borrowed(startup.SUBJECT, startup.ONE_THREAD, kept=kept) as process:
            reply = process.ask(json.dumps(asdict(job)))
            if reply:
                cause, remedy, has_crashed = json.loads(reply)
                if not has_crashed:
                    return cause, remedy
                continue
            status, last_words = process.end()
        if status in _INTERRUPTED:
            return "it was interrupted", "Run the same command again."
        fate = "was killed" if status < 0 else "crashed"
        cause = f"its process {fate} with status {status}"
        remedy = f"If memory is short, lower --jobs. {last_words}"
    return cause, remedy.strip()


def serve(request: str) -> str:
    """Run the job that `launch` sent as JSON, and write the record that marks it as finished.

    The reply is a JSON list: the cause and the remedy of any failure, and whether a worker crashed.
    """
    job = Job(**json.loads(request))
    out = Path(job.out)
    outcome = ["", "", False]
    try:
        before = fingerprint(job)
        session = Session(_recordings(job), Path(job.cache) if job.cache else default_folder())
        model, results = run(session, Choice(job.envelopes, job.torque, job.angles, job.seed), out)
        written = [out / name for name in ("metrics.csv", "notes.csv", "report.html", OUTCOMES_CSV, CURVES_CSV)]
        written += (out / "model").iterdir()
        written += [path for result in results for path in (out / result.name).glob("*.*") if path.is_file()]
        record = {
            "fingerprint": before,
            "sha256": {path.relative_to(out).as_posix(): sha256(path) for path in written if path.is_file()},
            "synthetic": model.manifest.synthetic,
        }
        with staged(out) as staging:
            (staging / RECORD).write_text(json.dumps(record), "utf-8")
    except InputError as error:
        cause = f"{Path(str(error.source)).name}: {error.cause}" if error.source else error.cause
        outcome = [cause, error.remedy, isinstance(error, WorkerCrashError)]
    return json.dumps(outcome)


def finished(job: Job) -> dict | None:
    """Return an earlier run's record, if that had these inputs, settings and code, and its results are untouched."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # the record may be missing or damaged
        record = json.loads(Path(job.out, RECORD).read_bytes())
        if record["fingerprint"] == fingerprint(job) and "synthetic" in record:
            is_untouched = all(sha256(Path(job.out, name)) == digest for name, digest in record["sha256"].items())
            return record if is_untouched else None
    return None


def fingerprint(job: Job) -> str:
    """Return a hash of all that a subject's results depend on: its tables, files, options and the code."""
    recordings = _recordings(job)
    config = recordings.config
    pretrained = [
        recordings.path(network.pretrained)
        for network in (config.methods.cnn, config.methods.edn)
        if network.pretrained
    ]
    if config.methods.population:
        pretrained.append(recordings.path(config.methods.population))
    weights = [sha256(path) for folder in pretrained for path in sorted(folder.glob("*.safetensors"))]
    options = [job.envelopes, job.torque, job.angles, job.seed]
    described = [config.model_dump(mode="json"), recordings.hashes(config.file_names), weights, options, _code()]
    described += _plugin_code(config.methods.chosen(job.envelopes, job.torque))
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def _recordings(job: Job) -> Recordings:
    return Recordings(Path(job.study), read_study(Path(job.study), {}, job.side))


def _plugin_code(methods: Iterable[str | None]) -> list[str]:
    """Return the hash of each plug-in's own module, so that a changed plug-in is run again."""
    hashes = []
    for name in filter(None, methods):
        plugins = plugins_with(name)
        if plugins is not None:
            hashes.append(sha256(Path(inspect.getfile(plugins.load(name)))))
    return hashes


@cache
def _code() -> str:
    """Return a hash of the package's code, presets and model tables."""
    folders = Path(__file__).parents[1], assets.folder("models"), assets.folder("osim_assets")
    kinds = ".py", ".toml", ".html", ".js", ".safetensors"
    paths = [path for folder in folders for path in sorted(folder.rglob("*")) if path.suffix in kinds]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
