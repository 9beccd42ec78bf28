from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import edited, rms, table
from walks import RIGHT_NM

from nmsgarment import InputError, Model, Study
from nmsgarment.io import storage
from nmsgarment.skeleton import lab


def mechanics(path, **subject):
    session = Study.from_file(path, settings={"subject": subject})._session
    return session.mechanics(session.skeleton, session.config.trial)


def test_a_run_with_less_than_a_stride_in_view(data):
    walk, *runs = mechanics(data / "perth/walk.toml")
    assert [found.motion.cutoff_hz for found in (walk, *runs)] == [6, 12, 12]
    ours, opensims = (
        runs[0].motion.coordinates,
        mechanics(data / "perth/walk.toml", solver="opensim")[1].motion.coordinates,
    )
    assert np.degrees([np.nanmin(ours["hip_flexion_r"]), np.nanmax(ours["hip_flexion_r"])]) == pytest.approx(
        [-30, 80], abs=4
    )
    for name in ("hip_flexion_r", "knee_angle_r", "ankle_angle_r"):
        assert np.degrees(rms(ours[name] - opensims[name])) < 1


def test_frames_that_fit_badly_have_no_reference(real_walk):
    """The whole foot is carried off, so that none of its markers stands out."""
    markers = replace(real_walk.markers, data=real_walk.markers.data.copy())
    for name in ("R.Heel", "R.Toe", "R.MT5", "R.Ankle", "R.SH1", "R.SH2", "R.SH3", "R.SH4", "R.Knee"):
        markers[name][50:65] += [0, 0, 0.6]
    walk = real_walk.analysed(markers=markers)
    assert any("Nothing is estimated or scored there" in note.message for note in walk.motion.notes)
    assert np.isnan(walk.torque.crop(0.5, 0.64).data).all()
    assert real_walk.apart_nm(walk.torque) < 1


def markerless(walk, markers, *, derived):
    """Key points at the joints' centres, and with `derived` the markers that OpenCap adds."""
    standing = {name: np.nanmedian(walk.standing[name], axis=0) for name in walk.standing.channels}

    def carried(name, cluster):
        then, now = np.array([standing[label] for label in cluster]), markers.select(cluster).data
        turns = [Rotation.align_vectors(frame - frame.mean(0), then - then.mean(0))[0] for frame in now]
        return now.mean(axis=1) + Rotation.concatenate(turns).apply(standing[name] - then.mean(0))

    points = {"Neck": (markers["R.Shoulder"] + markers["L.Shoulder"]) / 2}
    for side in "RL":
        medial = {
            "Knee": carried(f"{side}.MKnee", [f"{side}.{name}" for name in ("TH1", "TH2", "TH3", "Knee")]),
            "Ankle": carried(f"{side}.MAnkle", [f"{side}.{name}" for name in ("SH1", "SH2", "SH3", "Ankle")]),
        }
        points[f"{side}Hip"] = carried(f"{side}_HJC", ["R.ASIS", "L.ASIS", "R.PSIS", "L.PSIS"])
        points |= {f"{side}{joint}": (markers[f"{side}.{joint}"] + inner) / 2 for joint, inner in medial.items()}
        points |= {f"{side}{new}": markers[f"{side}.{old}"] for new, old in (("Heel", "Heel"), ("SmallToe", "MT5"))}
        points[f"{side}BigToe"] = markers[f"{side}.Toe"]
        if derived:
            names = {"ASIS": "ASIS", "PSIS": "PSIS", "knee": "Knee", "ankle": "Ankle", "calc": "Heel", "toe": "Toe"}
            names |= {"5meta": "MT5"} | {
                f"{new}{n}": f"{old}{n}" for n in "123" for new, old in (("thigh", "TH"), ("sh", "SH"))
            }
            points |= {f"{side}_{new}_study": markers[f"{side}.{old}"] for new, old in names.items()}
            points |= {f"{side}_m{joint.lower()}_study": inner for joint, inner in medial.items()}
    return replace(markers, data=np.stack(list(points.values()), axis=1), channels=tuple(points))


@pytest.mark.parametrize(("derived", "limit_nm"), [(True, RIGHT_NM), (False, 2 * RIGHT_NM)])
def test_markerless_points(real_walk, derived, limit_nm):
    standing, markers = (
        markerless(real_walk, recorded, derived=derived) for recorded in (real_walk.standing, real_walk.markers)
    )
    apart_nm = real_walk.apart_nm(real_walk.analysed(standing=standing, markers=markers).torque)
    print(f"derived markers {derived}: {apart_nm:.1f} N·m RMS")
    assert apart_nm < limit_nm


def test_a_static_trial_in_other_axes(real_walk):
    z_up = lab.rotate(real_walk.standing, Rotation.from_euler("x", 90, degrees=True).as_matrix())
    walk = real_walk.analysed(standing=z_up)
    assert [note.code for note in walk.motion.notes] == ["up-axis"]
    assert real_walk.apart_nm(walk.torque) < 0.1


def test_joint_angles_stand_in_for_markers(quick, quick_run, tmp_path):
    edits = {'motion = "walk3.c3d"': f"motion = '{quick_run / 'walk3/kinematics.mot'}'\nforces = \"walk3.c3d\""}
    study = Study.from_file(edited(quick, tmp_path / "s.toml", edits))
    found, expected = (
        Model.load(quick_run / "model").predict(study.trial("walk3")),
        table(quick_run / "walk3/torques.sto"),
    )
    assert rms(found.torque.crop(1.3, 2.2).data - expected.crop(1.3, 2.2).data) < 1.5
    angles = table(quick_run / "walk3/kinematics.mot")
    storage.write(tmp_path / "flipped.mot", replace(angles, data=-angles.data))
    flipped = Study.from_file(edited(quick, tmp_path / "s.toml", {'"walk3.c3d"': '"flipped.mot"'}))
    with pytest.raises(InputError, match="bends the knee backwards"):
        Model.load(quick_run / "model").predict(flipped.trial("walk3"))
