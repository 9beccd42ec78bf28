import time

import numpy as np
import pytest
from support import nmsgarment

from nmsgarment.runtime import worker
from nmsgarment.runtime.cache import cached_call


@pytest.mark.slow
def test_changing_the_method_does_not_call_opensim_again(quick, quick_run, tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "call", lambda function, _: pytest.fail(f"{function} was called"))
    assert nmsgarment("run", quick, "--out", tmp_path, "--envelopes", "pairs").status == 0


def test_the_cache_serves_neither_a_changed_question_nor_a_damaged_answer(tmp_path):
    call = cached_call(tmp_path)
    assert call("builtins:dict", {"a": np.ones(500)})["a"].sum() == 500
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes().replace(np.float64(1).tobytes(), np.float64(2).tobytes(), 1))
    assert call("builtins:dict", {"a": np.ones(500)})["a"].sum() == 500
    assert call("builtins:dict", {"a": np.zeros(500)})["a"].sum() == 0


def test_over_its_limit_the_cache_drops_what_was_longest_unused_and_nothing_of_a_users(tmp_path, monkeypatch):
    monkeypatch.setenv("NMSGARMENT_CACHE_GB", "0.00025")  # room for two
    (tmp_path / "notes.entry").write_bytes(bytes(10**6))
    asked = []
    monkeypatch.setattr(worker, "call", lambda _, given: asked.append(given["n"]) or {"a": np.ones(12_000)})
    for number in (1, 2, 1, 3, 1, 2):
        cached_call(tmp_path)("any", {"n": number})
        time.sleep(0.02)  # files' times are coarse
    assert asked == [1, 2, 3, 2]
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setenv("NMSGARMENT_CACHE_GB", "plenty")
    with pytest.raises(ValueError, match="number of gigabytes"):
        cached_call(tmp_path)
