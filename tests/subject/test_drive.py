import numpy as np
import pytest
from hill_cases import COORDINATES, JOINTS

from nmsgarment import InputError
from nmsgarment.subject.drive import connect


def test_one_signal_drives_several_muscles_as_in_simonettis_table():
    mtus = [
        {"name": f"{name}_r", "joints": JOINTS[:1]} for name in ("tib_ant", "per_tert", "ext_hal", "edl", "tib_post")
    ]
    drive = connect(mtus, COORDINATES, ["TA", "EHL"], {})
    np.testing.assert_equal(drive.matrix(), [[1, 1, 0, 0], [0, 0, 1, 1]])
    assert (drive.left_out, drive.joints) == (["tib_post_r"], JOINTS[:1])
    assert connect(mtus, COORDINATES, ["TA"], {}).weights["edl_r"] == {"TA": 1}
    assert connect(mtus, COORDINATES, ["TA", "TP"], {"tib_post": {"TP": 0.5}}).weights["tib_post_r"] == {"TP": 0.5}
    with pytest.raises(InputError, match=r"'SOLL' drives no muscle\. Did you mean 'SOL'"):
        connect(mtus, COORDINATES, ["TA", "SOLL"], {})


def test_a_model_that_lacks_a_muscle_says_so():
    units = [{"name": f"{name}_r", "joints": ["ankle_angle_r"]} for name in ("soleus", "med_gas")]
    drive = connect(units, COORDINATES, ["SOL", "GM", "GL"], {})
    assert drive.signals == ["SOL", "GM"]
    assert (drive.notes[0].code, drive.notes[0].signals) == ("emg-unused", ("GL",))
