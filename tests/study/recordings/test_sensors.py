from dataclasses import replace

import numpy as np
import pytest
from emg_cases import held_out
from support import edited, series

from nmsgarment import InputError, Study
from nmsgarment.garment.names import muscle_of
from nmsgarment.io import Recording
from nmsgarment.study.config.reading import read_study
from nmsgarment.study.recordings import sensors


def test_one_file_per_sensor_on_unix_time(data, tmp_path):
    apart = {'"walk1_emg.csv"': f"'{data}/vermont/as-exported/walk1.*.elec.csv'\noffset_s = -1580421527.998"}
    studies = [data / "vermont/study.toml", edited(data / "vermont/study.toml", tmp_path / "study.toml", apart)]
    joined, merged = (
        Study.from_file(path, settings={"emg": {"mains_hz": 0}}).trial("walk1").emg("bipolar") for path in studies
    )
    emg_settings = read_study(studies[0], {}).emg
    joined, merged = (
        emg_settings.envelope(emg_settings.clean(raw, np.empty(0))).crop(3.3, 5) for raw in (joined, merged)
    )
    for muscle in joined.channels:
        assert np.corrcoef(joined[muscle], merged[muscle])[0, 1] > 0.99


def test_an_mvc_file_may_hold_only_its_own_muscle(real_walk, faultless, tmp_path):
    alone = real_walk.emg.select(["TA"]).crop(0, 1.37)
    mvc = '[[trial]]\nname = "m"\nuse = "mvc"\nemg = "mvc.sto"'
    result = held_out(real_walk.study(tmp_path, extra=mvc, mvc=replace(alone, data=4 * alone.data)), torque=None)
    ratios = result.envelopes.data.max(axis=0) / faultless.envelopes.data.max(axis=0)
    assert ratios == pytest.approx([0.25 if name == "TA" else 1 for name in faultless.envelopes.channels], abs=0.03)


@pytest.mark.parametrize(
    ("label", "expected"),
    [("R_tibialis_anter", ("TA", "right")), ("R_gastrocnemius_l", ("GL", "right")), ("L_vastus_m", ("VM", "left")),
     ("gasmed_l_activation", ("GM", "left")), ("bifemlh_r", ("BF", "right")), ("Right Biceps F", ("BF", "right")),
     ("Per Long", ("PL", "")), ("Tib Post", ("", "")), ("Biceps brachii", ("", "")), ("Rectus abdominis", ("", "")),
     ("Glut Med", ("GMED", "")), ("vasint_l", ("", ""))],
)  # fmt: skip
def test_names_that_were_cut_short(label, expected):
    assert muscle_of(label) == expected


def test_a_study_may_spell_out_a_label_that_the_file_cut():
    labels = ["R_tibialis_anter", "R_gastrocnemius_", "R_gastrocnemius_#2"]
    file = Recording(analog=series(np.eye(3), channels=labels))
    assert sensors.channel(file, "R_tibialis_anterior").channels == ("R_tibialis_anter",)
    with pytest.raises(InputError, match="no channel"):
        sensors.channel(file, "R_gastrocnemius_lateralis")
