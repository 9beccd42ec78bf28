"""The trainer: early stopping, checkpoints and failure."""

import pytest
import torch

from nmsgarment import InputError, SolverError
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, checkpoint_in, train
from nmsgarment.runtime import startup
from nmsgarment.torque.hybrid import HybridSettings

INPUTS = torch.linspace(-1, 1, 50)[:, None]


def trained(folder, *, fail=None, monitor=None, **changes):
    """The network, and the number of steps that were taken. `fail` happens in the 50th."""
    settings, steps = HybridSettings(**{"fewest_steps": 100, "patience": 0} | changes), []

    def loss(batch):
        steps.append(batch)
        value = (network(INPUTS[batch]) - 3 * INPUTS[batch] + 0.1 * torch.randn(1)).square().mean()
        return fail(value) if fail and len(steps) == 50 else value

    with seeded(0):
        network = torch.nn.Linear(1, 1)
        watch = monitor and (lambda: monitor(network))
        train(
            network,
            Task("Training", 50, loss, watch, checkpoint=checkpoint_in(folder, network, [INPUTS], settings)),
            settings,
        )
    return network, len(steps)


def interrupt(_):
    raise KeyboardInterrupt


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, caplog):
    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path, fail=interrupt)
    assert "Step 40 is kept in" in caplog.text
    assert trained(tmp_path, learning_rate=0.02)[1] == 100  # another training does not take it up
    (resumed, steps), (whole, _) = trained(tmp_path), trained(None)
    assert steps == 60
    assert torch.equal(resumed.weight, whole.weight)
    assert not list(tmp_path.iterdir())


def test_divergence_keeps_the_last_good_checkpoint_and_a_damaged_one_is_ignored(tmp_path):
    with pytest.raises(SolverError, match=r"diverged at step 49\. Lower `learning_rate`\. Step 40 is kept"):
        trained(tmp_path, fail=lambda value: value * torch.nan)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:100])
    assert trained(tmp_path)[1] == 100


def test_early_stopping_returns_to_the_best_weights():
    network, steps = trained(None, monitor=lambda n: (n.weight.item() - 0.5) ** 2, patience=2, fewest_steps=400)
    assert steps < 200
    assert network.weight.item() == pytest.approx(0.5, abs=0.1)


def test_a_network_whose_rates_are_all_zero_stays_as_it_is():
    network = torch.nn.Linear(1, 1)
    before = network.weight.item()
    train(network, Task("Training", 50, lambda batch: network(INPUTS[batch]).mean(), rates={"": 0}), HybridSettings())
    assert network.weight.item() == before
    assert not network.training


def test_a_missing_device_is_explained():
    with pytest.raises(InputError, match="no device 'cuda:99'"):
        trained(None, device="cuda:99")


@pytest.mark.parametrize(
    ("cores", "asked", "used"), [(1, None, 1), (2, None, 1), (4, None, 3), (16, None, 4), (2, "4", 4)]
)
def test_training_leaves_a_core_to_other_programs_unless_asked(monkeypatch, cores, asked, used):
    monkeypatch.setattr(startup, "cores", lambda: cores)
    monkeypatch.setenv("OMP_NUM_THREADS", asked) if asked else monkeypatch.delenv("OMP_NUM_THREADS")
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(4)
    try:
        trained(None, monitor=lambda _: seen.append(torch.get_num_threads()) or 0.0)
        assert (seen[-1], torch.get_num_threads()) == (used, 4)
    finally:
        torch.set_num_threads(before)
