"""The commands, through real streams in a network namespace that has only loopback."""

import os
import subprocess
import sys

import loopback
import numpy as np
import pandas as pd
import pytest
from browser import require_chromium
from support import ROOT, nmsgarment

from nmsgarment import Study
from nmsgarment.evaluation.metrics import score


def isolated(*arguments):
    if not loopback.is_possible():
        pytest.skip("no network namespace can be made here")
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("benchmarks", "tests/helpers"))
    command = [*loopback.isolated(), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_a_replayed_walk_is_published_shown_and_recorded_and_its_source_may_restart(worn, tmp_path):
    require_chromium()
    study, model, folder = worn
    ended = isolated(ROOT / "tests/helpers/live_story.py", folder / "out/model", folder / "variant.toml", tmp_path)
    assert ended.returncode == 0, ended.stderr
    for words in ("has stalled", "is back", "Another host name gets 403", "Status 0"):
        assert words in ended.stdout

    offline = model.predict(study.trial("treadmill_walk")).torque
    first, silence, second = (pd.read_csv(tmp_path / f"{n}.csv", index_col=0) for n in ("first", "silence", "second"))
    for published, joint in ((first.loc[13:], 0), (first.loc[13:], 1), (second.loc[12.5:], 0)):
        found = score(published.iloc[:, joint].to_numpy(), offline.at(published.index.to_numpy())[:, joint])
        assert found.frames > 100
        assert found.r2 > 0.85
    assert len(silence)
    assert silence.iloc[:, :-2].isna().all(axis=None)

    page = (tmp_path / "first.html").read_text()
    for words in ('<canvas id="ankle"', "bipolar: 10 of 10 work", "Everything sits as it did"):
        assert words in page
    recorded = model.predict(Study.from_file(tmp_path / "recorded/study.toml").trial("live"))
    assert np.isnan(recorded.torque.data).any()
    assert recorded.strides()["duration_s"].median() == pytest.approx(1.25, abs=0.03)


@pytest.mark.slow
def test_with_no_streams_it_says_what_it_lacks(worn, tmp_path):
    ended = isolated("-m", "nmsgarment", "live", worn[2] / "out/model", "--out", tmp_path, "--wait", 0)
    assert ended.returncode == 2
    assert "Streams on this machine: none" in ended.stderr


def test_what_cannot_be_streamed_is_refused_before_any_stream_is_opened(worn, quick, quick_run, tmp_path):
    (tmp_path / "study.toml").touch()
    assert "holds a recording already" in nmsgarment("live", worn[2] / "out/model", "--out", tmp_path).err
    assert "calibrated without inertial sensors" in nmsgarment("live", quick_run / "model").err
    assert "no trial with inertial sensors" in nmsgarment("replay", quick).err


@pytest.mark.slow
def test_quality_falls_within_a_second_of_a_fault_and_a_restarted_stream_is_read_by_its_new_labels(worn, tmp_path):
    ended = isolated(ROOT / "benchmarks/live_faults.py", worn[2] / "out/model", tmp_path, "loose", "restart")
    assert ended.returncode == 0, ended.stderr
    for words in ("latency of 33.5 ms", "is noisy, as with a loose electrode. That is SOL", "other channels or units"):
        assert words in ended.stdout
    faults = pd.read_csv(tmp_path / "faults.csv")
    assert (faults["falls_after_s"] < 1).all()
    assert (faults["last_quality"] == 2).all()
    assert faults["ankle_peak_nm"].between(50, 90).all()
