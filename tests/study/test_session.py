import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import table, write_trc

from nmsgarment import Study
from nmsgarment.io import c3d, read


@pytest.mark.parametrize("change", ["unit and axes", "mirror"])
@pytest.mark.slow
def test_torque_does_not_depend_on_units_axes_or_side(quick, quick_run, tmp_path, change):
    """The first also names a person in each label, and has a second person in the room."""
    still, walk = (read(quick.with_name(f"{name}.c3d")) for name in ("static", "walk1"))
    mirrored, labels = change == "mirror", walk.markers.channels
    turn = (
        np.diag([-1, 1, 1])
        if mirrored
        else Rotation.from_euler("zx", [np.random.default_rng(1).uniform(0, 360), -90], True).as_matrix()
    )
    shift_m = np.array([0.7, -0.2, 1.3])
    labels = tuple(
        {"R": "L", "L": "R"}.get(label[0], label[0]) + label[1:] if mirrored else f"Anna:{label}" for label in labels
    )
    force_n, moment_nm = walk.forces.data[..., :3] @ turn.T, np.linalg.det(turn) * walk.forces.data[..., 3:] @ turn.T
    forces = replace(walk.forces, data=np.concatenate([force_n, moment_nm + np.cross(shift_m, force_n)], axis=-1))
    standing_m, walking_m = (
        replace(file.markers, data=file.markers.data @ turn.T + shift_m, channels=labels) for file in (still, walk)
    )
    if not mirrored:
        both = np.concatenate([standing_m.data, standing_m.data + 2], axis=1)
        standing_m = replace(
            standing_m, data=both, channels=labels + tuple(label.replace("Anna", "Bert") for label in labels)
        )
    write_trc(tmp_path / "static.trc", standing_m, "m")
    c3d.write(tmp_path / "walk.c3d", walking_m, forces, walk.plate_corners_m @ turn.T + shift_m)
    subject = 'side = "left"' if mirrored else 'side = "right"\nmarker_prefix = "Anna"'
    trial = '[[trial]]\nname = "walk"\nuse = "calibrate"\nmotion = "walk.c3d"\nwindow_s = [1.0, 2.4]'
    (tmp_path / "s.toml").write_text(f'[subject]\nmass_kg = 75\nstatic = "static.trc"\n{subject}\n{trial}')
    (result,) = Study.from_file(tmp_path / "s.toml").run(tmp_path / "out")
    expected_nm = table(quick_run / "walk1/inverse_dynamics.sto").data[:, :2]
    np.testing.assert_allclose(result.reference.data, expected_nm, atol=0.05)
    assert not [
        path for path in (tmp_path / "out").rglob("*.*") if re.search(b"Anna:|Anna_|Bert[:_]|>Anna", path.read_bytes())
    ]
