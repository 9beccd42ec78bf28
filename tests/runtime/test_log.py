import logging

import pytest
from support import nmsgarment, python

from nmsgarment import Model, Study


def test_warnings_reach_a_script_that_sets_up_no_logging(tmp_path):
    (tmp_path / "emg.csv").write_text("time,TA,remark\n0,1,a\n0.1,2,b\n0.2,1,c\n")
    script = (
        "import sys, nmsgarment; sys.stderr = sys.stdout; nmsgarment.read('emg.csv'); print('torch' in sys.modules)"
    )
    assert (
        python("-c", script, cwd=tmp_path) == "emg.csv: The column 'remark' holds no numbers, and is left out.\nFalse\n"
    )


def test_a_note_on_all_trials_is_logged_once_and_stages_are_logged_as_information(quick, quick_run, caplog):
    caplog.set_level(logging.INFO, "nmsgarment")
    study, model = Study.from_file(quick), Model.load(quick_run / "model")
    notes = [model.predict(trial).notes for trial in study.trials]
    warnings = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert sum("synthetic" in warning for warning in warnings) == 1
    assert all(any(note in warning for warning in warnings) for listed in notes for note in listed)
    assert "Inverse kinematics and dynamics" in caplog.messages


@pytest.mark.slow
def test_a_command_prints_each_note_once(quick, quick_run, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.getLogger("nmsgarment"), "propagate", False)  # as without pytest's handlers
    ended = nmsgarment("predict", quick_run / "model", quick, "--out", tmp_path)
    assert (ended.out + ended.err).count("These data are synthetic") == 1
