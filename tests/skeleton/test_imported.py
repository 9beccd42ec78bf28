"""People who have already run OpenSim: their scaled model and their inverse dynamics."""

from dataclasses import replace

import numpy as np
import pytest
from support import QUICK, edited, table
from walks import RIGHT_NM

from nmsgarment import InputError, Study
from nmsgarment.io import read

IN_PLACE = {'forces = "forces.sto"': 'reference = "id.sto"'}


@pytest.mark.slow
def test_a_scaled_model_and_a_reference_need_nothing_else(data, tmp_path):
    folder, short = data / "stanford-walk", {"[2, 20]": "[2, 8]", "[30, 58]": "[30, 35]"}
    study = Study.from_file(edited(folder / "study.toml", tmp_path / "study.toml", short, QUICK))
    result = study.run(tmp_path / "out")[1]
    theirs = table(folder / "results_id.sto").select(result.reference.channels).resample_like(result.reference)
    np.testing.assert_allclose(result.reference.data, theirs.data)
    forces = read(folder / "walking_baseline1_forces.mot").forces.at(result.reference.time_s)[..., 1]
    assert max(np.mean(result.stance == (plate > 20)) for plate in forces.T) > 0.93
    assert result.score()["stance_r2"].min() > 0.7
    assert "used as it is" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_scaled_model_tracks_its_own_markers_as_opensim_did(data, tmp_path):
    folder = data / "gait2392"
    (tmp_path / "study.toml").write_text(
        f"[subject]\nside = 'right'\nmodel = '{folder}/reference/subject01_simbody.osim'\n"
        f"[[trial]]\nname = 'walk'\nuse = 'validate'\nmotion = '{folder}/subject01_walk1.trc'\n"
        f"forces = '{folder}/subject01_walk1_grf.mot'\nwindow_s = [0.6, 1.6]"
    )
    (result,) = Study.from_file(tmp_path / "study.toml").run(tmp_path / "out")
    stored = table(folder / "reference/InverseDynamicsOutput.sto").select(result.reference.channels)
    assert (
        np.sqrt(np.mean((stored.at(result.reference.time_s) - result.reference.data) ** 2, axis=0)).max() < 2 * RIGHT_NM
    )


@pytest.mark.slow
def test_both_are_compared_in_the_report(data, tmp_path):
    edits = {"[20, 40]": "[20, 25]"}
    edits |= {
        f'forces = "{name}/XLD.mot"': f'forces = "{name}/XLD.mot"\nreference = "{name}/id.sto"'
        for name in ("walk36", "walk45")
    }
    results = Study.from_file(edited(data / "twente/walk.toml", tmp_path / "study.toml", edits, QUICK)).run(
        tmp_path / "out"
    )
    print(apart := [result.reference_differences for result in results])
    assert 0 < apart[0]["ankle"][1] < 0.05
    assert 0 < apart[1]["ankle"][1] < 0.05
    assert apart[2] == {}
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert f"{apart[1]['knee'][1]:.1%}" in page.partition("Your inverse dynamics against ours")[2].partition("<h2")[0]


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ([-1, 1], "pulls the foot up"),
        ([1, -1], "opposes the leg's motion"),
        ([1000] * 2, "in N·m"),
        ([1 / 75] * 2, "not per kg"),
    ],
)
def test_a_reference_with_another_sign_or_unit_is_refused(walk, tmp_path, factors, message):
    with pytest.raises(InputError, match=message):
        walk.study(tmp_path, IN_PLACE, id=replace(walk.torque, data=walk.torque.data * factors)).fit()


def test_a_step_with_no_load_and_a_swing_with_one_are_not_scored(walk, tmp_path):
    torque = replace(walk.torque, data=walk.torque.data.copy())
    torque.data[torque.time_s > 1.3, 0] = 1.0
    torque.data[np.abs(torque.time_s - 1.15) < 0.02, 0] = -90.0
    study = walk.study(tmp_path, IN_PLACE | {"[1.32, 2.3]": "[0.9, 2.3]"}, id=torque)
    result = study.fit().predict(study.trial("second"))
    assert np.isnan(result.reference.crop(1.3, 1.98).data).all()
    assert np.isfinite(result.reference.crop(0.9, 1.05).data).all()
    assert np.isnan(result.reference.crop(1.12, 1.18).data).all()
    step, swing = (note for note in result.typed_notes if note.code == "frames-not-scored")
    assert "has no load in a step" in step.message
    assert "loads the foot in the air" in swing.message


@pytest.mark.slow
def test_a_reference_keeps_the_frames_that_have_one_joints_torque(walk, tmp_path):
    torque = replace(walk.torque, data=walk.torque.data.copy())
    torque.data[(torque.time_s > 0.5) & (torque.time_s < 0.7), 1] = np.nan
    first, second = walk.study(tmp_path, IN_PLACE, id=torque).run(tmp_path / "out")
    ankle, knee = first.score()["frames"]
    assert ankle - knee == pytest.approx(20, abs=2)
    assert second.score()["stance_r2"].min() > 0.7
