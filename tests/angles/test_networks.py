import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import rms, series

from nmsgarment.angles.estimator import AngleDesign, AngleEstimator
from nmsgarment.angles.frames import Frame
from nmsgarment.angles.networks import NETWORKS, Shape
from nmsgarment.angles.settings import AngleSettings
from nmsgarment.garment.layout import Layout


def waves(seconds, start_s=0.0):
    """Three envelopes, and an angle that follows from two of them."""
    time_s = start_s + np.arange(100 * seconds) / 100
    values = 1 + np.sin(time_s[:, None] * [5.0, 3.1, 7.7])
    return series(values, start_s=start_s), series(40 + 20 * values[:, 0] - 10 * values[:, 1], start_s=start_s)


def estimator(name, pairs=(), **settings):
    options = AngleSettings.model_validate({"width": 8, "dropout": 0, "gain_sd": 0, "batch_size": 32} | settings)
    frame = Frame.around([0, 0.3, 0.6])
    return AngleEstimator(
        AngleDesign(
            network=name,
            settings=options,
            rate_hz=100,
            channels=list("abc"),
            outputs=["angle"],
            frame=frame,
            pairs=pairs,
        )
    )


def test_the_video_of_a_garment_is_its_grid():
    layout = Layout(rows=3, columns=4)
    network = NETWORKS["3dcnn-bm"](Shape(5, 12, 1, Frame.of_grid(layout), 4, 0))
    windows = torch.randn(2, 5, 12)
    np.testing.assert_array_equal(network.video(windows)[:, 0], layout.grid(windows.numpy()))


@pytest.mark.parametrize("name", ["mcnn-bm", "3dcnn-bm"])
def test_the_three_branches_are_equally_wide(name):
    network = NETWORKS[name](Shape(20, 10, 1, Frame.around(np.arange(10) / 10), 16, 0))
    assert len(set(network.places)) == 1
    assert network.encode(torch.randn(2, 20, 10)).shape[-1] == 3 * 16 * network.places[0]


def test_the_cae_has_five_losses():
    network = NETWORKS["cae-bm"](Shape(200, 10, 1, Frame.around([0]), 4, 0))
    assert len(network.reconstruction_losses(*network.levels_and_latent(torch.randn(2, 200, 10)))) == 5


def test_a_pair_is_standardised_as_its_own_channel():
    fitted, (signals, _) = estimator("ridge", pairs=[(0, 1), (1, 2)]), waves(10)
    fitted.fit([waves(10)], 0)
    window = fitted.windows_at(torch.tensor(signals.data).float(), torch.tensor([19]), torch.tensor([[1, 2]]))
    difference = signals.data[:, 1] - signals.data[:, 2]
    np.testing.assert_allclose(window[0, :, 0], (difference[:20] - difference.mean()) / difference.std(), atol=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
class TestEveryNetwork:
    @given(st.integers(4, 210), st.sampled_from([1, 2, 5, 10, 64]), st.integers(1, 3))
    def test_takes_any_shape_and_keeps_windows_apart(self, name, samples, channels, outputs):
        network = NETWORKS[name](
            Shape(samples, channels, outputs, Frame.around(np.arange(channels) / channels), 4, 0.2)
        )
        windows = torch.randn(2, samples, channels, generator=torch.Generator().manual_seed(0))
        sum(network.losses(windows, torch.zeros(2, outputs))).backward()
        assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
        assert network.eval()(windows).shape == (2, outputs)
        torch.testing.assert_close(network(windows)[1:], network(windows[1:]), atol=1e-4, rtol=0)

    def test_learns_a_known_relation_and_marks_a_gap(self, name):
        fitted, state = estimator(name, fewest_steps=100, learning_rate=0.01), torch.get_rng_state()
        fitted.fit([waves(10)], 0)
        signals, angle = waves(3, 20)
        signals.data[100] = np.nan
        found = fitted.predict(signals)
        assert found.start_s == pytest.approx(20.19)
        assert np.isnan(found.data).sum() == 20
        assert rms(found.data - angle.at(found.time_s)) < 0.25 * angle.data.std()
        assert torch.equal(torch.get_rng_state(), state)
