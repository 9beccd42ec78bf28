import errno
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest

from nmsgarment import InputError
from nmsgarment.runtime import checksummed, worker
from nmsgarment.runtime.cache import cached_call
from nmsgarment.runtime.files import check_destination, settled, staged

NAMES = ["metrics.csv", "model/a", "model/b", "report.html", "walk/torques.sto"]


def write(out, content, outdated=()):
    with staged(out, outdated=outdated) as staging:
        for name in NAMES:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(content)


def contents(out):
    return {str(path.relative_to(out)): path.read_text() for path in out.rglob("*") if path.is_file()}


def killed_at(step, work):
    """Whether a child that does `work` was killed, just before that one of its changes to files."""
    if not (child := os.fork()):
        steps, changes = count(), ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir")
        sys.addaudithook(
            lambda event, _: event in changes and next(steps) == step and os.kill(os.getpid(), signal.SIGKILL)
        )
        try:
            work()
        finally:
            os._exit(0)
    return bool(os.waitpid(child, 0)[1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_the_old_results_or_the_new(tmp_path):
    seen = set()
    for step in count():
        write(out := tmp_path / str(step), "old")
        (out / "stale.csv").write_text("old")
        was_killed = killed_at(step, lambda out=out: write(out, "new", ["stale.csv"]))
        if (out / "report.html").exists():
            assert len({(out / name).read_text() for name in NAMES}) == 1
        with settled(out / "model"):
            (found,) = {(out / name).read_text() for name in NAMES}
        assert (out / "stale.csv").exists() == (found == "old")
        seen.add(found)
        write(out, "next", ["stale.csv"])
        assert contents(out) == dict.fromkeys(NAMES, "next")
        if not was_killed:
            break
    assert seen == {"old", "new"}
    assert step > 30


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_disk_that_takes_no_more_loses_nothing(tmp_path):
    import resource

    write(out := tmp_path / "out", "old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(InputError, match="free space"):
            write(out, "new" * 10**6)
        with pytest.raises(InputError, match="Free some disk space"):
            worker.call("builtins:dict", {"a": np.ones(10**6)})
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            checksummed.write(tmp_path / "cache/entry", bytes(10**7))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == {f"out/{name}": "old" for name in NAMES}


def test_runs_that_meet_in_one_folder_or_cache_leave_one_whole_answer(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: write(tmp_path / "out", str(number)), range(20)))
        answers = list(
            pool.map(lambda _: cached_call(tmp_path / "cache")("builtins:dict", {"a": np.ones(9)}), range(4))
        )
    assert len(set(contents(tmp_path / "out").values())) == 1
    assert [answer["a"].sum() for answer in answers] == [9] * 4
    assert len(list((tmp_path / "cache").iterdir())) == 1


@pytest.fixture
def spreadsheet(monkeypatch):
    """As on Windows: the files in this set are open in another program, and cannot be renamed, replaced or deleted."""
    held = set()

    def guarded(function):
        def call(*paths, **options):
            if held & {os.fspath(path) for path in paths}:
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return held


def test_a_table_that_is_open_in_a_spreadsheet_is_named_and_nothing_is_lost(tmp_path, spreadsheet):
    write(tmp_path, "old")
    spreadsheet.add(str(tmp_path / "metrics.csv"))
    for attempt in (
        lambda: check_destination(tmp_path),
        lambda: write(tmp_path, "new"),
        settled(tmp_path / "model").__enter__,
    ):
        with pytest.raises(InputError, match=r"metrics\.csv.*open in another program"):
            attempt()
        assert {(tmp_path / name).read_text() for name in NAMES} == {"old"}
    spreadsheet.clear()
    with settled(tmp_path / "model"):
        assert contents(tmp_path) == dict.fromkeys(NAMES, "new")


def test_a_folder_that_denies_access_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes that error for a name that is in use, and tries two thousand million others."""
    tries = []

    def denied(*_, **__):
        tries.append(1)
        raise PermissionError(errno.EACCES, "Access is denied")

    for name in ("mkdir", "open"):
        monkeypatch.setattr(os, name, denied)
    with pytest.raises(InputError, match="may write to"):
        check_destination(tmp_path / "out")
    assert len(tries) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it reads permission bits")
def test_nothing_is_staged_in_a_folder_that_only_its_owner_may_open(tmp_path):
    """Windows would let the files keep that."""
    (usual := tmp_path / "usual").mkdir()
    with staged(tmp_path / "out") as staging:
        assert staging.stat().st_mode == usual.stat().st_mode
