import pytest
from support import edited, nmsgarment, rms

from nmsgarment import InputError, Model, Study


@pytest.mark.slow
def test_pretraining_helps_a_brief_training_and_is_not_needed_afterwards(simulated, quick, tmp_path):
    longer = [edited(path, path.with_name("long.toml"), {"steps = 40": "steps = 80"}) for path in simulated]
    assert nmsgarment("pretrain", *longer, "--out", tmp_path / "start").status == 0
    started = {"cnn": {"pretrained": str(tmp_path / "start"), "fewest_steps": 20}}

    def error(methods, path=quick):
        study = Study.from_file(path, settings={"methods": methods})
        study.fit(envelopes="cnn", torque=None).save(tmp_path / "model")
        models = Model.load(tmp_path / "model"), study.fit(envelopes="pairs", torque=None)
        network, pairs = (model.predict(study.trials[-1]).envelopes.data for model in models)
        return rms(network - pairs)

    assert error(started) < 0.8 * error({"cnn": {"fewest_steps": 20}})
    with pytest.raises(InputError, match="the shank needs `cnn`"):
        error({"cnn": started["cnn"] | {"filters": 8}})
    with pytest.raises(InputError, match="no readable pretrained"):
        error({"cnn": {"pretrained": "absent"}})
