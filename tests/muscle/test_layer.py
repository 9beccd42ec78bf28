from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from muscles import rat_error
from support import rms

from nmsgarment import HillLayer, InputError, Muscle
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.runtime.worker import call

SOLEUS = Muscle(
    name="soleus",
    max_isometric_force_n=3000,
    optimal_fibre_length_m=0.05,
    tendon_slack_length_m=0.25,
    pennation_rad=0.4,
)
VASTUS = Muscle(
    name="vastus",
    max_isometric_force_n=2000,
    optimal_fibre_length_m=0.09,
    tendon_slack_length_m=0.13,
    pennation_rad=0.1,
)
INSTANT = {"delay_s": 0, "fast_time_constant_s": 1e-7, "slow_time_constant_s": 1e-7, "shape_factor": 0}
TENDONS = pytest.mark.parametrize("tendon", ["stiff", "elastic"])


def column(values):
    return torch.tensor(np.asarray(values, float))[:, None]


@TENDONS
@pytest.mark.parametrize("curves", ["pull-only", "degroote2016"])
def test_gradcheck_in_every_input_and_parameter(tendon, curves):
    layer = HillLayer([SOLEUS, replace(VASTUS, shape_factor=0)], tendon=tendon, curves=curves)
    rng = np.random.default_rng(0)
    lengths = [0.3, 0.22] + 0.01 * np.sin(np.arange(7)[:, None] / 2 + rng.uniform(0, 6, (2, 1, 2)))
    arrays = [rng.uniform(0.1, 0.9, (2, 7, 2)), lengths, rng.normal(0, 0.04, (2, 7, 2, 2))]
    inputs = [torch.tensor(array, requires_grad=True) for array in [*arrays, *np.zeros((len(PARAMETERS), 2))]]

    def torque(excitation, lengths, moment_arms, *offsets):
        parameters = {f"offsets.{name}": offset for name, offset in zip(PARAMETERS, offsets, strict=True)}
        return torch.func.functional_call(layer, parameters, (excitation, lengths, moment_arms))

    assert torch.autograd.gradcheck(torque, inputs, eps=1e-7, atol=1e-4, rtol=1e-4)
    layer(*inputs[:3]).sum().backward()
    idle = {name for name, offset in layer.offsets.items() if not offset.grad.all()}
    assert idle == ({"tendon_strain"} if tendon == "stiff" else set())


@TENDONS
@pytest.mark.parametrize("curves", ["pull-only", "degroote2016", "zondag2021"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 60), (2, 50, 400)])  # the last is shared among threads
def test_the_compiled_kernels_give_the_values_and_gradients_of_plain_torch(tendon, curves, shape, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    if tendon == "elastic":  # on torch's threads, and the stiff one on plain ones
        monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    rng = np.random.default_rng(0)
    phase = np.arange(shape[-1])[:, None] / 12 + rng.uniform(0, 6, (2, *shape[:-1], 1, 3))
    arrays = 0.45 + 0.4 * np.sin(1.7 * phase[0]), [0.3, 0.22, 0.225] + 0.01 * np.sin(phase[1])
    weights, found = torch.tensor(rng.normal(size=(4, *shape, 3))), []
    for compiled in (True, False):
        muscles = [SOLEUS, replace(VASTUS, shape_factor=0), replace(VASTUS, delay_s=0.1234, pennation_rad=0)]
        layer = HillLayer(muscles, tendon=tendon, curves=curves, compiled=compiled)
        inputs = [torch.tensor(array, requires_grad=True) for array in arrays]
        states = torch.stack(list(vars(layer.states(*inputs)).values()))
        slopes = torch.autograd.grad((states * weights).sum(), [*inputs, *layer.parameters()], materialize_grads=True)
        found.append([*states, *slopes])
    for ours, plain in zip(*found, strict=True):
        torch.testing.assert_close(ours, plain, rtol=0, atol=1e-4 * plain.abs().max().item() + 1e-6)


@TENDONS
def test_agrees_with_opensims_degroote_fregly_muscle(tendon):
    # OpenSim's explicit tendon dynamics leave damping out of the equilibrium, so only the stiff case has it.
    muscle = replace(SOLEUS, optimum_shift=0, damping=0.1 if tendon == "stiff" else 0, **INSTANT)
    time_s = np.arange(2400) / 2000
    length_m = 0.302 + 0.014 * np.cos(2 * np.pi * 1.5 * time_s)
    activation = 0.5 + 0.4 * np.sin(2 * np.pi * 2.3 * time_s)
    request = {"muscle": asdict(muscle), "time_s": time_s, "length_m": length_m, "activation": activation}
    expected_n = call("opensim_probe:degroote_force", request | {"elastic": tendon == "elastic"})["force_n"]

    layer = HillLayer([muscle], rate_hz=2000, tendon=tendon, curves="degroote2016")
    force_n = layer.states(column(activation), column(length_m)).force_n.detach().numpy()[:, 0]
    error = np.abs(force_n - expected_n)[400:].max() / expected_n[400:].max()  # the two start from different states
    print(f"{tendon} tendon: largest difference {error:.2%} of peak force")
    assert error < 0.005


def test_at_the_optimal_length_a_full_contraction_gives_the_maximal_force():
    muscle = replace(VASTUS, pennation_rad=0, passive_strain=1e3)
    passive = 0.8 * 4e-3 / np.expm1(4)  # what is left of the passive curve
    for tendon, strain in (("stiff", 0), ("elastic", muscle.tendon_strain)):
        lengths = torch.full((5, 1), 0.09 + 0.13 * (1 + strain), dtype=torch.float64)
        states = HillLayer([muscle], tendon=tendon).states(torch.ones(5, 1), lengths)
        np.testing.assert_allclose(states.force_n.detach(), 2000 * (1 + passive), rtol=1e-4)
        np.testing.assert_allclose(states.normalised_fibre_length.detach(), 1, rtol=1e-4)


def test_the_optimum_moves_to_longer_fibres_at_low_activation():
    muscle = replace(VASTUS, pennation_rad=0, passive_strain=1e3, **INSTANT)
    fibres = np.linspace(0.9, 1.3, 401)
    lengths = torch.tensor(0.13 + 0.09 * fibres)[:, None, None]
    layer = HillLayer([muscle], tendon="stiff")
    full, low = (fibres[layer.states(torch.full((1, 1), a), lengths).force_n.argmax()] for a in (1.0, 0.2))
    assert low / full == pytest.approx(1 + 0.15 * 0.8, abs=0.003)


@pytest.mark.parametrize("rate_hz", [100, 1000])
def test_activation_follows_the_continuous_second_order_system_at_any_rate(rate_hz):
    time_s, omega = np.arange(2 * rate_hz) / rate_hz, 2 * np.pi * 2
    response = np.exp(-1j * omega * 0.025) / ((1 + 0.01j * omega) * (1 + 0.03j * omega))
    neural = 0.5 + 0.4 * (response * np.exp(1j * omega * time_s)).real
    states = HillLayer([SOLEUS], rate_hz=rate_hz).states(
        column(0.5 + 0.4 * np.cos(omega * time_s)), column(0 * time_s + 0.3)
    )
    np.testing.assert_allclose(
        states.activation.detach()[rate_hz:, 0], (np.expm1(-neural) / np.expm1(-1))[rate_hz:], atol=4e-3
    )


@given(st.integers(0, 10_000), st.sampled_from([50, 100, 1000]), st.sampled_from([0.0, 0.1]))
def test_any_input_reaches_an_equilibrium_that_only_pulls_and_ignores_the_future(seed, rate_hz, damping):
    rng = np.random.default_rng(seed)
    fibre_m, tendon_m, pennation = rng.uniform([0.03, 0.05, 0], [0.2, 0.45, 0.6])
    muscle = Muscle(
        name="m", max_isometric_force_n=1, optimal_fibre_length_m=fibre_m, tendon_slack_length_m=tendon_m,
        pennation_rad=pennation, damping=damping,
    )  # fmt: skip
    excitation = column(rng.uniform(size=120) * (rng.uniform(size=120) > 0.5))
    lengths = column(tendon_m + fibre_m * (rng.uniform(-0.2, 1.8) + 0.4 * np.sin(10 * np.arange(120) / rate_hz)))
    layer = HillLayer([muscle], rate_hz=rate_hz)
    force = layer.states(excitation, lengths).force_n
    force.sum().backward()
    assert force.min() >= 0
    assert all(offset.grad.isfinite().all() for offset in layer.parameters())
    torch.testing.assert_close(layer.states(excitation[:60], lengths[:60]).force_n, force[:60], atol=1e-6, rtol=1e-6)


def test_a_biarticular_muscle_acts_on_both_joints_and_trains_behind_a_float32_network():
    torch.manual_seed(0)
    network, layer = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Sigmoid()), HillLayer([SOLEUS])
    torque = layer(
        network(torch.rand(4, 20, 3)), torch.full((4, 20, 1), 0.3), torch.tensor([-0.05, 0.02]).expand(4, 20, 1, 2)
    )
    assert torque.dtype == torch.float32
    torch.testing.assert_close(torque[..., 0], -2.5 * torque[..., 1])
    torque.sum().backward()
    assert rms(network[0].weight.grad.numpy()) > 0


def test_bad_arguments_are_explained():
    ones = torch.ones(5, 1)
    for attempt, message in [
        (lambda: replace(SOLEUS, pennation_rad=25), "radians"),
        (lambda: HillLayer([SOLEUS], tendon="elastik"), "Did you mean 'elastic'"),
        (lambda: HillLayer([SOLEUS]).states(ones * torch.nan, ones), "NaN"),
        (lambda: HillLayer([SOLEUS, VASTUS]).states(ones, ones), "2 muscles"),
        (lambda: HillLayer([SOLEUS])(ones, ones, ones), "moment_arms"),
        (lambda: HillLayer([SOLEUS]).states(ones, 300 * ones), "metres"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


@pytest.mark.parametrize("trial", [1, 2, 3, 4])
def test_a_rats_soleus_pulls_as_it_was_measured_to(data, trial):
    """Up to 0.5 mm. benchmarks/README.md says why larger displacements are further off."""
    assert rat_error(data / "rat-soleus", trial) < 0.1


@pytest.mark.parametrize("compiled", [True, False])
@given(seed=st.integers(0, 2**16))
def test_people_in_one_call_get_the_torques_and_slopes_of_their_own_layers(compiled, seed):
    rng = np.random.default_rng(seed)
    names = "max_isometric_force_n", "tendon_slack_length_m", "delay_s"
    given_values = {name: [getattr(muscle, name) for muscle in (SOLEUS, VASTUS)] for name in names}
    values = {n: torch.tensor(v * rng.uniform(0.97, 1.03, (3, 2)), requires_grad=True) for n, v in given_values.items()}
    excitation, arms_m = torch.tensor(rng.random((3, 12, 2))), torch.tensor(rng.normal(0, 0.04, (3, 12, 2, 2)))
    lengths_m = (values["tendon_slack_length_m"].detach() + torch.tensor([0.05, 0.09]))[:, None].expand(3, 12, 2)
    together = HillLayer([SOLEUS, VASTUS], compiled=compiled)(excitation, lengths_m, arms_m, values)
    together.sum().backward()
    for person in range(3):
        own = [replace(m, **{n: values[n][person, u].item() for n in names}) for u, m in enumerate((SOLEUS, VASTUS))]
        layer = HillLayer(own)
        alone = layer(excitation[person], lengths_m[person], arms_m[person])
        alone.sum().backward()
        torch.testing.assert_close(together[person], alone, atol=1e-3, rtol=1e-4)
        for name in names[:2]:  # an offset is the logarithm of a factor
            slope = (values[name].grad * values[name])[person]
            torch.testing.assert_close(slope, layer.offsets[name].grad, atol=0.1, rtol=1e-2)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"delay": torch.ones(3, 1)}, "Did you mean 'delay_s'"),
        ({"delay_s": torch.ones(2, 1)}, r"Give \(3, 1\)"),
        ({"max_isometric_force_n": -torch.ones(3, 1)}, "a positive value"),
    ],
)
def test_faulty_parameters_of_a_batch_are_named(parameters, words):
    with pytest.raises(InputError, match=words):
        HillLayer([SOLEUS]).states(torch.zeros(3, 5, 1), torch.full((3, 5, 1), 0.3), parameters=parameters)
