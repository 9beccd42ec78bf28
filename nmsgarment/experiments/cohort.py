"""Many subjects' studies: run side by side, and handed on to be summed up."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import pandas as pd

from nmsgarment.errors import InputError, suggest
from nmsgarment.experiments import cohort_results, people, subject_process
from nmsgarment.experiments.subject_process import Job
from nmsgarment.experiments.subjects import at_once, study_files
from nmsgarment.io.recording import distinct
from nmsgarment.io.toml import read_toml
from nmsgarment.report.content import CohortContent
from nmsgarment.runtime import progress, resident, startup
from nmsgarment.runtime.files import check_destination
from nmsgarment.study.config.methods import AS_NAMED
from nmsgarment.study.config.reading import default_name, legs_of, read_study
from nmsgarment.study.config.schema import TAKEN_NAMES, StudyFile
from nmsgarment.study.stages.choice import Choice

_CONNECT_S, _POLL_S = 15, 0.5
_FIRST_WORKER_S, _NEXT_WORKER_S = 3600.0, 60.0  # a queue may be long, and a worker that restarts is soon back
Outcome = tuple[str, tuple[str, str]]  # a subject, and the cause and remedy of its failure


@dataclass(frozen=True)
class Cohort:
    """The outcome of a cohort's run."""

    content: CohortContent
    failures: dict[str, str]  # the cause and the remedy, by subject
    subjects: int
    resumed: int  # how many subjects an earlier run had finished


def run(
    studies: Sequence[Path],
    out: Path,
    *,
    envelopes: str | None = None,
    torque: str | None = AS_NAMED,
    angles: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    wait_s: float | None = None,
    cache: Path | None = None,
    conditions: Sequence[str] = (),
    measures: Sequence[str] = (),
) -> Cohort:
    """Run every subject that is not finished yet, and write the cohort's tables and report into `out`.

    Here, `jobs` subjects run at once. With the address of a Dask `scheduler` they run on its workers instead, and
    `wait_s` is how long to wait while it has none. A subject that fails does not stop the others.
    `conditions` and `measures` narrow the comparisons, as for `Outcomes`.
    """
    Choice(envelopes, torque, angles, seed).check_names()
    check_destination(out)
    kept = str(cache.resolve()) if cache else None
    wanted = {}  # by the folder of their results: the subject's name, and then the side if there are two
    for subject, path in folder_names(study_files(studies)).items():
        for side in _sides(path):
            name = f"{subject}/{side}" if side else subject
            wanted[name] = Job(str(path), str(out.resolve() / name), kept, envelopes, torque, angles, seed, side)
    read = _read(wanted)
    _check_design(read, conditions)
    records = {name: subject_process.finished(job) for name, job in wanted.items()}
    todo = {name: job for name, job in wanted.items() if records[name] is None}
    failures = {}
    waiting = len(todo)
    with progress.stage("Subjects", len(todo)) as advance:
        # The generator has no name, so that an interrupt closes it at once, which cancels the waiting subjects.
        for name, (cause, remedy) in _on_dask(todo, scheduler, wait_s) if scheduler else _here(todo, at_once(jobs)):
            records[name] = None if cause else subject_process.finished(wanted[name])
            if cause:
                failures[name] = (cause, remedy)
            elif records[name] is None:
                shared = "Run again. Every worker must see the same folders, and have the same release."
                failures[name] = ("its results are not here, or an input changed", shared)
            advance()
            waiting -= 1
            if waiting == 1:
                cohort_results.warm_up()
    done = {name: record for name, record in records.items() if record}
    failed = [name for name in wanted if name in failures]
    finished = cohort_results.Finished(
        members=people.members({name: read[name] for name in done if name in read}),
        failures=pd.DataFrame([(name, failures[name][0]) for name in failed], columns=["subject", "cause"]),
        is_synthetic=any(record["synthetic"] for record in done.values()),
        settings=_described(envelopes, torque, seed),
        conditions=conditions,
        measures=measures,
    )
    content = cohort_results.write(out, finished, [Path(job.study) for job in wanted.values()])
    said = {name: f"{failures[name][0].rstrip('.')}. {failures[name][1]}" for name in failed}
    return Cohort(content, said, len(wanted), len(wanted) - len(todo))


def _sides(study: Path) -> Sequence[str | None]:
    """List the legs of a study that has both, or else only None. A faulty study fails once it is run."""
    with suppress(InputError):
        legs = legs_of(read_toml(study))
        if len(legs) > 1:
            return list(legs)
    return [None]


def _read(wanted: Mapping[str, Job]) -> dict[str, tuple[Path, StudyFile]]:
    """Return the file and the tables of each job whose study can be read. The others fail once they are run."""
    read = {}
    for name, job in wanted.items():
        with suppress(InputError):
            read[name] = Path(job.study), read_study(Path(job.study), {}, job.side)
    return read


def _check_design(read: Mapping[str, tuple[Path, StudyFile]], conditions: Sequence[str]) -> None:
    """Refuse a mistake in the groups, or a condition that no study has, before any subject is run."""
    groups = list(dict.fromkeys(member.group for member in people.members(read).values()))
    entries = [entry for _, config in read.values() for entry in config.trial if entry.is_estimated]
    present = list(dict.fromkeys(entry.condition_name for entry in entries))
    for first, second in combinations(groups, 2):
        if first.casefold() == second.casefold():
            raise InputError(f"the groups '{first}' and '{second}' differ only in letter case", "Spell them alike.")
    for condition in conditions:
        if present and condition not in present:
            as_group = "That is a group, and groups are always compared. " if condition in groups else ""
            raise InputError(f"no study has the condition '{condition}'", as_group + suggest(condition, present))


def _described(envelopes: str | None, torque: str | None, seed: int) -> str:
    """Describe the cohort's methods for its report."""
    if torque == AS_NAMED:
        torque = "by each study"
    return f"envelopes {envelopes or 'by each study'}, torque {torque or 'none'}, seed {seed}"


def folder_names(paths: list[Path]) -> dict[str, Path]:
    """Give each study file a subject's name, which can name a folder of results.

    It is the file's name, or its folder's for study.toml. Where that is not enough it is both, and then gets a number.
    """
    short = [default_name(path) for path in paths]
    folded = [name.casefold() for name in short]
    names = [
        name if folded.count(name.casefold()) == 1 else f"{p.parent.name}-{p.stem}"
        for name, p in zip(short, paths, strict=True)
    ]
    names = [re.sub(r"[^\w -]", "_", name).strip() or "_" for name in names]
    numbered = distinct([*TAKEN_NAMES, *map(str.casefold, names)])[len(TAKEN_NAMES) :]
    numbers = [name.partition("#")[2] for name in numbered]
    return {f"{name}+{number}".rstrip("+"): path for name, number, path in zip(names, numbers, paths, strict=True)}


def _here(todo: Mapping[str, Job], jobs: int) -> Iterator[Outcome]:
    """Run the subjects on this machine, `jobs` at once, and yield each outcome as it comes."""
    pool = ThreadPoolExecutor(jobs)  # each thread waits for one process
    try:
        names = {pool.submit(subject_process.launch, job, jobs): name for name, job in todo.items()}
        yield from ((names[future], future.result()) for future in as_completed(names))
    finally:
        pool.shutdown(cancel_futures=True)
        resident.end_idle(startup.SUBJECT)


def _on_dask(todo: Mapping[str, Job], scheduler: str, wait_s: float | None) -> Iterator[Outcome]:
    """Run the subjects on a Dask cluster, and yield each outcome as it comes.

    Dask gives the subject of a lost worker to another. With no worker left it would wait for ever, so this gives up.
    """
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask", "Install nmsgarment with the extra [dask].") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "no Dask scheduler answers there", "Check its address, as tcp://HOST:8786.", scheduler
        ) from error
    with client:
        names = {client.submit(subject_process.launch, job, pure=False): name for name, job in todo.items()}
        allowed_s = _FIRST_WORKER_S if wait_s is None else wait_s
        seen_s = time.monotonic()
        while names and time.monotonic() - seen_s <= max(allowed_s, _POLL_S):
            time.sleep(_POLL_S)
            with suppress(OSError):  # a scheduler that is gone has no workers either
                if client.status == "running" and client.nthreads():
                    allowed_s = _NEXT_WORKER_S if wait_s is None else wait_s
                    seen_s = time.monotonic()
            for future in [future for future in names if future.done()]:
                try:
                    outcome = future.result()
                # Dask raises whatever ended the task, of any type. It becomes this subject's failure; the others go on.
                except Exception as error:
                    outcome = f"Dask could not run it ({type(error).__name__})", "See the workers' logs."
                yield names.pop(future), outcome
        remedy = "If their time ran out, start new ones and run the same command, which resumes. --wait allows longer."
        yield from ((name, (f"the cluster had no worker for {allowed_s:g} s", remedy)) for name in names.values())
