import numpy as np
import pytest
from hill_cases import running

from nmsgarment import Model
from nmsgarment.study.saving import models
from nmsgarment.torque.direct import DirectSettings
from nmsgarment.torque.windows import WindowNetwork


def test_the_published_network_and_windows_that_never_straddle_the_split():
    published, default = DirectSettings(preset="zondag"), DirectSettings()
    network = WindowNetwork(4, published.samples, 1, published.architecture)
    shapes = [tuple(weight.shape) for name, weight in network.named_parameters() if "weight" in name]
    assert (published.samples, shapes) == (128, [(16, 4, 5), (32, 16, 5), (100, 32), (100, 25), (1, 25)])
    taught, held = default.held_back(500, 8, seed=0)
    assert (len(held), np.abs(taught[:, None] - held).min()) == (100, 9)


def test_the_search_tries_other_architectures_and_saves_the_one_it_chose(data, tmp_path):
    study = running(
        data, methods={"direct": {"search_runs": 4, "fewest_steps": 20, "epochs": 1, "architecture": {"kernel": 9}}}
    )
    study.fit(torque="direct").save(tmp_path)
    model = Model.load(tmp_path)
    assert models.read(tmp_path).torque.architecture.kernel in (3, 5, 7)
    assert np.isfinite(model.predict(study.trial("late")).torque.data).all()


def test_the_hybrid_takes_the_searched_architecture_and_four_muscles_can_be_kept(data, tmp_path):
    brief, four = {"fewest_steps": 2, "epochs": 1}, ["rect_fem", "vas_lat", "bifemlh", "semiten"]
    methods = {
        "direct": brief | {"search_runs": 2},
        "hybrid-zondag": brief | {"searched": True, "architecture": {"kernel": 9}},
        "hill": {"iterations": 2, "muscles": four},
    }
    study = running(data, methods=methods)
    study.fit(torque="hybrid-zondag").save(tmp_path / "hybrid")
    model = Model.load(tmp_path / "hybrid")
    study.fit(torque="direct").save(tmp_path / "direct")
    assert models.read(tmp_path / "hybrid").torque.architecture == models.read(tmp_path / "direct").torque.architecture
    assert (len(model.muscles), model.predict(study.trial("late")).torque.channels) == (4, ("knee_angle_r_moment",))


@pytest.mark.parametrize("method", ["direct", "hill"])
@pytest.mark.slow
def test_a_reference_that_is_filtered_before_training_teaches_no_peaks(data, method):
    brief = {"fewest_steps": 100} if method == "direct" else {"iterations": 20}
    spreads_nm = []
    for cutoff_hz in (0, 1):
        study = running(data, methods={method: brief | {"reference_lowpass_hz": cutoff_hz}})
        spreads_nm.append(study.fit(torque=method).predict(study.trial("late")).torque.data[:, 0].std())
    assert spreads_nm[1] < 0.7 * spreads_nm[0]
