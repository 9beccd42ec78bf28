import os
import subprocess
import sys

import pytest
from support import python

FORKING = """
import os, signal, torch, nmsgarment
muscle = nmsgarment.Muscle(name="m", max_isometric_force_n=900, optimal_fibre_length_m=0.05, tendon_slack_length_m=0.25)
layer, inputs = nmsgarment.HillLayer([muscle] * 16), [torch.full((64, 200, 16, *n), 0.3) for n in ((), (), (2,))]
torque = layer(*inputs)
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(0 if torch.equal(layer(*inputs), torque) else 1)
print(torch.get_num_threads(), os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork") or os.cpu_count() < 2, reason="it forks a process with two threads")
@pytest.mark.slow
def test_the_layer_runs_in_a_child_that_was_forked_after_it_used_threads(tmp_path):
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}  # an earlier test's Dask cluster leaves both at 1
    assert python("-c", FORKING, cwd=tmp_path, **threads).split() == ["2", "0"]


@pytest.mark.skipif(sys.platform != "linux", reason="it asks GNU OpenMP")
@pytest.mark.slow
def test_a_commands_threads_do_not_spin(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "OMP" not in name} | {
        "OMP_DISPLAY_ENV": "verbose"
    }
    command = [sys.executable, "-m", "nmsgarment", "export", tmp_path, "--out", tmp_path]
    assert "OMP_WAIT_POLICY = 'PASSIVE'" in subprocess.run(
        command, env=environment, capture_output=True, text=True
    ).stderr.replace("='", " = '")
