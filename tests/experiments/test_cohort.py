"""Small synthetic subjects, in real processes and on a real Dask cluster."""

import re
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from support import has_released_columns, nmsgarment

from nmsgarment.experiments import cohort, subject_process


def kill_the_first_subject(running):
    while not running.done():
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if "subject_process:serve" in " ".join(child.cmdline()):
                    return child.kill() or True
        time.sleep(0.02)


@pytest.fixture(scope="module")
def ran(quick, tmp_path_factory):
    """Two sound subjects and a faulty one. The first one's process is killed."""
    folder = tmp_path_factory.mktemp("cohort")
    text = re.sub(r'\[garment.thigh\]\n.*\n.*\n|, thigh = "[^"]*"', "", quick.read_text("utf-8")).replace(
        '"walk3"', '"03"'
    )
    for name, (old, new) in {"a": ("", ""), "b<i>": ("ations = 10", "ations = 3"), "c": ("2.4]", "1.1]")}.items():
        shutil.copytree(quick.parent, folder / "in" / name, ignore=shutil.ignore_patterns("*.toml", "truth", "*thigh*"))
        (folder / "in" / name / "study.toml").write_text(text.replace(old, new), "utf-8")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(nmsgarment, "cohort", folder / "in", "--out", folder / "out", "--jobs", 2)
        assert kill_the_first_subject(running)
    return folder, running.result()


@pytest.mark.slow
def test_neither_a_kill_nor_a_faulty_subject_stops_the_others(ran):
    folder, ended = ran
    assert ended.status == 2
    assert all(has_released_columns(folder / "out" / name) for name in ("summary.csv", "failures.csv"))
    assert "Failed: c: study.toml: in trial 1, `window_s` is too short" in ended.out
    scores = pd.read_csv(folder / "out/metrics.csv", dtype={"trial": str})
    assert scores.query("held_out")[["subject", "trial"]].to_numpy().tolist() == [["a", "03"], ["b_i_", "03"]]
    summary = pd.read_csv(folder / "out/summary.csv").set_index(["joint", "measure"])
    held_out = scores.query("held_out and joint == 'ankle'")["rmse_nm"]
    assert summary["mean"]["ankle", "rmse_nm"] == pytest.approx(held_out.mean(), rel=1e-4)
    page = (folder / "out/report.html").read_text("utf-8")
    assert "2 of 3 subjects ran" in page
    assert "These data are synthetic" in page


@pytest.mark.parametrize(
    ("changed", "seed", "redone"),
    [
        (None, 0, "c"),
        ("in/a/walk2.c3d", 0, "ac"),
        ("out/a/03/torques.sto", 0, "ac"),
        ("out/a/run.json", 0, "ac"),
        (None, 1, "abc"),
    ],
)
def test_a_rerun_does_only_what_has_changed(ran, tmp_path, monkeypatch, changed, seed, redone):
    folder, launched = shutil.copytree(ran[0], tmp_path / "copy"), []
    if changed:
        (folder / changed).write_bytes((folder / changed).read_bytes() + b"0")
    monkeypatch.setattr(
        subject_process, "launch", lambda job, kept: launched.append(job.out.rpartition("/")[2][0]) or ("no", "")
    )
    assert cohort.run([folder / "in"], folder / "out", seed=seed).resumed == 3 - len(redone)
    assert "".join(sorted(launched)) == redone


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_dask_gives_the_same_numbers(ran, tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        ended = nmsgarment("cohort", ran[0] / "in/a", "--out", tmp_path, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 1
    assert ended.status == 0
    for name in ("metrics.csv", "03/torques.sto", "model/arrays.safetensors"):
        assert (tmp_path / "a" / name).read_bytes() == (ran[0] / "out/a" / name).read_bytes()


def test_subjects_get_folders_of_their_own_inside_the_output(tmp_path):
    paths = ["x/study.toml", "X/study.toml", "x/left.toml", "y/left.toml", "x/...toml", "x/model.toml", "x/a:b.toml"]
    assert list(cohort.folder_names([tmp_path / path for path in paths])) == [
        "x-study", "X-study+2", "x-left", "y-left", "__", "model+2", "a_b"
    ]  # fmt: skip


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_whose_workers_are_gone_ends_the_wait(ran, tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        ended = nmsgarment("cohort", ran[0] / "in/a", "--out", tmp_path, "--scheduler", address, "--wait", 1)
    assert ended.status == 2
    assert "Failed: a: the cluster had no worker for 1 s" in ended.out


@pytest.mark.slow
def test_a_killed_cohort_leaves_no_process_behind(ran, tmp_path):
    arguments = ["cohort", ran[0] / "in/a", "--out", tmp_path / "out", "--cache", tmp_path / "empty"]
    with psutil.Popen([sys.executable, "-m", "nmsgarment", *arguments]) as process:
        while len(family := process.children(recursive=True)) < 2:  # the subject's process, and its OpenSim
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()

    def is_running(member):
        with suppress(psutil.NoSuchProcess):
            return member.status() != psutil.STATUS_ZOMBIE

    deadline_s = time.monotonic() + 60
    while any(map(is_running, family)):
        assert time.monotonic() < deadline_s
        time.sleep(0.1)
    assert not (tmp_path / "out/a/report.html").exists()
