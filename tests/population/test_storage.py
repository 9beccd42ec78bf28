import shutil
from itertools import cycle

import numpy as np
import pytest
from gaits import frames, gait, torque_of
from support import FUSED, ROOT, edited, nmsgarment, table

from nmsgarment import InputError, Model, Study
from nmsgarment.calibration.prior import Prior
from nmsgarment.experiments.population import training_sets
from nmsgarment.population import storage
from nmsgarment.population.fitting import Calibration, Member, Predicted, Typical, fit_and_write
from nmsgarment.population.shared import SharedNetwork
from nmsgarment.subject import anatomy


@pytest.mark.slow
def test_a_lab_fits_its_own_population(data, adult, fused_run, tmp_path):
    brief = "[methods.hill]\niterations = 5"
    names = ("2014015", "2014025", "2014030")
    studies = [edited(data / f"schreiber/{n}/study.toml", tmp_path / f"{n}.toml", extra=brief) for n in names]
    ended = nmsgarment("population", *studies[:2], studies[0], "--out", tmp_path / "ours")
    assert (ended.status, "2 of the 3 people" in ended.err) == (2, True)
    assert nmsgarment("population", *studies, "--out", tmp_path / "ours").status == 0
    study = Study.from_file(edited(adult, tmp_path / "new.toml", extra=FUSED + 'population = "ours"'))
    study.fit().save(tmp_path / "model")
    theirs, built_in = (storage.read(folder, [])[0] for folder in (tmp_path / "ours", ROOT / "models"))
    assert not np.array_equal(theirs.network.weights["choices.bias"], built_in.network.weights["choices.bias"])
    assert (study.fit(torque="hybrid").predict(study.trial("fast")).score()["stance_r2"] > [0.85, 0.5]).all()
    shutil.rmtree(tmp_path / "ours")
    result = Model.load(tmp_path / "model").predict(study.trial("fast"))
    assert result.score()["stance_r2"].min() > 0.7
    assert np.abs(result.torque.data - table(fused_run[0] / "fast/torques.sto").data).max() > 1
    assert not any("population" in note for note in result.notes)
    assert Model.load(tmp_path / "model").muscles != Model.load(fused_run[0] / "model").muscles
    with pytest.raises(InputError, match=r"no readable population\.safetensors"):
        study.fit()


def test_a_person_is_left_out_of_the_fit_that_they_get(tmp_path):
    def prior(width):
        return Prior({"delay_s": np.arange(len(anatomy.groups())) / 10}, {"emg_gain": width})

    def person(number, offset):
        trial = frames(gait(), torque_of(gait()), torque_of(gait()) + offset)
        studies = [Calibration([trial], [trial])]
        return Member([f"hash{number}"], studies, studies, Typical(prior(number)))

    fit_and_write(tmp_path, [person(0, 0), person(1, 0), person(2, 3)], Typical(prior(9)), "")
    walk = person(3, 0).calibrations[0].fitted[0]
    for recordings, offset, width in ((["hash2"], 0, 2), (["hash0"], 1.5, 0), (["new"], 1, 9)):
        found = storage.read(tmp_path, recordings)[0]
        assert np.mean(found.map(walk.features) - walk.reference) == pytest.approx(offset, abs=0.02)
        assert found.prior.widths == {"emg_gain": width}
        np.testing.assert_array_equal(found.prior.offsets["delay_s"], prior(0).offsets["delay_s"])
    assert (ROOT / "models" / storage.FILE).stat().st_size < 2e6


def test_the_share_that_one_stride_teaches_is_chosen_on_the_other_people(tmp_path):
    prior = Prior({"delay_s": np.zeros(len(anatomy.groups()))}, {})
    typical = Typical(prior, SharedNetwork({"weight": np.ones(1)}, prior, np.zeros((1, 7))))
    trial = frames(gait(), torque_of(gait()), torque_of(gait()))
    ones = np.ones_like(trial.hill)

    def person(name, best, weight):
        by_share = {share: [Predicted(trial, weight * (share - best) * ones, ones)] for share in (1.0, 0.85, 0.7, 0.55)}
        studies = [Calibration([trial], [trial], by_share)]
        return Member([name], studies, studies, typical)

    fit_and_write(tmp_path, [person("a", 0.55, 5), person("b", 0.85, 1), person("c", 0.85, 1)], typical, "")
    assert [storage.read(tmp_path, [name])[0].network.one_stride_share for name in "ab"] == [0.85, 0.55]


@pytest.mark.parametrize("count", [3, 10, 17])
def test_nobody_is_among_those_whom_their_prior_is_fitted_to(count):
    *without_fold, everyone = training_sets(range(count))
    assert everyone == list(range(count))
    for person, others in zip(everyone, cycle(without_fold)):
        assert person not in others
        assert len(others) >= count - 2


@pytest.mark.parametrize("version", [1, 2])
def test_a_population_of_each_format_serves_a_new_subject(version):
    """The samples are of three synthetic people. That of format 2 has a delay of 60 ms."""
    folder = ROOT / f"tests/saved/population{version}"
    methods = {"population": str(folder), "hill": {"iterations": 0}}
    study = Study.from_file(ROOT / "tests/saved/format4-fused/study.toml", settings={"methods": methods})
    model = study.fit()
    result = model.predict(study.trial("walk"))
    assert np.isfinite(result.torque_margin.data).all()
    assert any("has no prior" in note for note in result.notes) == (version == 1)
    assert (model.muscles[0].delay_s == pytest.approx(0.06)) == (version == 2)
    hybrid = study.fit(torque="hybrid").predict(study.trial("walk"))
    assert np.isfinite(hybrid.torque_margin.data).all()
    assert any("has no network" in note for note in hybrid.notes)
