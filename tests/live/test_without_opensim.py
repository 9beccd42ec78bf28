"""A model of Vermont's real walk, on a computer with no OpenSim and an empty cache."""

import numpy as np
import pytest
from support import python

SCRIPT = """
import sys
import numpy as np
import nmsgarment

model = nmsgarment.Model.load(sys.argv[1] + "/out/model")
trial = nmsgarment.Study.from_file(sys.argv[1] + "/variant.toml").trial("treadmill_walk")
offline, emg = model.predict(trial), trial.emg("bipolar").crop(12, 15)
live = model.live(emg.rate_hz)
angles_rad = offline.kinematics.select(live.coordinates).at(emg.time_s)
frames = live.step({"bipolar": emg.select(live.signals["bipolar"]).data}, angles_rad)
np.savez(sys.argv[2], offline_nm=offline.torque.data, live_nm=frames.torque_nm)
"""


@pytest.mark.slow
def test_wearables_and_live_use_need_no_opensim_and_no_cache(worn, tmp_path):
    folder = worn[2]
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/opensim.py").write_text("raise ImportError('there is no OpenSim here')")
    python("-c", SCRIPT, folder, "with.npz", cwd=tmp_path)
    python(
        "-c",
        SCRIPT,
        folder,
        "without.npz",
        cwd=tmp_path,
        PYTHONPATH=str(tmp_path / "broken"),
        NMSGARMENT_CACHE=str(tmp_path / "cache"),
    )
    with np.load(tmp_path / "with.npz") as expected, np.load(tmp_path / "without.npz") as found:
        for name in ("offline_nm", "live_nm"):
            assert np.nanmin(found[name]) < -40
            np.testing.assert_array_equal(found[name], expected[name])
    assert not list(tmp_path.glob("cache/**/*.*"))
