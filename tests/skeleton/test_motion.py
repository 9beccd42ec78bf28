from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from skeletons import codes, mechanics
from support import edited, rms, table
from walks import Gait

from nmsgarment import InputError, Model, Study
from nmsgarment.io import storage
from nmsgarment.simulation.tasks import TASKS
from nmsgarment.skeleton import lab, motion


@pytest.mark.slow
def test_a_real_run_with_less_than_a_stride_in_view_is_tracked_as_opensim_does(data):
    path = data / "perth/walk.toml"
    walk, *runs = mechanics(Study.from_file(path))
    assert [result.cutoff_hz for result in (walk, *runs)] == [6, 12, 12]
    (by_opensim,) = mechanics(Study.from_file(path, settings={"subject": {"solver": "opensim"}}), ["run1"])
    ours, opensims = runs[0].kinematics, by_opensim.kinematics
    assert np.degrees([np.nanmin(ours["hip_flexion_r"]), np.nanmax(ours["hip_flexion_r"])]) == pytest.approx(
        [-30, 80], abs=4
    )
    for name in ("hip_flexion_r", "knee_angle_r", "ankle_angle_r"):
        assert np.degrees(rms(ours[name] - opensims[name])) < 1


def test_the_flight_tells_a_run_from_a_walk_in_less_than_a_stride(walk):
    run = Gait.simulate(TASKS["run"], speed_m_s=2.5, seconds=1)
    walked, ran = (
        motion.track(walk.solvers, markers.crop(0.3, 0.9), forward=None, cutoff_hz=None)
        for markers in (walk.markers, run.markers)
    )
    assert len(ran.strikes_s) < 2
    assert (walked.cutoff_hz, ran.cutoff_hz) == (6, 12)


def test_frames_that_fit_badly_have_no_reference(walk):
    """The whole foot is carried off, so that none of its markers stands out."""
    markers = replace(walk.markers, data=walk.markers.data.copy())
    for name in ("RHEE", "RTOE", "RMT5", "RANK", "RMED", "RTIB", "RKNE", "RKNM"):
        markers[name][50:65] += [0, 0, 0.45]  # any farther, and the jump of the joints would give it away too
    spoilt = walk.analysed(markers=markers)
    assert "markers-misfit" in codes(spoilt.motion.notes)
    assert np.isnan(spoilt.torque.crop(0.5, 0.64).data).all()
    assert walk.apart_nm(spoilt.torque) < 1


def markerless(markers, *, derived):
    """Key points at the joints' centres, and with `derived` the markers that OpenCap adds."""
    points = {}
    for side, outward in (("R", 1), ("L", -1)):
        at = {name[1:]: markers[name] for name in markers.channels if name.startswith(side)}
        points[f"{side}Hip"] = at["ASI"] - [0.055, 0.088, 0.035 * outward]  # the simulated pelvis does not turn
        points |= {f"{side}Knee": (at["KNE"] + at["KNM"]) / 2, f"{side}Ankle": (at["ANK"] + at["MED"]) / 2}
        points |= {f"{side}Heel": at["HEE"], f"{side}SmallToe": at["MT5"], f"{side}BigToe": at["TOE"]}
        if derived:
            names = {"ASIS": "ASI", "PSIS": "PSI", "knee": "KNE", "mknee": "KNM", "ankle": "ANK", "mankle": "MED"}
            names |= {"calc": "HEE", "toe": "TOE", "5meta": "MT5"}
            points |= {f"{side}_{new}_study": at[old] for new, old in names.items()}
            for stem, cluster in (("thigh", ("THI", "KNE", "KNM")), ("sh", ("TIB", "ANK", "MED"))):
                for number, towards in enumerate(cluster, 1):
                    points[f"{side}_{stem}{number}_study"] = 0.7 * at[cluster[0]] + 0.3 * at[towards]
    points["Neck"] = (points["RHip"] + points["LHip"]) / 2 + [0, 0.5, 0]
    return replace(markers, data=np.stack(list(points.values()), axis=1), channels=tuple(points))


@pytest.mark.slow
@pytest.mark.parametrize(("derived", "limit_nm"), [(True, 0.5), (False, 1)])
def test_markerless_points(walk, derived, limit_nm):
    standing, markers = (markerless(recorded, derived=derived) for recorded in (walk.standing, walk.markers))
    apart_nm = walk.apart_nm(walk.analysed(standing=standing, markers=markers).torque)
    print(f"derived markers {derived}: {apart_nm:.1f} N·m RMS")
    assert apart_nm < limit_nm


def test_a_static_trial_in_other_axes(walk):
    z_up = lab.rotate(walk.standing, Rotation.from_euler("x", 90, degrees=True).as_matrix())
    turned = walk.analysed(standing=z_up)
    assert codes(turned.motion.notes) == ["up-axis"]
    assert walk.apart_nm(turned.torque) < 0.1


@pytest.mark.slow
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
