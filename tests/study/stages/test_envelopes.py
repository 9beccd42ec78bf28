"""The envelope stage of the synthetic study: with no motion, and with no work done twice."""

import shutil
from collections import Counter

import numpy as np
import pytest
from support import QUICK, edited, nmsgarment, table

from nmsgarment import Model, Study, extract_envelopes, io
from nmsgarment.envelopes.networks import Network
from nmsgarment.evaluation.metrics import score
from nmsgarment.garment import locate
from nmsgarment.garment.electrodes import Electrodes
from nmsgarment.runtime import worker
from nmsgarment.signals.filters import lowpass
from nmsgarment.study import prediction

ALONE = """
[garment.shank]
layout = "shank-8x8"
[[trial]]
name = "first"
use = "calibrate"
garment = { shank = "walk1_shank.poly5" }
[[trial]]
name = "second"
use = "validate"
garment = { shank = "walk3_shank.poly5" }
"""


@pytest.fixture
def calls(monkeypatch):
    """The first arguments of each call of the functions that are watched."""

    def watch(owner, name):
        seen, function = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: seen.append(given) or function(*given, **named))
        return seen

    return watch


def test_a_garment_alone_needs_no_subject_and_no_opensim(quick, quick_run, tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "call", lambda function, _: pytest.fail(f"{function} was called"))
    (study := quick.with_name("alone.toml")).write_text(ALONE)
    assert "For envelopes alone, use --torque none" in nmsgarment("run", study, "--out", tmp_path).err
    shutil.copytree(quick_run / "model", tmp_path / "model")
    assert "it stops at envelopes" in nmsgarment("run", study, "--out", tmp_path, "--torque", "none").out
    assert not (tmp_path / "model/scaled.osim").exists()
    found = table(tmp_path / "second/envelopes.sto").crop(0.3, 3.5)
    drive = lowpass(table(quick.parent / "truth/walk3_true_drive.csv"), 6).resample_like(found)
    assert np.median([score(found[muscle], drive[muscle]).r_squared for muscle in found.channels]) > 0.85
    again = Model.load(tmp_path / "model").predict(Study.from_file(study).trial("second"))
    np.testing.assert_allclose(again.envelopes.crop(0.3, 3.5).data, found.data, atol=1e-8)
    assert (again.kinematics, again.score().empty) == (None, True)
    assert "<h2>Torque" not in (tmp_path / "report.html").read_text("utf-8")


def test_one_recording_needs_foot_strikes_only_for_nnmf(quick):
    with pytest.raises(ValueError, match="give `foot_strikes_s`"):
        extract_envelopes(quick.with_name("walk1_shank.poly5"), method="nnmf")


@pytest.mark.slow
def test_compare_reads_filters_and_predicts_once_and_pairs_need_no_source_model(synthetic, tmp_path, calls):
    read, filtered = calls(io, "read"), calls(Electrodes, "prepare")
    located, predicted = calls(locate, "find_muscles"), calls(prediction, "predict")
    Study.from_file(edited(synthetic, tmp_path / "s.toml", extra=QUICK)).compare(tmp_path, envelopes=["pairs"])
    assert list(Counter(path for path, *_ in read if path.suffix == ".poly5").values()) == [1] * 6
    assert (len(filtered), len(located), len(predicted)) == (6, 0, 3)


@pytest.mark.slow
def test_a_later_donning_is_filtered_once_too(simulated, calls):
    study, filtered = Study.from_file(simulated[1]), calls(Electrodes, "prepare")
    model = study.fit(torque=None)
    notes = [note for trial in study.trials if trial.use != "mvc" for note in model.predict(trial).notes]
    assert len(filtered) == 2 * len(study.trials)
    assert any("That is corrected" in note for note in notes)


@pytest.mark.slow
def test_hybrid_runs_one_network_on_a_new_trial(quick, calls):
    study = Study.from_file(quick, settings={"methods": {"hybrid": {"fewest_steps": 5, "epochs": 1}}})
    model, built = study.fit(torque="hybrid"), calls(Network, "network")
    model.predict(study.trial("walk3"))
    assert len(built) == 2  # one for each garment
