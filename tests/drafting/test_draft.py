import re
import shutil
import tomllib
from dataclasses import replace

import ezc3d
import numpy as np
import pytest
from support import nmsgarment, rms, series, table

from nmsgarment import InputError, Study
from nmsgarment.io import c3d


@pytest.mark.slow
def test_init_then_run_gives_vicons_own_ankle_moment(data, tmp_path):
    for path in (data / "formats/c3d").glob("plug_in_gait_*"):
        shutil.copy(path, tmp_path)
    assert "Fill in" not in nmsgarment("init", tmp_path).out
    assert "R Rect is left out: it shows no activity" in (tmp_path / "study.toml").read_text("utf-8")
    assert nmsgarment("run", tmp_path / "study.toml", "--out", tmp_path / "out").status == 0
    vicon = ezc3d.c3d(str(tmp_path / "plug_in_gait_walk.c3d"))
    moment = vicon["data"]["points"][0, vicon["parameters"]["POINT"]["LABELS"]["value"].index("RAnkleMoment_M")]
    theirs = series(-70.23 / 1000 * moment, 100, 2.27)  # from N·mm/kg, with plantar flexion positive
    for name in ("inverse_dynamics", "torques"):
        ours = table(tmp_path / f"out/plug_in_gait_walk/{name}.sto")
        error = rms(ours["ankle_angle_r_moment"] - theirs.at(ours.time_s)[:, 0]) / np.nanmax(abs(theirs.data))
        print(f"{name}: {error:.1%} of peak")
        assert error < 0.15
    assert not [path for path in (tmp_path / "out").rglob("*.*") if b"BFND" in path.read_bytes()]
    assert "may hold your work" in nmsgarment("init", tmp_path).err


def test_init_finds_the_garments_and_the_mass_or_marks_it(synthetic, tmp_path):
    for path in synthetic.parent.glob("*"):
        if path.suffix in (".c3d", ".poly5"):
            shutil.copy(path, tmp_path)
    (tmp_path / "notes.txt").write_text("left shoe too small")
    said = nmsgarment("init", tmp_path).out
    assert re.search(r'(?s)Not used: notes.txt.*mass_kg = "FILL IN"', said)
    with pytest.raises(InputError, match=r'"FILL IN" for subject.mass_kg\. '):
        Study.from_file(tmp_path / "study.toml")
    assert nmsgarment("init", tmp_path, "--mass", 75, "--out", tmp_path / "sub/s.toml").status == 0
    found, expected = (Study.from_file(path) for path in (tmp_path / "sub/s.toml", synthetic))
    assert [(trial.name, trial.use) for trial in found.trials] == [(t.name, t.use) for t in expected.trials]
    np.testing.assert_array_equal(*(study.trial("walk2").emg("thigh").data for study in (found, expected)))


def test_init_marks_the_landmarks_that_it_cannot_name(plug_in_gait, data, tmp_path):
    renamed = tuple({"RHEE": 'talon "D"'}.get(name, name) for name in plug_in_gait.channels)
    c3d.write(tmp_path / "debout.c3d", replace(plug_in_gait, channels=renamed), None, None)
    shutil.copy(data / "formats/c3d/plug_in_gait_walk.c3d", tmp_path)
    nmsgarment("init", tmp_path)
    with pytest.raises(InputError, match="for the label of right_heel"):
        Study.from_file(tmp_path / "study.toml")


def test_init_keeps_the_trials_of_two_days_apart(synthetic, tmp_path):
    for name in ("static.c3d", "day1/walk1.c3d", "day2/walk1.c3d", "day2/walk1_shank.poly5"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(synthetic.with_name(name.rpartition("/")[2]), tmp_path / name)
    nmsgarment("init", tmp_path)
    trials = tomllib.loads((tmp_path / "study.toml").read_text("utf-8"))["trial"]
    assert [trial["garment"]["shank"] for trial in trials] == ["FILL IN", "day2/walk1_shank.poly5"]
